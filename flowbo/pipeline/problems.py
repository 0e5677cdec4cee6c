"""How the mistakes in a pipeline are put to the user."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

from flowbo.errors import PipelineError


def refuse(problems: list[str]) -> None:
    if len(problems) == 1:
        raise PipelineError(problems[0])
    if problems:
        listed = "".join(f"\n  - {problem}" for problem in problems)
        raise PipelineError(f"The pipeline has {len(problems)} problems:{listed}")


def suggestion(name: object, candidates: Iterable[str], cutoff: float = 0.6) -> str:
    """A sentence that offers the nearest candidate, or nothing."""
    near = difflib.get_close_matches(str(name), [str(item) for item in candidates], n=1, cutoff=cutoff)
    return f" Did you mean {near[0]!r}?" if near else ""
