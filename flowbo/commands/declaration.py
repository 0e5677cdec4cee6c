"""`command`, and what it declares."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from flowbo.commands.lines import Line, parse_line
from flowbo.errors import PipelineError, UsageError
from flowbo.pipeline.mixtures import Mixture
from flowbo.pipeline.nodes import node

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_NOT_FOR_COMMANDS = ("steps", "final_only", "known", "outputs", "inputs", "free")


class Key(NamedTuple):
    """A dotted key of a config file. The empty one is the whole file."""

    file: str
    key: str

    def holds(self, other: Key) -> bool:
        return self.file == other.file and (not self.key or f"{other.key}.".startswith(f"{self.key}."))


@dataclass(eq=False)
class Command:
    """Paths are relative to `root`, and are checked when a study is built.

    Attributes:
        named: The keys of configs that it reads and does not tune.
        keys: For each of its parameters that is not simply a key of `config`, the key that it sets.
        optional: Metrics files or folders that it may or may not write.
        folder: Where it starts.
        text: Turns a value into what the program gets.
    """

    name: str
    line: Line
    root: Path
    params: dict[str, Any]
    settings: dict[str, Any]
    deps: list[str]
    outs: list[str]
    metrics: list[str]
    config: str | None = None
    templates: list[str] = field(default_factory=list)
    named: list[Key] = field(default_factory=list)
    keys: dict[str, Key] = field(default_factory=dict)
    optional: list[str] = field(default_factory=list)
    folder: str = "."
    variables: dict[str, str] = field(default_factory=dict)
    text: Callable[[object], str] = str

    def __post_init__(self) -> None:
        if unfit := [name for name in _NOT_FOR_COMMANDS if self.settings.get(name)]:
            raise PipelineError(f"The command {self.name!r} cannot have {unfit[0]}=. Use a Python node for that.")
        node(params=self.params, name=self.name, **self.settings)(self)

    def __call__(self, **_: object) -> None:
        raise UsageError(f"The command {self.name!r} runs as a part of a study. Use study.evaluate.")

    @property
    def written(self) -> list[str]:
        """Its outs, and the metrics files that lie in none of them."""
        return [*self.outs, *[file for file in self.metrics if not any(lies_in(file, out) for out in self.outs)]]


def command(
    line: str | Sequence[str | os.PathLike[str]],
    *,
    name: str,
    params: Mapping[str, Any] | None = None,
    deps: Paths = (),
    outs: Paths = (),
    config: str | os.PathLike[str] | None = None,
    templates: Paths = (),
    metrics: str | os.PathLike[str] | None = None,
    root: str | os.PathLike[str] = ".",
    **settings: Any,
) -> Callable[..., Any]:
    """A node that runs a program in a private copy of `root`, with its parents' outs in their usual places.

    Args:
        line: A string for the shell, or a list of words. `{name}` is a parameter or a Python parent's output.
        name: The node's name.
        params: A range for each parameter. None marks a key of `config` that is read and not tuned.
        deps: The files and folders that it reads. One that is another command's out makes that command a parent.
        outs: The files and folders that it writes. A Python child receives the path of a folder that holds them.
        config: A YAML, JSON or TOML file. A parameter that is one of its keys is set in the run's copy.
        templates: Files in whose copies `{{name}}` is replaced.
        metrics: A JSON or YAML file that it writes. Each number in it is a result, as in "train.test.auc".
        root: The project's folder, under which all these paths lie.
        **settings: Those of `@node`, such as `cost`, `timeout` and `retries`.

    Raises:
        PipelineError: The line or the parameters are of the wrong kind, or a setting does not suit a command.

    Example:
        >>> from flowbo import Study, command
        >>> fit = command("echo 'error: {size}' > m.yaml", name="fit", cost=1, params={"size": [3]}, metrics="m.yaml")
        >>> Study([fit], direction="minimize", objective="fit.error").evaluate({"fit": {"size": 3}})
        3.0
    """
    if not isinstance(params, Mapping | None) or not isinstance(line, str | list | tuple) or not line:
        raise PipelineError(f"The command {name!r} needs a string or a list of words, and a dict as its params.")
    home, given = Path(root).expanduser().absolute(), dict(params or {})
    if (named := [key for key, values in given.items() if values is None]) and config is None:
        raise PipelineError(f"The command {name!r} has no range for {named[0]!r}. Give one, or the config that has it.")
    file = next(iter(relative(config or (), home)), None)
    return Command(
        name, parse_line(line if isinstance(line, str) else map(str, line), [*given, *shares_of(given)]), home,
        {key: values for key, values in given.items() if values is not None}, settings,
        relative(deps, home), relative(outs, home), relative(metrics or (), home), file, relative(templates, home),
        [Key(file or "", key) for key in named],
    )  # fmt: skip


def shares_of(params: Mapping[str, Any]) -> dict[str, str]:
    """By a name such as "blend.water", the mixture that it is a part of."""
    mixtures = {name: values for name, values in params.items() if isinstance(values, Mixture)}
    return {f"{name}.{part}": name for name, mixture in mixtures.items() for part in mixture.parts}


def relative(paths: Paths, root: Path) -> list[str]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    return list(dict.fromkeys(os.path.relpath(root / path, root) for path in listed))


def lies_in(path: str, folder: str) -> bool:
    """Whether a relative path is the other, or inside it."""
    return folder == "." or f"{path}/".startswith(f"{folder}/")
