"""The surrogates of YAHPO Gym (Pfisterer et al., 2022), called through their ONNX files."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any

import numpy as np

from flowbo.benchmarks.problems.problem import Data, Unavailable
from flowbo.pipeline.parameters import Choice, Float, Int, Range
from flowbo.pipeline.space import Array
from flowbo.pipeline.space.axes import Axis


@dataclass(frozen=True)
class Scenario:
    """A model's inputs in its own order, those of them that are not tuned, and the positions of two outputs."""

    name: str
    choices: str
    numbers: str
    untuned: str
    output: int
    expense: int


LCBENCH = Scenario(
    "lcbench",
    "OpenML_task_id",
    "epoch batch_size learning_rate momentum weight_decay num_layers max_units max_dropout",
    "OpenML_task_id epoch",
    output=1,  # val_accuracy
    expense=0,  # time
)
XGBOOST = Scenario(
    "rbv2_xgboost",
    "task_id booster num.impute.selected.cpo",
    "nrounds eta gamma lambda alpha subsample max_depth min_child_weight colsample_bytree colsample_bylevel "
    "rate_drop skip_drop trainsize repl",
    "task_id trainsize repl",
    output=5,  # logloss
    expense=8,  # memory
)


def loss_merit(losses: Array) -> Array:
    """Minus the logarithm, with a floor, since on some tasks the surrogate's loss reaches zero."""
    return np.asarray(-np.log(np.maximum(losses, 1e-3)))


class Surrogate:
    """`ranges` has the tuned parameters, with underscores for the dots in their names."""

    def __init__(self, scenario: Scenario, data: Data) -> None:
        model, space, encoding = (
            data.file(f"yahpo/{scenario.name}/{name}", "github.com/slds-lmu/yahpo_data")
            for name in ("model.onnx", "config_space.json", "encoding.json")
        )
        if find_spec("onnxruntime") is None:
            raise Unavailable("it needs onnxruntime, which comes with the extra flowbo[benchmarks].")
        os.environ["ORT_DISABLE_TELEMETRY"] = "1"
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads, options.log_severity_level = 1, 3
        self._session, self._scenario = onnxruntime.InferenceSession(model, options), scenario
        self._codes = json.loads(encoding.read_text())
        self.ranges = _ranges(json.loads(space.read_text()), scenario.untuned.split())

    def predict(self, settings: Mapping[str, Any], *, is_expense: bool = False) -> Array:
        """The quality or the expense (rows,) for settings that are single values or arrays (rows,)."""
        columns = dict(zip(settings, np.broadcast_arrays(*map(np.atleast_1d, settings.values())), strict=True))
        for name, values in self.ranges.items():
            for controller, options in (values.when or {}).items():
                is_active = np.isin(columns[controller], options)
                columns[name] = np.where(is_active, columns.get(name, 0), 0)
        codes = [
            [self._codes[name][option] for option in columns[name.replace(".", "_")]]
            for name in self._scenario.choices.split()
        ]
        numbers = [columns[name] for name in self._scenario.numbers.split()]
        inputs = {"x_cat": np.array(codes, np.int32).T, "x_cont": np.array(numbers, np.float32).T}
        output = self._scenario.expense if is_expense else self._scenario.output
        return np.asarray(self._session.run(None, inputs)[0][:, output], float)

    @property
    def tasks(self) -> list[str]:
        return sorted((code for code in self._codes[self._scenario.choices.split()[0]] if code.isdecimal()), key=int)

    def sample(self, count: int) -> dict[str, Any]:
        """Random settings, which are the same each time."""
        rng, settings = np.random.default_rng(0), {}
        for name, values in self.ranges.items():
            numbers = Axis(values).from_unit(rng.random(count))
            settings[name] = np.array(values.options)[numbers.astype(int)] if isinstance(values, Choice) else numbers
        return settings


surrogate = cache(Surrogate)


def _ranges(space: Mapping[str, Any], untuned: list[str]) -> dict[str, Range]:
    conditions = {
        rule["child"]: {rule["parent"]: rule.get("values") or [rule["value"]]} for rule in space["conditions"]
    }
    ranges: dict[str, Range] = {}
    for entry in space["hyperparameters"]:
        name, when = entry["name"].replace(".", "_"), conditions.get(entry["name"])
        if name in untuned:
            continue
        if entry["type"] == "categorical":
            ranges[name] = Choice(entry["choices"], when=when)
        else:
            kind = Int if entry["type"] == "uniform_int" else Float
            ranges[name] = kind(entry["lower"], entry["upper"], log=entry["log"], when=when)
    return ranges
