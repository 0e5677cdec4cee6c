"""Which outside names a function reads, writes and calls, found by tracing its bytecode's stack."""

from __future__ import annotations

import dis
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType
from typing import Literal, NamedTuple

from flowbo.fingerprints.listing import JUMPS, argument_names, plain_instructions


class Step(NamedTuple):
    """`.key`, `[key]` with a literal key, or `[...]` with any other."""

    kind: Literal["attribute", "item", "any"]
    key: object = None


@dataclass(frozen=True)
class Access:
    """A way to a value, such as `config.sizes["train"]`. A "variable" is an argument or a closure's cell."""

    scope: Literal["global", "variable", "import"]
    name: str
    steps: tuple[Step, ...] = ()

    def __str__(self) -> str:
        forms = {"attribute": ".{}", "item": "[{!r}]", "any": "[...]"}
        return self.name + "".join(forms[step.kind].format(step.key) for step in self.steps)


class Call(NamedTuple):
    callee: Access
    positional: tuple[Access | None, ...]
    keywords: dict[object, Access | None]


@dataclass
class Usage:
    reads: list[Access] = field(default_factory=list)
    writes: list[Access] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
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
            written = self._narrow(self._pop(), Step("attribute", operand))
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
            self._push(self._narrow(self._pop(), Step("attribute", operand)), 1 + _effect(instruction))
        elif name == "IMPORT_FROM" and self.stack:
            self._push(self._narrow(self.stack[-1], Step("attribute", operand)))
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
            self.usage.calls.append(Call(callee.access, tuple(accesses[:split]), keywords))
            steps = callee.access.steps
            if arguments and steps and steps[-1] == Step("attribute", "setdefault"):
                result = replace(callee.access, steps=(*steps[:-1], Step("any")))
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

    def _narrow(self, entry: _Entry, step: Step) -> Access | None:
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


def _item(key: _Entry) -> Step:
    if key.constant and type(key.constant[0]) in (str, int):
        return Step("item", key.constant[0])
    return Step("any")
