"""A function's bytecode as text that comments, docstrings and layout do not affect."""

from __future__ import annotations

import dis
import inspect
import re
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType

from flowbo.hashing.digests import digest

JUMPS = frozenset(dis.hasjrel) | frozenset(dis.hasjabs)
_PADDING = {"NOP", "EXTENDED_ARG", "RESUME", "PUSH_NULL", "PRECALL", "NOT_TAKEN", "MAKE_CELL"}
_CLASS_NOTES = {"__doc__", "__firstlineno__", "__qualname__"}
_KINDS = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS | inspect.CO_GENERATOR | inspect.CO_COROUTINE


def argument_names(code: CodeType) -> tuple[str, ...]:
    return code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]


def signature_digest(code: CodeType) -> str:
    return digest(str(code.co_argcount), str(code.co_flags & _KINDS), *argument_names(code))


def plain_instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """A function's instructions, in the same form under every version of Python.

    From Python 3.13 on, two uses of local variables are fused if they share a line. This parts them again.
    """
    for instruction in dis.get_instructions(code):
        names = re.findall("(?:LOAD|STORE)_FAST", instruction.opname)
        if len(names) == 2 or instruction.opname == "LOAD_FAST_BORROW":
            variables = instruction.argval if len(names) == 2 else [instruction.argval]
            for name, variable in zip(names, variables, strict=True):
                yield instruction._replace(opname=name, opcode=dis.opmap[name], argval=variable)
        else:
            yield instruction


@lru_cache(maxsize=4096)
def body_digest(code: CodeType) -> str:
    instructions = _meaningful(code)
    offsets = [instruction.offset for instruction in instructions]

    def position(offset: int) -> int:
        return bisect_left(offsets, offset)

    def destination(offset: int) -> int:
        # The compiler shortens a jump to a jump only within one line, so layout would show through.
        index, seen = position(offset), set()
        while index < len(instructions) and index not in seen and _name(instructions[index]) == "JUMP":
            seen.add(index)
            index = position(instructions[index].argval)
        return index

    lines = []
    for instruction in instructions:
        if instruction.opcode in JUMPS:
            operand = str(destination(instruction.argval))
        elif instruction.opcode in dis.hasconst and instruction.arg is not None:
            operand = _constant(code.co_consts[instruction.arg])
        else:
            operand = ascii(instruction.argval)
        lines.append(f"{_name(instruction)} {operand}")
    handlers: list[list[int]] = []
    for entry in dis.Bytecode(code).exception_entries:  # type: ignore[attr-defined]
        start, end, target = map(position, entry[:3])
        # Padding can split the range that a handler covers.
        if handlers and handlers[-1][1:] == [start, target]:
            start = handlers.pop()[0]
        if start < end:
            handlers.append([start, end, target])
    return digest(*lines, *[" ".join(map(str, handler)) for handler in handlers])


def _meaningful(code: CodeType) -> list[dis.Instruction]:
    kept: list[dis.Instruction] = []
    for instruction in plain_instructions(code):
        if instruction.opname == "STORE_NAME" and instruction.argval in _CLASS_NOTES:
            kept.pop()
        elif instruction.opname not in _PADDING:
            kept.append(instruction)
    return kept


def _name(instruction: dis.Instruction) -> str:
    # Which form of a method call is used depends on whether the import stands in the same file or cell.
    name = "LOAD_ATTR" if instruction.opname == "LOAD_METHOD" else instruction.opname
    return name.replace("_FORWARD", "").replace("_BACKWARD", "")


def _constant(value: object) -> str:
    if isinstance(value, CodeType):
        return digest(signature_digest(value), body_digest(value))
    if isinstance(value, tuple):
        return digest("tuple", *map(_constant, value))
    if isinstance(value, frozenset):
        return digest("frozenset", *sorted(map(_constant, value)))
    return hex(value) if type(value) is int else ascii(value)
