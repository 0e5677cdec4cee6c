"""A configuration as `key=value` lines, in the grammar of Hydra's overrides, which `dvc exp run -S` has too."""

from __future__ import annotations

import re
from collections.abc import Mapping

from flowbo.errors import UsageError
from flowbo.history.records import BestRecord
from flowbo.pipeline.tokens import readable
from flowbo.report.data import ReportData

_BARE = re.compile(r"(?!(true|false|null|inf|nan)$)[A-Za-z/][\w./-]*", re.IGNORECASE | re.ASCII)


def overrides(data: ReportData, best: BestRecord) -> list[str]:
    """Return a line for each key of a config that the best result sets. Raises UsageError if the study tunes none."""
    lines = []
    for owner, tokens in best.tokens.items():
        for name, token in tokens.items():
            if (key := data.parameter(owner, name).key) is not None:
                lines.append(f"{key}={_written(readable(token))}")
    if not lines:
        raise UsageError("This study tunes no key of a config, so it has no overrides. Use --json.")
    return list(dict.fromkeys(lines))


def _written(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, Mapping):
        return f"{{{','.join(f'{key}:{_written(item)}' for key, item in value.items())}}}"
    if isinstance(value, str) and not _BARE.fullmatch(value):
        # A backslash needs another only where it comes before a quote.
        escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + "\\'" * bool(match[2]), value)
        return f"'{escaped}'"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)
