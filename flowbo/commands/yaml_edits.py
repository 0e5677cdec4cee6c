"""Sets one value in the text of a YAML file.

Loading and dumping would respell other values, and readers of YAML 1.1 and 1.2 do not agree on what those then mean.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from ruamel.yaml import YAML, nodes

_MERGE = "tag:yaml.org,2002:merge"


def with_value(text: str, way: Sequence[object], value: object) -> str:
    """A document with this value at the end of a way of keys and positions. What an alias shares with it stays."""
    passed, key = _follow(text, way)
    if any(node.anchor for node in (*passed, *_parts(passed[-1]))):
        text = f"{text[: passed[0].start_mark.index].rstrip()}{_without_aliases(text, passed[0])}\n".lstrip()
        passed, key = _follow(text, way)
    start, gap = (passed[-1].start_mark.index, "") if key is None else (key.end_mark.index, ": ")
    if text[start - 1] == "-" and key is None:
        gap = " "
    end = _end(text, key, passed[-1])
    return f"{text[:start]}{gap}{_written(value)}{text[end:]}"


def _end(text: str, key: Any, node: Any) -> int:
    """Where a value ends. The parser lets a block run on to the next word, and puts an empty value there."""
    if isinstance(node, nodes.CollectionNode) and node.value and not node.flow_style:
        return _end(text, *node.value[-1]) if isinstance(node, nodes.MappingNode) else _end(text, None, node.value[-1])
    if key is not None and node.start_mark.index == node.end_mark.index:
        return len(text) - len(text[key.end_mark.index :].lstrip(" ").removeprefix(":"))
    return len(text[: node.end_mark.index].rstrip())


def _follow(text: str, way: Sequence[object]) -> tuple[list[Any], Any]:
    """The nodes on a way, and the key of the last if it lies in a mapping."""
    yaml = YAML(typ="safe", pure=True)
    passed, key = [yaml.compose(text)], None
    for index in way:
        if isinstance(passed[-1], nodes.SequenceNode):
            passed, key = [*passed, passed[-1].value[index]], None
        else:
            entries = _entries(passed[-1])
            *merged, key, node = next(item for item in entries if yaml.constructor.construct_object(item[-2]) == index)
            passed += [*merged, node]
    return passed, key


def _entries(mapping: Any) -> Iterator[tuple[Any, ...]]:
    """Each key and its value, after the mappings that it is merged from. The one that counts comes first."""
    yield from ((key, value) for key, value in mapping.value if key.tag != _MERGE)
    for merged in (value for key, value in mapping.value if key.tag == _MERGE):
        for source in merged.value if isinstance(merged, nodes.SequenceNode) else [merged]:
            yield from ((merged, source, *entry) for entry in _entries(source))


def _parts(node: Any) -> Iterator[Any]:
    yield node
    for item in node.value if isinstance(node, nodes.CollectionNode) else ():
        for part in item if isinstance(item, tuple) else [item]:
            yield from _parts(part)


def _without_aliases(text: str, node: Any, indent: str = "") -> str:
    """The text of a node, in which each alias is replaced by a copy of what it stands for."""
    if isinstance(node, nodes.ScalarNode):
        spelt = re.sub(r"^(!\S*\s+)?&\S+\s*", r"\1", text[node.start_mark.index : node.end_mark.index])
        return _written(node.value) if "\n" in spelt else spelt
    tag, inner = "" if node.tag.startswith("tag:yaml.org") else f"{node.tag} ", f"{indent}  "
    if isinstance(node, nodes.SequenceNode):
        return tag + ("".join(f"\n{indent}- {_without_aliases(text, item, inner)}" for item in node.value) or "[]")
    pairs = (
        f"\n{indent}{_without_aliases(text, key)}: {_without_aliases(text, item, inner)}" for key, item in node.value
    )
    return tag + ("".join(pairs) or "{}")


def _written(value: object) -> str:
    """A value on one line. A reader of YAML 1.1, as PyYAML is, would take `no` for false and `1e-05` for text."""
    if isinstance(value, list):
        return f"[{', '.join(map(_written, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_written(key)}: {_written(item)}' for key, item in value.items())}}}"
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value).replace("inf", ".inf").replace("nan", ".nan")
    if isinstance(value, float) and "." not in repr(value):
        return repr(value).replace("e", ".0e")
    return json.dumps(value, ensure_ascii=False)
