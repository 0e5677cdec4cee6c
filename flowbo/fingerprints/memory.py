"""What a study remembers about earlier fingerprints, where the live objects alone cannot settle them."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass
class Memory:
    """It is stored as JSON, and only ever grows.

    Attributes:
        bodies: The digest that stood for each function's bytecode, in case its source comes or goes.
        unmade: Paths inside inputs that held nothing when they were first seen. They count by name.
        received: For each object of a node that a run may change, the digests with which runs received it.
        left: For each state in which a run left such an object, the digest with which it received it.
    """

    bodies: dict[str, str] = field(default_factory=dict)
    unmade: list[str] = field(default_factory=list)
    received: dict[str, list[str]] = field(default_factory=dict)
    left: dict[str, dict[str, str]] = field(default_factory=dict)
