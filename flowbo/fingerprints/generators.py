"""Random generators: which are global, and what the others were seeded with."""

from __future__ import annotations

import random
import sys


def global_generators() -> dict[str, object]:
    """The generators that `random.seed` and its like act on, for each library that has been imported."""
    found: dict[str, object] = {"random": random.random.__self__}  # type: ignore[attr-defined]
    if (numpy_random := sys.modules.get("numpy.random")) is not None:
        found["numpy.random"] = numpy_random.random.__self__
    if (generator := getattr(sys.modules.get("torch"), "default_generator", None)) is not None:
        found["torch"] = generator
    return found


def global_generator_name(value: object) -> str | None:
    if type(value).__name__ not in ("Random", "RandomState", "Generator"):
        return None
    return next((library for library, generator in global_generators().items() if generator is value), None)
