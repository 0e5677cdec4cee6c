"""Reads and writes configs and metrics: YAML 1.2, JSON and TOML. What is not set stays as the user wrote it."""

from __future__ import annotations

import copy
import json
import os
from collections.abc import Iterator, Mapping, MutableMapping
from functools import lru_cache, reduce
from numbers import Real
from operator import getitem
from pathlib import Path
from typing import Any

SUFFIXES = (".yaml", ".yml", ".json", ".toml")
# The parsers that keep a file's layout are some hundred times slower than JSON's.
_LARGEST_JSON, _LARGEST_OTHER = 1 << 24, 1 << 20
_MOST_LEAVES, _DEEPEST = 100_000, 100


class Unreadable(ValueError):
    """The message names the file and what is wrong with it."""


def read_document(file: Path) -> Any:
    """The content of a config or metrics file, which the caller must not change. Raises Unreadable."""
    try:
        if file.stat().st_size > _LARGEST_JSON:
            raise ValueError(f"it has over {_LARGEST_JSON >> 20} MB, which is the limit")
        return _parsed(file.read_bytes(), file.suffix.lower())
    except RecursionError:
        cause = f"it is nested over {_DEEPEST} deep, which is the limit"
    except UnicodeDecodeError as error:
        cause = f"it is not UTF-8 (see byte {error.start:,}). Save it as UTF-8"
    except Exception as error:  # Each parser has errors of its own.
        cause = " ".join(str(error).split())
    raise Unreadable(f"{file.name} cannot be read: {cause}")


def write_document(source: Path, target: Path, values: Mapping[str, object]) -> None:
    """Write a copy of `source` in which these dotted keys are set."""
    document, suffix = read_document(source), source.suffix.lower()
    ways = [([index for _, index in _places(document, key)], _plain(value)) for key, value in values.items()]
    if suffix in (".json", ".toml"):
        document = copy.deepcopy(document)
        for (*way, last), value in ways:
            reduce(getitem, way, document)[last] = value
        text = json.dumps(document, indent=2, ensure_ascii=False) if suffix == ".json" else document.as_string()
    else:
        from flowbo.commands.yaml_edits import with_value

        text = _decoded(source.read_bytes())
        for way, value in ways:
            text = with_value(text, way, value)
    target.write_bytes(text.encode())


def value_at(document: Any, key: str) -> Any:
    """The value at a dotted key of a document, or all of it for the empty key. Raises KeyError."""
    return _plain(document if not key else (place := _places(document, key)[-1])[0][place[1]])


def leaves(value: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is no mapping, under its dotted key."""
    waiting, count = [(prefix, value)], 0
    while waiting:
        key, item = waiting.pop()
        if (count := count + 1) > _MOST_LEAVES:
            raise Unreadable(f"A config or metrics file has over {_MOST_LEAVES:,} keys, which is the limit")
        if isinstance(item, Mapping) and item:
            waiting += [(f"{key}.{name}" if key else str(name), item[name]) for name in reversed(list(item))]
        else:
            yield key, _plain(item)


@lru_cache(maxsize=32)
def _parsed(data: bytes, suffix: str) -> Any:
    text = _decoded(data)
    # A metrics file may have any name, and JSON with NaN or tabs is no YAML.
    if suffix == ".json" or (suffix not in SUFFIXES and text.lstrip().startswith("{")):
        document = json.loads(text)
    elif len(data) > _LARGEST_OTHER:
        raise ValueError(f"it has over {_LARGEST_OTHER >> 20} MB, which is the limit for YAML and TOML. Use JSON")
    elif suffix == ".toml":
        import tomlkit

        document = tomlkit.parse(text)
    else:
        from ruamel.yaml import YAML

        document = YAML().load(text) or {}
    # Only aliases can give a document more values than it has bytes.
    _check_extent(document, max(len(data), _MOST_LEAVES))
    return document


def _decoded(data: bytes) -> str:
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")


def _check_extent(document: Any, most: int) -> None:
    """Raise RecursionError if a document is too deep, and ValueError if it expands to more than `most` values."""
    level, count = [document], 0
    for _ in range(_DEEPEST + 1):
        containers = [item for item in level if isinstance(item, Mapping | list)]
        if not containers:
            return
        if (count := count + sum(map(len, containers))) > most:
            raise ValueError(f"its aliases expand to over {_MOST_LEAVES:,} values, which is the limit")
        level = [part for item in containers for part in (item.values() if isinstance(item, Mapping) else item)]
    raise RecursionError


def _places(document: Any, key: str) -> list[tuple[Any, Any]]:
    """The containers on the way to a dotted key, each with what it is indexed by. A key may itself hold dots."""
    if isinstance(document, MutableMapping):
        names: dict[str, Any] = {str(name): name for name in document}
    else:
        names = {str(index): index for index in range(len(document))} if isinstance(document, list) else {}
    if key in names:
        return [(document, names[key])]
    for name in sorted((name for name in names if key.startswith(f"{name}.")), key=len):
        try:
            return [(document, names[name]), *_places(document[names[name]], key[len(name) + 1 :])]
        except KeyError:
            continue
    raise KeyError(key)


def _plain(value: Any) -> Any:
    """A parsed value without the classes in which a parser keeps the layout."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, bool) or type(value).__name__ in ("ScalarBoolean", "Bool"):
        return bool(value)
    if isinstance(value, Real):
        return int(value) if isinstance(value, int) else float(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return None if value is None else str(value)
