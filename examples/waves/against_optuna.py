"""Give flowbo, and Optuna driving `dvc repro`, the same elapsed time on this project. Imports count.

pip install "flowbo[dvc]" optuna
python examples/waves/against_optuna.py [seconds] [seeds]
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import yaml


def with_flowbo(seed, note):
    from tune import RANGES

    from flowbo import Study
    from flowbo.integrations.dvc import nodes

    study = Study(nodes(params=RANGES), direction="minimize", objective="train.test.error", seed=seed)
    study.optimize(callbacks=[lambda _, run: run.metrics and note(run.metrics["test.error"])], progress=False)


def with_optuna(seed, note):
    """It starts from the project's own settings, as flowbo does, and DVC's run cache is on."""
    import optuna

    def objective(trial):
        params = yaml.safe_load(Path("params.yaml").read_text())
        params["featurize"] |= {
            "length": trial.suggest_int("length", 3, 30),
            "dilation": trial.suggest_int("dilation", 1, 8),
            "smoothing": trial.suggest_float("smoothing", 0, 4),
            "threshold": trial.suggest_float("threshold", 0, 3),
        }
        params["train"] = {
            "penalty": trial.suggest_float("penalty", 0.1, 1e5, log=True),
            "power": trial.suggest_float("power", 0.3, 4, log=True),
        }
        Path("params.yaml").write_text(yaml.safe_dump(params))
        subprocess.run(["dvc", "repro", "--quiet"], check=True)
        note(error := json.loads(Path("evaluation/scores.json").read_text())["test"]["error"])
        return error

    subprocess.run(["dvc", "init", "--no-scm", "--quiet"], check=True)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=5))
    own = yaml.safe_load(Path("params.yaml").read_text())
    study.enqueue_trial(own["featurize"] | own["train"])
    study.optimize(objective)


def one_trial(tuner, seed, seconds):
    began, errors = time.monotonic(), []

    def note(error):
        if time.monotonic() - began > seconds:
            print(f"{tuner} seed {seed}: {min(errors):.4f} from {len(errors)} results")
            sys.exit()
        errors.append(error)

    with tempfile.TemporaryDirectory() as folder:
        os.chdir(shutil.copytree(Path(__file__).parent, Path(folder, "waves")))
        {"flowbo": with_flowbo, "optuna": with_optuna}[tuner](seed, note)


if __name__ == "__main__":
    if len(sys.argv) == 4:
        one_trial(sys.argv[3], int(sys.argv[2]), float(sys.argv[1]))
    else:
        seconds, seeds = [*sys.argv[1:], *["60", "5"][len(sys.argv) - 1 :]]
        for seed in range(int(seeds)):
            for tuner in ("flowbo", "optuna"):
                subprocess.run([sys.executable, Path(__file__).absolute(), seconds, str(seed), tuner], check=True)
