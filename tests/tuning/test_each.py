import itertools
import json
import time
from collections import Counter

import numpy as np
import pytest
from support import counts, history, study_of

import flowbo
from flowbo import Each, FlowboError, Output, PipelineError, UsageError, checkpoint, node, resume

FOLDS = ["a", "b", "c", "d"]
SHIFTS = dict(zip(FOLDS, (0.1, -0.05, 0.0, -0.05), strict=True))


def truth(size, strength, fold):
    return -((size - 0.3 - SHIFTS[fold]) ** 2) - (strength - 0.7) ** 2 + SHIFTS[fold]


def folded(folds=FOLDS, noisy=False):
    @node(cost=2)
    def load():
        return "rows"

    @node(cost=4, params={"fold": Each(folds), "size": (0, 1)})
    def features(load, fold, size):
        return (fold, size)

    @node(cost=1, params={"strength": (0, 1)}, noisy=noisy)
    def score(features, strength):
        fold, size = features
        return Output(truth(size, strength, fold), {"length": ord(fold)}, artifact=f"model {fold}")

    @node(cost=1)
    def caption(score, fold):
        return f"{fold} {score:.2f}"

    return [load, features, score, caption]


def setting(size=0.5, strength=0.5):
    return {"features": {"size": size}, "score": {"strength": strength}}


def mean_of(params):
    return np.mean([truth(params["features"]["size"], params["score"]["strength"], fold) for fold in FOLDS])


def test_the_search_drops_poor_settings_early_and_its_best_is_a_mean_over_every_item(tmp_path):
    study = study_of(folded(), objective="score", path=tmp_path)
    best = study.optimize(200, progress=False)
    assert best.value == pytest.approx(mean_of(best.params))
    assert best.value > mean_of(setting(0.3, 0.7)) - 0.01
    assert best.params["features"].keys() == {"size"}
    assert study.recommend().params["features"].keys() == {"size"}
    assert best.metrics == {"score.length": np.mean([ord(fold) for fold in FOLDS])}
    scored = [run.params for run in study.runs if run.node == "score"]
    items = Counter((params["features"]["size"], params["score"]["strength"]) for params in scored)
    assert np.median(list(items.values())) <= 2
    assert study.spent <= 200
    assert counts(study.runs)["load"] == 1
    assert len({repr(run.params) for run in study.runs}) == len(study.runs)

    study.prune()
    spent = study.spent
    for found in (study.best, flowbo.load(tmp_path).best):
        assert found == best
        assert found.output("load") == "rows"
        assert [fold for fold, _ in found.output("features")] == FOLDS
        assert found.artifact("score") == [f"model {fold}" for fold in FOLDS]
        assert [text[0] for text in found.output("caption")] == FOLDS
    assert study.spent == spent


def test_evaluate_runs_every_item_once_and_more_items_rerun_none(tmp_path):
    study = study_of(folded(FOLDS[:2]), objective="score", path=tmp_path)
    assert study.evaluate(setting()) == pytest.approx(np.mean([truth(0.5, 0.5, fold) for fold in FOLDS[:2]]))
    study = study_of(folded(), objective="score", path=tmp_path)
    with pytest.raises(FlowboError, match="every item"):
        _ = study.best
    assert study.evaluate(setting()) == study.best.value == pytest.approx(mean_of(setting()))
    study.evaluate(setting(strength=0.9))
    assert counts(study.runs) == {"load": 1, "features": 4, "score": 8}
    assert [run.params["features"]["fold"] for run in study.runs if run.node == "features"] == FOLDS


def test_a_study_that_is_stopped_and_resumed_decides_as_an_unbroken_one(tmp_path):
    whole = study_of(folded(), objective="score")
    whole.optimize(90, progress=False)
    for _ in range(30):
        study = study_of(folded(), objective="score", path=tmp_path)
        study.optimize(90, max_runs=7, progress=False)
    assert history(study) == history(whole)


def test_an_item_that_fails_again_makes_its_configuration_fail():
    @node(cost=1, params={"seed": Each(range(4)), "x": [0, 1, 2, 3]})
    def play(seed, x):
        if (seed, x) == (1, 3):
            raise ValueError("diverged")
        return x + seed

    study = study_of([play])
    study.enqueue({"play": {"x": 3}})
    best = study.optimize(100, progress=False)
    assert (best.params, best.value, best.stop_reason) == ({"play": {"x": 2}}, 3.5, "exhausted")
    assert [run.params["play"]["seed"] for run in study.runs if run.params["play"]["x"] == 3] == [0, 1, 1]


def test_items_run_side_by_side_on_workers():
    @node(cost=1, params={"seed": Each(range(3)), "x": (0, 1)})
    def play(seed, x):
        began = time.time()
        time.sleep(3)
        return Output(x + seed, artifact=(began, time.time()))

    study = study_of([play])
    study.enqueue({"play": {"x": 0.5}})
    best = study.optimize(3, workers=3, progress=False)
    assert best.value == 1.5
    assert any(one[1] > other[0] for one, other in itertools.combinations(sorted(best.artifact("play")), 2))


def test_noisy_items_are_averaged_one_by_one():
    study = study_of(folded(noisy=True), objective="score")
    study.evaluate(setting())
    best = study.optimize(100, progress=False)
    assert best.value == pytest.approx(mean_of(best.params))


def test_with_steps_only_the_last_counts():
    @node(cost=9, steps=9, params={"seed": Each([0, 1]), "x": (0, 1)})
    def train(seed, x):
        for step in range(resume()[0] + 1, 10):
            checkpoint(seed - (x - 0.4) ** 2 + (5 if step == 3 else 0))

    study = study_of([train])
    best = study.optimize(120, progress=False)
    assert best.steps == {"train": 9}
    assert best.value == pytest.approx(0.5 - (best.params["train"]["x"] - 0.4) ** 2)
    assert min(run.step for run in study.runs) < 9


def test_jobs_name_their_item():
    study = study_of(folded(), objective="score")
    while (job := study.ask(70)) is not None:
        if job.node == "score":
            study.tell(
                job, truth(job.inputs["features"][1], job.params["score"]["strength"], job.inputs["features"][0])
            )
        else:
            study.tell(job, (job.params["features"]["fold"], job.params["features"]["size"]) if job.params else "rows")
    assert study.best.value == pytest.approx(mean_of(study.best.params))


def test_a_table_holds_means_and_is_read_back_as_such(tmp_path, project):
    study = study_of(folded(), objective="score", path=tmp_path / "study")
    best = study.optimize(80, progress=False)
    table = study.to_dataframe("configurations")
    assert "features.fold" not in table
    assert set(table["measurements"]) == {4}
    assert set(study.to_dataframe()["features.fold"].dropna()) == set(FOLDS)
    project.run("-m", "flowbo", "best", tmp_path / "study", "--json")
    assert json.loads(project.output)["params"] == best.params
    assert study.report(tmp_path / "report.html").exists()

    other = study_of(folded(), objective="score")
    assert other.add_results(table) == len(table)
    assert (other.best.params, other.best.value) == (best.params, best.value)
    rows = [{"features.fold": fold, "features.size": 0.3, "score.strength": 0.7, "score": 9} for fold in FOLDS]
    other.add_results(rows[:3])
    assert other.best.value == best.value
    other.add_results(rows)
    assert other.optimize(60, progress=False).value == 9


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"params": {"a": Each(range(2)), "b": Each(range(2))}}, "one Each"),
        ({"params": {"a": Each(range(10**12)), "b": (0, 1)}}, "more than 20,000 items"),
        ({"params": {"a": Each([]), "b": (0, 1)}}, "some items"),
        ({"params": {"a": Each(5), "b": (0, 1)}}, "some items"),
        ({"params": {"a": Each([1, 1]), "b": (0, 1)}}, "twice"),
        ({"params": {"a": Each([1, 2]), "b": (0, 1)}, "where": lambda a: a > 1}, "every item"),
        ({"params": {"a": Each([1, 2]), "b": flowbo.Float(0, 1, when={"a": 1})}}, "must be a Choice"),
    ],
)
def test_a_misused_each_is_refused(settings, message):
    with pytest.raises(PipelineError, match=message):
        study_of([node(cost=1, name="play", **settings)(lambda a, b: 0)])


def test_a_budget_or_a_strategy_that_cannot_cover_the_items_is_refused():
    with pytest.raises(UsageError, match="every item, 22"):
        study_of(folded(), objective="score").optimize(21)
    with pytest.raises(UsageError, match="cannot use an Each"):
        study_of(folded(), objective="score", strategy="ei")
