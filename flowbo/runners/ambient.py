"""The state of a process that a waiting stage shares with any other that runs meanwhile."""

from __future__ import annotations

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np


def is_in_torch_mode() -> bool:
    """Whether the thread is inside `no_grad` or `autocast`, which another stage would inherit."""
    torch = sys.modules.get("torch")
    return torch is not None and (
        not torch.is_grad_enabled() or any(torch.is_autocast_enabled(device) for device in ("cpu", "cuda"))
    )


@contextmanager
def generators_put_back() -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        if (torch := sys.modules.get("torch")) is not None:
            devices = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            stack.enter_context(torch.random.fork_rng(devices=devices))
        yield
