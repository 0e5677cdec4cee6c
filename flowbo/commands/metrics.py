"""The numbers in the metrics files that a command wrote."""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from pathlib import Path

from flowbo.commands.declaration import Command
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, read_document

_MOST_METRICS = 1000


def metrics_in(folder: Path, command: Command) -> dict[str, float]:
    """The numbers by dotted key. A key that several files have is named as in "test.json:loss". Raises Unreadable."""
    paths = [folder / path for path in (*command.metrics, *command.optional)]
    files = dict.fromkeys(file for path in paths for file in _documents(path))
    found = [(file.relative_to(folder), *pair) for file in files for pair in _numbers_in(file).items()]
    if len(found) > _MOST_METRICS:
        raise Unreadable(f"they are {len(found):,} numbers, and the limit is {_MOST_METRICS:,}")
    counts = Counter(key for _, key, _ in found)
    return {f"{file}:{key}" if counts[key] > 1 else key: number for file, key, number in found}


def _documents(path: Path) -> list[Path]:
    return [path] if path.is_file() else sorted(file for file in path.rglob("*") if file.suffix in SUFFIXES)


def _numbers_in(file: Path) -> dict[str, float]:
    """Numbers that are written as text count too, since `json.dump` refuses NumPy's and people then convert them."""
    numbers: dict[str, float] = {}
    for key, item in leaves(read_document(file)):
        with suppress(ValueError, OverflowError):
            numbers |= {key: float(item)} if key and type(item) in (int, float, str) else {}
    return numbers
