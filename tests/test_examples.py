import shutil
import signal

import pytest
from support import ROOT, counts, wait_until

import flowbo

EXAMPLES = ROOT / "examples"


@pytest.mark.parametrize(
    ("name", "budget", "objective"),
    [
        ("epidemic", 160, "misfit"),
        ("lab", 70, "assay"),
        ("boosting", 600, "boost"),
        ("bracket", 4, "bracket"),
    ],
)
def test_an_example_prints_the_best_of_its_study(name, budget, objective, project):
    project.run(EXAMPLES / f"{name}.py", budget)
    study = flowbo.load(project.folder / "runs" / name)
    assert counts(study.runs)[objective] >= 1
    assert {run.status for run in study.runs} == {"ok"}
    assert f"Best configuration: {study.best.params}" in project.output


def test_the_calibration_ends_with_a_table_and_a_figure(project):
    project.run(EXAMPLES / "calibrate.py")
    std = flowbo.load(project.folder / "runs" / "calibrate").uncertainty().std["simulate"]["volume"]
    assert any(line.startswith("simulate.volume") and f"{std:.3g}" in line for line in project.output.splitlines())
    assert (
        "has converged."
        in flowbo.load(project.folder / "runs" / "calibrate").report(project.folder / "report.html").read_text()
    )
    assert (project.folder / "runs" / "calibrate.pdf").read_bytes().startswith(b"%PDF")


def test_the_script_example_stops_poor_settings_and_its_best_is_what_the_script_prints(project):
    project.run(EXAMPLES / "script" / "tune.py", 80, OMP_NUM_THREADS="1")
    study = flowbo.load(project.folder / "runs" / "script")
    assert {run.status for run in study.runs} == {"ok"} and min(run.step for run in study.runs) < 27
    flags = [f"--{name}={value}" for name, value in study.best.params["train"].items()]
    assert (
        project.run(EXAMPLES / "script" / "train.py", *flags, OMP_NUM_THREADS="1")
        == f"epoch 27 val_loss={study.best.value:.4f}"
    )


def test_the_circuit_example_drives_ngspice_close_to_the_wanted_response(project):
    if not shutil.which("ngspice"):
        pytest.skip("ngspice is not installed")
    project.run(EXAMPLES / "amplifier" / "tune.py")
    study = flowbo.load(project.folder / "runs" / "amplifier")
    assert {run.status for run in study.runs} == {"ok"}
    assert study.best.value < 1  # The middle of the ranges is 6 dB off.


def test_the_questions_example_answers_with_a_real_language_model_within_its_dollars(project):
    project.run(EXAMPLES / "questions.py", 0.1, OMP_NUM_THREADS="1")
    study = flowbo.load(project.folder / "runs" / "questions")
    assert {run.status for run in study.runs} == {"ok"} and 0.05 < study.spent < 0.102
    assert study.best.value > 0.6 and f"Best configuration: {study.best.params}" in project.output


def test_the_timed_example_asks_for_more_seconds_and_carries_on(project):
    folder = project.folder / "runs" / "finetune"
    project.run(EXAMPLES / "finetune.py", 0.001, code=1)
    assert "Run it again with more seconds" in project.log
    # The first run shows how fast this machine is.
    project.run(EXAMPLES / "finetune.py", 8 + 4 * flowbo.load(folder).spent)
    study = flowbo.load(folder)
    assert counts(study.runs)["calibrate"] >= 1
    assert {run.status for run in study.runs} == {"ok"}
    assert f"Best configuration: {study.best.params}" in project.output


def test_the_hydra_example_resumes_is_repeated_by_its_overrides_and_sees_an_edit(project):
    shutil.copytree(EXAMPLES / "hydra_project", project.folder, dirs_exist_ok=True)
    project.run("tune.py", "+budget=30")
    study = flowbo.load(project.folder / "runs" / "hydra")
    runs, value = study.runs, study.best.value
    assert {run.status for run in runs} == {"ok"} and min(run.step for run in runs) < 9
    project.run("-m", "flowbo", "best", study.path, "--overrides")
    assert project.run("train.py", *project.output.splitlines()) == value

    project.run("tune.py", "+budget=30", "trainer.accelerator=auto")
    assert study.runs[: len(runs)] == runs and not study.earlier
    project.edit("digits_model.py", "nn.ReLU()", "nn.Tanh()")
    project.run("tune.py", "+budget=9")
    assert "digits_model.Classifier" in project.output + project.log
    assert study.best.value != study.earlier[0].best.value


def test_the_pytorch_example_pauses_its_trainings_and_keeps_the_model(project):
    folder = project.folder / "runs" / "torch_loop"
    project.run(EXAMPLES / "torch_loop.py", 0.001, code=1)
    project.run(EXAMPLES / "torch_loop.py", 10 + 4 * flowbo.load(folder).spent)
    study = flowbo.load(folder)
    assert {run.status for run in study.runs} == {"ok"}
    assert min(run.step for run in study.runs if run.node == "train") < 30
    assert f"Best configuration: {study.best.params}" in project.output
    assert "Linear(in_features=64" in project.output


def test_the_demo_carries_on_after_ctrl_c(project):
    folder = project.folder / "runs" / "digits"
    with project.start(EXAMPLES / "digits.py", 100) as process:
        wait_until(lambda: "run 4 " in process.stderr.readline())
        process.send_signal(signal.SIGINT)
        assert "Run it again to carry on" in process.communicate(timeout=60)[1]
    before = flowbo.load(folder).runs

    last_line = project.run(EXAMPLES / "digits.py", 100)
    study = flowbo.load(folder)
    assert study.runs[: len(before)] == before
    assert len({repr(run.params) for run in study.runs}) == len(study.runs) > len(before)
    assert study.spent <= 100
    assert counts(study.runs)["loss"] > counts(study.runs)["clean"]
    assert "runs/digits.html" in last_line
    assert "<html" in (project.folder / "runs" / "digits.html").read_text()


def test_the_existing_module_is_tuned_and_a_new_title_reruns_nothing(project):
    shutil.copytree(EXAMPLES / "housing", project.folder, dirs_exist_ok=True)
    project.run(project.folder / "tune.py", 50)
    study = flowbo.load(project.folder / "runs" / "housing")
    before = study.runs
    assert study.best.value > 0.8
    assert f"Best configuration: {study.best.params}" in project.output

    config = project.folder / "config.toml"
    config.write_text(config.read_text().replace("House prices", "Homes"))
    project.run(project.folder / "tune.py", 50)
    assert study.runs == before


def test_the_retrieval_example_finds_a_front(project):
    from huggingface_hub import hf_hub_download

    try:
        hf_hub_download("Xenova/all-MiniLM-L6-v2", "onnx/model_quantized.onnx")
    except OSError as error:
        pytest.skip(f"The embedding model cannot be had: {error}")
    folder = project.folder / "runs" / "retrieval"
    project.run(EXAMPLES / "retrieval.py", 0.001, code=1)
    project.run(EXAMPLES / "retrieval.py", 15 + 4 * flowbo.load(folder).spent)
    study = flowbo.load(folder)
    assert {run.status for run in study.runs} == {"ok"}
    assert study.best.value > 0.4  # A random order gives 0.18.
    assert all(str(result.params) in project.output for result in study.pareto)
