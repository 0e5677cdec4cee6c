"""A checked pipeline: its nodes in running order, and its parameters."""

from __future__ import annotations

import dis
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

from flowbo.errors import PipelineError
from flowbo.pipeline.bindings import Binding, Feed, Inputs
from flowbo.pipeline.goals import WHOLE, Goal, Reading
from flowbo.pipeline.nodes import Declaration
from flowbo.pipeline.parameters import Each, Fidelity, Range, StepRange
from flowbo.pipeline.returns import Expected, as_real

Configuration: TypeAlias = dict[str, dict[str, Any]]
# A column is part of the setting, which users want chosen, or says which part of that setting a run measures.
Role: TypeAlias = Literal["setting", "step", "level", "item"]
# The name of the column that holds a node's step. No argument can have it.
STEP = "#step"
# Up to so many items of an Each are modelled one by one.
_FEW_ITEMS, _FEW_ITEMS_OF_A_FRONT = 32, 4


class Column(NamedTuple):
    """A parameter's full name: the node that declares it, and its argument."""

    node: str
    name: str

    def __str__(self) -> str:
        return f"step:{self.node}" if self.is_step else f"{self.node}.{self.name}"

    @property
    def is_step(self) -> bool:
        return self.name == STEP


# The active parameters by column. A number stands for itself, and an option for its index.
Point: TypeAlias = Mapping[Column, float]


@dataclass(frozen=True)
class Parameter:
    """A range, with what the pipeline around it adds.

    Attributes:
        conditions: For each parameter that this one depends on, its entries in a design that make this one active.
        place: If it tunes a key of a study's input, the name of that input and the dotted key.
    """

    range: Range
    conditions: Mapping[Column, frozenset[int]]
    place: tuple[str, str] | None = None

    @property
    def role(self) -> Role:
        """Whether this is a parameter that users want chosen, or a step, a level or an item."""
        roles: dict[type, Role] = {StepRange: "step", Fidelity: "level", Each: "item"}
        return roles.get(type(self.range), "setting")


@dataclass(frozen=True)
class Node:
    """A decorated function with every argument resolved.

    Attributes:
        declared: What `@node` was given.
        parents: The nodes whose outputs it takes.
        tuned: The parameters that it takes, by its own name for them. Another node may have declared one.
        inputs: The study's inputs that it takes, or dotted branches of them.
        defaults: The defaults of the arguments that nothing feeds, and of those that are tuned.
        binding: How all these become the function's arguments.
    """

    function: Callable[..., Any]
    declared: Declaration
    parents: tuple[str, ...]
    tuned: Mapping[str, Column]
    inputs: tuple[str, ...]
    defaults: Mapping[str, object]
    binding: Binding

    @property
    def name(self) -> str:
        return self.declared.name

    @property
    def feeds(self) -> dict[str, Feed]:
        """The parent or input that each argument takes, also where the argument is simply named after it."""
        sources = [name for name in (*self.parents, *self.inputs) if name not in self.binding.hidden]
        return {**{name: Feed(name) for name in sources}, **self.binding.feeds}

    @property
    def step_column(self) -> Column:
        return Column(self.name, STEP)

    @property
    def columns(self) -> list[Column]:
        """The parameters that the node takes, and its step if it has steps."""
        columns = list(self.tuned.values())
        return [*columns, self.step_column] if self.declared.steps else columns

    @property
    def is_measured(self) -> bool:
        """Whether the cost of a run is the seconds that it takes."""
        return self.declared.cost is None and not self.declared.known

    @cached_property
    def may_return(self) -> bool:
        """Whether the function may return something other than None."""
        if not inspect.isfunction(self.function):
            return True
        for before, last in pairwise(dis.get_instructions(self.function)):
            loaded = last if last.opname == "RETURN_CONST" else before
            if last.opname in ("RETURN_VALUE", "RETURN_CONST") and not (
                "CONST" in loaded.opname and loaded.argval is None
            ):
                return True
        return False

    @cached_property
    def cost_arguments(self) -> tuple[str, ...]:
        """The names of the parameters, parents and defaults that the node's cost function takes."""
        return self._arguments_of(self.declared.cost)

    @cached_property
    def where_arguments(self) -> tuple[str, ...]:
        """The names of the parameters and defaults that the node's `where` takes."""
        return self._arguments_of(self.declared.where)

    def declared_cost(self, arguments: Mapping[str, object]) -> float:
        """Return the cost of one run. An argument that is absent is inactive, and has its default.

        Raises:
            PipelineError: The cost function raised, or gave no finite number of 0 or more.
        """
        cost = self.declared.cost
        if not callable(cost):
            return float(cost or 0)
        given = self._given(self.cost_arguments, arguments)
        try:
            amount = as_real(cost(**given))
        except Exception as error:
            raise PipelineError(f"The cost of {self.name}() raised {error!r} at {given}. Mend it.") from error
        if amount is None or not 0 <= amount < math.inf:
            raise PipelineError(f"The cost of {self.name}() must be a finite number of 0 or more at {given}.")
        return amount

    def allows(self, arguments: Mapping[str, object]) -> bool:
        """Return whether the node's `where` holds. It is waived if it raises for want of an inactive parameter.

        Raises:
            PipelineError: The `where` raised for another reason.
        """
        if self.declared.where is None:
            return True
        given = self._given(self.where_arguments, arguments)
        try:
            return bool(self.declared.where(**given))
        except Exception as error:
            if any(name in self.tuned and name not in arguments for name in given):
                return True
            raise PipelineError(f"The where of {self.name}() raised {error!r} at {given}. Mend it.") from error

    def _given(self, names: tuple[str, ...], arguments: Mapping[str, object]) -> dict[str, object]:
        return self.binding.mixed({name: arguments.get(name, self.defaults.get(name)) for name in names})

    def _arguments_of(self, function: object) -> tuple[str, ...]:
        """Return the names that a cost or a where takes. A mixture is listed by its shares."""
        if not callable(function):
            return ()
        taken = inspect.signature(function).parameters
        names = [*taken, *[f"{name}.{part}" for name in taken for part in self.binding.mixtures.get(name, ())]]
        if any(argument.kind is argument.VAR_KEYWORD for argument in taken.values()):
            names = [*self.tuned, *names]
        offered = (*self.tuned, *self.parents, *self.defaults)
        return tuple(dict.fromkeys(name for name in names if name in offered))


class Switch(NamedTuple):
    """What it takes for a node to run.

    Attributes:
        conditions: For each parameter that its `when` names, the entries in a design for which it runs.
        children: If it has only children that may not run, those. One of them must.
    """

    conditions: Mapping[Column, frozenset[int]]
    children: tuple[str, ...]


@dataclass
class Traits:
    """The nodes that runs have shown to be `noisy`, and those of which only the last step may feed a child."""

    noisy: frozenset[str] = frozenset()
    final_only: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Pipeline:
    """The nodes that a study runs, with their parameters, inputs and goals. `wiring.build_pipeline` makes one.

    Attributes:
        nodes: The nodes that have goals, and their ancestors, parents first.
        lineage: For each node and for `WHOLE`, its ancestors in running order and then itself.
        goals: The objectives in their order, and then the results that are only bounded.
        ends: The nodes with goals from which no other such node is made.
        unused: The nodes that no goal depends on.
        switches: For each node that does not always run, what it takes.
        found: What was not declared. It is the one part that changes, through `Snapshot.set_traits`.
    """

    nodes: Mapping[str, Node]
    parameters: Mapping[Column, Parameter]
    lineage: Mapping[str, tuple[str, ...]]
    inputs: Inputs
    goals: tuple[Goal, ...]
    ends: tuple[str, ...]
    unused: Mapping[str, Node]
    switches: Mapping[str, Switch]
    found: Traits = field(default_factory=Traits)

    @property
    def objective(self) -> str:
        """The target of a plan that measures a whole configuration."""
        return self.ends[0] if len(self.ends) == 1 else WHOLE

    @property
    def has_front(self) -> bool:
        """Whether there are several objectives."""
        return sum(bool(goal.sign) for goal in self.goals) > 1

    @property
    def has_trade_off(self) -> bool:
        """Whether there is more to a result than one number."""
        return len(self.goals) > 1 or self.goals[0].is_bounded

    @cached_property
    def each(self) -> Column | None:
        """The column of the pipeline's `Each`, if it has one."""
        return next((column for column, item in self.parameters.items() if isinstance(item.range, Each)), None)

    @cached_property
    def level(self) -> Column | None:
        """The column of the pipeline's `Fidelity`, if it has one."""
        return next((column for column, item in self.parameters.items() if item.role == "level"), None)

    @property
    def gates(self) -> dict[str, list[Goal]]:
        """By node, the bounds that one run can be seen to break. Others apply to a mean, or to the last level."""
        return {name: goals for name, goals in self._single_bounds.items() if not self.has_noise(name)}

    @cached_property
    def _single_bounds(self) -> dict[str, list[Goal]]:
        bounds: dict[str, list[Goal]] = {}
        for goal in self.goals:
            is_whole = {self.each, self.level}.isdisjoint(self.columns(goal.node))
            if goal.is_bounded and is_whole and goal.node != self.objective:
                bounds.setdefault(goal.node, []).append(goal)
        return bounds

    def is_exact(self, name: str) -> bool:
        """Return whether one run of a node settles its numbers. Otherwise they are means over items or draws."""
        return not self.has_noise(name) and self.each not in self.columns(name)

    def has_noise(self, name: str) -> bool:
        """Return whether a node, or one that it is made from, is noisy."""
        return not self.noisy.isdisjoint(self.lineage[name])

    def runs_per_result(self, name: str) -> int:
        """Return how often a node runs for one whole result, which is once for each item if an `Each` reaches it."""
        return self._items if self.each in self.columns(name) else 1

    @cached_property
    def _items(self) -> int:
        return math.prod(len(item.range.options) for item in self.parameters.values() if isinstance(item.range, Each))

    @cached_property
    def pools_items(self) -> bool:
        """Whether models take all runs of a setting as one observation. Fronts gain by that even with few items."""
        suits_a_front = self.has_front and not (self.steps or self.level)
        return self._items > (_FEW_ITEMS_OF_A_FRONT if suits_a_front else _FEW_ITEMS)

    def is_pooled(self, name: str) -> bool:
        """Return whether a node runs for each item, and models take all runs of a setting as one."""
        return self.pools_items and self.runs_per_result(name) > 1

    @property
    def noisy(self) -> frozenset[str]:
        """The names of the nodes that are declared or found to be noisy."""
        return self.found.noisy.union(name for name, node in self.nodes.items() if node.declared.noisy)

    def is_final_only(self, name: str) -> bool:
        """Return whether only the last step of a node can be the best or feed a child."""
        return self.nodes[name].declared.final_only or name in self.found.final_only

    @cached_property
    def steps(self) -> dict[str, StepRange]:
        """By stepped node, the range of its steps."""
        return {
            column.node: item.range for column, item in self.parameters.items() if isinstance(item.range, StepRange)
        }

    @cached_property
    def descendants(self) -> dict[str, list[str]]:
        """By node, those that are made from it, in the order in which they run."""
        nodes = self.nodes
        return {name: [other for other in nodes if name in self.lineage[other][:-1]] for name in self.lineage}

    def takers_if_switched(self, column: Column) -> list[str]:
        """Return the nodes that take a parameter, if there are settings in which none of them runs."""
        takers = [name for name, node in self.nodes.items() if column in node.tuned.values()]
        takers = [name for name in takers if name not in self.unused] or takers
        return takers if self.switches.keys() >= set(takers) else []

    @cached_property
    def activations(self) -> dict[Column | str, list[Column | str]]:
        """For each parameter and each node with a switch, those that decide whether it is active."""
        found: dict[Column | str, list[Column | str]] = {
            column: [*item.conditions, *self.takers_if_switched(column)] for column, item in self.parameters.items()
        }
        return found | {name: [*switch.conditions, *switch.children] for name, switch in self.switches.items()}

    def parents(self, target: str) -> tuple[str, ...]:
        """Return the parents of a node. Those of `WHOLE` are the pipeline's ends."""
        return self.ends if target == WHOLE else self.nodes[target].parents

    def needed(self, target: str, free: Collection[str]) -> list[str]:
        """Return a target and its ancestors in running order, less those that only its `free` parents need."""
        parents = [parent for parent in self.parents(target) if parent not in free]
        members = {target}.union(*[self.lineage[parent] for parent in parents]) - {WHOLE}
        return [name for name in self.lineage[target] if name in members]

    def columns(self, name: str) -> list[Column]:
        """Return the parameters that a node's output depends on, which include those of its ancestors."""
        return self._columns[name]

    @cached_property
    def _columns(self) -> dict[str, list[Column]]:
        found = {}
        for name, members in self.lineage.items():
            used = {column for member in members if member != WHOLE for column in self.nodes[member].columns}
            found[name] = [column for column in self.parameters if column in used]
        return found

    def breaks_bound(self, name: str, reading: Reading) -> bool:
        """Return whether the numbers of one run of a node break one of its gates."""
        return any(goal.excess(goal.read(reading)) for goal in self.gates.get(name, ()))

    def expected(self, name: str) -> Expected:
        """Return what the study reads from the results of a node."""
        goals = tuple(goal for goal in self.goals if goal.node == name)
        outputs = tuple(self.nodes[name].declared.outputs) if name in self.nodes else ()
        return Expected(name, goals, name in self.ends and any(goal.key is None for goal in goals), outputs)
