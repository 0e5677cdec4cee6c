"""The states of the random generators that a PyTorch training draws from, in a form that `torch.load` accepts."""

from __future__ import annotations

import random
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch


def generator_states(loaders: Iterable[Any]) -> dict[str, Any]:
    kind, keys, *rest = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        "torch": [generator.get_state() for generator in _generators(loaders)],
    }


def set_generator_states(states: dict[str, Any], loaders: Iterable[Any]) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.cuda.set_rng_state_all([state.cpu() for state in states["cuda"]])
    for generator, state in zip(_generators(loaders), states["torch"], strict=True):
        generator.set_state(state.cpu())


def _generators(loaders: Iterable[Any]) -> list[torch.Generator]:
    owners = (owner for loader in loaders for owner in (loader, getattr(loader, "sampler", None)))
    own = (getattr(owner, "generator", None) for owner in owners)
    return [torch.default_generator, *[item for item in own if isinstance(item, torch.Generator)]]
