import pytest
from support import counts, point, study_of, three_stages

import flowbo
from flowbo import Output, UsageError, node


def test_the_objective_keeps_an_artifact_that_children_never_see(tmp_path):
    prep = node(1, {"a": (0, 1)}, name="prep")(lambda a: Output([a], artifact="scaler"))
    score = node(1, name="score")(lambda prep: Output(prep[0], {"size": 1}, {"model": prep}))
    study = study_of([prep, score], path=tmp_path)
    study.evaluate({"prep": {"a": 0.5}})
    for best in (study.best, flowbo.load(tmp_path).best):
        assert (best.output("prep"), best.artifact("prep")) == ([0.5], "scaler")
        assert (best.output("score"), best.artifact("score")) == (0.5, {"model": [0.5]})


def test_a_missing_artifact_names_the_remedy():
    study = study_of(three_stages())
    study.evaluate(point())
    with pytest.raises(UsageError, match="artifact=model"):
        study.best.artifact("score")


def test_an_unused_node_is_computed_for_the_best_cached_and_free(tmp_path, caplog):
    def build(scale):
        refit = node(100, name="refit")(lambda prep, b, c: Output([scale * b, c, len(prep)], artifact="model"))
        export = node(5, name="export")(lambda refit: repr(refit))
        return study_of([*three_stages(), refit, export], objective="score", path=tmp_path)

    study = build(2)
    study.evaluate(point())
    with pytest.raises(UsageError, match="build the Study with its code"):
        flowbo.load(tmp_path).best.output("refit")
    assert study.best.output("export") == "[1.0, 0.75, 1000]"
    assert build(2).best.artifact("refit") == flowbo.load(tmp_path).best.artifact("refit") == "model"
    assert (study.spent, counts(study.runs)["refit"], study.runs[-1].cost) == (25, 1, 0)
    study.evaluate(point(b=0.6))
    assert study.best.output("refit") == [1.2, 0.75, 1000]
    assert build(3).best.output("refit")[0] == 3 * 0.6
    assert "set aside" not in caplog.text
    assert build(3).report(tmp_path / "report.html").exists()
    with pytest.raises(UsageError, match="'refot' is no node"):
        study.best.output("refot")
