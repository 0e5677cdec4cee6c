"""Digests of data, by what it means."""

from __future__ import annotations

import copyreg
import enum
import os
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

from flowbo.hashing.arrays import split_array
from flowbo.hashing.digests import digest, path_digest
from flowbo.hashing.generators import UNKNOWN, global_generator_name, is_generator, seed_of
from flowbo.hashing.lazy_state import LazyState
from flowbo.hashing.meanings import EARLIER, is_bulk, meaning_of
from flowbo.hashing.memory import Memory
from flowbo.hashing.origins import Ownership, public_name
from flowbo.hashing.tables import FileName, Parts
from flowbo.hashing.traversal import Traversal, Unfingerprintable, Versioned, is_tool
from flowbo.hashing.working_state import WorkingState

WORKING_STATE = "working state"
_NOTES = frozenset({"__doc__", "__module__", "__name__", "__qualname__", "__annotations__", "__annotate__"})
_NOTES |= {"__type_params__", "__signature__", "__flowbo_node__", "__orig_class__"}
_MOST_NAMES = 256
_MOST_LABELS = 200
_NOTHING = nullcontext()
_LONGEST_NAME = 512
# A torch module holds a dozen ordered dicts. As one object, what they have in common is hashed once.
_ORDERED = (OrderedDict, None, None)


class Context:
    """What all the hashers of one pipeline share. `stamp` gives the digest of the code that a string names."""

    def __init__(self, is_own: Ownership, memory: Memory) -> None:
        self.is_own, self.memory = is_own, memory
        self.state, self.lazy = WorkingState(is_own), LazyState(is_own)
        # For each digest, the labels and digests of its parts, so that a difference can be named.
        self.inside: dict[str, list[tuple[str, str]]] = {}
        self.stamp: Callable[[str], str | None] = lambda text: None
        # By value, the environment variables whose values are new for each job or login.
        self.passing: Mapping[str, str] = {}

    def adopt(self, place: str, current: str, earlier: Callable[[], str]) -> str:
        """The digest to store for today's `current` one, by `Memory.adopt`. It is given the parts of today's."""
        stored = self.memory.adopt(place, current, earlier)
        if stored and current in self.inside:
            self.inside[stored] = self.inside[current]
        return stored


class ValueHasher(Traversal):
    """Hashes data. Code found inside it goes to `_code`, which a subclass provides.

    On the way it notes `names`, which may be those of files, each with whether the code uses it directly.
    `contents` are the paths whose content or version was hashed, and `models` counts the `objects` that have methods.
    It also notes what the digest leaves out: the `orders` of dicts, the names of `versioned` paths, and by place the
    label, the holder and the value of what is `changeable`.
    It `has_generator` once it has met a random generator that the code keeps from one run to the next.
    With `is_earlier` it gives the digests of the first release of format 2.
    """

    def __init__(self, context: Context, project: str) -> None:
        super().__init__(project)
        self.context = context
        self.unseen: set[str] = set()
        self.names: dict[str, bool] = {}
        self.contents: set[Path] = set()
        self.versioned: set[str] = set()
        self.orders: list[str] = []
        self.ignored: list[str] = []
        self.changeable: dict[tuple[object, ...], tuple[str, object, object]] = {}
        self.models = self.objects = 0
        self._notes_parts = True
        self._is_in_bulk = False
        self.is_earlier = self.has_generator = False

    def note_name(self, name: object, *, is_direct: bool) -> None:
        if isinstance(name, PurePath):
            name = os.path.join(os.curdir, name)  # The separator tells it from a mere word.
        if type(name) is str and (is_direct or len(self.names) < _MOST_NAMES) and _may_name_a_file(name, is_direct):
            self.names[name] = is_direct or self.names.get(name, False)

    def _code(self, value: object) -> str | None:
        raise NotImplementedError

    def _adopted(self, value: object, current: str) -> str:
        return current

    def _is_state(self, holder: object, *key: object) -> bool:
        return self.captured and self.context.state.holds(holder, *key)

    def _note_changeable(self, label: str, value: object, holder: object, *key: object, is_known: bool = False) -> None:
        """Note a value that the digest leaves out because the user's code may change it."""
        if is_known or self.context.state.holds(holder, *key):
            self.changeable.setdefault((id(holder), *key), (label, holder, value))

    def _text(self, text: str) -> str:
        if len(self.names) < _MOST_NAMES and ("." in text or os.sep in text):  # Most strings need no closer look.
            self.note_name(text, is_direct=False)
        return super()._text(text)

    def _compound(self, value: Any) -> str:
        kind = type(value)
        if self._is_state(value):
            self._note_changeable(f"a {kind.__name__}", value, value)
            return WORKING_STATE
        if kind is dict:
            return self._mapping("dict", value, value)
        if kind is OrderedDict and not vars(value):
            return self._mapping(self.value(_ORDERED), value, value)
        if kind in (list, tuple) and self._notes_parts:
            named = [(f"[{index}]", item) for index, item in enumerate(value[:_MOST_LABELS])]
            return self._parts(kind.__name__, named, value[_MOST_LABELS:])
        if kind is Versioned and isinstance(value.value, str | Path):
            self.contents.add(Path(value.value))
            self.versioned.add(self._relative(os.fspath(value.value)))
        if (plain := self._plain(value)) is not None:
            return plain
        if isinstance(value, PurePath):
            return self._path(value)
        if (split := split_array(value)) is not None:
            return "" if self.skim else self._bulk(split())
        if kind is FileName:
            self.note_name(value.text, is_direct=True)
            return digest("file", self._relative(value.text))
        meaning = meaning_of(kind)  # type: ignore[arg-type]
        if meaning is not None and meaning in EARLIER:
            if not self.is_earlier:
                return self._adopted(value, self._meaning(meaning(value)))
            meaning = EARLIER[meaning]
        if meaning is not None:
            if is_bulk(meaning):
                return "" if self.skim else self._bulk(meaning(value))
            return self._meaning(meaning(value))
        if (library := global_generator_name(value)) is not None:
            return digest("global generator", library)
        if self.captured and is_generator(value):
            return self._seed(value, None)
        if self.captured and is_tool(value):
            return WORKING_STATE
        return self._code(value) or self._object(value)

    def _bulk(self, parts: tuple[object, ...]) -> str:
        names, self.names = self.names, {}  # The cells of a table are data, and no names of files.
        outer, self._notes_parts, self._is_in_bulk = (self._notes_parts, self._is_in_bulk), False, True
        try:
            return self._meaning(parts) if isinstance(parts, Parts) else self.value(parts)
        finally:
            self.names, (self._notes_parts, self._is_in_bulk) = names, outer

    def _meaning(self, parts: Parts) -> str:
        return self._parts(self.value(parts.head), parts.named)

    def _parts(self, head: str, named: Iterable[tuple[str, object]], others: Sequence[object] = ()) -> str:
        inside = [(label, self.value(item)) for label, item in named]
        with self._unlabelled(len(others) > 1):
            result = digest(head, *[part for _, part in inside], *map(self.value, others))
        if self._notes_parts:
            self.context.inside[result] = inside
        return result

    def _mapping(self, head: str, holder: object, items: Mapping[Any, object], form: str = "[{!r}]") -> str:
        with self._unlabelled(len(items) > _MOST_LABELS):
            pairs, is_labelled = self._pairs(holder, items), self._notes_parts
        parts = [digest(self.value(key), part) for key, part in pairs]
        result = digest(head, *(parts if isinstance(items, OrderedDict) else sorted(parts)))
        if len(pairs) > 1 and holder is items and not isinstance(items, OrderedDict):
            self.orders.append(digest(*parts))
        if is_labelled:
            self.context.inside[result] = [(form.format(key), part) for key, part in pairs if type(key) in (str, int)]
        return result

    def _unlabelled(self, applies: bool = True) -> AbstractContextManager[None]:
        """Parts too many to point at are not noted."""
        return self._without_labels() if applies and self._notes_parts else _NOTHING

    @contextmanager
    def _without_labels(self) -> Iterator[None]:
        self._notes_parts = False
        try:
            yield
        finally:
            self._notes_parts = True

    def _pairs(self, holder: object, items: Mapping[Any, object]) -> list[tuple[object, str]]:
        pairs = []
        for key, item in list(items.items()):
            if self._is_state(holder, key):
                self.ignored.append(str(key))
                self._note_changeable(repr(key), item, holder, key)
            else:
                pairs.append((key, self.value(item)))
        return pairs

    def _items(self, holder: object, items: Mapping[Any, object]) -> list[str]:
        return [digest(self.value(key), part) for key, part in self._pairs(holder, items)]

    def _seed(self, generator: object, declared: list[object] | None) -> str:
        """Drawing from a captured generator is working state, and its seed is a setting."""
        seed, self.has_generator = seed_of(generator, declared), True
        if seed is UNKNOWN:
            self.unseen.add(f"{_type_name(generator)} with an unknown seed")
        return WORKING_STATE if seed is None or seed is UNKNOWN else digest("seed", self.value(seed))

    def _path(self, path: PurePath) -> str:
        name, unmade = self._relative(str(path)), self.context.memory.unmade
        is_whole_input = len(self._open) == 1
        if not self.captured and isinstance(path, Path):
            if is_whole_input and not path.exists():
                raise Unfingerprintable(f"the path {str(path)!r}, which does not exist")
            try:
                # Inside a setting, a path with nothing at it is where a stage will write.
                if not is_whole_input and name not in unmade and _holds_nothing(path):
                    unmade.append(name)
                if is_whole_input or name not in unmade:
                    self.contents.add(path)
                    return "" if self.skim else digest("content", path_digest(path))
            except OSError as error:
                raise Unfingerprintable(f"a path that cannot be read ({error})") from error
        self.note_name(path, is_direct=False)
        return digest("path", name)

    def _object(self, value: Any) -> str:
        """Any other object is what pickle would rebuild it from."""
        kind = type(value)
        if isinstance(value, enum.Enum):
            return self.value((kind, value.value))
        if isinstance(value, set | frozenset):
            return self.value((kind, frozenset(value), getattr(value, "__dict__", None)))
        if isinstance(value, dict):
            factory = value.default_factory if isinstance(value, defaultdict) else None
            extras = getattr(value, "__dict__", None)
            return self._mapping(self.value((kind, factory, extras or None)), value, value)
        self.objects += 1
        try:
            reducer = copyreg.dispatch_table.get(kind)
            recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception as error:
            if not self.captured:
                raise Unfingerprintable(f"a {_type_name(value)}") from error
            if _type_name(value) != "ssl.SSLContext":  # Every client of a service has one, which decides no result.
                self.unseen.add(_type_name(value))
            return digest("unseen", _type_name(value))
        if isinstance(recipe, str):
            return digest(self.value(kind), recipe)
        _, arguments, state, members, pairs = (*recipe, None, None, None)[:5]
        if type(state) is tuple and len(state) == 2 and type(state[1]) is dict and hasattr(kind, "__slots__"):
            state = {**(state[0] or {}), **state[1]} if isinstance(state[0], dict | None) else state
        if isinstance(value, tuple) and hasattr(kind, "_fields"):
            arguments, state = (), {**dict(zip(kind._fields, value, strict=True)), **(state or {})}
        if type(state) is dict or state is None:
            head = self.value((kind, arguments, list(members or ()), list(pairs or ())))
            return self._attributes(head, value, state or {})
        return self.value((kind, arguments, state, list(members or ()), list(pairs or ())))

    def _attributes(self, head: str, value: object, attributes: Mapping[Any, object]) -> str:
        kind: type = type(value)
        lazy = self.context.lazy
        self.models += is_model(kind)
        kept = {
            name: item
            for name, item in attributes.items()
            if not (type(name) is str and (name in _NOTES or lazy.holds(kind, name, item)))
        }
        for name in attributes.keys() - kept.keys():
            # A number is less likely to be a cache than its size.
            if type(attributes[name]) is int and name.endswith(("size", "len")) and self.captured:
                self._note_changeable(repr(name), attributes[name], value, name, is_known=True)
        return self._mapping(head, value, kept, ".{}")


@lru_cache(maxsize=1024)
def is_model(kind: type) -> bool:
    """Whether a class's objects do things, unlike a bag of settings."""
    members = [item for base in kind.__mro__[:-1] for item in vars(base).items()]
    return any(name == "__call__" or (name[0] != "_" and isinstance(member, FunctionType)) for name, member in members)


def _type_name(value: object) -> str:
    return public_name(type(value).__module__, type(value).__qualname__).removeprefix("builtins.")


def _may_name_a_file(text: str, is_direct: bool) -> bool:
    is_likely = "." in text[:-1] or os.sep in text or (is_direct and text.replace("-", "_").isidentifier())
    return is_likely and len(text) < _LONGEST_NAME and text.isprintable()


def _holds_nothing(path: Path) -> bool:
    return not any(path.iterdir()) if path.is_dir() else not path.exists()
