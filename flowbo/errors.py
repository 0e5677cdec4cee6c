"""The errors and the warning that flowbo raises, and the wording that their messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class FlowboError(Exception):
    """The base of every error of flowbo's own. It is raised itself when a study has no best configuration to give.

    Example:
        >>> import flowbo
        >>> try:
        ...     flowbo.Study([], direction="maximize")
        ... except flowbo.FlowboError as error:
        ...     print(error)
        A study needs at least one function decorated with @node.
    """


class PipelineError(FlowboError, ValueError):
    """The nodes, parameters or inputs do not make a pipeline that can be tuned. The message lists every mistake.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=1)
        ... def score(featurs): ...
        >>> Study([score], direction="maximize", inputs={"features": [1, 2]})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        flowbo.errors.PipelineError: The pipeline has 2 problems:
          - score() takes 'featurs', which is no node, input or parameter. Did you mean 'features'?
          - The input 'features' is unused: ...
    """


class UsageError(FlowboError, ValueError):
    """A call was given an argument that it cannot use. Nothing was changed.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=1, params={"x": (0, 1)})
        ... def score(x): ...
        >>> Study([score], direction="maximize").evaluate({"score": {}})
        Traceback (most recent call last):
        flowbo.errors.UsageError: score.x is missing. Give it a value.
    """


class StorageError(FlowboError):
    """The study's folder cannot be read or written, another process is writing it, or an output cannot be loaded.

    Example:
        >>> import flowbo
        >>> flowbo.load("no/such/study")  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        flowbo.errors.StorageError: There is no flowbo study in ...
    """


class StageError(FlowboError):
    """A stage failed in a way that the study cannot work around, or returned something that cannot be stored.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=1)
        ... def rows():
        ...     return (row for row in range(3))
        >>> @node(cost=1)
        ... def score(rows):
        ...     return sum(rows)
        >>> Study([rows, score], direction="maximize").evaluate({})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        flowbo.errors.StageError: rows() gave a generator that cannot be stored ...
    """


class FlowboWarning(UserWarning):
    """A call is valid, but probably not what was meant.

    Example:
        >>> import warnings
        >>> from flowbo import FlowboWarning, Study, node
        >>> @node(cost=1, params={"rate": (0, 1)})
        ... def score(rate): ...
        >>> @node(cost=1)
        ... def total(score, rate=0.5): ...
        >>> with warnings.catch_warnings(action="error", category=FlowboWarning):  # doctest: +ELLIPSIS
        ...     Study([score, total], direction="maximize")
        Traceback (most recent call last):
        flowbo.errors.FlowboWarning: total() keeps its default for 'rate', although score() tunes a parameter ...
    """


def refuse(problems: list[str]) -> None:
    """Raise one PipelineError that lists all the problems of a pipeline. With no problems it does nothing."""
    if len(problems) == 1:
        raise PipelineError(problems[0])
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems)
        raise PipelineError(f"The pipeline has {len(problems)} problems:{listed}")


def suggestion(name: object, candidates: Iterable[str], cutoff: float = 0.6) -> str:
    """Return " Did you mean ...?" with the candidate that is most like a name, or "" if none is alike enough."""
    near = difflib.get_close_matches(str(name), map(str, candidates), n=1, cutoff=cutoff)
    return f" Did you mean {near[0]!r}?" if near else ""


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Wrap the import of an optional library, so that its absence names the extra of flowbo that brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"This part of flowbo needs {error.name}. Install the extra flowbo[{extra}]."
        raise ModuleNotFoundError(message, name=error.name) from error
