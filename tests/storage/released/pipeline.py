"""The pipeline behind the stored studies here. Editing it would make them rerun, so it never changes."""

import dataclasses
import functools
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from flowbo import Float, Int, Output, Study, Versioned, node, run_folder

OFFSETS = {"small": np.arange(3.0), "names": {"a", "b"}}
CALLS = []


@dataclasses.dataclass
class Prepared:
    values: np.ndarray
    file: Path

    def total(self):
        return self.values.sum()


@functools.cache
def double(value):
    return 2 * value


def halve(value, by=2):
    try:
        return sum(value / by for _ in range(1))
    except ZeroDivisionError:
        return 0


@node(cost=5, params={"size": Int(1, 64, log=True), "shape": [(32, 16), None]})
def prep(frame, others, remote, size, shape, fill=(0.5, "a")):
    CALLS.append(size)
    (run_folder() / "notes.txt").write_text("notes")
    values = np.log(size) + OFFSETS["small"] * len(OFFSETS["names"]) + frame["x"].sum() + fill[0] + bool(shape)
    return Prepared(values, run_folder() / "notes.txt")


@node(cost=2, params={"change": [double, halve], "rate": Float(0, 1, when={"change": halve})})
def train(prep, change, rate):
    return Output(torch.full((9,), change(prep.total()) + (rate or 0)), {"hint": prep.total()})


@node(cost=1, params={"edge": Float(0, 1, step=0.125)}, version="1")
def score(train, edge):
    if edge == 1:
        raise ValueError("over the edge")
    return train[0] + edge


def build(path):
    others = [scipy.sparse.eye_array(2, format="csr"), torch.ones(2), b"bytes", np.float32(1), Prepared]
    inputs = {"frame": pd.DataFrame({"x": [1, 2]}), "others": others, "remote": Versioned(None, "1")}
    return Study([prep, train, score], direction="maximize", path=path, inputs=inputs)
