"""Keeps the optimiser's use of torch apart from the user's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

from flowbo.interrupts import DeferredInterrupts, InterruptWatch

_beside_stages: list[None] = []


@cache
def load_libraries() -> Any:
    """Import BoTorch, which takes seconds and warns, and return the controller of native thread pools."""
    # Half an import of torch cannot be finished later, which would cost a notebook its kernel.
    with DeferredInterrupts(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with _on_the_cpu():
            import botorch.models  # noqa: F401
        from scipy.stats import qmc
        from threadpoolctl import ThreadpoolController

    # SciPy reads its Sobol tables once, and if that is interrupted it goes on to use them unfilled.
    with DeferredInterrupts():
        qmc.Sobol(1, scramble=False)
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def isolated(seed: int) -> Iterator[None]:
    """Run a block with torch on the CPU, in float64, without gradients or warnings, and with its own `seed`.

    It uses one thread, which is fastest on small matrices. All of the user's settings are put back afterwards.
    """
    controller = load_libraries()
    import torch

    threads = torch.get_num_threads()
    settings = nullcontext() if _beside_stages else _own_defaults(seed)
    with InterruptWatch(), warnings.catch_warnings(), controller.limit(limits=1), settings:
        warnings.simplefilter("ignore")
        torch.set_num_threads(1)
        try:
            with torch.inference_mode(False), torch.no_grad(), _on_the_cpu():
                yield
        finally:
            torch.set_num_threads(threads)


@contextmanager
def beside_stages() -> Iterator[None]:
    """Have `isolated` leave torch's default type and generator alone, since stages in other threads use them."""
    load_libraries()  # Imported later, they would hold up the stages for seconds.
    _beside_stages.append(None)
    try:
        yield
    finally:
        _beside_stages.pop()


@contextmanager
def _own_defaults(seed: int) -> Iterator[None]:
    import torch

    dtype = torch.get_default_dtype()
    with torch.random.fork_rng(devices=[]):
        torch.set_default_dtype(torch.float64)
        torch.default_generator.manual_seed(seed)
        try:
            yield
        finally:
            torch.set_default_dtype(dtype)


def _on_the_cpu() -> AbstractContextManager[object]:
    """Return a context in which torch makes tensors on the CPU.

    Naming a device slows every call of torch, so that is done only if the user has named another.
    """
    import torch

    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")
