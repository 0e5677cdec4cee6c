"""What runs have charged. Each charge goes to a file at once, so it counts even if its run is killed."""

from __future__ import annotations

import json
from pathlib import Path
from typing import NamedTuple

from flowbo.history.records import Call
from flowbo.history.runs import total

_SUFFIX = ".bill"


class Bill(NamedTuple):
    """The sum of the charges of the task called `task`, which was to make `call`."""

    task: str
    call: Call
    amount: float


def bill_file(payload: Path) -> Path:
    """The file of the task whose output is to go to `payload`."""
    return payload.with_suffix(_SUFFIX)


def add_to_bill(payload: Path, call: Call, amount: float) -> None:
    fields = {name: getattr(call, name) for name in Call.__dataclass_fields__}
    with bill_file(payload).open("a") as file:
        file.write(json.dumps([amount, fields]) + "\n")


def read_bill(file: Path) -> Bill | None:
    """The bill in a file, or None if its task has charged nothing."""
    try:
        lines = [json.loads(line) for line in file.read_text().split("\n")[:-1]]  # A kill may cut the last short.
    except (OSError, ValueError):
        return None
    return Bill(file.stem, Call(**lines[0][1]), total(amount for amount, _ in lines)) if lines else None


def bills_left_in(study: Path) -> list[Bill]:
    """The bills in the spools of a study's folder, be they this writer's or those of one that was killed."""
    return list(filter(None, map(read_bill, sorted(study.glob(f"spool*/*{_SUFFIX}")))))
