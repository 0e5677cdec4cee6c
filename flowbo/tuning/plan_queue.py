"""The open plans, the stages that can start now, and the budget that they have committed."""

from __future__ import annotations

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from flowbo.history.records import Call, PlanRecord, PlanState, Reason, Record, Result
from flowbo.history.runs import total, with_remainder
from flowbo.model.isolation import isolated, load_libraries
from flowbo.model.observations import Signal, value_signals
from flowbo.pipeline.graph import Point
from flowbo.search.plans import Plan
from flowbo.search.situation import Situation
from flowbo.search.strategies import load_strategy
from flowbo.session.equal_outputs import Twin, bring_back_equal, next_to_repeat
from flowbo.session.state import Session
from flowbo.tuning.imported_curves import scorings
from flowbo.tuning.limits import Pace
from flowbo.tuning.noise import judge_repeat, repeats_for_noise
from flowbo.tuning.retries import Rests
from flowbo.tuning.routes import Route, find_route
from flowbo.tuning.stored_plans import reopen

if TYPE_CHECKING:
    from flowbo.search.driver import Proposal

logger = logging.getLogger(__name__)

# Whether so many more runs of a node could start now.
HasRoom: TypeAlias = Callable[[str, int], bool]


def _always(*_: object) -> bool:
    return True


class Slot(NamedTuple):
    """What can be under way only once: a training, or the draw of it that the plan with the id `replicate` makes."""

    training: str
    replicate: int | None = None


def slot_of(call: Call, plan: Plan | None) -> Slot:
    """Replicates that the user has enqueued can be out at the same time, unless they have steps."""
    is_replicate = plan is not None and plan.reason.kind == "enqueued" and call.node in plan.redraw and not call.step
    return Slot(call.training, plan.id if plan and is_replicate else None)


class Hold(NamedTuple):
    """A stage that waits inside `checkpoint`, in the task of this name, to be continued or paused."""

    task: str
    record: Record


@dataclass(frozen=True)
class Ready:
    """A stage that can start. `cost` is exact if it is declared, and otherwise an estimate.

    A stepped stage goes on from its `checkpoint`. `whole_cost` is that of all its steps, whatever runs have charged.
    """

    plan: Plan
    call: Call
    cost: float
    whole_cost: float
    checkpoint: Record | None

    @property
    def is_passed(self) -> bool:
        """Whether it is a step that an earlier run went through, which needs only a record."""
        return bool(self.call.done) and self.checkpoint is None


class _Commitments:
    """The plans that the budget admits, and the cost of each distinct stage that they have yet to finish.

    `loads` has how many workers each node would need to keep up with the plans that are coming to it.
    """

    def __init__(self, under_way: Mapping[Slot, float], has_room_for: HasRoom = _always) -> None:
        self.committed: dict[object, float] = dict(under_way.items())
        self.admitted: list[tuple[Plan, Route]] = []
        self.loads: defaultdict[str, float] = defaultdict(float)
        self._has_room_for, self._sum = has_room_for, with_remainder(list(under_way.values()))

    @property
    def full(self) -> frozenset[str]:
        """The nodes that have too few workers with their resources to take another plan."""
        return frozenset(name for name, load in self.loads.items() if not self._has_room_for(name, math.ceil(load)))

    def amounts(self, costs: Mapping[object, float]) -> list[float]:
        """Some numbers whose sum is all that is committed, with those of the `costs` that are not yet."""
        return [*self._sum, *[cost for key, cost in costs.items() if key not in self.committed]]

    def add(self, costs: Mapping[object, float]) -> None:
        if new := {key: cost for key, cost in costs.items() if key not in self.committed}:
            self._sum = with_remainder(self.amounts(new))
            self.committed |= new


class PlanQueue:
    """Holds the open plans, says which stage can start, and asks the search for more.

    `under_way` has the cost of each call that is running or was handed out. `holds` has the waiting stages by
    `Call.training`. While it `is_asking`, someone is waiting for a job. `plans` are by id, oldest first. If
    `next_ready` has passed over a run that waits to be tried again, that is due when `rests_until` says.
    """

    def __init__(self, session: Session, budget: float = math.inf, confirm: bool = False) -> None:
        self.is_asking = False
        self.holds: dict[str, Hold] = {}
        self._session, self._budget, self._confirm = session, budget, confirm
        self._waiting: dict[int | None, tuple[Route, dict[object, float]]] = {}
        self._snapshot, self._pipeline = session.snapshot, session.snapshot.pipeline
        self._deciding_seconds: dict[int | None, float] = {}
        self.stop_reason = "budget"
        self.rests_until = math.inf
        self.plans: dict[int | None, Plan] = {}
        self.take_up_stored()
        self.under_way = {
            slot_of(job.call, self.plans.get(job.plan)): job.cost
            for job in session.journal.jobs()
            if session.history.is_current(job.call)
        }

    def take_up_stored(self) -> None:
        """Take up the plans that are open in the journal, in their order."""
        known, self.plans = self.plans, {}
        for stored in self._session.journal.plans("open"):
            if (plan := known.get(stored.id) or reopen(self._snapshot, stored)) is None:
                self._close(stored.id, "dropped")
            else:
                self.plans[plan.id] = plan

    @property
    def busy(self) -> set[str]:
        """The trainings that are running or were handed out."""
        return {slot.training for slot in self.under_way}

    @property
    def left(self) -> float:
        """The budget that is neither spent nor needed by the stages under way."""
        return total([self._budget, -self._session.history.spent, *[-cost for cost in self.under_way.values()]])

    @property
    def _held(self) -> dict[str, Record]:
        return {training: hold.record for training, hold in self.holds.items()}

    def next_ready(self, pace: Pace | None = None, has_room_for: HasRoom = _always) -> Ready | None:
        """The oldest stage that can start, from a new plan if need be. None if there is nothing to start."""
        slots = pace.slots if pace else 1
        while True:
            commitments, rests = _Commitments(self.under_way, has_room_for), Rests(self._session, slots)
            for plan, route in self._admit(commitments):
                for ready in self._ready(plan, route):
                    if has_room_for(ready.call.node, 1) and (self.is_asking or rests.lets_start(ready.call)):
                        return ready
            self.rests_until = rests.until
            if rests.are_many:
                return None
            # Plans may queue behind an output that is being computed, but not without end.
            may_wait = slots > 1 and len(commitments.admitted) - len(self.under_way) < slots
            if not self._plan_more(commitments, pace, may_wait=may_wait):
                return None

    def all_ready(self) -> Iterator[Ready]:
        """The stages of open plans that can start."""
        for plan, route in self._admit(_Commitments(self.under_way)):
            yield from self._ready(plan, route)

    def ready_of(self, plan: Plan, node: str | None = None) -> Ready | None:
        """The next stage of one plan, or that of one of its nodes, whatever the budget."""
        if plan.reason.kind == "noise" and plan.id not in self.plans:
            return None  # It has been judged, and its runs may count for nothing now.
        route = self.route(plan)
        steps = () if route.failure else self._ready(plan, route)
        return next((ready for ready in steps if node in (None, ready.call.node)), None)

    def route(self, plan: Plan) -> Route:
        """What a plan needs. Once its target has run, that is any known node that has its parents cached."""
        snapshot, history = self._snapshot, self._session.history
        route = find_route(snapshot, history, plan, self._held)
        if route.missing or plan.free or plan.reason.kind in ("restore", "recheck", "repeat"):
            return route
        for name in self._pipeline.descendants[plan.target]:
            if self._pipeline.nodes[name].declared.known:
                onward = find_route(snapshot, history, plan, self._held, name)
                if onward.missing == [name] and not onward.failure:
                    return onward
        return route

    def waiting_for(self, call: Call, maker: int | None = None) -> list[Plan]:
        """The open plans whose next stages include this one, and the plan with the id `maker`."""
        slot = slot_of(call, self.plans.get(maker))
        return [
            plan
            for plan in self.plans.values()
            if plan.id == maker or any(slot_of(own, plan) == slot for own in self.route(plan).ready.values())
        ]

    def cost_of(self, plan: Plan) -> float:
        """What the stages that a plan still needs are expected to cost."""
        return total(self._stage_costs(plan, self.route(plan)).values())

    def outputs_in_use(self) -> set[str]:
        """The keys of the cached outputs that open plans are about to use."""
        routes = list(map(self.route, self.plans.values()))
        checkpoints = {record.key for route in routes for record in route.checkpoints.values()}
        return checkpoints | {route.records[name].key for route in routes for name in route.cached}

    def open(self, plan: Plan, seconds: float = 0.0) -> Plan:
        """Record a plan before any of it runs, so that a study that is cut short takes it up again."""
        journal, route = self._session.journal, self.route(plan)
        cost = total(self._stage_costs(plan, route).values())
        stepped = {
            name: self._pipeline.nodes[name].step_column for name in route.missing if name in self._pipeline.steps
        }
        steps = {name: (_done(route, name), int(plan.point[column])) for name, column in stepped.items()}
        continued = {name: record.id for name, record in route.checkpoints.items()}
        reason = replace(
            plan.reason, cost=cost, stages=route.missing, cached=route.cached, steps=steps, continued=continued
        )
        if reason.alternative and plan.rival:
            columns = self._snapshot.space.setting_columns(reason.alternative["target"])
            rival = self._snapshot.to_tokens({column: plan.rival[column] for column in columns if column in plan.rival})
            reason = replace(reason, alternative={**reason.alternative, "params": rival})
        with self._session.transaction():
            id = journal.next_plan_id()
            tokens = self._snapshot.to_tokens(plan.point)
            journal.add_plan(PlanRecord(id, "open", reason, tokens, plan.free, sorted(plan.redraw), seconds))
        self._deciding_seconds[id] = seconds
        self.plans[id] = replace(plan, reason=reason, id=id)
        return self.plans[id]

    def settle(self, plan: Plan | None = None) -> None:
        """Close a plan, or else every plan, if it is finished or has failed."""
        for each in [plan] if plan else list(self.plans.values()):
            self._settle(each, self.route(each))

    def withdraw(self, plan: Plan, state: PlanState) -> None:
        if plan.id in self.plans:
            del self.plans[plan.id]
            self._close(plan.id or 0, state)

    def deciding_seconds(self, plan: Plan) -> float:
        """The time that it took to choose a plan, given out once so that one run is charged for it."""
        return self._deciding_seconds.pop(plan.id, 0.0)

    def _ready(self, plan: Plan, route: Route) -> Iterator[Ready]:
        names = [name for name, call in route.ready.items() if slot_of(call, plan) not in self.under_way]
        if len(names) > 1 and (gates := self._pipeline.gates):
            # A bound that is found broken early saves the other branches.
            gated = {member for gate in gates for member in self._pipeline.lineage[gate]}
            names.sort(key=lambda name: (name not in gated, self._cost(plan, route, name)))
        for name in names:
            call = route.ready[name]
            cost = whole_cost = self._cost(plan, route, name)
            if call.step or name in self._session.history.charging:
                whole_cost = self._cost(plan, route, name, is_whole=True)
            yield Ready(plan, call, cost, whole_cost, route.checkpoints.get(name))

    def _settle(self, plan: Plan, route: Route) -> bool:
        self._waiting.pop(plan.id, None)
        if route.failure is None and route.missing:
            return False
        is_repeat = plan.reason.kind == "noise" and plan.id in self.plans
        self.withdraw(plan, "failed" if route.failure else "done")
        if is_repeat:
            judge_repeat(self._session, plan, route)
        elif route.failure is not None and (each := self._pipeline.each) is not None:
            # An item that fails makes its configuration fail.
            columns = [column for column in self._pipeline.columns(route.failure.node) if column != each]
            with self._session.transaction():
                for other in list(self.plans.values()):
                    if all(other.point.get(column) == plan.point.get(column) for column in columns):
                        self.withdraw(other, "failed")
        return True

    def _admit(self, commitments: _Commitments) -> Iterator[tuple[Plan, Route]]:
        """Yields the open plans that the budget admits, as they are added to the commitments."""

        def is_waiting(plan: Plan, route: Route) -> bool:
            return all(slot_of(call, plan) in self.under_way for call in route.ready.values())

        for plan in list(self.plans.values()):
            route, costs = self._waiting.get(plan.id) or (None, {})
            if route is None or not (waits := is_waiting(plan, route)):
                route = self.route(plan)
                if self.plans.get(plan.id) is not plan or self._settle(plan, route):
                    continue
                costs, waits = self._stage_costs(plan, route), is_waiting(plan, route)
            if waits:
                self._waiting[plan.id] = route, costs
            if waits or self._fits(commitments, costs):
                self._commit(commitments, route, costs)
                commitments.admitted.append((plan, route))
                yield plan, route

    def _commit(self, commitments: _Commitments, route: Route, costs: dict[object, float]) -> None:
        """Add a plan's stages to the commitments.

        A stage loads its node by its share of the plan, since the stages before it take their time too.
        """
        so_far = 0.0
        for name, (key, cost) in zip(route.missing, costs.items(), strict=True):
            so_far += cost
            if key not in commitments.committed and self._pipeline.nodes[name].declared.resources:
                commitments.loads[name] += cost / so_far if cost else 1
        commitments.add(costs)

    def _fits(self, commitments: _Commitments, costs: Mapping[object, float]) -> bool:
        if not any(costs.values()):
            return True
        return total([self._session.history.spent, *commitments.amounts(costs)]) <= self._budget

    def _stage_costs(self, plan: Plan, route: Route) -> dict[object, float]:
        """Keyed so that a stage which two plans share is counted once."""
        costs: dict[object, float] = {}
        for name in route.missing:
            setting = (name, *[plan.point.get(column) for column in self._pipeline.columns(name)])
            is_own = bool(plan.redraw) or (name == plan.target and bool(plan.free))
            key = slot_of(route.ready[name], plan) if name in route.ready else setting
            costs[(key, plan.id or -id(plan)) if is_own and key not in self.under_way else key] = self._cost(
                plan, route, name
            )
        return costs

    def _cost(self, plan: Plan, route: Route, name: str, *, is_whole: bool = False) -> float:
        signals = {Signal(parent): value for parent, value in plan.free.items() if name == plan.target}
        for parent in self._pipeline.nodes[name].parents:
            if parent in route.records:
                signals |= value_signals(parent, route.records[parent].numbers) | signals
        arrays = {signal: np.array([value]) for signal, value in signals.items()}
        space, costs = self._snapshot.space, self._session.costs
        designs = space.design(plan.point)[None]
        if name in route.ready and name in space.step_index:  # A training that ended early ends there again.
            designs[0, space.step_index[name]] = route.ready[name].step
        if is_whole:
            return float(costs.declared(name, designs, arrays)[0])
        is_held = name in route.checkpoints and route.ready[name].training in self.holds
        return float(costs.costs(name, designs, arrays, np.array([_done(route, name)]), np.array([is_held]))[0])

    def _plan_more(self, commitments: _Commitments, pace: Pace | None, *, may_wait: bool) -> bool:
        journal = self._session.journal
        if any(plan.reason.kind == "repeat" for plan, _ in commitments.admitted):
            return False  # What it may bring back would otherwise be run again meanwhile.
        if self._pipeline.pools_items and bring_back_equal(self._session):
            return True
        repeats = [] if self.is_asking else list(filter(None, map(self._repetition, next_to_repeat(self._session))))
        if repeats and self._accepts(repeats[0], commitments, may_wait):
            self._open_all(repeats, commitments, may_wait)
            return True
        for plan in scorings(self._session):
            if self._accepts(plan, commitments, may_wait):
                self.open(plan)
                return True
        for request in journal.requests():
            if request.state is None:
                point = self._snapshot.from_tokens(request.configuration)
                is_whole = len(point) == sum(map(len, request.configuration.values()))
                decision, seconds = self._decide(commitments, pace, may_wait, point) if is_whole else (None, 0.0)
                with self._session.transaction():
                    if decision is None or not decision.plans:
                        logger.warning(
                            "The enqueued %s is outside the space or its bounds, so it is dropped.",
                            request.configuration,
                        )
                        journal.remove_request(request.id)
                    else:
                        plans = [self.open(plan, seconds / len(decision.plans)) for plan in decision.plans]
                        journal.assign_request(request.id, plans[-1].id or 0, self._snapshot.outline.code_digest())
                return True
        if self._look_for_noise(commitments, may_wait):
            return True
        decision, seconds = self._decide(commitments, pace, may_wait, None)
        if not decision.plans:
            self.stop_reason = decision.stop
            return self._look_for_noise(commitments, may_wait, self._session.observations.feasible())
        with self._session.transaction():
            self._open_all(decision.plans, commitments, may_wait, seconds)
            journal.set_fact("memory", decision.memory)
            if self._pipeline.noisy and decision.best is not None:
                self._session.favourite = decision.best
                self._session.note_best()
        return True

    def _open_all(self, wanted: list[Plan], commitments: _Commitments, may_wait: bool, seconds: float = 0.0) -> None:
        """Open the first of some plans, and each other one that still fits beside those before it."""
        plans: list[Plan] = []
        for plan in wanted:
            if not plans or self._accepts(plan, commitments, may_wait):
                plans.append(plan)
                route = self.route(plan)
                self._commit(commitments, route, self._stage_costs(plan, route))
        with self._session.transaction():
            for plan in plans:
                self.open(plan, seconds / len(plans))

    def _look_for_noise(self, commitments: _Commitments, may_wait: bool, among: Sequence[Result] = ()) -> bool:
        """Open a plan that finds out if a stage is noisy, one at a time, and return whether one was due."""
        if self.is_asking or any(plan.reason.kind == "noise" for plan, _ in commitments.admitted):
            return False
        for plan in repeats_for_noise(self._session, self.route, among):
            if self._accepts(plan, commitments, may_wait):
                self.open(plan)
                return True
        return False

    def _repetition(self, twin: Twin) -> Plan | None:
        """A plan to run an edited stage at an old setting, since an equal output brings back what was built on it."""
        history, space = self._session.history, self._snapshot.space
        point = self._snapshot.from_tokens(history.call_tokens(twin.call))
        ancestors = history.lineage(twin.run)
        for name, step in history.nominal_steps(twin.run).items():
            point[self._pipeline.nodes[name].step_column] = step or 0
        given = {name: run for name, run in ancestors.items() if run is not twin.run}
        filled = space.filled(
            space.design(point), ancestors, [name for run in ancestors.values() for name in run.call.skipped]
        )
        plan = Plan(filled or {}, Reason("repeat", twin.run.node), given=given)
        # The old setting may lie outside today's ranges.
        is_that_call = filled is not None and all(filled.get(column) == point[column] for column in point)
        is_whole = point.keys() >= {*self._pipeline.columns(twin.run.node)} & (filled or {}).keys()
        return plan if is_that_call and is_whole else None

    def _accepts(self, plan: Plan, commitments: _Commitments, may_wait: bool) -> bool:
        route = find_route(self._snapshot, self._session.history, plan, self._held)
        costs = self._stage_costs(plan, route)
        can_start = any(slot_of(call, plan) not in self.under_way for call in route.ready.values())
        is_new = any(key not in commitments.committed for key in costs) and commitments.full.isdisjoint(route.missing)
        return is_new and not route.failure and (may_wait or can_start) and self._fits(commitments, costs)

    def _decide(
        self, commitments: _Commitments, pace: Pace | None, may_wait: bool, request: Point | None
    ) -> tuple[Proposal, float]:
        session = self._session
        load_libraries()
        from flowbo.search.driver import decide

        strategy = load_strategy(session.strategy)
        pace, committed = pace or Pace(), total(commitments.committed.values())
        pace.begin_decision()
        with session.journal.reading():
            step, memory = session.journal.next_plan_id(), session.journal.fact("memory") or {}
        session.costs.catch_up()
        situation = Situation(
            observations=session.observations,
            costs=session.costs,
            stock=session.stock,
            pending=[(plan, route.missing) for plan, route in commitments.admitted],
            budget=self._budget,
            left=self._budget - total([session.history.spent, *commitments.committed.values()]),
            confirm=self._confirm,
            may_wait=may_wait,
            full=commitments.full,
            seed=session.seed,
            step=step,
            memory=memory,
            held=self._held,
            request=request,
            is_asked=self.is_asking,
            seconds_left=pace.seconds_left - committed,
            slots=pace.slots,
            wants_more=pace.wants_more,
            accepts=lambda plan: self._accepts(plan, commitments, may_wait),
        )
        with isolated(session.seed + step):
            decision = decide(situation, strategy)
        return decision, pace.end_decision()

    def _close(self, plan: int, state: PlanState) -> None:
        with self._session.transaction():
            self._session.journal.set_plan_state(plan, state)


def _done(route: Route, name: str) -> int:
    return route.ready[name].done if name in route.ready else 0
