"""Studies that the release of format 3 stored. Their folders are copied, and never changed."""

import runpy
import shutil
from pathlib import Path

import pytest
from support import ROOT

import flowbo

RELEASED = ROOT / "tests" / "storage" / "released"
# The runs, the spend, the best value and the number of earlier versions, as that release reported them.
STORED = {
    "files": (8, 14, 7.274567898849656, 0),
    "commands": (8, 12, 12, 0),
    "curves": (16, 8, 1.7341343830604616e-12, 0),
    "shared": (11, 40, 1.1111735776981542, 0),
    "hints": (5, 5, 0.33334068140544226, 1),
}


@pytest.fixture
def build(project, monkeypatch):
    shutil.copytree(RELEASED / "format-3", project.folder / "studies")
    script = shutil.copy(RELEASED / "surroundings.py", project.folder)
    monkeypatch.chdir(project.folder)
    monkeypatch.setenv("RELEASED_API_KEY", "sk-released-0123456789")
    runpy.run_path(script, run_name="released")["write_files"]()
    return lambda name, **settings: runpy.run_path(script, run_name="released")["build"](name, "studies", **settings)


def figures(study):
    return len(study.runs), study.spent, study.best.value, len(study.earlier)


@pytest.mark.parametrize("name", STORED)
def test_a_study_opens_whole_and_reruns_nothing(build, name, capsys, caplog):
    assert figures(flowbo.load(f"studies/{name}")) == STORED[name]
    for _ in range(2):
        study = build(name)
        assert study.evaluate(study.best.params, study.best.steps) == study.best.value
        assert figures(study) == STORED[name] and not study.best.unchecked
    assert (capsys.readouterr().out, caplog.text) == ("", "")
    runs = study.runs
    study.optimize(study.spent + 6, progress=False)
    assert study.runs[: len(runs) - 1] == runs[:-1] and len(study.runs) > len(runs)


def test_its_shared_cache_still_gives_hits_where_the_files_are_the_same(build):
    assert build("shared", path="other").best.value == STORED["shared"][2]
    Path("rows/a.txt").write_text("5")
    assert build("shared", path="third").pareto == []


def test_a_new_key_sets_nothing_aside_after_the_upgrade(build, monkeypatch):
    build("files")
    monkeypatch.setenv("RELEASED_API_KEY", "sk-rotated-9876543210")
    assert figures(build("files")) == STORED["files"]


CHANGES = {
    "a followed file": ("files", lambda _: Path("rows/a.txt").write_text("11"), 10),
    "a new match": ("files", lambda _: Path("rows/c.txt").write_text("10"), 10),
    "a script beside a program": ("files", lambda _: Path("hidden.sh").write_text("echo 13"), 10),
    "an optional file": ("files", lambda _: Path("extra.txt").write_text("10"), 10),
    "a variable": ("files", lambda monkeypatch: monkeypatch.setenv("RELEASED_SHIFT", "10"), 10),
    "a key that is not named": ("commands", lambda _: Path("scripts/p.yaml").write_text("n: 1\nshift: 20\n"), 10),
}


@pytest.mark.parametrize(("name", "change", "rise"), CHANGES.values(), ids=CHANGES)
def test_what_it_did_not_record_is_followed_from_the_upgrade_on(build, name, change, rise, monkeypatch):
    best = build(name).best
    change(monkeypatch)
    assert build(name).evaluate(best.params) == pytest.approx(best.value + rise)
