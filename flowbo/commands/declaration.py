"""`command`, and what it declares."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from flowbo.commands.lines import Line, Place, parse_line, template_places, with_words
from flowbo.commands.logs import STEP
from flowbo.errors import PipelineError, UsageError
from flowbo.pipeline.mixtures import Mixture
from flowbo.pipeline.nodes import node

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
_NOT_FOR_COMMANDS = ("known", "outputs", "inputs", "free")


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
        files: The text of files that its view has and the project lacks.
        resume: Its line for going on from a pause.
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
    files: dict[str, str] = field(default_factory=dict)
    log: re.Pattern[str] | None = None
    resume: Line | None = None

    def __post_init__(self) -> None:
        if unfit := [name for name in _NOT_FOR_COMMANDS if self.settings.get(name)]:
            raise PipelineError(f"The command {self.name!r} cannot have {unfit[0]}=. Use a Python node for that.")
        if problem := self._step_problem():
            raise PipelineError(f"The command {self.name!r} {problem}.")
        if self.steps:
            self.settings = {**self.settings, "final_only": True}
        node(params=self.params, name=self.name, **self.settings)(self)

    def __call__(self, **_: object) -> None:
        raise UsageError(f"The command {self.name!r} runs as a part of a study. Use study.evaluate.")

    def places_in_templates(self) -> list[Place]:
        """Read its templates, and return the places in them. Raises OSError."""
        return [place for file in self.templates for place in template_places((self.root / file).read_bytes())]

    def _step_problem(self) -> str | None:
        groups = set(self.log.groupindex) if self.log else set()
        if self.log and not groups - {STEP}:
            return r"has a log with no group for a metric. Name one, as in log=r'loss=(?P<loss>\S+)'"
        if self.steps and not self.log:
            return "has steps= and no log=. Give it a pattern for the line that the program prints after each step"
        if self.resume and not (self.steps and STEP in groups and self.outs):
            return (
                r"has resume=, which needs steps=, a log with the group (?P<step>\d+), and outs that hold its "
                "checkpoint. Add what it lacks"
            )
        return None

    @property
    def steps(self) -> int:
        """The number of its steps, or 0."""
        return self.settings.get("steps") or 0

    @property
    def written(self) -> list[str]:
        """Its outs, and the metrics files that lie in none of them."""
        return [*self.outs, *[file for file in self.metrics if not any(lies_in(file, out) for out in self.outs)]]


@dataclass(frozen=True)
class Wiring:
    """What the rest of its pipeline adds to a command.

    Attributes:
        keys: The key of a config that each parameter sets.
        parents: The outs of each command before it.
        later: The commands after it.
        flags: The parameters that `{flags}` stands for.
    """

    keys: dict[str, Key]
    parents: dict[str, list[str]]
    later: list[Command]
    flags: list[str]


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
    log: str | re.Pattern[str] | None = None,
    resume: str | Sequence[str] | None = None,
    root: str | os.PathLike[str] = ".",
    **settings: Any,
) -> Callable[..., Any]:
    """A node that runs a program in a private copy of `root`, with its parents' outs in their usual places.

    Args:
        line: A string for the shell, or a list of words. `{name}` is a parameter or a Python parent's output.
            `{flags}` is `--name value` for each active parameter that has no other place.
        name: The node's name.
        params: A range for each parameter. None marks a key of `config` that is read and not tuned.
        deps: The files and folders that it reads. One that is another command's out makes that command a parent.
        outs: The files and folders that it writes. A Python child receives the path of a folder that holds them.
        config: A YAML, JSON or TOML file. A parameter that is one of its keys is set in the run's copy.
        templates: Files in whose copies `{{name}}` is replaced.
        metrics: A JSON or YAML file that it writes. Each number in it is a result, as in "train.test.auc".
        log: A regular expression for lines that it prints. Each named group is a result, and its last value counts.
            With `steps`, each line that matches ends a step, which a group called `step` may number.
        resume: Words that are added to the line when a paused training goes on, with its outs as it left them.
        root: The project's folder, under which all these paths lie.
        **settings: Those of `@node`, such as `cost`, `steps`, `timeout` and `retries`.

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
    if not isinstance(resume, str | list | tuple | None):
        raise PipelineError(f"The command {name!r} needs a string or a list of words as its resume, not {resume!r}.")
    file, known = next(iter(relative(config or (), home)), None), [*given, *shares_of(given)]
    words = line if isinstance(line, str) else list(map(str, line))
    return Command(
        name, parse_line(words, known), home,
        {key: values for key, values in given.items() if values is not None}, settings,
        relative(deps, home), relative(outs, home), relative(metrics or (), home), file, relative(templates, home),
        [Key(file or "", key) for key in named], log=None if log is None else _pattern(log, name),
        resume=parse_line(with_words(words, resume), known) if resume else None,
    )  # fmt: skip


def _pattern(log: str | re.Pattern[str], name: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(log)
        pattern.search("")
    except (re.error, TypeError) as error:
        raise PipelineError(f"The command {name!r} needs a regular expression of text as its log: {error}.") from None
    return pattern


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
