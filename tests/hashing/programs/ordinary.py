"""Takes ordinary objects and wrappers through a study each. Arguments: a seed, and 1 or 2 for which variant.

It prints, for each case and role, whether the stage ran and whether its value is that of a direct call.
"""

import argparse
import collections
import contextlib
import dataclasses
import datetime
import decimal
import enum
import fractions
import functools
import json
import random
import re
import sys
import typing
from pathlib import Path
from unittest import mock

import attrs
import joblib
import numba
import numpy as np
import pandas as pd
import polars as pl
import pydantic
import scipy.interpolate
import scipy.sparse
import scipy.spatial
import torch
import xarray as xr
from omegaconf import OmegaConf
from scipy import stats
from sklearn import (
    compose,
    ensemble,
    feature_extraction,
    linear_model,
    metrics,
    model_selection,
    pipeline,
    preprocessing,
)

from flowbo import Study, node

SEED, K = map(int, sys.argv[1:])
# The seed decides how each value is built and whether it has been used, neither of which may count.
CHANCE = random.Random(SEED)
X = np.arange(12.0).reshape(6, 2)
LEGACY_GENERATOR = np.random.RandomState(K)
PYTHON_GENERATOR = random.Random(K + 1)
LONG_SEED = np.random.default_rng(0x8C3C010CB4754C905776BDAC5EE7501 + K)


def either(*ways):
    return ways[SEED % len(ways)]


@attrs.frozen
class Frozen:
    size: int = attrs.field(default=1, converter=int, validator=attrs.validators.gt(0))
    tags: frozenset = frozenset("abc")


class Inner(pydantic.BaseModel):
    rate: float = pydantic.Field(0.5, gt=0)


class Settings(pydantic.BaseModel):
    size: int
    inner: Inner | None = Inner()
    _calls: int = 0

    @pydantic.field_validator("size")
    @classmethod
    def doubled(cls, size):
        return 2 * size


class Colour(enum.Flag):
    RED = 1
    BLUE = 2


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    size: int
    colours: frozenset = frozenset(Colour)


class Point(typing.NamedTuple):
    x: int
    y: int = 0


def from_file(name, write, read):
    file = Path(f"{K}-{name}")
    if not file.exists():
        write(file)
    return read(file)


def network():
    torch.manual_seed(K)
    layers = torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3), torch.nn.GRU(3, 1))
    return layers.eval()


def days(unit):
    return pd.to_datetime(["2020-01-01", f"2020-01-0{K + 1}", None]).as_unit(unit)


def dataset():
    return xr.Dataset({"heat": (("day", "x"), X[:2] * K, {"unit": "K"})}, {"day": days("ns")[:2], "x": ["a", "b"]})


def drawn(distribution):
    np.random.seed(0)
    return distribution.rvs()


OBJECTS = {
    "array": (lambda: either(np.array, np.asfortranarray)(X * K), np.sum),
    "records": (lambda: np.array([(K, "a")], [("n", int), ("s", "U1")]), lambda v: v["n"][0]),
    "npz": (lambda: from_file("a.npz", lambda file: np.savez(file, a=X * K), np.load), lambda v: v["a"].sum()),
    "polynomial": (lambda: np.polynomial.Polynomial([K, 1]), lambda v: v(2)),
    "seed sequence": (lambda: np.random.SeedSequence(K), lambda v: np.random.default_rng(v).random()),
    "distribution": (lambda: stats.norm(K, 1), drawn),
    "joint distribution": (lambda: stats.multivariate_normal([K]), drawn),
    "density": (lambda: stats.gaussian_kde([0, 1, 3 * K]), lambda v: v(1)[0]),
    "spline": (lambda: scipy.interpolate.CubicSpline([0, 1, 2], [0, K, 0]), lambda v: v(0.5)),
    "tree": (lambda: scipy.spatial.KDTree(X * K), lambda v: v.query([3, 3])[0]),
    "sparse": (lambda: scipy.sparse.csr_array(X * K), lambda v: v.sum()),
    "frame": (
        lambda: pd.DataFrame({"s": pd.Series(["a", None, "c"], dtype=either("str", object)), "n": K}),
        lambda v: v.groupby("s").n.sum().loc["a"],
    ),
    "times": (lambda: pd.Series(1, days(either("ns", "us", "s"))), lambda v: v.index[1].day),
    "moment": (lambda: days(either("ns", "us"))[1], lambda v: v.day),
    "sparse column": (lambda: pd.get_dummies(pd.Series(["a", "b", "ab"[K - 1]]), sparse=True), lambda v: v.a.sum()),
    "intervals": (lambda: pd.cut(pd.Series([1, 4 * K]), 2), lambda v: v[0].right),
    "polars frame": (
        lambda: pl.concat(
            [pl.DataFrame({"n": [n], "s": ["a"], "l": [[n]]}) for n in (1, K)], rechunk=either(True, False)
        ),
        lambda v: v["n"].sum(),
    ),
    "polars query": (lambda: pl.LazyFrame({"n": [1, 2]}).select(pl.col("n").sum() * K), lambda v: v.collect().item()),
    "polars expression": (lambda: pl.lit(1) + K, lambda v: pl.select(v).item()),
    "dataset": (dataset, lambda v: v.heat.sel(x="a").sum().item()),
    "opened dataset": (lambda: from_file("a.nc", dataset().to_netcdf, xr.open_dataset), lambda v: v.heat.values.sum()),
    "labelled array": (lambda: dataset().heat, lambda v: v.sum().item()),
    "tensor": (lambda: torch.tensor(X * K).T, lambda v: v.sum().item()),
    "network": (network, lambda v: v(torch.ones(1, 2))[0].item()),
    "tensor data": (lambda: torch.utils.data.TensorDataset(torch.tensor(X * K)), lambda v: v[1][0].sum().item()),
    "forest": (
        lambda: ensemble.RandomForestRegressor(2, random_state=0).fit(X, X[:, 0] * K),
        lambda v: v.predict(X).sum(),
    ),
    "pipeline": (
        lambda: pipeline.make_pipeline(
            compose.make_column_transformer((preprocessing.StandardScaler(), [0])), linear_model.Ridge(K)
        ).fit(X, X[:, 0]),
        lambda v: v.predict(X)[0],
    ),
    "vectoriser": (
        lambda: feature_extraction.text.TfidfVectorizer(stop_words="english").fit(
            ["red fox " * K, "red hen", "hen" * K]
        ),
        lambda v: v.transform(["red hen"]).max(),
    ),
    "folds": (lambda: model_selection.KFold(K + 1, shuffle=True, random_state=0), lambda v: len(next(v.split(X))[1])),
    "scorer": (lambda: metrics.make_scorer(metrics.fbeta_score, beta=K), lambda v: v._kwargs["beta"]),
    "pydantic": (lambda: Settings(size=K, **either({}, {"inner": Inner(rate=0.5)})), lambda v: v.size),
    "attrs": (lambda: Frozen(K), lambda v: v.size + 0 * hash(v)),
    "dataclass": (lambda: Slotted(K), lambda v: v.size),
    "named tuple": (lambda: Point(K), lambda v: v.x),
    "flag": (lambda: Colour(K + 1), lambda v: v.value),
    "config": (lambda: OmegaConf.create({"a": {"b": K}, "c": "${a.b}", "d": [1]}), lambda v: v.c),
    "config branch": (lambda: OmegaConf.create({"a": {"c": "${b}"}, "b": K, "other": SEED}).a, lambda v: v.c),
    "namespace": (lambda: argparse.Namespace(size=K, out=Path("not-made")), lambda v: v.size),
    "standard types": (
        lambda: [
            decimal.Decimal(K),
            fractions.Fraction(1, 3),
            datetime.date.min,
            re.compile("a"),
            collections.deque("a"),
        ],
        lambda v: v[0],
    ),
}


def third():
    return (torch.ones(1, 1) @ torch.full((1, 1), 1 / 3, requires_grad=True)).item()


def has_gradient():
    return torch.ones(1, requires_grad=True).sum().requires_grad


def divide(x=1.0):
    return x / 3


def overflows():
    return np.geterr()["over"] == "raise"


SCALE = []
TABLE = {}


@contextlib.contextmanager
def scaled(factor):
    SCALE.append(factor)
    yield
    SCALE.clear()


def called(function, *arguments):
    return lambda: function(*arguments)


def dispatching():
    function = functools.singledispatch(lambda x: 0)
    function.register(int, lambda x: K)
    return called(function, 1)


def compiled(function):
    return torch.compile(function, backend="eager")  # The default back end needs a C++ compiler.


def product_of_thirds():
    return (torch.full((1, 1), 1 / 3) @ torch.full((1, 1), 1 / 3)).sum()


def scaling(function):
    @functools.wraps(function)
    def wrapper():
        return K * function()

    return wrapper


WRAPPERS = {
    "autocast": lambda: torch.autocast("cpu", enabled=K == 1)(third),
    "gradients": lambda: [torch.no_grad, torch.enable_grad][K - 1]()(has_gradient),
    "inference": lambda: torch.inference_mode(K == 1)(has_gradient),
    "context": lambda: scaled(K)(lambda: SCALE[-1]),
    "errstate": lambda: np.errstate(over=["raise", "ignore"][K - 1])(overflows),
    "patch": lambda: mock.patch.dict(TABLE, k=K)(lambda: TABLE.get("k", 0)),
    "signature": lambda: called(numba.njit(["f4(f4)", "f8(f8)"][K - 1])(lambda x: x / 3), 1.0),
    "lazy jit": lambda: called(numba.njit(lambda x: x * K), 1.0),
    "numba ufunc": lambda: called(numba.vectorize([["f4(f4)", "f8(f8)"][K - 1]])(lambda x: x / 3), np.float32(1)),
    "frompyfunc": lambda: called(np.frompyfunc([divide, lambda x: x][K - 1], 1, 1), 1.0),
    "vectorize": lambda: called(np.vectorize(divide, otypes="fd"[K - 1]), 1.0),
    "cache": lambda: functools.lru_cache(CHANCE.choice([8, 16]))(lambda: K),
    "dispatch": dispatching,
    "joblib": lambda: joblib.Memory("joblib", verbose=0).cache([divide, third][K - 1]),
    "compiled": lambda: called(compiled(lambda x: x * K), torch.ones(1)),
    "compiled module": lambda: called(compiled(torch.nn.Threshold(9, K)), torch.ones(1)),
    "autocast around compiled": lambda: torch.autocast("cpu", enabled=K == 2)(compiled(product_of_thirds)),
    "autocast around dispatch": lambda: called(
        torch.autocast("cpu", enabled=K == 2)(functools.singledispatch(lambda _: product_of_thirds())), 0
    ),
    "own wrapper around compiled": lambda: scaling(compiled(product_of_thirds)),
    "vectorize around compiled": lambda: called(np.vectorize(compiled(lambda x: x / 3), otypes="fd"[K - 1]), 1.0),
    "validation": lambda: pydantic.validate_call(lambda: K),
    "long seed": lambda: lambda: 0 * LONG_SEED.random(),
    "legacy generator": lambda: lambda: 0 * LEGACY_GENERATOR.rand(),
    "python generator": lambda: lambda: 0 * PYTHON_GENERATOR.random(),
}


def check(name, function, direct, **inputs):
    if CHANCE.random() < 0.5:
        direct()
    study = Study([node(1, name="stage")(function)], direction="minimize", path=Path("studies", name), inputs=inputs)
    before = len(study.runs)
    value = study.evaluate({})
    study.evaluate({})
    return name, [len(study.runs) - before, value == float(direct())]


def checks():
    for name, (make, use) in OBJECTS.items():
        for role in ("input", "global"):
            yield check_object(f"{name} as {role}", make(), use)
    for name, make in WRAPPERS.items():
        yield check_wrapper(name, make())


def check_object(name, value, use):
    if name.endswith("input"):
        return check(name, lambda data: float(use(data)), lambda: use(value), data=value)
    return check(name, lambda: float(use(value)), lambda: use(value))


def check_wrapper(name, helper):
    return check(name, lambda: float(helper()), helper)


print(json.dumps(dict(checks())))
