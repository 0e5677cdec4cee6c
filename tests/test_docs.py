import inspect
import re

import pytest
from support import ROOT

import flowbo

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))


@pytest.mark.parametrize(
    ("page", "folder"),
    [
        ("README.md", "runs/first"),
        ("docs/tutorial.md", "runs/tutorial"),
        ("docs/pipelines.md", "runs/foam"),
        ("docs/jobs.md", "runs/bench"),
        ("docs/predictions.md", "runs/asked"),
        ("docs/noise.md", "runs/noisy"),
        ("docs/tuning-again.md", "runs/again"),
        ("docs/simulations.md", "runs/beam"),
        ("docs/steps.md", "runs/descent"),
        ("docs/commands.md", "runs/scripts"),
        ("docs/frameworks.md", "runs/trees"),
        ("docs/caching.md", "runs/mesh"),
        ("docs/optuna.md", "runs/moved"),
        ("docs/cross-validation.md", "runs/folds"),
        ("docs/language-models.md", "runs/rag"),
        ("docs/trade-offs.md", "runs/front"),
        ("docs/existing-code.md", "runs/plain"),
    ],
)
def test_the_code_of_a_page_runs_and_leaves_a_result(page, folder, project):
    project.write("main.py", code_of(page))
    project.run(OMP_NUM_THREADS="1")
    study = flowbo.load(project.folder / folder)
    assert study.best.params
    assert {run.status for run in study.runs} == {"ok"}


def test_the_code_of_the_research_page_runs(project):
    project.write("main.py", code_of("docs/botorch.md"), "print(float(value))")
    assert project.run(OMP_NUM_THREADS="1") >= 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / (target or page.name)
        assert file.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name_and_argument():
    reference = (ROOT / "docs" / "api.md").read_text()
    members = [name for name in dir(flowbo.Study) if not name.startswith("_")]
    arguments = [*inspect.signature(flowbo.Study).parameters, *inspect.signature(flowbo.Study.optimize).parameters]
    names = {*flowbo.__all__, *members, *arguments} - {"self"}
    assert [name for name in names if not re.search(rf"`@?{name}\b", reference)] == []
