"""A study outlasts an upgrade of Python, and the coming and going of its source."""

from pathlib import Path

import pytest
from support import ROOT

PROGRAM = Path(__file__).with_name("programs") / "portable.py"


@pytest.mark.parametrize("version", ["3.13", "3.14"])
def test_a_study_resumes_under_another_python(version, project):
    home = ROOT / ".venv" / "pythons" / version
    if not (home / "ready").exists():
        pytest.skip(f"there is no Python {version} to resume under: `make pythons` tries to get one")
    other = {"python": home / "bin" / "python", "PYTHONPATH": str(ROOT)}
    value = project.run(PROGRAM, 1)["value"]
    assert project.run(PROGRAM, 1, **other) == {"kept": 3, "ran": [], "value": value}
    # The output of train is a lambda. That of prep is an instance of the user's class, and is reused.
    assert project.run(PROGRAM, 2, **other) == {"kept": 3, "ran": ["train", "score"], "value": value + 1}
    assert "holds code of Python" in project.log
    assert project.run(PROGRAM, 1) == {"kept": 5, "ran": [], "value": value}


SCRIPT = """
import pathlib, sys
from flowbo import Study, node

def helper():
    return 1

stage = node(cost=1, name="stage")(lambda: helper())
if sys.argv[1:]:
    pathlib.Path("main.py").write_text(pathlib.Path("main.py").read_text().replace("return 1", "return 2", 1))
study = Study([stage], direction="maximize", path="study")
print([len(study.runs), study.evaluate({})])
"""


def test_a_source_that_is_not_the_running_code_is_not_trusted(project):
    project.write("main.py", SCRIPT)
    assert project.run() == [0, 1]
    assert project.run("main.py", "edit") == [1, 1]
    assert project.run() == [0, 2]


def test_code_that_had_no_source_keeps_its_runs_when_it_gets_one(project):
    project.write("main.py", SCRIPT)
    assert project.run("-c", "exec(open('main.py').read())") == [0, 1]
    assert project.run() == [1, 1]


UNINDENTED = '''
import sys
from flowbo import Study, node

def helper():
    size = len("""
def helper():
    return 0
""")
# A comment at the margin.
    return size + (lambda: (
1
))()

study = Study([node(cost=1, name="stage")(lambda: helper())], direction="maximize", path="study")
print([len(study.runs), study.evaluate({})])
'''


def test_the_source_of_a_function_with_lines_at_the_margin_is_found(project):
    project.write("main.py", UNINDENTED)
    assert project.run() == [0, 29]
    project.edit("main.py", "\n1\n", "\n2\n")
    assert project.run() == [0, 30]
    assert "helper 'helper' differs at line 11 of main.py" in project.log
