"""History across edits, in separate processes."""

import shutil

import pytest
from support import POINT, Project, counts, point, study_of, three_stages

from flowbo import Float, FlowboError, node

HELPERS = """
class Scaler:
    def apply(self, value):
        return value * 2

def augment(value):
    return value + 1

def unrelated():
    return 0
"""
MAIN = """
import dataclasses, json
from pathlib import Path
import helpers
from helpers import Scaler
from flowbo import Study, node

HERE = Path(__file__).parent
WORDS = {"alpha", "beta", "gamma", "delta"}

@dataclasses.dataclass
class Settings:
    names: frozenset

@node(cost=20, params={"a": (0, 1), "z": [1]})
def prep(settings, a, z):
    assert HERE.exists() and "beta" in {"alpha", "beta", "gamma"}
    return Settings(frozenset([Scaler().apply(helpers.augment(a)) + len(WORDS)]))

@node(cost=4, params={"b": (0, 1)})
def train(prep, b):
    from late import shift
    assert isinstance(prep, Settings) and type(prep) is Settings
    return [[sum(prep.names) + b + shift()]]

@node(cost=1, params={"c": (0, 1)})
def score(train, c):
    return train[0][0] + c

inputs = {"settings": Settings(frozenset(WORDS))}
study = Study([prep, train, score], direction="maximize", path=HERE / "study", inputs=inputs)
kept = len(study.runs)
study.evaluate({"prep": {"a": 0.5, "z": 1}, "train": {"b": 0.5}, "score": {"c": 0.5}})
print(json.dumps([[run.node for run in study.runs[kept:]], study.best.value, study.spent]))
"""
ALL = ["prep", "train", "score"]


@pytest.fixture
def started(project):
    project.write("helpers.py", HELPERS)
    project.write("late.py", "def shift():\n    return 0\n")
    project.write("main.py", MAIN)
    assert project.run(PYTHONHASHSEED="1") == [ALL, 8, 25]
    return project


def test_an_edited_helper_reruns_its_stages_and_is_named(started):
    started.edit("helpers.py", "value + 1", "value + 0")
    assert started.run() == [ALL, 6, 25]
    assert "prep changed (helper 'augment' was edited): set aside 3 runs of prep, train and score" in started.log
    assert "budget of 25" in started.log
    started.edit("helpers.py", "value + 0", "value + 1")
    assert started.run() == [[], 8, 25]
    assert "brought back 3 runs" in started.log
    started.edit("helpers.py", "value * 2", "value * 4")
    assert started.run() == [ALL, 11, 25]
    assert "Scaler.apply" in started.log


def test_a_helper_imported_inside_the_stage_counts_and_old_classes_still_match(started):
    started.edit("late.py", "return 0", "return 1")
    assert started.run() == [["train", "score"], 9, 25]
    assert "kept 1 run of prep" in started.log


def test_harmless_changes_rerun_nothing(started, tmp_path):
    moved = Project(shutil.move(started.folder, tmp_path / "elsewhere"))
    moved.edit("helpers.py", "return 0", "return 1")
    moved.edit("helpers.py", "def augment(value):", '\n# A comment.\ndef augment(value):\n    """Text."""')
    moved.edit("main.py", 'cost=20, params={"a": (0, 1), "z": [1]}', 'cost=99, params={"z": [1], "a": (0, 1)}')
    assert moved.run(PYTHONHASHSEED="2") == [[], 8, 25]
    assert moved.run("-c", "import main") == [[], 8, 25]


def test_after_an_edit_of_the_objective_cached_outputs_are_rescored_first(tmp_path):
    prep, train, _ = three_stages()
    first = study_of(three_stages(), path=tmp_path)
    first.optimize(200, progress=False)
    before = counts(first.runs)

    @node(cost=1, params={"c": (0, 1)})
    def score(train, c):
        return train[0] - (c - 0.1) ** 2 - 5

    study = study_of([prep, train, score], path=tmp_path)
    kept = len(study.runs)
    assert counts(study.runs) == {"prep": before["prep"], "train": before["train"]}
    with pytest.raises(FlowboError, match="set aside"):
        _ = study.best
    assert study.optimize(300, progress=False).value < -5
    assert counts(study.runs[kept:][: before["train"]]) == {"score": before["train"]}


def tuned(path, **params):
    def stage(x, kind="a", depth=3):
        return x + depth + (kind == "b")

    return study_of([node(cost=1, params=params)(stage)], path=path)


def test_history_is_kept_by_value_when_ranges_change(tmp_path, caplog):
    study = tuned(tmp_path, x=(0, 10), kind=["a", "b"])
    for x, kind in [(1, "a"), (2, "b"), (9, "b")]:
        study.evaluate({"stage": {"x": x, "kind": kind}})

    narrowed = tuned(tmp_path, x=Float(0.5, 5, log=True), kind=["c", "b", "a"])
    assert "stage.x changed its range from 0 to 10 to 0.5 to 5" in caplog.text
    assert (len(narrowed.runs), narrowed.best.params) == (3, {"stage": {"x": 2, "kind": "b"}})

    promoted = tuned(tmp_path, x=(0, 20), kind=["a"], depth=range(1, 6))
    assert "stage.depth is now a parameter" in caplog.text
    assert promoted.best.params == {"stage": {"x": 1, "kind": "a", "depth": 3}}
    assert promoted.evaluate(promoted.best.params) == 4
    assert len(promoted.runs) == 3
    assert promoted.optimize(15, progress=False).value > 24


def test_discard_forgets_a_node_and_its_descendants(tmp_path):
    study = study_of(three_stages(), path=tmp_path)
    study.evaluate(POINT)
    study.evaluate(point(b=0))
    assert study.discard("train") == 4
    assert (counts(study.runs), study.spent) == ({"prep": 1}, 20)
    study.evaluate(POINT)
    assert counts(study_of(three_stages(), path=tmp_path).runs) == {"prep": 1, "train": 1, "score": 1}
    with pytest.raises(FlowboError, match="Did you mean 'train'"):
        study.discard("trian")
