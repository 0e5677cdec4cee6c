"""The warning about an edit, and the way back."""

import re
import runpy

import pytest
from support import counts

import flowbo
from flowbo import UsageError

PIPELINE = """
from pathlib import Path
import pandas as pd
from flowbo import Study, node

CONFIG = {"model": {"depth": 2, "title": "first"}}

def double(value):
    return 2 * value

def square(value):
    return value * value

def report(settings):
    depth = settings["model"]["depth"]
    print("depth", depth)
    return depth

@node(cost=5, params={"a": [1, 2, 3]})
def prep(frame, a):
    return [a * report(CONFIG) + len(frame) + len(Path("words.txt").read_text().split())]

@node(cost=1, params={"change": [double, square]})
def score(prep, change):
    return change(prep[0])

def measure(a, change):
    return study.evaluate({"prep": {"a": a}, "score": {"change": [double, square][change]}})

study = Study([prep, score], direction="maximize", path="study", inputs={"frame": pd.DataFrame({"x": [1], "y": [2]})})
"""


@pytest.fixture
def run(project, monkeypatch, caplog):
    monkeypatch.chdir(project.folder)
    project.write("main.py", PIPELINE)
    project.write("words.txt", "one two")

    def run():
        caplog.clear()
        names = runpy.run_path(str(project.folder / "main.py"))
        return names["study"], names["measure"]

    _, measure = run()
    for a, change in [(1, 0), (2, 0), (2, 1)]:
        measure(a, change)
    return run


def offers(caplog):
    return re.findall(r'study\.keep\("(\w+)", "([0-9a-f]{6})"\)', caplog.text)


EDITS = {
    "line": ("main.py", '"depth", depth', '"deep", depth', """at line 16 of main.py: print("deep", depth)"""),
    "deleted line": ("main.py", '    print("depth", depth)\n', "", "a deletion near line 16"),
    "key": ("main.py", "first", "second", "value 'CONFIG' differs at ['model']['title']"),
    "column": ("main.py", '"y": [2]', '"y": [3]', "input or default 'frame' differs at ['y']"),
    "argument": ("main.py", "(frame, a)", "(frame, a, verbose=False)", "argument 'verbose' was added"),
    "option": ("main.py", "value * value", "value**2", "the option square of 'change' was edited"),
    "file": ("words.txt", "two", "too", "the file words.txt changed"),
}


@pytest.mark.parametrize(("file", "old", "new", "cause"), EDITS.values(), ids=EDITS)
def test_the_warning_names_the_change_and_keep_undoes_its_effect(file, old, new, cause, run, project, caplog):
    project.edit(file, old, new)
    study, measure = run()
    assert cause in caplog.text
    (offer,) = offers(caplog)
    count = len(study.runs)
    assert study.keep(*offer) == 5 - count > 0
    assert (measure(2, 1), study.best.value, flowbo.load("study").best.value, study.spent) == (49, 49, 49, 13)
    assert (measure(1, 1), study.spent) == (25, 14)
    study, _ = run()
    assert (study.keep(*offer), len(study.runs), caplog.text) == (0, 6, "")


def test_keep_covers_its_own_change_in_both_directions_and_no_later_one(run, project, caplog):
    project.edit("main.py", "first", "second")
    study, _ = run()
    (offer,) = offers(caplog)
    study.keep(*offer)
    project.edit("main.py", "second", "first")
    assert (len(run()[0].runs), caplog.text) == (5, "")
    project.edit("main.py", '"depth": 2', '"depth": 3')
    study, measure = run()
    assert (study.keep(*offer), study.runs, measure(2, 1)) == (0, [], 81)


def test_runs_from_both_sides_of_a_change_are_kept_and_reused(run, project, caplog):
    project.edit("main.py", "first", "second")
    study, measure = run()
    (offer,) = offers(caplog)
    measure(3, 0)
    assert study.keep(*offer) == 5
    assert [measure(a, change) for a in (1, 2) for change in (0, 1)] == [10, 25, 14, 49]
    assert counts(study.runs) == {"prep": 3, "score": 5}


def test_two_edits_in_a_row_and_two_nodes_can_be_kept(run, project, caplog):
    project.edit("main.py", "first", "second")
    run()
    (outdated,) = offers(caplog)
    project.edit("main.py", "second", "third")
    project.edit("main.py", "change(prep[0])", "change(prep[-1])")
    study, _ = run()
    assert [study.keep(*offer) for offer in [outdated, *offers(caplog)[::-1]]] == [0, 0, 5]


def test_a_kept_node_still_follows_its_files(run, project, caplog):
    project.edit("main.py", '"depth", depth', '"deep", depth')
    run()[0].keep(*offers(caplog)[0])
    project.write("words.txt", "one")
    assert run()[0].runs == []


def test_a_wrong_name_is_refused_with_the_right_one(run, project, caplog):
    project.edit("main.py", "first", "second")
    study, _ = run()
    (offer,) = offers(caplog)
    for wrong in [("prep", "000000"), ("score", offer[1]), ("prep", 7)]:
        with pytest.raises(UsageError, match=f'study.keep."prep", "{offer[1]}"'):
            study.keep(*wrong)
    with pytest.raises(UsageError, match="Did you mean 'prep'"):
        study.keep("prop", offer[1])
