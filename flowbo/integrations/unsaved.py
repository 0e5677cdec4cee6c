"""Finds state that a training changes and that its checkpoint leaves out, such as a counter or a generator."""

from __future__ import annotations

import pickle
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, Sampler

from flowbo.validity.files import is_library_file

# Of a long list or array, only its length and so many of its first values are compared.
_MOST_VALUES, _DEEPEST, _MOST_FACTS = 256, 6, 100_000
_EVERY_MODULES = frozenset(vars(torch.nn.Module()))


class UnsavedState:
    """What some objects hold when a training begins, less the weights and buffers of their modules.

    `objects` gives them. The attributes named in `skipped` are the library's own, and those in `saved` are restored.
    """

    def __init__(
        self, objects: Callable[[], list[Any]], skipped: Iterable[str] = (), saved: Iterable[object] = ()
    ) -> None:
        self._objects, self._skipped, self._saved = objects, {*_EVERY_MODULES, *skipped}, set(map(id, saved))
        self._at_first = self._facts()

    @property
    def has_changed(self) -> bool:
        return self._facts() != self._at_first

    def _facts(self) -> list[object]:
        seen = set(self._saved)
        return [fact for item in self._objects() for fact in islice(self._of(item, _DEEPEST, seen), _MOST_FACTS)]

    def _of(self, value: Any, depth: int, seen: set[int]) -> Iterator[object]:
        if isinstance(value, int | float | str | bytes | np.generic):
            yield repr(value) if isinstance(value, float | np.generic) else value
        elif isinstance(value, torch.Tensor | np.ndarray):
            with suppress(RuntimeError):  # It is sparse, or has no data.
                yield tuple(value.shape), repr(value.reshape(-1)[:_MOST_VALUES].tolist())
        elif isinstance(value, torch.Generator | random.Random | np.random.Generator | np.random.RandomState):
            state = value.get_state().tolist() if isinstance(value, torch.Generator) else pickle.dumps(value)
            yield None if id(value) in self._saved else state
        elif isinstance(value, dict | list | tuple | set | deque):
            if value:  # Libraries add empty ones as they go.
                yield len(value)
            for item in islice(value.values() if isinstance(value, Mapping) else value, _MOST_VALUES * bool(depth)):
                yield from self._of(item, depth - 1, seen)
        elif isinstance(value, torch.nn.Module):
            yield [weight.requires_grad for weight in value.parameters()]
            for module in value.modules():
                yield from self._of_attributes(module, depth, seen)
                buffers = [module._buffers.get(name) for name in sorted(module._non_persistent_buffers_set)]
                yield from self._of(buffers, depth, seen)
        elif isinstance(value, DataLoader | Dataset | Sampler) or is_users(type(value)):
            yield from self._of_attributes(value, depth, seen)

    def _of_attributes(self, value: object, depth: int, seen: set[int]) -> Iterator[object]:
        if depth and id(value) not in seen:
            seen.add(id(value))
            for name, item in getattr(value, "__dict__", {}).items():
                yield from () if name in self._skipped else self._of(item, depth - 1, seen)


def is_users(kind: type) -> bool:
    """Whether a class is the user's own, and no library's."""
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return not is_library_file(file) if file else kind.__module__.partition(".")[0] not in sys.stdlib_module_names


def generator_states(own: Iterable[torch.Generator] = ()) -> dict[str, Any]:
    """The states of the global generators and some others, in a form that `torch.load` accepts."""
    kind, keys, *rest = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        "torch": [generator.get_state() for generator in (torch.default_generator, *own)],
    }


def set_generator_states(states: dict[str, Any], own: Iterable[torch.Generator] = ()) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.cuda.set_rng_state_all([state.cpu() for state in states["cuda"]])
    for generator, state in zip((torch.default_generator, *own), states["torch"], strict=True):
        generator.set_state(state.cpu())
