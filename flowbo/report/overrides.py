"""The best result as overrides, which Hydra's command line and `dvc exp run -S` take."""

from __future__ import annotations

import re
from collections.abc import Mapping

from flowbo.errors import UsageError
from flowbo.history.records import BestRecord
from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData

_BARE = re.compile(r"(?!(true|false|null|inf|nan)$)[A-Za-z/][\w./-]*", re.IGNORECASE | re.ASCII)


def overrides(data: ReportData, best: BestRecord) -> list[str]:
    """Return the lines that set each tuned key of a config. Raises UsageError if there are none, or one cannot be."""
    settings = {
        parameter.key: _lines(parameter, token)
        for owner, tokens in best.tokens.items()
        for name, token in tokens.items()
        if (parameter := data.parameter(owner, name)).key is not None
    }
    if not settings:
        raise UsageError("This study tunes no key of a config, so it has no overrides. Use --json.")
    return [line for lines in settings.values() for line in lines]


def _lines(parameter: ParameterOutline, token: Token) -> list[str]:
    file, colon, key = str(parameter.key).rpartition(":")
    value = parameter.as_data.get(identity(token), readable(token))
    if type(token) is dict and "literal" not in token and identity(token) not in parameter.as_data:
        raise UsageError(f"The best {key!r} is {value}, which no override can hold. Use best.config() in Python.")
    if isinstance(value, Mapping):
        # Hydra merges a dict into what is there, and can delete only what is there.
        lines = [f"++{key}={{}}", f"~{key}", f"++{key}={_written(value)}"]
    else:
        lines = [f"{'++' * parameter.is_new_key}{key}={_written(value)}"]
    return [file + colon + line for line in lines]


def _written(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, Mapping):
        keys = [re.sub(r"([][(){}:=,\\ ])", r"\\\1", str(key)) for key in value]
        return f"{{{','.join(f'{key}:{_written(item)}' for key, item in zip(keys, value.values(), strict=True))}}}"
    if isinstance(value, str) and not _BARE.fullmatch(value):
        # A backslash needs another only where it comes before a quote.
        escaped = re.sub(r"(\\*)('|$)", lambda match: 2 * match[1] + "\\'" * bool(match[2]), value)
        return f"'{escaped}'"
    if value is None:
        return "null"
    return str(value).lower() if isinstance(value, bool) else str(value)
