import shutil
import sqlite3
from contextlib import closing

import diskcache
import numpy as np
import pytest
from support import counts, point, study_of, three_stages, wait_until

import flowbo
from flowbo import Each, Output, UsageError, checkpoint, node, resume, run_folder

SCRIPT = """
    import json, sys, time
    import numpy as np
    import flowbo

    @flowbo.node(cost=10, params={"a": [0.0, 0.1, 0.2, 0.3, 0.4, 0.5]})
    def prep(a):
        with open("data.txt") as file:
            return np.full(20_000, float(file.read()) - (a - 0.3) ** 2)

    @flowbo.node(cost=1, params={"b": flowbo.Int(0, 400)})
    def score(prep, b):
        return prep[0] - (b / 400 - 0.6) ** 2

    name, budget = sys.argv[1], float(sys.argv[2])
    study = flowbo.Study([prep, score], direction="maximize", path=name, cache="../cache", seed=len(name))
    study.optimize(budget) if budget else None
    table = study.to_dataframe("configurations") if study.pareto else None
    print(json.dumps([len(study.runs), [] if table is None else table[["prep.a", "score.b", "score"]].values.tolist()]))
"""


def assert_true(results, data):
    assert results
    for a, b, value in results:
        assert value == pytest.approx(data - (a - 0.3) ** 2 - (b / 400 - 0.6) ** 2)


def test_a_study_takes_the_outputs_of_another_at_no_cost_and_builds_on_them(tmp_path):
    first = study_of(three_stages(), cache=tmp_path / "cache")
    first.optimize(150)
    second = study_of(three_stages(), cache=tmp_path / "cache", path=tmp_path / "second", seed=1)
    assert (second.best.params, second.best.value, second.runs, second.spent) == (
        first.best.params,
        first.best.value,
        [],
        0,
    )
    shutil.rmtree(tmp_path / "cache")
    assert list(second.best.output("train")) == list(first.best.output("train"))
    assert second.evaluate(first.best.params) == first.best.value
    second.optimize(4)
    assert (counts(second.runs), second.decisions[0].kind) == ({"score": 4}, "untried")
    assert flowbo.load(tmp_path / "second").best == second.best
    assert "Best configuration" in second.report(tmp_path / "report.html").read_text()


def test_only_outputs_of_the_same_code_and_inputs_are_taken(tmp_path):
    def pipeline(offset=0, power=1, scale=1.0, **params):
        @node(5, {"a": (0, 1)} | params)
        def prep(a, data, scale=scale):
            return [a * data * scale + offset, "rows"]

        return [prep, node(1, name="score")(lambda prep: prep[0] ** power)]

    def runs_for(nodes, data=2, **params):
        study = study_of(nodes, inputs={"data": data}, cache=tmp_path)
        return study.evaluate({"prep": {"a": 0.25} | params}), [run.node for run in study.runs]

    assert runs_for(pipeline()) == (0.5, ["prep", "score"])
    assert runs_for(pipeline()) == (0.5, [])
    assert runs_for(pipeline(power=2)) == (0.25, ["score"])
    assert runs_for(pipeline(offset=1)) == (1.5, ["prep", "score"])
    assert runs_for(pipeline(), data=4) == (1, ["prep", "score"])
    assert runs_for(pipeline(scale=3.0)) == (1.5, ["prep", "score"])


def test_an_output_is_taken_only_where_its_files_are_the_same_and_then_follows_them(project, tmp_path):
    project.write("main.py", SCRIPT)
    project.write("data.txt", "1")
    assert_true(project.run("main.py", "first", 25)[1], 1)
    copy = type(project)(tmp_path / "copy")
    copy.write("main.py", SCRIPT)
    copy.write("data.txt", "2")
    assert copy.run("main.py", "other", 0) == [0, []]
    copy.write("data.txt", "1")
    runs, results = copy.run("main.py", "other", 0)
    assert runs == 0
    assert_true(results, 1)
    copy.write("data.txt", "3")
    assert_true(copy.run("main.py", "other", 12)[1], 3)


def test_a_stage_that_hands_a_file_on_is_not_taken_without_it(tmp_path, monkeypatch):
    @node(5, {"a": [1, 2]})
    def prep(a):
        with open("handed.txt", "w") as file:
            file.write(str(a))
        return "done"

    @node(1, {"b": [10, 20]})
    def score(prep, b):
        with open("handed.txt") as file:
            return int(file.read()) + b

    monkeypatch.chdir(tmp_path)
    study_of([prep, score], cache="cache").optimize(max_runs=1)
    for a, b in [(1, 10), (2, 10), (1, 20), (2, 20)]:
        (tmp_path / "handed.txt").write_text("7")
        assert study_of([prep, score], cache="cache").evaluate({"prep": {"a": a}, "score": {"b": b}}) == a + b


def test_folders_artifacts_items_and_trainings_are_shared(tmp_path):
    @node(2, {"fold": Each([0, 1])})
    def prep(fold):
        (run_folder() / "rows.txt").write_text(str(fold))
        return run_folder()

    @node(9, {"a": [1, 2]}, steps=9)
    def train(prep, a):
        for step in range(resume()[0], 9):
            checkpoint(a * step + int((prep / "rows.txt").read_text()), artifact={"step": step})

    first = study_of([prep, train], cache=tmp_path)
    first.evaluate({"train": {"a": 2}}, {"train": 3})
    second = study_of([prep, train], cache=tmp_path)
    assert second.evaluate({"train": {"a": 2}}) == 16.5
    assert [(run.node, run.cost) for run in second.runs] == [("train", 6)] * 2
    third = study_of([prep, train], cache=tmp_path)
    assert (third.best.value, third.best.artifact("train"), third.runs) == (16.5, [{"step": 8}] * 2, [])
    assert [(folder / "rows.txt").read_text() for folder in third.best.output("prep")] == ["0", "1"]
    assert all(folder.is_relative_to(third.path) for folder in third.best.output("prep"))


def test_noisy_runs_and_failures_are_not_shared(tmp_path):
    prep = node(5, {"a": [0, 1]}, name="prep")(lambda a: Output([1 / a, "rows"]))
    score = node(1, name="score", noisy=True)(lambda prep: prep[0])
    study_of([prep, score], cache=tmp_path).optimize(14)
    study = study_of([prep, score], cache=tmp_path)
    assert study.pareto == []
    study.evaluate({"prep": {"a": 1}})
    with pytest.raises(ZeroDivisionError):
        study.evaluate({"prep": {"a": 0}})
    assert [(run.node, run.status) for run in study.runs] == [("score", "ok"), ("prep", "failed")]


def test_what_is_discarded_is_not_taken_back_by_any_study(tmp_path):
    study = study_of(three_stages(), cache=tmp_path)
    study.evaluate(point())
    study.discard("train")
    other = study_of(three_stages(), cache=tmp_path)
    assert other.pareto == []
    study.evaluate(point())
    assert counts(study.runs) == {"prep": 1, "train": 1, "score": 1}
    assert (other.evaluate(point()), other.runs) == (study.best.value, [])


def test_an_evicted_output_is_fetched_again_and_old_outputs_are_given_later(tmp_path):
    first = study_of(three_stages(), path=tmp_path / "first")
    for a in (0.25, 0.9):
        first.evaluate(point(a=a))
    study_of(three_stages(), path=tmp_path / "first", cache=tmp_path / "cache")
    study = study_of(three_stages(), cache=tmp_path / "cache", cache_limit=1)
    study.evaluate(point(a=0.9, c=0.5))
    assert counts(study.runs) == {"score": 1}


def test_a_size_limit_holds_and_what_it_evicts_is_computed_again(tmp_path):
    prep = node(5, {"a": (0, 1)}, name="prep")(lambda a: np.full(50_000, a))
    nodes = [prep, node(1, {"b": (0, 1)}, name="score")(lambda prep, b: prep[0] + b)]
    with diskcache.Cache(tmp_path, size_limit=1_500_000) as cache:
        first = study_of(nodes, cache=cache)
        for a in np.linspace(0, 1, 12).tolist():
            first.evaluate({"prep": {"a": a}, "score": {"b": 0}})
        assert 400_000 < cache.volume() <= 1_500_000
    second = study_of(nodes, cache=tmp_path)
    assert [second.evaluate({"prep": {"a": a}, "score": {"b": 0.5}}) for a in (1, 0)] == [1.5, 0.5]
    assert counts(second.runs) == {"prep": 1, "score": 2}


@pytest.mark.parametrize("part", ["output", "end of output", "entry", "database"])
def test_damage_costs_a_warning_and_a_rerun(part, tmp_path, caplog):
    value = study_of(three_stages(), cache=tmp_path).evaluate(point())
    for file in tmp_path.rglob("*.val") if "output" in part else ():
        data = file.read_bytes()
        file.write_bytes(data[:700] if part == "end of output" else data[:3000] + b"wrong" + data[3005:])
    if part == "entry":
        with closing(sqlite3.connect(tmp_path / "cache.db")) as connection, connection:
            connection.execute("UPDATE Cache SET value = replace(value, '0.25', '0.35') WHERE key LIKE 'entry%'")
    if part == "database":
        (tmp_path / "cache.db").write_bytes(b"x" * 9000)
    study = study_of(three_stages(), cache=tmp_path)
    assert study.evaluate(point(c=0.85)) == pytest.approx(value)
    assert study.runs[0].node == "prep"
    assert f"The cache in {tmp_path}" in caplog.text


def test_four_studies_share_one_cache_while_some_are_killed(project):
    project.write("main.py", SCRIPT)
    project.write("data.txt", "1")
    names = ["a", "bb", "ccc", "dddd"]
    processes = [project.start("main.py", name, 45) for name in names]
    for name, process in list(zip(names, processes, strict=True))[:2]:
        wait_until(lambda name=name: (project.folder / name / "outputs").exists(), 200)
        process.kill()
    for process in processes:
        with process:
            assert "cache" not in process.communicate()[1].replace("The cache saved", "")
    runs, results = project.run("main.py", "fresh", 0)
    assert runs == 0
    assert_true(results, 1)
    assert_true(project.run("main.py", "a", 0)[1], 1)
    finished = {tuple(row) for name in names[2:] for row in project.run("main.py", name, 0)[1]}
    assert finished >= {tuple(row) for row in results}


def test_a_cache_must_be_a_folder(tmp_path):
    (tmp_path / "file").write_text("")
    for cache, message in [(tmp_path / "file", "is a file"), (True, "must be a folder")]:
        with pytest.raises(UsageError, match=message):
            study_of(three_stages(), cache=cache)


def test_the_same_version_of_other_code_or_of_another_path_is_no_hit(tmp_path):
    def value(function, **inputs):
        stage = node(1, name="train", version="1")(function)
        return study_of([stage], cache=tmp_path / "cache", inputs=inputs).evaluate({})

    assert [value(lambda: 1.0), value(lambda: 2.0)] == [1, 2]
    for name, number in {"cats": 3, "dogs": 4}.items():
        (tmp_path / name).write_text(str(number))
        assert value(lambda data: float(data.read_text()), data=flowbo.Versioned(tmp_path / name, "1")) == number


@pytest.mark.parametrize("whole_node", [True, False])
def test_a_discard_outlasts_the_study_that_made_the_output(whole_node, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "fault", -100, raising=False)  # Stands for a service, which flowbo cannot see.

    def study(name):
        stage = node(1, {"x": [1, 2]}, name="f")(lambda x: float(x + shutil.fault))
        return study_of([stage], cache=tmp_path / "cache", path=tmp_path / name)

    old = study("old")
    old.evaluate({"f": {"x": 1}})
    shutil.copytree(tmp_path / "old", tmp_path / "mended")
    shutil.fault = 0
    study("mended").discard("f" if whole_node else old.runs[0])
    old.evaluate({"f": {"x": 2}})
    assert study("new").evaluate({"f": {"x": 1}}) == 1
