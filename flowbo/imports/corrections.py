"""What it means when a table gives a setting another value than it has: a correction, or a sign of noise."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator

from flowbo.history.hints import named_numbers
from flowbo.history.records import Record
from flowbo.history.runs import History
from flowbo.pipeline.tokens import readable
from flowbo.report.text import digits_apart, printable, short
from flowbo.session.state import Session
from flowbo.session.verdicts import MATTERS, conclude, gap
from flowbo.storage.pruning import forget

_LISTED = 5


def correct_earlier_table(session: Session, rows: list[list[Record]], first_id: int) -> str | None:
    """If a table repeats an earlier one but for a few values, forget the old values. Returns what changed, in words.

    Args:
        rows: The records of each of its rows.
        first_id: The id from which records are new.
    """
    history = session.history
    unchanged = [row for row in rows if all(run.id < first_id for run in row)]
    new = [run for row in rows for run in row if run.id >= first_id]
    if not unchanged or not new:
        return None
    ((table, _),) = Counter(row[-1].table for row in unchanged).most_common(1)
    listed = {run.id for row in rows for run in row}
    gone = [run for run in history.records if run.source == "imported" and run.table == table and run.id not in listed]
    pairs = _pairs(history, gone, new)
    changed = {run.id for run in pairs.values()}
    few = max(len(unchanged) // 2, 1)
    if sum(any(run.id in changed for run in row) for row in rows) > few or len(gone) - len(pairs) > few * len(rows[0]):
        return None
    # Another table's result may have been built on one of them.
    built_on = {id for run in history.records if run not in pairs for id in run.call.parents.values()}
    words = [text for old, run in pairs.items() if (text := _change(history, old, run))]
    session.journal.add_to_records("table", {run.id: table for run in new})
    forget(session.journal, history, {run.id for run in pairs} - built_on)
    session.reload()
    return f"This table repeats an earlier one, so it corrects that: {_some(words, '; ')}." if words else None


def note_disagreements(session: Session, first_id: int) -> str | None:
    """Find the new records that give a setting a second value, which shows a stage to be noisy unless it cannot be.

    Returns a warning about those that may be slips.
    """
    pipeline, words = session.snapshot.pipeline, []
    for first, second, name in list(_disagreements(session.history, first_id)):
        is_open = pipeline.nodes[second.node].declared.noisy is None
        if is_open and second.node not in pipeline.noisy and gap(session, first, second) > MATTERS:
            conclude(session, second, "noisy", first)
        if not is_open or first.id < first_id:
            old, new = (named_numbers(run.node, run.reading)[name] for run in (first, second))
            words.append(
                f"{printable(name)} was imported as {old} in run {first.id}, and for the same setting as {new} in run "
                f"{second.id}. Both count. If the first was a slip, call study.discard({first.id})."
            )
    return _some(words, " ") or None


def _disagreements(history: History, first_id: int) -> Iterator[tuple[Record, Record, str]]:
    """Yield an imported record and a new one at its setting, with the name of a result in which they differ."""
    firsts: dict[Hashable, Record] = {}
    for record in history.records if history.records and history.records[-1].id >= first_id else ():
        if record.source != "imported" or history.has_noise(record):
            continue
        first = firsts.setdefault((_part(history, record), history.setting(record)), record)
        old, new = (named_numbers(run.node, run.reading) for run in (first, record))
        differing = [name for name in old if old[name] != new.get(name, old[name])]
        if differing and record.id >= first_id:
            yield first, record, differing[0]


def _pairs(history: History, gone: list[Record], new: list[Record]) -> dict[Record, Record]:
    """By old record, the new one that has its setting, or else its numbers and all but one of its parameters."""
    waiting: dict[Hashable, list[Record]] = defaultdict(list)
    for run in new:
        for key in _likenesses(history, run):
            waiting[key].append(run)
    pairs: dict[Record, Record] = {}
    taken = set[int]()
    for old in gone:
        fitting = (run for key in _likenesses(history, old) for run in waiting.get(key, ()) if run.id not in taken)
        if (successor := next(fitting, None)) is not None:
            pairs[old] = successor
            taken.add(successor.id)
    return pairs


def _likenesses(history: History, run: Record) -> list[Hashable]:
    part, setting = _part(history, run), history.setting(run)
    return [(part, setting), *[(part, setting - {pair}, repr(run.reading)) for pair in setting]]


def _part(history: History, run: Record) -> Hashable:
    return run.node, history.item(run), frozenset(history.steps(run).items())


def _change(history: History, old: Record, new: Record) -> str | None:
    def cells(run: Record) -> dict[str, object]:
        tokens = history.tokens(run)
        params = {f"{owner}.{name}": readable(token) for owner in tokens for name, token in tokens[owner].items()}
        return params | named_numbers(run.node, run.reading)

    before, after = cells(old), cells(new)
    name = next((name for name in before if before[name] != after.get(name)), None)
    digits = digits_apart([before.get(name or ""), after.get(name or "")])
    return (
        name
        and f"{printable(name)} of run {old.id} from {short(before[name], digits)} to {short(after.get(name), digits)}"
    )


def _some(phrases: list[str], separator: str) -> str:
    more = [f"(and {len(phrases) - _LISTED:,} more)"] if phrases[_LISTED:] else []
    return separator.join([*phrases[:_LISTED], *more])
