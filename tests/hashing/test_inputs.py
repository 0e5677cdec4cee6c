import copy
import dataclasses
import os
import threading

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import study_of

from flowbo import PipelineError, Versioned, node
from flowbo.hashing.fingerprinter import content_digest


@node(cost=1)
def consumer(data):
    return 0


def is_rerun(first, second, path):
    study_of([consumer], inputs={"data": first}, path=path).evaluate({})
    return not study_of([consumer], inputs={"data": second}, path=path).runs


def nested(value, depth=10):
    return value if depth == 0 else {"level": [nested(value, depth - 1)]}


@dataclasses.dataclass
class Settings:
    rate: float


LARGE = np.zeros(3_000_000)
FRAME = pd.DataFrame(
    {"a": [1, 2], "b": ["x", None], "c": pd.Categorical(["u", "v"]), "d": pd.to_datetime([0, 1], utc=True)}
)
DIFFERENT = {
    "ten levels down": (nested(1), nested(2)),
    "shape": (np.zeros((2, 3)), np.zeros((3, 2))),
    "dtype": (np.zeros(2, "int64"), np.zeros(2, "float64")),
    "one cell": (LARGE, np.where(np.arange(len(LARGE)) == 2_345_678, 1e-300, LARGE)),
    "transpose": (np.arange(4).reshape(2, 2), np.arange(4).reshape(2, 2).T),
    "mask": (np.ma.array([1, 2], mask=[0, 1]), np.ma.array([1, 2], mask=[0, 0])),
    "objects in an array": (np.array([1, "a"], object), np.array(["1", "a"], object)),
    "column name": (FRAME, FRAME.rename(columns={"a": "z"})),
    "index": (FRAME, FRAME.set_axis([5, 6])),
    "text cell": (FRAME, FRAME.assign(b=["x", "None"])),
    "time zone": (FRAME, FRAME.assign(d=FRAME.d.dt.tz_localize(None))),
    "number and text": (1, "1"),
    "int and float": ([1], [1.0]),
    "list and tuple": ([1, 2], (1, 2)),
    "joined text": (["ab", "c"], ["a", "bc"]),
    "tensor": (torch.zeros(2), torch.zeros(2, dtype=torch.bfloat16)),
    "tensor and array": (torch.zeros(2), np.zeros(2, "float32")),
    "sparse": (scipy.sparse.csr_array([[0, 1]]), scipy.sparse.csr_array([[1, 0]])),
    "dataclass": (Settings(1), Settings(2)),
    "generator state": (np.random.default_rng(0), np.random.default_rng(1)),
    "function": (lambda: 1, lambda: 2),
    "version": (Versioned(0, "1"), Versioned(0, "2")),
}
EQUAL = {
    "memory layout": (np.arange(6).reshape(2, 3), np.asfortranarray(np.arange(6).reshape(2, 3))),
    "view": (np.arange(10)[::2], np.arange(0, 10, 2)),
    "frame": (FRAME, pd.concat([FRAME.iloc[:1], FRAME.iloc[1:]]).set_axis([0, 1])),
    "tensor view": (torch.arange(10.0)[::2], torch.tensor([0.0, 2, 4, 6, 8])),
    "sparse entry order": (
        scipy.sparse.coo_array(([1, 2], ([0, 1], [0, 1]))),
        scipy.sparse.coo_array(([2, 1], ([1, 0], [1, 0]))),
    ),
    "dict order": ({"a": 1, "b": 2}, {"b": 2, "a": 1}),
    "shared or copied": ([LARGE[:5]] * 2, [LARGE[:5].copy(), LARGE[:5].copy()]),
    "version": (Versioned(threading.Lock(), "1"), Versioned(threading.Lock(), "1")),
}


@pytest.mark.parametrize("pair", DIFFERENT.values(), ids=DIFFERENT)
def test_different_inputs_rerun(pair, tmp_path):
    assert is_rerun(*pair, tmp_path)


@pytest.mark.parametrize("pair", EQUAL.values(), ids=EQUAL)
def test_equal_inputs_do_not(pair, tmp_path):
    assert not is_rerun(*pair, tmp_path)


atoms = (
    st.none()
    | st.booleans()
    | st.integers(-2, 2)
    | st.sampled_from([0.0, 1.0, "1", "", "None", b"1"])
    | st.text(max_size=2)
)
trees = st.recursive(
    atoms,
    lambda inner: (
        st.lists(inner, max_size=3) | st.tuples(inner, inner) | st.dictionaries(st.text("ab", max_size=1), inner)
    ),
    max_leaves=4,
)


def spelled(value):
    if isinstance(value, dict):
        return "dict", sorted((key, spelled(item)) for key, item in value.items())
    return (type(value).__name__, [spelled(item) for item in value]) if isinstance(value, list | tuple) else repr(value)


@given(st.lists(trees, min_size=2, max_size=12))
def test_keys_are_equal_exactly_when_values_are(values):
    keys = [content_digest(value) for value in values]
    assert keys == [content_digest(copy.deepcopy(value)) for value in values]
    assert len(set(keys)) == len({repr(spelled(value)) for value in values})


@pytest.mark.parametrize("is_folder", [False, True])
def test_a_path_counts_by_content_alone(is_folder, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "table.csv").write_text("1")

    def runs(folder):
        path = tmp_path / folder if is_folder else tmp_path / folder / "table.csv"
        return study_of([consumer], inputs={"data": path}, path=tmp_path / "study")

    runs("data").evaluate({})
    (tmp_path / "data").rename(tmp_path / "moved")
    os.utime(tmp_path / "moved" / "table.csv", (5, 5))
    assert runs("moved").runs
    (tmp_path / "moved" / "table.csv").write_text("2")
    os.utime(tmp_path / "moved" / "table.csv", (5, 5))
    assert not runs("moved").runs


def test_an_input_that_cannot_be_read_is_named_with_the_remedy(tmp_path):
    for value in ({"deep": [Settings(threading.Lock())]}, (x for x in "ab"), tmp_path / "absent"):
        with pytest.raises(PipelineError, match=r"'data'.*Versioned"):
            study_of([consumer], inputs={"data": value})


def test_changes_in_place_reach_no_other_run_and_not_the_caller():
    @node(cost=1)
    def prep(data):
        data += 1
        return data

    @node(cost=1, params={"x": (0, 1), "extra": [[1]]})
    def greedy(prep, data, x, extra):
        total = prep.sum() + data.sum() + sum(extra)
        prep[:] = data[:] = 1000
        extra.append(1000)
        return total

    @node(cost=1)
    def sibling(prep, greedy):
        return prep.sum() + greedy

    data = np.zeros(20)
    study = study_of([prep, greedy, sibling], inputs={"data": data})
    assert [study.evaluate({"greedy": {"x": x, "extra": [1]}}) for x in (0, 1)] == [41, 41]
    assert not data.any()
