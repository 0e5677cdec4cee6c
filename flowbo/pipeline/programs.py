"""What a pipeline asks of a stage that is a program, since neither its signature nor its Python code says it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping

from flowbo.pipeline.graph import Pipeline


class Program(ABC):
    """The function of such a node.

    Attributes:
        root: The folder of its project.
        shares: The parameters of other nodes that it takes too.
        defaults: The values that its parameters have in the user's own files.
        overrides: For each parameter that is a key of a config, the name by which a command line sets that.
    """

    root: str
    shares: Collection[str]
    defaults: Mapping[str, object]
    overrides: Mapping[str, str]

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """By label, the digests of all that decides its outputs. Its runs are then held to them."""

    @abstractmethod
    def behind_version(self) -> list[str]:
        """The digests of the source files that its fingerprint leaves out because it has a `version`."""

    @abstractmethod
    def prints(self, key: str | None) -> bool:
        """Whether it gives the number of this name as it runs, and not only at its end."""

    @abstractmethod
    def remedy_for_missing(self, key: str | None) -> str:
        """A sentence that says what to do if its runs give no number of this name."""


def python_code(pipeline: Pipeline) -> dict[str, Callable[..., object]]:
    """By node, the function whose code and strings count. What runs a program is flowbo's, so none of it does."""
    functions = {name: node.function for name, node in pipeline.nodes.items()}
    return {name: _no_code if isinstance(function, Program) else function for name, function in functions.items()}


def _no_code() -> None:
    return None
