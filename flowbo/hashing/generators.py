"""Random generators: which are global, and what the others were seeded with."""

from __future__ import annotations

import ast
import random
import sys
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

from flowbo.hashing.sources import source_of
from flowbo.hashing.usage import MISSING, look_up, usage_of

UNKNOWN = object()
_SMALL_SEED = 2**32
_MAKERS = ("Random", "RandomState", "default_rng", "SeedSequence", "manual_seed")
_twister_seeds: dict[int, tuple[object, int]] = {}


def loaded(name: str) -> Any:
    """A module if it has been imported, and otherwise None. One that another thread is importing is unsafe to use."""
    module = sys.modules.get(name)
    return None if getattr(getattr(module, "__spec__", None), "_initializing", False) else module


def global_generators() -> dict[str, object]:
    """The generators that `random.seed` and its like act on, for each library that has been imported."""
    found: dict[str, object] = {"random": random.random.__self__}  # type: ignore[attr-defined]
    if (numpy_random := loaded("numpy.random")) is not None:
        found["numpy.random"] = numpy_random.random.__self__
    if (generator := getattr(loaded("torch"), "default_generator", None)) is not None:
        found["torch"] = generator
    return found


def global_generator_name(value: object) -> str | None:
    if type(value).__name__ not in ("Random", "RandomState", "Generator"):
        return None
    return next((library for library, generator in global_generators().items() if generator is value), None)


def is_generator(value: object) -> bool:
    if isinstance(value, random.Random):
        return not isinstance(value, random.SystemRandom)
    return type(value).__module__.startswith("numpy.random") or isinstance(value, _torch_generator())


def seed_of(value: Any, declared: list[object] | None) -> object:
    """What a generator was seeded with, however much it has been drawn from. None if it was not, or UNKNOWN.

    `declared` has the seeds that the source gives it, or is None if the source does not show.
    """
    if isinstance(value, _torch_generator()):
        return value.initial_seed() if value.initial_seed() < _SMALL_SEED or declared else None
    bits = getattr(value, "bit_generator", None) or getattr(value, "_bit_generator", value)
    sequence = getattr(bits, "seed_seq", bits)
    if hasattr(sequence, "entropy"):
        # With no seed, NumPy takes 128 random bits. The chance that half of them are zero is nil.
        is_random = isinstance(sequence.entropy, int) and 64 < sequence.entropy.bit_length() <= 128
        return None if is_random and not declared else (type(bits).__name__, sequence.entropy, sequence.spawn_key)
    if (seed := _twister_seed(bits)) is not None:
        return [seed]
    return UNKNOWN if declared is None else declared or None


def declared_seeds(name: str, function: FunctionType, is_own: Callable[[str | None], bool]) -> list[object] | None:
    """The arguments in `name = Random(...)` and `name.seed(...)` at the top of a function's module."""
    source = source_of(function)
    calls = list(_seeding_calls(source.module, name)) if source else []
    seeds: list[object] = []
    for argument in [item for call in calls for item in (*call.args, *[word.value for word in call.keywords])]:
        parts = list(ast.walk(argument))
        if any(isinstance(part, ast.Call) for part in parts):
            return None
        reads = usage_of(compile(ast.Expression(argument), "<seed>", "eval")).reads
        values = [look_up(access, function, {}, is_own).value for access in reads]
        if any(value is MISSING for value in values):
            return None
        is_single = isinstance(argument, ast.Name | ast.Attribute | ast.Subscript | ast.Constant)
        constants = [part.value for part in parts if isinstance(part, ast.Constant)]
        seeds += (values or constants) if is_single else [ast.unparse(argument), *values]
    return [seed for seed in seeds if seed is not None] if calls else None


def _seeding_calls(node: ast.AST, name: str) -> Iterator[ast.Call]:
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Assign | ast.AnnAssign) and isinstance(child.value, ast.Call):
            targets = child.targets if isinstance(child, ast.Assign) else [child.target]
            maker = ast.unparse(child.value.func).rpartition(".")[2]
            if maker in _MAKERS and any(getattr(target, "id", None) == name for target in targets):
                yield child.value
        elif isinstance(child, ast.Call) and ast.unparse(child.func) in (f"{name}.seed", f"{name}.manual_seed"):
            yield child
        elif not isinstance(child, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef | ast.Lambda):
            yield from _seeding_calls(child, name)


def _twister_seed(bits: Any) -> int | None:
    """The seed of a Mersenne Twister, if it is known.

    A `RandomState` shows its seed until it is first drawn from, so the seed is remembered.
    """
    if type(bits).__name__ != "MT19937":
        return None
    first, second = map(int, bits.state["state"]["key"][:2])
    if second == (1812433253 * (first ^ (first >> 30)) + 1) % 2**32:
        _twister_seeds[id(bits)] = bits, first
    return _twister_seeds.get(id(bits), (None, None))[1]


def _torch_generator() -> Any:
    return getattr(sys.modules.get("torch"), "Generator", ())
