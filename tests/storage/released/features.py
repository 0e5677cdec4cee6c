"""The pipelines behind format-2. Editing them would make them rerun, so they never change.

They work in the current folder, which holds `table.txt` and `helper.py` as `write_files` makes them.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from omegaconf import OmegaConf
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from flowbo import Each, Output, Study, checkpoint, node, resume, run_folder
from flowbo.sklearn import FlowSearchCV


def write_files():
    Path("table.txt").write_text("3\n")
    Path("helper.py").write_text("print(0.5)\n")


@node(cost=9, steps=9, params={"rate": (0, 1)})
def train(rate):
    done, last = resume()
    losses = last.artifact if last else []
    for step in range(done + 1, 10):
        losses = [*losses, (rate - 0.6) ** 2 + 1 / step]
        checkpoint(losses[-1], artifact=losses)
        if rate > 0.9 and step == 4:
            return


@node(cost=2, params={"fold": Each(range(3)), "width": (0, 1)})
def split(fold, width):
    return {"rows": [fold, width], "kind": "table"}


@node(cost=1, params={"ridge": (0, 1)})
def error(split, ridge):
    return split["rows"][0] + (split["rows"][1] - 0.3) ** 2 + ridge


@node(cost=1, params={"size": (0, 1)})
def quality(size):
    return Output(size**0.5, {"memory": 10 * size})


@node(cost=1, params={"threads": [1, 2, 4]})
def latency(size, threads):
    return size / threads


@node(cost=2, params={"data.length": [8, 16]}, inputs={"data": "cfg.data"})
def tokenise(data):
    return [data.name] * data.length


@node(cost=1, params={"cfg.model.rate": (0, 1), "options.depth": [1, 2]})
def fit(tokenise, cfg, options):
    return len(tokenise) + cfg.model.scheduler.peak + options["depth"] + options["bias"]


@node(cost=3, params={"scale": [1, 2, 3]})
def extract(scale):
    offset = float(subprocess.check_output([sys.executable, "helper.py"]))
    (run_folder() / "features.txt").write_text(str(scale * float(Path("table.txt").read_text()) + offset))
    return run_folder() / "features.txt"


@node(cost=1, params={"shift": (0, 1)})
def total(extract, shift):
    return float(extract.read_text()) + shift


def build(name, folder):
    cfg = {"data": {"name": "a", "length": 8}, "model": {"rate": 0.1, "scheduler": {"peak": "${model.rate}"}}}
    nodes, settings = {
        "steps": ([train], {}),
        "each": ([split, error], {}),
        "front": (
            [quality, latency],
            {"direction": {"quality": "maximize", "latency": "minimize"}, "constraints": {"quality.memory": (None, 9)}},
        ),
        "config": ([tokenise, fit], {"inputs": {"cfg": OmegaConf.create(cfg), "options": {"depth": 1, "bias": 0.5}}}),
        "files": ([extract, total], {}),
    }[name]
    return Study(nodes, **{"direction": "minimize", "path": Path(folder) / name, **settings})


def search(folder):
    X = np.sin(np.arange(90.0) ** 2).round(3).reshape(30, 3)
    model = make_pipeline(StandardScaler(), Ridge())
    space = {"ridge__alpha": [0.01, 0.1, 1.0, 10.0], "standardscaler__with_std": [True, False]}
    found = FlowSearchCV(model, space, n_iter=5, cv=3, random_state=0, path=Path(folder) / "search")
    return found.fit(X, X[:, 0] - 2 * X[:, 1])
