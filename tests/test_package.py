import subprocess
import sys
from pathlib import Path

from support import ROOT

import flowbo


def test_imports_go_one_way():
    result = subprocess.run(
        [Path(sys.executable).with_name("lint-imports"), "--no-cache"], cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout


def test_only_the_deliberate_names_are_public():
    assert all(getattr(flowbo, name).__name__ == name for name in flowbo.__all__)
    assert dir(flowbo) == sorted(flowbo.__all__)
    assert not hasattr(flowbo, "Session")


def test_the_wheel_runs_the_example_and_its_command_outside_the_checkout(project):
    pip, site = ("-m", "pip", "--disable-pip-version-check"), project.folder / "site"
    project.run(*pip, "wheel", "--no-deps", "--no-build-isolation", ROOT)
    project.run(*pip, "install", "--no-deps", "--target", site, *project.folder.glob("*.whl"))
    project.write("main.py", (ROOT / "examples" / "digits.py").read_text())
    installed = {"PYTHONPATH": str(site)}
    assert project.run("-c", "import flowbo; print(flowbo.__path__[0])", **installed) == str(site / "flowbo")
    assert (site / "flowbo" / "py.typed").exists()
    assert project.run("main.py", 60, **installed) == "Open runs/digits.html in a browser."
    assert "Saved by reuse" in (project.folder / "runs" / "digits.html").read_text()
    project.run(site / "bin" / "flowbo", "report", "runs/digits", **installed)
    assert "clean.blur" in (project.folder / "report.html").read_text()
