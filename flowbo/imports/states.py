"""Tells from a table's own columns which of its rows are whole results."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from flowbo.imports.cells import is_blank, parse, tidy
from flowbo.imports.headers import Headers

COMPLETE, PRUNED = "COMPLETE", "PRUNED"
_OPTUNA_STATES: dict[object, str] = {0: "RUNNING", 1: COMPLETE, 2: PRUNED, 3: "FAIL", 4: "WAITING"}
_STATE_COLUMN = re.compile(r"((trial|run)[ _.]?)?(state|status)")
_STOPPED = re.compile(r"PRUNED?|EARLY.?STOP(PED)?|STOPPED(.EARLY)?|PAUSED")
_UNFINISHED = re.compile(
    r"FAIL(ED|URE)?|ERROR(ED)?|CRASHED|KILLED|ABORTED|ABANDONED|CANCELL?ED|INTERRUPTED|PREEMPTED|TIME(D.?)?OUT"
    r"|RUNNING|WAITING|PENDING|QUEUED|SCHEDULED|INCOMPLETE"
)


def states_of(headers: Headers, rows: Sequence[Mapping[Any, object]]) -> list[str]:
    """For each row COMPLETE, PRUNED, or the word for what else became of it."""
    states = [COMPLETE] * len(rows)
    for header, name in headers.others.items():
        found = _read_column(name.casefold(), [row.get(header) for row in rows], headers)
        states = [new if old == COMPLETE else old for old, new in zip(states, found or states, strict=True)]
    return states


def has_failed(state: str) -> bool:
    """Whether the row's setting may be to blame."""
    return re.fullmatch(r"FAIL(ED|URE)?|ERROR(ED)?|CRASHED|TIME(D.?)?OUT", state) is not None


def _read_column(name: str, cells: list[object], headers: Headers) -> list[str] | None:
    if _STATE_COLUMN.fullmatch(name):
        return [_state(cell, is_optuna=name == "state" and headers.has_trials) for cell in cells]
    if name in ("pruned", "is_pruned"):
        return [PRUNED if _word(cell) in ("TRUE", "YES") or parse(str(cell)) == 1 else COMPLETE for cell in cells]
    if name == "n_resources":  # scikit-learn's halving searches score most candidates on a part of the data.
        amounts = [parse(str(cell)) for cell in cells]
        known = [amount for amount in amounts if isinstance(amount, float) and not is_blank(amount)]
        most = max(known, default=0)
        return [PRUNED if isinstance(amount, float) and amount < most else COMPLETE for amount in amounts]
    return None


def _state(cell: object, *, is_optuna: bool) -> str:
    """Outside a table of trials, a column of this name may hold anything, so only known words count."""
    word = _word(cell)
    if is_optuna:
        word = _OPTUNA_STATES.get(parse(str(cell)), word)
    if _STOPPED.fullmatch(word):
        return PRUNED
    is_done = is_blank(cell) or word in (COMPLETE, "COMPLETED", "FINISHED", "DONE", "OK", "SUCCESS", "SUCCEEDED")
    return word if _UNFINISHED.fullmatch(word) or (is_optuna and not is_done) else COMPLETE


def _word(cell: object) -> str:
    """An enum's member may be written as "TrialState.PRUNED" or "<TrialState.PRUNED: 2>"."""
    text = tidy(str(getattr(cell, "name", cell)))
    return re.sub(r"^<?[A-Za-z_]+\.|: \d+>$", "", text).upper()
