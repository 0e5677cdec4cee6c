"""A class as its author declared it, without the methods that Python or a library generated from that."""

from __future__ import annotations

import dataclasses
import enum
import inspect
from collections.abc import Callable
from types import FunctionType
from typing import Any

from flowbo.fingerprints.traversal import is_dunder

_BOOKKEEPING = ("_abc_impl", "_is_protocol", "_is_runtime_protocol")
_PYDANTIC_SETTINGS = ("annotation", "default", "default_factory", "alias", "validation_alias", "metadata", "exclude")
_ATTRS_SETTINGS = ("name", "default", "converter", "validator", "init", "eq", "kw_only", "alias")


def declared_members(kind: type, is_own: Callable[[str | None], bool]) -> dict[str, object]:
    own = vars(kind)
    members = {name: member for name, member in sorted(own.items()) if _is_declared(name, member, is_own)}
    if isinstance(kind, enum.EnumType):
        members = {name: member for name, member in members.items() if _is_written(member, is_own)}
        members["members"] = [(name, member.value) for name, member in own["_member_map_"].items()]
    if issubclass(kind, tuple) and "_fields" in own:
        generated = (*own["_fields"], "_make", "_replace", "_asdict")
        members = {name: member for name, member in members.items() if name not in generated}
    if "__dataclass_fields__" in own:
        options = own["__dataclass_params__"]
        members["dataclass"] = (options.init, options.eq, options.order, options.frozen, options.unsafe_hash)
        members["fields"] = [_dataclass_field(field) for field in own["__dataclass_fields__"].values()]
    if "__attrs_attrs__" in own:
        members["fields"] = [_settings(field, _ATTRS_SETTINGS) for field in own["__attrs_attrs__"]]
    if "__pydantic_fields__" in own:
        fields = own["__pydantic_fields__"].items()
        members["fields"] = [(name, _settings(field, _PYDANTIC_SETTINGS)) for name, field in fields]
        private = own.get("__private_attributes__", {}).items()
        members["private"] = {name: (field.default, field.default_factory) for name, field in private}
        members["validators"] = _validators(own.get("__pydantic_decorators__"))
        members["model_post_init"] = inspect.unwrap(own["model_post_init"]) if "model_post_init" in own else None
    return members


def _is_declared(name: str, member: object, is_own: Callable[[str | None], bool]) -> bool:
    if name in _BOOKKEEPING or name.startswith("__annotate") or inspect.ismemberdescriptor(member):
        return False
    if not is_dunder(name):
        return True
    return _is_written(member, is_own) or (name == "__call__" and callable(member))


def _is_written(member: Any, is_own: Callable[[str | None], bool]) -> bool:
    """Whether a member is a method or a property of the user's, however it was decorated."""
    for attribute in ("__func__", "fget", "func"):
        if hasattr(type(member), "__get__"):
            member = getattr(member, attribute, member)
    function = inspect.unwrap(member) if callable(member) else None
    if not isinstance(function, FunctionType):
        return False
    code, module = function.__code__, str(function.__globals__.get("__name__"))
    is_generated = "__create_fn__" in code.co_qualname or code.co_filename.startswith("<attrs generated")
    return is_own(module) and not is_generated and not module.startswith("namedtuple_")


def _dataclass_field(field: dataclasses.Field[object]) -> tuple[object, ...]:
    values = [value for value in (field.default, field.default_factory) if value is not dataclasses.MISSING]
    return field.name, values, field.init, field.compare, field.kw_only is True, field.metadata


def _settings(field: object, names: tuple[str, ...]) -> list[object]:
    return [getattr(field, name, None) for name in names]


def _validators(decorators: Any) -> list[object]:
    """Which fields each of a pydantic model's validators applies to, and when."""
    kinds = ("field_validators", "model_validators", "field_serializers")
    found = [item for kind in kinds for item in getattr(decorators, kind, {}).items()]
    return [(name, _settings(decorator.info, ("fields", "mode"))) for name, decorator in found]
