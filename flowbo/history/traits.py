"""What runs have shown about their nodes, though nobody declared it."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

from flowbo.history.calls import holds
from flowbo.history.records import Record
from flowbo.pipeline.goals import Numbers
from flowbo.pipeline.outline import Outline


def shown_noisy(outline: Outline, records: Mapping[int, Record]) -> dict[str, Record]:
    """By node, the first run of today's version that showed it to be noisy.

    That counts only while the run that it differed from is still there, and has not been corrected to agree.
    """
    found: dict[str, Record] = {}
    for run in records.values():
        if run.verdict == "noisy" and run.node in outline.nodes and holds(run.call, outline.nodes[run.node]):
            other = records.get(run.repeats or 0)
            if run.repeats is None or (other and (other.source == "stage" or other.reading != run.reading)):
                found.setdefault(run.node, run)
    return found


def unlike_their_steps(outline: Outline, records: Iterable[Record], nodes: Collection[str]) -> frozenset[str]:
    """Those of some stepped nodes whose steps give numbers, and that have not been seen to return such numbers.

    A stage that reports a loss may return its model, and a child must get that.
    """
    steps: dict[str, set[object]] = {name: set() for name in nodes}
    ends: dict[str, set[object]] = {name: set() for name in nodes}
    for run in records if nodes else ():
        if run.node in nodes and run.progress is not None and holds(run.call, outline.nodes[run.node]):
            steps[run.node].update(
                _shape(numbers) for numbers in run.progress.curve.numbers[-1:] if numbers is not None
            )
            if run.is_end and not run.is_stepless:
                ends[run.node].add(_shape(run.numbers))
    return frozenset(name for name in nodes if steps[name] and not (ends[name] and ends[name] <= steps[name]))


def _shape(numbers: Numbers | list[float] | None) -> object:
    if isinstance(numbers, Mapping):
        return frozenset(numbers)
    return len(numbers) if isinstance(numbers, tuple | list) else type(numbers)
