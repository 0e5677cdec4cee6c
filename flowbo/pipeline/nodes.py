"""The `@node` decorator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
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
    """The arguments of `@node`, which describes them. They are not checked until a study is built."""

    cost: Cost = None
    params: Any = None
    _: KW_ONLY
    name: Any = None
    noisy: bool | None = None
    known: bool = False
    free: Any = None
    where: Callable[..., object] | None = None
    timeout: float | None = None
    version: str | None = None
    resources: Any = None
    steps: int | None = None
    final_only: bool = False
    outputs: Any = None
    inputs: Any = None
    retries: int = 0
    when: Any = None


Declaration.__init__.__qualname__ = "node"  # Python names this function when an argument is misspelt.


@overload
def node(cost: Function, /) -> Function: ...
@overload
def node(
    cost: Cost = None,
    params: Mapping[str, Any] | None = None,
    *,
    name: str | None = None,
    noisy: bool | None = None,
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
    when: Mapping[str, Any] | None = None,
) -> Callable[[Function], Function]: ...
def node(*arguments: Any, **settings: Any) -> Any:
    """Mark a function as a node of a pipeline, with `@node` or `@node(...)`. It can still be called as before.

    Each argument of the function receives the parameter, node, named output or study input of the same name. Mistakes
    in the settings below are reported together, when a `Study` is built.

    Args:
        cost: What one run costs: a number in the budget's unit, a function of some parameters and numeric parents,
            or None to measure seconds. For a stage that calls `charge`, it is only the first guess.
        params: Each tuned argument's range: a `Float`, `Int`, `Choice`, `Mixture`, `Each` or `Fidelity`, or a pair,
            `range` or list. A name such as "options.depth" tunes a key inside an argument.
        name: The name by which other nodes ask for this one. By default it is the function's.
        noisy: Whether the same call gives different values. By default flowbo finds out: a stage that shows a sign of
            chance, such as an unseeded generator, has one setting run a second time.
        known: Whether it is a cheap formula of numbers or curves, which the optimiser may call directly.
        free: By numeric parent, a range within which the stage can run on any value, without running that parent.
        where: A predicate on some parameters, which it takes by name. Nothing that fails it is run.
        timeout: The seconds after which a run is ended.
        version: A text that stands in for the fingerprint of the node's code.
        resources: The Dask resources that a run needs, such as `{"GPU": 1}`.
        steps: The most times that the stage calls `checkpoint`. `cost` is then that of all the steps.
        final_only: Whether only the last step can be the best or feed a child. Earlier ones still inform the search.
        outputs: Names for the parts of the tuple, or the keys of the dict, that it returns.
        inputs: By argument, the node, output or study input that it receives, or a branch such as "config.model".
        retries: How often a run that raises is tried again before its setting counts as failed. Each try waits
            twice as long as the last, from half a second, and other runs go on meanwhile.
        when: By the name of another node's `Choice`, the value or values for which this node runs. Otherwise it costs
            nothing and its children receive None. A parent that only it needs is then not run either.

    Raises:
        PipelineError: What it decorates cannot be called.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=10, params={"size": range(1, 9)})
        ... def features(size):
        ...     return list(range(size))
        >>> @node(cost=1, params={"weight": (0, 1)})
        ... def score(features, weight):
        ...     return weight * sum(features)
        >>> study = Study([features, score], direction="maximize")
        >>> study.evaluate({"features": {"size": 4}, "score": {"weight": 0.5}})
        3.0
    """
    if len(arguments) == 1 and not settings and callable(arguments[0]):
        return _declare(Declaration(), arguments[0])
    return partial(_declare, Declaration(*arguments, **settings))


def _declare(given: Declaration, function: Any) -> Any:
    """Attach a declaration to a function, with an empty collection for each one that was left out."""
    if not callable(function):
        raise PipelineError(f"@node goes on a function, not on a {type(function).__name__}.")
    outputs = [given.outputs] if isinstance(given.outputs, str) else given.outputs
    declaration = replace(
        given,
        name=_name_of(function) if given.name is None else given.name,
        params=given.params or {},
        free=given.free or {},
        resources=given.resources or {},
        outputs=() if outputs is None else outputs,
        inputs=given.inputs or {},
    )
    function = _unmarked(function)
    setattr(function, _ATTRIBUTE, declaration)
    _steps_by_code.update(dict.fromkeys(_codes_of(function), given.steps))
    return function


def declaration_of(function: object) -> Declaration | None:
    """Return what `@node` was given for a function, or None if the function is no node."""
    declaration = getattr(function, _ATTRIBUTE, None)
    return declaration if isinstance(declaration, Declaration) else None


def is_node_code(code: CodeType) -> bool:
    """Return whether a code object, such as that of a frame on the stack, belongs to some node."""
    return code in _steps_by_code


def declared_steps(code: CodeType) -> int | None:
    """Return the `steps` of the node that was last declared with this code, or None if it has none."""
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
    """Return the function, or a twin of it if it cannot take a declaration or already has one that must stay."""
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
