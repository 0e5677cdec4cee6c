"""How well the rough levels of a Fidelity agree with the last, on the settings that have had both."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from itertools import combinations
from statistics import median

from flowbo.pipeline.goals import Goal
from flowbo.pipeline.tokens import identity, readable
from flowbo.report.data import ReportData
from flowbo.report.text import counted, printable, short

_LATEST = 60


def level_findings(data: ReportData) -> Iterator[str]:
    if (level := data.outline.level) is None:
        return
    *rough, last = data.parameter(*level).options or []
    for goal in (goal for goal in data.outline.goals if level in data.reaching[goal.node]):
        values = _by_level(data, goal)
        for token in (token for token in rough if identity(token) in values):
            own, true = values[identity(token)], values.get(identity(last), {})
            pairs = [(own[setting], true[setting]) for setting in own if setting in true][-_LATEST:]
            words = f"At {printable(level[1])}={short(readable(token))}, {printable(goal.name)}"
            yield f"{words} {_agreement(pairs)}."


def _by_level(data: ReportData, goal: Goal) -> dict[str, dict[Hashable, float]]:
    """By level, the goal's value for each setting, step and item."""
    history, found = data.history, dict[str, dict[Hashable, float]]()
    for record in history.by_node[goal.node]:
        if record.status == "ok" and (value := goal.read(record.reading)) is not None:
            setting = dict(history.setting(record))
            level = setting.pop(data.outline.level or ("", ""), "")
            found.setdefault(level, {})[frozenset(setting.items()), history.item(record), record.call.step] = value
    return found


def _agreement(pairs: list[tuple[float, float]]) -> str:
    if not pairs:
        return "cannot be compared with the last level yet, since no setting has had both"
    gap = median(rough - true for rough, true in pairs)
    relation = f"{short(abs(gap))} {'above' if gap > 0 else 'below'}" if gap else "the same as"
    words = f"was typically {relation} the last level's on the {counted(len(pairs), 'setting')} that had both"
    orders = [(a - b) * (c - d) for (a, c), (b, d) in combinations(pairs, 2) if c != d]
    return (
        f"{words}, and put {sum(order > 0 for order in orders)} of {len(orders)} pairs in the same order"
        if orders
        else words
    )
