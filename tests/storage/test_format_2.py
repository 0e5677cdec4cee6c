"""Studies that the release of format 2 stored. Their folders are copied, and never changed."""

import runpy
import shutil

import pytest
from support import ROOT, study_of

import flowbo
from flowbo import node

RELEASED = ROOT / "tests" / "storage" / "released"
# The runs, the spend, the best value and the size of the front, as that release reported them.
STORED = {
    "steps": (10, 40, 0.11261181780454983, 1),
    "each": (30, 40, 1.0000064863016407, 1),
    "front": (14, 14, 0.947746777619943, 5),
    "config": (10, 12, 9.5, 1),
    "files": (10, 14, 3.5, 1),
}


@pytest.fixture
def released(project, monkeypatch):
    shutil.copytree(RELEASED / "format-2", project.folder / "studies")
    shutil.copy(RELEASED / "features.py", project.folder)
    monkeypatch.chdir(project.folder)
    pipelines = runpy.run_path("features.py", run_name="released")
    pipelines["write_files"]()
    return pipelines


def figures(study):
    return len(study.runs), study.spent, study.best.value, len(study.pareto)


@pytest.mark.parametrize("name", STORED)
def test_a_study_can_be_read_without_its_code(released, name):
    saved = flowbo.load(f"studies/{name}")
    assert figures(saved) == STORED[name]
    assert saved.decisions


@pytest.mark.parametrize("name", STORED)
def test_a_study_resumes_with_no_reruns(released, name, caplog):
    study = released["build"](name, "studies")
    assert figures(study) == STORED[name]
    runs = study.runs
    for member in study.pareto:
        values = study.evaluate(member.params, member.steps)
        assert values == (member.values if len(member.values) > 1 else member.value)
    assert study.runs == runs
    assert "set aside" not in caplog.text
    study.optimize(study.spent + 20, progress=False)
    stored, later = (
        {repr((run.node, run.params, run.step)) for run in some} for some in (runs, study.runs[len(runs) :])
    )
    assert later and stored.isdisjoint(later)


def test_pending_jobs_can_still_be_told(released):
    steps, files = (released["build"](name, "studies") for name in ("steps", "files"))
    (training,), (scoring,) = steps.pending, files.pending
    assert (training.steps, len(training.checkpoint.artifact)) == ((3, 9), 3)
    steps.tell(training, 0.01)
    files.tell(scoring, float(scoring.inputs["extract"].read_text()) - 1)
    assert (steps.best.value, steps.spent, files.best.value) == (0.01, 46, 2.5)


@pytest.mark.parametrize(("file", "text", "value"), [("table.txt", "5\n", 5.5), ("helper.py", "print(2.0)\n", 5.0)])
def test_its_files_are_still_followed(released, project, file, text, value):
    project.write(file, text)
    assert released["build"]("files", "studies").evaluate({"extract": {"scale": 1}, "total": {"shift": 0}}) == value


def test_a_search_fits_nothing_again_but_the_winner(released):
    before = flowbo.load("studies/search").runs
    search = released["search"]("studies")
    assert search.best_params_ == {"ridge__alpha": 0.01, "standardscaler__with_std": True}
    assert search.best_score_ == pytest.approx(0.9999986449450221, abs=1e-12)
    assert flowbo.load("studies/search").runs == before


@pytest.mark.slow
def test_of_configs_and_datasets_only_runs_with_an_untuned_interpolation_are_set_aside(project, monkeypatch, caplog):
    shutil.copytree(RELEASED / "format-2-configs", project.folder / "studies")
    shutil.copy(RELEASED / "configs.py", project.folder)
    monkeypatch.chdir(project.folder)
    monkeypatch.syspath_prepend(project.folder)
    pipelines = runpy.run_path("configs.py", run_name="released")
    pipelines["write_model"]()
    for _ in range(2):
        assert [pipelines["build"](name, "studies").spent for name in ("named", "rows")] == [1, 1]
    assert not caplog.text
    assert pipelines["build"]("branched", "studies").evaluate({"branched": {"model.rate": 0.5}}) == 0.5
    assert "in interpolations" in caplog.text

    pipelines["write_model"](offset=100)
    script = "import runpy; print(runpy.run_path('configs.py', run_name='released')['build']('named', 'studies').spent)"
    assert project.run("-c", script) == 0


@pytest.fixture
def meanings(project, monkeypatch):
    shutil.copytree(RELEASED / "format-2-meanings", project.folder / "studies")
    monkeypatch.chdir(project.folder)
    return runpy.run_path(shutil.copy(RELEASED / "meanings.py", project.folder), run_name="released")


def test_its_records_keep_the_steps_and_items_that_they_were_made_under(meanings):
    assert not meanings["stepped"]("studies", 3, 3).pareto
    longer = meanings["stepped"]("studies", 5, 2)
    assert (longer.evaluate({"train": {"x": 0}}), longer.spent) == (5, 10)


def test_the_helpers_of_its_scripts_are_followed_from_the_upgrade_on(meanings):
    meanings["write_files"]()
    assert meanings["scripted"]("studies").spent == 1
    meanings["write_files"](20)
    assert meanings["scripted"]("studies").evaluate({}) == 20


def test_the_versions_of_edits_that_the_release_met_are_worked_out_from_their_runs(tmp_path):
    build = runpy.run_path(str(RELEASED / "edited.py"), run_name="released")["build"]
    study = build(shutil.copytree(RELEASED / "format-2-edited", tmp_path / "study"), 3)
    second, first = flowbo.load(study.path).earlier
    assert 10 < first.best.value <= 11 < 20 < second.best.value <= 21
    assert study.optimize(4).params == second.best.params


@pytest.mark.parametrize("name", ["format-1", *[f"format-2/{name}" for name in STORED]])
def test_a_stored_study_is_a_source_of_hints(name, tmp_path):
    saved = flowbo.load(shutil.copytree(RELEASED / name, tmp_path / "source"))
    before = (saved.path / "journal.sqlite").read_bytes()
    key, value = next(pair for values in saved.best.params.values() for pair in values.items())
    values = (value - 2, value + 1) if isinstance(value, float) else ["other", value]
    study = study_of([node(1, {key: values}, name="new")(lambda **given: 0.0)], learn_from=saved.path)
    assert study.optimize(1).params == {"new": {key: value}}
    assert (study.decisions[0].kind, (saved.path / "journal.sqlite").read_bytes()) == ("hint", before)


def test_stored_curves_are_modelled_and_not_run_again(tmp_path):
    build = runpy.run_path(str(RELEASED / "curves.py"), run_name="released")["build"]
    study = build(shutil.copytree(RELEASED / "format-2-curves", tmp_path / "study"))
    runs, before = study.runs, study.best.value
    assert study.optimize(11).value < before / 20
    assert (study.runs[:16], len({repr(run.params) for run in study.runs})) == (runs, 11)
