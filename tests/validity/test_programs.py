"""The files behind a program that a stage starts, and files that stages hand on or only seem to write."""

import shutil
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from support import counts, study_of

from flowbo import node

PYTHON = f"{sys.executable} -B"
SCRIPT = "import helper\nprint(helper.GAIN)\n"
# A command, its files, and the one of them that holds the number 1.
PROGRAMS = {
    "an import": (f"{PYTHON} stage.py", {"stage.py": SCRIPT, "helper.py": "GAIN = 1"}),
    "code": (f"{PYTHON} -m tool", {"tool.py": "print(open('gain.cfg').read())", "gain.cfg": "1"}),
    "a package": (
        f"{PYTHON} -m pack",
        {
            "pack/__main__.py": "from . import inner",
            "pack/inner.py": "from .deep import x",
            "pack/deep.py": "x = print(1)",
        },
    ),
    "another folder": (f"cd sim && {PYTHON} stage.py", {"sim/stage.py": SCRIPT, "sim/helper.py": "GAIN = 1"}),
    "shell scripts": ("sh bin/run.sh", {"bin/run.sh": '. "$(dirname "$0")/more.sh"\n', "bin/more.sh": "echo 1"}),
    "make": (
        "make -s score",
        {
            "Makefile": f"other:\n\tcat other.py\nscore: inner\ninner:\n\t@{PYTHON} stage.py\n",
            "stage.py": SCRIPT,
            "helper.py": "GAIN = 1",
        },
    ),
    "an include": (
        "awk '/include/ { getline line < $2; print line }' deck.cir",
        {"deck.cir": "* other.py\n.include parts/model.lib\n", "parts/model.lib": "1"},
    ),
}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def outcome(function):
    """The stage's value, and whether it ran."""
    study = study_of([node(cost=1, name="score")(function)], path="study")
    before = len(study.runs)
    return study.evaluate({}), len(study.runs) > before


@pytest.mark.parametrize("case", PROGRAMS)
def test_an_edit_behind_a_command_reruns_the_stage(case):
    command, files = PROGRAMS[case]
    if case == "make" and not shutil.which("make"):
        pytest.skip("make is not installed.")
    *_, (name, text) = files.items()

    def score():
        return float(subprocess.check_output(command, shell=True))

    write(files | {"other.py": ""})
    assert outcome(score) == (1, True)
    write({"other.py": "edited = True"})
    assert outcome(score) == (1, False)
    write({name: text.replace("1", "20")})
    assert outcome(score) == (20, True)


@pytest.mark.parametrize("name", ["hidden.sh", "INCAR"])
def test_a_file_that_a_program_may_have_used_unseen_is_checked(name, caplog):
    command = f"sh $(echo {name[::-1]} | rev)"

    def score():
        return float(subprocess.check_output(command, shell=True))

    write({name: "echo 1", "notes.md": ""})
    outcome(score)
    write({"notes.md": "edited", "best.json": "{}"})
    assert outcome(score) == (1, False) and not caplog.text
    write({name: "echo 2"})
    assert outcome(score)[0] == 2
    assert f"the file {name} changed" in caplog.text


def test_a_file_that_is_opened_for_writing_and_only_read_is_followed():
    def score():
        return float(np.memmap(".".join(["data", "bin"]), dtype="f8").sum())

    found = []
    for value in (1.0, None, 100.0):
        value and np.full(3, value).tofile("data.bin")
        found.append(outcome(score))
    assert found == [(3, True), (3, False), (300, True)]


def by_hand(size):
    if not (file := Path(f"features-{size}.txt")).exists():
        file.write_text("x" * size)
    return file.read_text()


def by_joblib(size):
    return joblib.Memory("cache", verbose=0).cache(np.ones)(size)


@pytest.mark.parametrize(("features", "workers"), [(by_hand, 1), (by_hand, 2), (by_joblib, 1)])
def test_a_file_for_each_setting_reruns_nothing(features, workers):
    @node(cost=10, params={"size": [1, 2, 3, 4]})
    def extract(size):
        return len(features(size))

    @node(cost=1, params={"rate": [0.25, 0.5, 0.75]})
    def score(extract, rate):
        return len(features(int(extract))) + rate

    study = study_of([extract, score], strategy="random")
    study.optimize(workers=workers, progress=False)
    assert counts(study.runs) == {"extract": 4, "score": 12}
    scores = [run for run in study.runs if run.node == "score"]
    assert all(run.value == run.params["extract"]["size"] + run.params["score"]["rate"] for run in scores)
