"""What a study remembers about earlier fingerprints, where the live objects alone cannot settle them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from flowbo.hashing.digests import digest


@dataclass
class Memory:
    """What a study remembers about earlier fingerprints. It is stored as JSON, and only ever grows.

    Attributes:
        bodies: The digest that stood for each function's bytecode, in case its source comes or goes.
        unmade: Paths inside inputs that held nothing when they were first seen. They count by name.
        received: For each object of a node that a run may change, the digests with which runs received it.
        left: For each state in which a run left such an object, the digest with which it received it.
        is_inherited: An earlier release began the study. It hashed configs, datasets and named code in other ways.
        adopted: In such a study, by place, the digest that is stored for each of today's.
        masks: In a study that began before credentials were left out, the digest that each had then. Otherwise None.
    """

    bodies: dict[str, str] = field(default_factory=dict)
    unmade: list[str] = field(default_factory=list)
    received: dict[str, list[str]] = field(default_factory=dict)
    left: dict[str, dict[str, str]] = field(default_factory=dict)
    is_inherited: bool = False
    adopted: dict[str, dict[str, str]] = field(default_factory=dict)
    masks: dict[str, str] | None = None

    @classmethod
    def from_json(cls, data: Mapping[str, Any], *, has_outline: bool) -> Memory:
        return cls(**{"is_inherited": has_outline, "masks": {} if has_outline else None, **deepcopy(data)})

    def mask(self, variable: str, current: str) -> str:
        """The digest for text that was copied from a variable such as an API key, whatever its value is today."""
        return digest("variable", variable) if self.masks is None else self.masks.setdefault(variable, current)

    def adopt(self, place: str, current: str, earlier: Callable[[], str]) -> str:
        """The digest to store for today's `current` one. `earlier` gives that of the earlier release.

        The first value that is seen with an earlier digest is taken for the one that the stored runs had.
        """
        if not self.is_inherited:
            return current
        known = self.adopted.setdefault(place, {})
        if current not in known:
            old = earlier()
            known[current] = digest("later", current) if old in known.values() else old
        return known[current]
