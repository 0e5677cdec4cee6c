"""Says what an edit changed, and what it means for the runs."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from flowbo.hashing.details import differing_lines, differing_parts
from flowbo.hashing.sources import FunctionSource
from flowbo.history.records import Record
from flowbo.history.runs import History, total
from flowbo.pipeline.outline import NodeOutline
from flowbo.pipeline.tokens import identity
from flowbo.report import summary
from flowbo.report.text import counted, joined, printable, short
from flowbo.session.state import Session
from flowbo.storage.versions import Version
from flowbo.validity.changes import Change

Details: TypeAlias = Mapping[str, Mapping[str, Any]]

_MOST_LISTED = 12

logger = logging.getLogger(__name__)


def keep_call(node: str, change: str) -> str:
    """The call that declares a change harmless, as the user would write it."""
    return f"study.keep({json.dumps(node)}, {json.dumps(change)})"


def report_changes(
    history_before: History,
    session: Session,
    latest: Mapping[str, Change],
    details: Details,
    offers: list[Change],
    ended: Version | None,
) -> None:
    """By node, `latest` has the last edit and `details` those of `Snapshot.details`. The `offers` can be kept."""
    history, before, after = session.history, history_before.outline, session.history.outline
    places: list[str] = []
    if before.goals == tuple(replace(goal, sign=-goal.sign) for goal in after.goals):
        old_way, way = (outline.goals[0].direction for outline in (before, after))
        logger.warning("The direction changed from %s to %s. Every run is kept.", old_way, way)
    elif before.goals != after.goals:
        logger.warning("The aim is now to %s. Every run that recorded those numbers counts.", summary.aim(after))
    unused = session.snapshot.pipeline.unused
    gone = [name for name in before.nodes if name not in after.nodes]
    edits = [f"{name} {'is no longer needed' if name in unused else 'was removed'}" for name in gone]
    ranges: dict[str, str] = {}
    for name, node in after.nodes.items():
        old = before.nodes.get(name)
        if old is None:
            edits.append(f"{name} is new")
            continue
        sources = session.snapshot.fingerprinter.sources(name)
        # What is shown must be all that an offer would keep, which may go back beyond the last edit.
        change = next((offer for offer in offers if offer.node == name), latest[name])
        places += _places(change.details, details[name], sources)
        causes = _causes(change.before, node, list(dict.fromkeys(change.causes)))
        if change.before != old and not change.details:
            causes.append("an earlier edit, after which nothing was run, is part of this change")
        if causes:
            edits.append(f"{name} changed ({'; '.join(causes)})")
        ranges |= _range_changes(old, node)
    for column, difference in ranges.items():
        logger.warning("%s %s. Its history is kept by value.", column, difference)

    earlier, paid = ({record.id for record in records} for records in (history_before.runs, history_before.records))
    lost = [record for record in history.set_aside if record.id in earlier]
    kept = [record for record in history.runs if record.id in earlier]
    restored = [record for record in history.runs if record.id not in earlier]
    if lost or restored or offers or (edits and earlier):
        effects = [f"set aside {_count(lost)}"] * bool(lost) + [f"brought back {_count(restored)}"] * bool(restored)
        lines = [f"{', '.join(edits) or 'An option changed'}: {', '.join([*effects, f'kept {_count(kept)}'])}."]
        if lost:
            freed = total(record.cost for record in history.set_aside if record.id in paid)
            lines[0] += f" The budget of {freed:g} that they used is available again."
        lines += _listed(list(dict.fromkeys(places)), "place") if lost or offers else []
        lines += [_left_behind(ended, is_used=session.copies is not None)] if ended else []
        lines += [
            f"If that changes no result of {change.node}, {keep_call(change.node, change.name)} brings its runs back."
            for change in offers
        ]
        logger.warning("%s", "\n  ".join(map(printable, lines)))


def _left_behind(version: Version, *, is_used: bool) -> str:
    results = counted(version.size, "result")
    words = f"The search learns from the earlier {results}" if is_used else f"The search ignores the earlier {results}"
    if version.best is None:
        return f"{words}."
    return f"{words}. The best was {short(version.best['value'])}, and study.earlier[0].best has it."


def _listed(lines: list[str], noun: str) -> list[str]:
    rest = len(lines) - _MOST_LISTED
    return lines[:_MOST_LISTED] + [f"and {counted(rest, f'more {noun}')}"] * (rest > 0)


def _places(old: Mapping[str, Any], new: Mapping[str, Any], sources: Mapping[str, FunctionSource]) -> Iterator[str]:
    for label in (label for label in new if label in old and old[label] != new[label]):
        if label in sources and isinstance(old[label], list):
            yield from (f"{label} differs at {line}" for line in differing_lines(old[label], sources[label]))
        elif isinstance(old[label], dict) and (ways := differing_parts(old[label], new[label])):
            yield f"{label if ' ' in label else f'input or default {label!r}'} differs at {', '.join(ways)}"


def _causes(old: NodeOutline, new: NodeOutline, others: list[str]) -> list[str]:
    causes = []
    if old.code != new.code:
        causes = _edited_parts(old.parts, new.parts) + _listed(others, "change")
        causes = causes or ["its code, or something that it uses, was edited"]
    if old.parents != new.parents:
        causes.append(f"its parents are now {joined(new.parents) or 'none'}")
    old_arguments, arguments = old.tuned.keys() | old.fixed.keys(), new.tuned.keys() | new.fixed.keys()
    causes += [f"argument {name!r} was added or removed" for name in sorted(old_arguments ^ arguments)]
    causes += [
        f"input or default {name!r} has another value"
        for name, token in new.fixed.items()
        if name in old.fixed and identity(token) != identity(old.fixed[name])
    ]
    causes += [
        f"the option {option['label']} of {name!r} was edited"
        for name, parameter in new.tuned.items()
        for option in parameter.options or ()
        if name in old.tuned and old.tuned[name].was_edited(option)
    ]
    return causes


def _edited_parts(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    edited = [f"{label} was edited" for label in new if old.get(label, new[label]) != new[label]]
    return edited or [f"it now uses {label}" for label in new if old and label not in old]


def _range_changes(old: NodeOutline, new: NodeOutline) -> dict[str, str]:
    changes = {
        f"{p.owner}.{name}": "is no longer tuned"
        for name, p in old.tuned.items()
        if name not in new.tuned and name in new.fixed
    }
    for name, parameter in new.tuned.items():
        if name in old.tuned and str(old.tuned[name]) != str(parameter):
            changes[f"{parameter.owner}.{name}"] = f"changed its range from {old.tuned[name]} to {parameter}"
        elif name not in old.tuned and name in old.fixed:
            changes[f"{parameter.owner}.{name}"] = f"is now a parameter, with the range {parameter}"
    return changes


def _count(records: list[Record]) -> str:
    if not records:
        return "no runs"
    return f"{counted(len(records), 'run')} of {joined(dict.fromkeys(run.node for run in records))}"
