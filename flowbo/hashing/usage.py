"""Which outside names a function reads, writes and calls, by its bytecode, and the live values behind those."""

from __future__ import annotations

import contextlib
import dis
import importlib
import importlib.util
import inspect
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType, FunctionType, MemberDescriptorType, ModuleType
from typing import Literal, NamedTuple

from flowbo.hashing.listing import JUMPS, argument_names, plain_instructions

MISSING = object()
PLAIN_DICTS = (dict, OrderedDict, Counter, defaultdict)


class Selector(NamedTuple):
    """One step from a value to a part of it: `.key`, `[key]` with a literal key, or `[...]` with any other."""

    kind: Literal["attribute", "item", "any"]
    key: object = None


@dataclass(frozen=True)
class Access:
    """A way to a value, such as `config.sizes["train"]`. A "variable" is an argument or a closure's cell."""

    scope: Literal["global", "variable", "import"]
    name: str
    steps: tuple[Selector, ...] = ()

    def __str__(self) -> str:
        forms = {"attribute": ".{}", "item": "[{!r}]", "any": "[...]"}
        return self.name + "".join(forms[step.kind].format(step.key) for step in self.steps)


class Invocation(NamedTuple):
    callee: Access
    positional: tuple[Access | None, ...]
    keywords: dict[object, Access | None]


@dataclass
class Usage:
    reads: list[Access] = field(default_factory=list)
    writes: list[Access] = field(default_factory=list)
    calls: list[Invocation] = field(default_factory=list)
    names: set[str] = field(default_factory=set)


@dataclass(eq=False)
class _Entry:
    """A value on the stack. It is `narrowed` once only a part of it turns out to be used."""

    access: Access | None = None
    constant: tuple[object] | None = None
    is_slice: bool = False
    narrowed: bool = False


@lru_cache(maxsize=4096)
def usage_of(code: CodeType) -> Usage:
    usage = Usage()
    _Tracer(code, usage, frozenset(argument_names(code) + code.co_freevars)).trace()
    usage.reads = sorted(set(usage.reads), key=lambda access: (access.scope, str(access)))
    return usage


_KEEP_TOP = ("POP_", "JUMP", "STORE_", "DELETE_", "RESUME", "NOP", "EXTENDED_ARG", "MAKE_CELL", "NOT_TAKEN")
_ENDS_BLOCK = ("JUMP_FORWARD", "JUMP_BACKWARD", "RETURN_VALUE", "RETURN_CONST", "RAISE_VARARGS", "RERAISE")


class _Tracer:
    """Follows only what it is sure of. A value that it loses sight of counts as read whole."""

    def __init__(self, code: CodeType, usage: Usage, variables: frozenset[str]) -> None:
        self.code, self.usage, self.variables = code, usage, variables
        self.stack: list[_Entry] = []
        self.entries: list[_Entry] = []
        self.aliases: dict[str, Access | None] = {}
        self.keyword_names: tuple[object, ...] = ()

    def trace(self) -> None:
        at_target: dict[int, list[_Entry]] = {}
        for instruction in plain_instructions(self.code):
            self.stack = at_target.pop(instruction.offset, self.stack)
            if instruction.opcode in JUMPS:
                effect = dis.stack_effect(instruction.opcode, instruction.arg, jump=True)
                kept = self.stack[: max(len(self.stack) + effect, 0)]
                at_target[instruction.argval] = kept + [_Entry() for _ in range(effect)]
            if not (self._load(instruction) or self._store(instruction) or self._use(instruction)):
                self._other(instruction)
            if instruction.opname in _ENDS_BLOCK:
                self.stack = []
        self.usage.reads += [entry.access for entry in self.entries if entry.access and not entry.narrowed]
        self.usage.names.update(self.code.co_names)
        for inner in self.code.co_consts:
            if isinstance(inner, CodeType):
                _Tracer(inner, self.usage, self.variables & set(inner.co_freevars)).trace()

    def _load(self, instruction: dis.Instruction) -> bool:
        name, operand = instruction.opname, instruction.argval
        if name in ("LOAD_CONST", "LOAD_SMALL_INT"):
            self.stack.append(_Entry(constant=(operand,), is_slice=isinstance(operand, slice)))
        elif name in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"):
            self._push(Access("global", operand), max(_effect(instruction), 1))
        elif name.startswith("LOAD_FAST") or (name.endswith("DEREF") and name.startswith("LOAD")):
            self._push(self.aliases.get(operand, self._variable(operand)))
        elif name == "IMPORT_NAME":
            members, level = self._pop().constant, self._pop().constant
            dots = "." * level[0] if level and isinstance(level[0], int) else ""
            top = operand.partition(".")[0]
            self._push(Access("import", dots + operand if members and members[0] else top))
        else:
            return False
        return True

    def _store(self, instruction: dis.Instruction) -> bool:
        name, operand = instruction.opname, instruction.argval
        if not name.startswith(("STORE_", "DELETE_")):
            return False
        written = None
        if name.endswith("_GLOBAL"):
            written = Access("global", operand)
        elif name.endswith("_DEREF") and operand in self.code.co_freevars:
            written = self._variable(operand)
        elif name.endswith("_ATTR"):
            written = self._narrow(self._pop(), Selector("attribute", operand))
        elif name.endswith("_SUBSCR"):
            key = self._pop()
            written = self._narrow(self._pop(), _item(key))
        elif name == "STORE_FAST":
            entry = self._pop()
            # A name that was bound before may hold either value, so it no longer stands for one.
            self.aliases[operand] = None if operand in self.aliases else entry.access
            if entry.access and entry.access.scope == "import" and self._stores(operand) == 1:
                entry.narrowed = True
            return True
        else:
            return False
        if name.startswith("STORE_"):
            self._pop()
        if written:
            self.usage.writes.append(written)
        return True

    def _use(self, instruction: dis.Instruction) -> bool:
        name, operand = instruction.opname, instruction.argval
        if name in ("LOAD_ATTR", "LOAD_METHOD"):
            self._push(self._narrow(self._pop(), Selector("attribute", operand)), 1 + _effect(instruction))
        elif name == "IMPORT_FROM" and self.stack:
            self._push(self._narrow(self.stack[-1], Selector("attribute", operand)))
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and instruction.argrepr == "[]"):
            key, container = self._pop(), self._pop()
            self._push(None if key.is_slice else self._narrow(container, _item(key)))
        elif name == "COPY" and operand <= len(self.stack):
            self._push(self.stack[-operand].access)
            self.stack[-1].constant = self.stack[-operand - 1].constant
        elif name == "SWAP" and operand <= len(self.stack):
            self.stack[-1], self.stack[-operand] = self.stack[-operand], self.stack[-1]
        elif name == "KW_NAMES" and instruction.arg is not None:
            self.keyword_names = self.code.co_consts[instruction.arg]
        elif name in ("CALL", "CALL_KW"):
            names = self._pop().constant if name == "CALL_KW" else None
            self._call(operand, names[0] if names and isinstance(names[0], tuple) else self.keyword_names)
        elif name != "PRECALL":
            return False
        return True

    def _call(self, count: int, keyword_names: tuple[object, ...]) -> None:
        self.keyword_names = ()
        arguments = [self._pop() for _ in range(count)][::-1]
        first, second = self._pop(), self._pop()
        callee = first if first.access else second
        result = None
        if callee.access:
            accesses = [argument.access for argument in arguments]
            split = count - len(keyword_names)
            keywords = dict(zip(keyword_names, accesses[split:], strict=True))
            self.usage.calls.append(Invocation(callee.access, tuple(accesses[:split]), keywords))
            steps = callee.access.steps
            if arguments and steps and steps[-1] == Selector("attribute", "setdefault"):
                result = replace(callee.access, steps=(*steps[:-1], Selector("any")))
        self._push(result)

    def _other(self, instruction: dis.Instruction) -> None:
        effect = _effect(instruction)
        del self.stack[max(len(self.stack) + effect, 0) :]
        self.stack += [_Entry() for _ in range(effect)]
        if self.stack and effect <= 0 and not instruction.opname.startswith(_KEEP_TOP):
            self.stack[-1] = _Entry(is_slice=instruction.opname == "BUILD_SLICE")
        if instruction.opname == "STORE_DEREF":
            self.aliases[instruction.argval] = None

    def _stores(self, variable: str) -> int:
        return sum(
            instruction.opname == "STORE_FAST" and instruction.argval == variable
            for instruction in plain_instructions(self.code)
        ) + (variable in self.code.co_cellvars)

    def _variable(self, name: str) -> Access | None:
        return Access("variable", name) if name in self.variables else None

    def _narrow(self, entry: _Entry, step: Selector) -> Access | None:
        entry.narrowed = True
        return replace(entry.access, steps=(*entry.access.steps, step)) if entry.access else None

    def _push(self, access: Access | None, slots: int = 1) -> None:
        entry = _Entry(access)
        self.entries.append(entry)
        self.stack += [entry] * slots

    def _pop(self) -> _Entry:
        return self.stack.pop() if self.stack else _Entry()


def _effect(instruction: dis.Instruction) -> int:
    return dis.stack_effect(instruction.opcode, instruction.arg, jump=False)


def _item(key: _Entry) -> Selector:
    if key.constant and type(key.constant[0]) in (str, int):
        return Selector("item", key.constant[0])
    return Selector("any")


@dataclass(frozen=True)
class Library:
    """Stands for an installed module, which is not imported just to be named."""

    name: str


@dataclass
class Found:
    """How far an access leads. `places` are the (holder, key) pairs passed, and `rest` the steps not taken."""

    value: object
    rest: tuple[Selector, ...]
    places: list[tuple[object, object]] = field(default_factory=list)
    owner: object = MISSING


def look_up(
    access: Access, function: FunctionType, bound: Mapping[str, object], is_own: Callable[[str | None], bool]
) -> Found:
    found = _root(access, function, bound, is_own)
    while found.rest and found.value is not MISSING:
        holder, step = found.value, found.rest[0]
        if isinstance(holder, ModuleType) and not is_own(holder.__name__):
            break
        value = _take(holder, step)
        if value is NotImplemented:
            break
        found.places.append((holder_of(holder), step.key))
        found.value, found.rest, found.owner = value, found.rest[1:], holder
    return found


def holder_of(value: object) -> object:
    """The object that holds a value's attributes.

    A module's attributes and its functions' globals are the same places.
    """
    return vars(value) if isinstance(value, ModuleType) else value


def _root(
    access: Access, function: FunctionType, bound: Mapping[str, object], is_own: Callable[[str | None], bool]
) -> Found:
    name, steps = access.name, access.steps
    if access.scope == "global":
        return Found(function.__globals__.get(name, MISSING), steps, [(function.__globals__, name)])
    if access.scope == "import":
        return Found(_module(name, function.__globals__.get("__package__"), is_own), steps)
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    if name not in cells:
        return Found(bound.get(name, MISSING), steps)
    try:
        value = cells[name].cell_contents
    except ValueError:
        value = MISSING
    return Found(value, steps, [(cells[name], None)])


def _module(name: str, package: str | None, is_own: Callable[[str | None], bool]) -> object:
    try:
        name = importlib.util.resolve_name(name, package)
        return importlib.import_module(name) if is_own(name) else Library(name)
    except Exception:
        # The stage meets the same error when it runs, and reports it with the user's traceback.
        return Library(name)


def _take(holder: object, step: Selector) -> object:
    """The part that a step names, or NotImplemented where only the whole can be trusted."""
    if step.kind == "item" and type(holder) in PLAIN_DICTS:
        assert isinstance(holder, dict)
        return holder.get(step.key, NotImplemented if isinstance(holder, defaultdict) else MISSING)
    if step.kind != "attribute":
        return NotImplemented
    name = str(step.key)
    if isinstance(holder, ModuleType):
        if name not in vars(holder) and hasattr(holder, "__path__"):
            with contextlib.suppress(Exception):
                importlib.import_module(f"{holder.__name__}.{name}")
        return vars(holder).get(name, NotImplemented if "__getattr__" in vars(holder) else MISSING)
    if isinstance(holder, type):
        return NotImplemented
    declared = inspect.getattr_static(type(holder), name, MISSING)
    if isinstance(declared, MemberDescriptorType) and not isinstance(holder, FunctionType):
        return getattr(holder, name, MISSING)
    if hasattr(type(declared), "__get__"):
        return NotImplemented
    return getattr(holder, "__dict__", {}).get(name, NotImplemented)
