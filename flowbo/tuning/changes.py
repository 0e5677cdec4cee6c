"""Says what an edit changed, and what it means for the runs."""

from __future__ import annotations

import logging
from collections.abc import Mapping

from flowbo.pipeline.outline import NodeOutline, Outline
from flowbo.pipeline.tokens import identity
from flowbo.report.text import counted, joined
from flowbo.storage.history import History, total
from flowbo.storage.records import Record

logger = logging.getLogger(__name__)


def report_changes(before: Outline, history: History) -> None:
    after = history.outline
    if before.direction != after.direction:
        logger.warning("The direction changed from %s to %s. Every run is kept.", before.direction, after.direction)
    edits = [f"{name} was removed" for name in before.nodes if name not in after.nodes]
    upgrades: dict[str, tuple[str, str]] = {}
    ranges: dict[str, str] = {}
    for name, node in after.nodes.items():
        old = before.nodes.get(name)
        if old is None:
            edits.append(f"{name} is new")
            continue
        if causes := _causes(old, node):
            edits.append(f"{name} changed ({'; '.join(causes)})")
        upgrades |= {
            key: (old.libraries[key], new) for key, new in node.libraries.items() if old.libraries.get(key, new) != new
        }
        ranges |= _range_changes(old, node)
    for library, (old_version, version) in upgrades.items():
        logger.warning(
            "%s was version %s and is now %s. Cached outputs are kept. If it changes a stage's results, call "
            "study.discard with that node's name.",
            library,
            old_version,
            version,
        )
    for column, change in ranges.items():
        logger.warning("%s %s. Its history is kept by value.", column, change)

    earlier = {record.id for record in History(before, history.by_id.values(), {}).runs}
    lost = [record for record in history.set_aside if record.id in earlier]
    kept = [record for record in history.runs if record.id in earlier]
    restored = [record for record in history.runs if record.id not in earlier]
    if lost or restored or (edits and earlier):
        effects = [f"set aside {_count(lost)}"] * bool(lost) + [f"brought back {_count(restored)}"] * bool(restored)
        refund = (
            f" The budget of {total(run.cost for run in lost):g} that they used is available again." if lost else ""
        )
        logger.warning(
            "%s: %s.%s", ", ".join(edits) or "An option changed", ", ".join([*effects, f"kept {_count(kept)}"]), refund
        )


def _causes(old: NodeOutline, new: NodeOutline) -> list[str]:
    causes = _edited_parts(old.parts, new.parts) or ["its code was edited"] if old.code != new.code else []
    if old.parents != new.parents:
        causes.append(f"its parents are now {joined(new.parents) or 'none'}")
    old_arguments, arguments = old.tuned.keys() | old.fixed.keys(), new.tuned.keys() | new.fixed.keys()
    causes += [f"argument {name!r} was added or removed" for name in sorted(old_arguments ^ arguments)]
    causes += [
        f"input or default {name!r} has another value"
        for name, token in new.fixed.items()
        if name in old.fixed and identity(token) != identity(old.fixed[name])
    ]
    return causes


def _edited_parts(old: Mapping[str, str], new: Mapping[str, str]) -> list[str]:
    edited = [f"{label} was edited" for label in new if old.get(label, new[label]) != new[label]]
    return edited or [f"it now uses {label}" for label in new if label not in old]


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
