"""The `@node` decorator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, update_wrapper
from types import CodeType, FunctionType, MethodType
from typing import Any, TypeAlias, TypeVar, overload
from weakref import WeakKeyDictionary

from flowbo.errors import PipelineError

Function = TypeVar("Function", bound=Callable[..., Any])
Cost: TypeAlias = float | Callable[..., float] | None

_ATTRIBUTE = "__flowbo_node__"
_steps_by_code: WeakKeyDictionary[CodeType, int | None] = WeakKeyDictionary()


@dataclass(frozen=True)
class Declaration:
    """The arguments of `@node`, as given. They are checked when a study is built."""

    name: str
    cost: Cost
    params: Any
    noisy: bool
    known: bool
    free: Any
    where: Callable[..., object] | None
    timeout: float | None
    version: str | None
    resources: Any
    steps: int | None
    final_only: bool
    outputs: Any
    inputs: Any
    retries: int


@overload
def node(cost: Function, /) -> Function: ...
@overload
def node(
    cost: Cost = None,
    params: Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    noisy: bool = False,
    known: bool = False,
    free: Mapping[str, tuple[float, float]] | None = None,
    where: Callable[..., object] | None = None,
    timeout: float | None = None,
    version: str | None = None,
    resources: Mapping[str, float] | None = None,
    steps: int | None = None,
    final_only: bool = False,
    outputs: Sequence[str] | None = None,
    inputs: Mapping[str, str] | None = None,
    retries: int = 0,
) -> Callable[[Function], Function]: ...
def node(*arguments: Any, **settings: Any) -> Any:
    """Mark a function as a stage of a pipeline, and return the function itself.

    Args:
        cost: A number in the budget's unit, a function of some parameters and numeric parents, or None to
            measure seconds.
        params: Each tuned argument's range: a `Float`, `Int` or `Choice`, or a pair, `range` or list. A name such as
            "options.depth" tunes a key inside an argument.
        name: The name by which other nodes ask for this one. By default the function's.
        noisy: The same call gives different values.
        known: A cheap formula of numbers, which the optimiser calls directly.
        free: Ranges of numeric parents within which the stage can run without running the parent.
        where: A predicate on some parameters, by name. Nothing that fails it is run.
        timeout: Seconds after which a run is ended.
        version: Stands in for the fingerprint of the node's code.
        resources: Dask resources that a run needs, such as `{"GPU": 1}`.
        steps: The most times that the stage calls `checkpoint`. `cost` is then that of all the steps.
        final_only: Only the last step can be the best or feed a child. Earlier ones inform the search.
        outputs: Names for the parts of the tuple, or the keys of the dict, that it returns.
        inputs: By argument, the node, output or study input that it receives, or a branch such as "config.model".
        retries: How often a run that raises is tried again before its setting counts as failed.
    """
    if len(arguments) == 1 and not settings and callable(arguments[0]):
        return _decorator()(arguments[0])
    return _decorator(*arguments, **settings)


def _decorator(
    cost: Cost = None,
    params: Any = None,
    *,
    name: str | None = None,
    noisy: bool = False,
    known: bool = False,
    free: Any = None,
    where: Callable[..., object] | None = None,
    timeout: float | None = None,
    version: str | None = None,
    resources: Any = None,
    steps: int | None = None,
    final_only: bool = False,
    outputs: Sequence[str] | None = None,
    inputs: Mapping[str, str] | None = None,
    retries: int = 0,
) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        if not callable(function):
            raise PipelineError(f"@node goes on a function, not on a {type(function).__name__}.")
        own_name = _name_of(function) if name is None else name
        function = _unmarked(function)
        declaration = Declaration(
            own_name, cost, params or {}, noisy, known, free or {}, where, timeout, version, resources or {}, steps,
            final_only, () if outputs is None else [outputs] if isinstance(outputs, str) else outputs, inputs or {},
            retries,
        )  # fmt: skip
        setattr(function, _ATTRIBUTE, declaration)
        _steps_by_code.update(dict.fromkeys(_codes_of(function), steps))
        return function

    return decorate


_decorator.__qualname__ = "node"  # Python names this function when an argument is misspelt.


def declaration_of(function: object) -> Declaration | None:
    declaration = getattr(function, _ATTRIBUTE, None)
    return declaration if isinstance(declaration, Declaration) else None


def is_node_code(code: CodeType) -> bool:
    return code in _steps_by_code


def declared_steps(code: CodeType) -> int | None:
    """The steps of the node that was last declared with this code."""
    return _steps_by_code.get(code)


def _codes_of(function: Any) -> list[CodeType]:
    if isinstance(function, partial):
        return _codes_of(function.func)
    codes = (getattr(part, "__code__", None) for part in (function, type(function).__call__))
    return [code for code in codes if isinstance(code, CodeType)]


def _name_of(function: Any) -> str:
    if isinstance(function, partial) and not hasattr(function, "__name__"):
        return _name_of(function.func)
    return getattr(function, "__name__", type(function).__name__)


def _unmarked(function: Any) -> Any:
    """The function, or a twin if it cannot take a declaration or already has one that must stay."""
    if isinstance(function, MethodType) or not hasattr(function, "__dict__"):
        return partial(function)
    if _ATTRIBUTE not in vars(function):
        return function
    if not isinstance(function, FunctionType):
        return partial(function)
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    twin.__kwdefaults__ = function.__kwdefaults__
    update_wrapper(twin, function)
    del twin.__dict__["__wrapped__"]
    twin.__dict__.update(vars(function))
    return twin
