"""What a GPU does to a process, imitated where torch would ask its driver."""

import gc
import sys
import time
import types

import numpy as np
import pytest
import torch
from support import study_of

from flowbo import StageError, checkpoint, node

ASSERT = "CUDA error: device-side assert triggered"


class Weights:
    """Held by a cycle, as a trainer's are."""

    def __init__(self):
        self.owner = self

    @staticmethod
    def alive():
        return sum(type(thing) is Weights for thing in gc.get_objects())


@pytest.fixture
def no_automatic_collection():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.fixture
def gpu(monkeypatch):
    state = types.SimpleNamespace(is_spoiled=False, allocations=0)

    def synchronize(device=None):
        if state.is_spoiled:
            raise RuntimeError(ASSERT)

    driver = {
        "is_initialized": lambda: True,
        "device_count": lambda: 1,
        "memory_allocated": lambda device: Weights.alive(),
        "memory_reserved": lambda device: 1,
        "memory_stats": lambda device: {"allocation.all.allocated": state.allocations},
        "empty_cache": synchronize,
        "synchronize": synchronize,
    }
    for name, function in driver.items():
        monkeypatch.setattr(torch.cuda, name, function)
    return state


def enqueued(train, *values):
    study = study_of([train], strategy="random")
    for x in values:
        study.enqueue({"train": {"x": x}})
    return study


@pytest.mark.parametrize("first", ["runs out of memory", "is long", "uses a GPU"])
def test_a_runs_objects_are_freed_before_the_next(first, request, no_automatic_collection):
    if first == "uses a GPU":
        request.getfixturevalue("gpu")

    @node(cost=1, params={"x": [1, 2]}, version="1")
    def train(x):
        held, weights = Weights.alive(), Weights()
        if x == 1 and first == "runs out of memory":
            try:
                bytearray(2**60)
            except MemoryError as error:
                raise RuntimeError(f"CUDA out of memory for {weights}") from error
        time.sleep(1.1 * (x == 1 and first == "is long"))
        return held

    study = enqueued(train, 1, 2)
    study.optimize(2, progress=False)
    assert study.runs[1].value == 0


def test_a_paused_trainings_objects_are_freed_before_the_next(gpu, no_automatic_collection):
    @node(cost=9, steps=9, params={"x": (0, 1)}, version="1")
    def train(x):
        held, _weights = Weights.alive(), Weights()
        for step in range(9):
            checkpoint(x * step + 100 * held)

    study = study_of([train])
    study.optimize(25, progress=False)
    assert len({run.params["train"]["x"] for run in study.runs if run.step < 9}) > 1
    assert max(run.value for run in study.runs) < 100


class Unread:
    """An array whose error shows only when it is read."""

    ndim, __dlpack__ = 0, None

    def item(self):
        torch.cuda.synchronize()


@pytest.mark.parametrize("is_late", [False, True])
def test_a_spoiled_process_stops_the_study_and_no_sound_setting_is_blamed(gpu, is_late):
    @node(cost=1, params={"x": range(4)}, version="1")
    def train(x):
        gpu.is_spoiled |= x == 1
        if x == 1 and is_late:
            return Unread()
        torch.cuda.synchronize()
        return x

    study = enqueued(train, 0, 1, 2, 3)
    for _ in range(2):
        with pytest.raises(StageError, match=f"(?s)Restart Python.*{ASSERT}"):
            study.optimize(4, progress=False)
        assert ([run.value for run in study.runs], study.spent) == ([0, None], 2)
    gpu.is_spoiled = False
    study.optimize(4, progress=False)
    assert [run.value for run in study.runs] == [0, None, 2, 3]


def test_a_gpu_error_that_spoils_nothing_fails_one_run(gpu):
    @node(cost=1, params={"x": range(3)}, version="1")
    def train(x):
        if x == 1:
            raise RuntimeError("CUDA out of memory")
        return x

    study = enqueued(train, 0, 1, 2)
    study.optimize(3, progress=False)
    assert [run.value for run in study.runs] == [0, None, 2]


class CUDAGraph:
    def __reduce__(self):
        raise TypeError("cannot pickle 'CUDAGraph' object")


def test_a_gpu_object_that_cannot_be_stored_is_no_failure_of_the_setting(gpu):
    first = node(cost=1, params={"x": (0, 1)}, name="first")(lambda x: CUDAGraph())
    study = study_of([first, node(cost=1, name="second")(lambda first: 0)])
    with pytest.raises(StageError, match="gave a CUDAGraph that cannot be stored"):
        study.optimize(20, progress=False)
    assert len(study.runs) <= 1


class DeviceArray:
    """As JAX and CuPy make them: no subclass of NumPy's arrays or of torch's."""

    def __init__(self, values):
        self._values = np.asarray(values)

    def __dlpack__(self):
        return self._values.__dlpack__()

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(DeviceArray, self._values)

    @property
    def ndim(self):
        return self._values.ndim

    def item(self):
        return self._values.item()


def test_another_librarys_arrays_are_read_as_numbers():
    first = node(cost=1, name="first")(lambda: DeviceArray([1, 2]))
    study = study_of([first, node(cost=1, name="second")(lambda first: DeviceArray(len(first) / 4))])
    study.evaluate({})
    assert [run.value for run in study.runs] == [(1, 2), 0.5]


@pytest.mark.parametrize("uses_the_gpu", [False, True])
def test_using_the_gpu_is_a_sign_of_chance(gpu, uses_the_gpu, monkeypatch):
    monkeypatch.setattr(sys, "gpu", gpu, raising=False)

    @node(cost=1, params={"x": (0, 1)}, version="1")
    def train(x):
        sys.gpu.allocations += uses_the_gpu
        return x + time.perf_counter_ns() % 997 / 997

    assert (study_of([train]).optimize(12, progress=False).std > 0) == uses_the_gpu
