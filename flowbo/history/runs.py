"""The runs that belong to the pipeline as it is now, those that an edit set aside, and imported ones that a
measurement has replaced.
"""

from __future__ import annotations

import gc
import logging
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import takewhile
from statistics import fmean, median

from flowbo.history.calls import holds
from flowbo.history.records import LONGEST_LOG, Call, Curve, FrozenDict, Receipt, Record, Result, Run
from flowbo.history.trainings import Training, series
from flowbo.pipeline.goals import Goal
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.tokens import EVERY_ITEM, Token, ValueOf, identity

logger = logging.getLogger(__name__)

# The relative difference between an imported result and its measurement that is worth a warning.
_NOTABLE = 0.01


class History:
    """A study's runs, sorted into those that are current under one outline and those that are set aside.

    `records` are the current ones, oldest first. `receipts` has the outputs still on disk, by key.

    `trainings` has the records of stepped nodes by `Call.training`. `extras` are those of unused nodes.
    `spare` has the ids of records that stand for nothing: final outputs from before `steps` was raised, and repeats
    that showed no noise. `told` has the keys of the outputs that were given by hand. `judged` has, by node, the runs of
    today's version that have a verdict on noise, whatever has become of their parents. `charging` has the nodes whose
    runs call `charge`, and `unkept` the records of what was charged by runs that are not kept.
    """

    def __init__(self, outline: Outline, records: Iterable[Record], receipts: Mapping[str, Receipt]) -> None:
        self.outline = outline
        self.receipts = dict(receipts)
        self.records: list[Record] = []
        self.set_aside: list[Record] = []
        self.extras: list[Record] = []
        self.unkept: list[Record] = []
        self.charging: set[str] = set()
        self.trainings: dict[str, Training] = {}
        self.by_id: dict[int, Record] = {}
        self.by_node: dict[str, list[Record]] = {name: [] for name in outline.nodes}
        self._current: set[int] = set()
        self._by_call: dict[str, list[Record]] = {}
        self._tokens: dict[int, dict[str, dict[str, Token]]] = {}
        self.spare: set[int] = set()
        self.told: set[str] = set()
        self.replacements = Replacements(self)
        self._spent = (0.0, 0.0)
        self._runs: dict[int, Record] = {}
        self._unlisted: list[Record] = []
        self._marks: dict[str, dict[str, str]] = defaultdict(dict)
        self._showing_chance: set[str] = set()
        self.imported_outputs: list[Record] = []
        self.judged: dict[str, list[Record]] = {name: [] for name in outline.nodes}
        records = list(records)
        for record in records:
            if record.verdict in ("noisy", "steady", "unsure") and self.fits_its_node(record.call):
                self.judged[record.node].append(record)
        quiet = (runs for name, runs in self.judged.items() if not outline.nodes[name].noisy)
        self._spare_plans = {run.plan for runs in quiet for run in runs if run.verdict != "noisy"}
        with without_collecting():
            for record in records:
                self.add(record)

    def add(self, record: Record) -> list[Record]:
        """Take in the newest record, and return the imported records that it has replaced."""
        record = self.by_id[record.id] = self._under_todays_steps(record)
        if record.bill and self.fits_its_node(record.call):
            self.charging.add(record.node)
        if record.source == "bill":
            if self.is_current(record.call):
                self.unkept.append(record)
                self._spent = with_remainder([*self._spent, record.cost])
            return []
        self._by_call.setdefault(record.call.key, []).append(record)
        if record.source == "told":
            self.told.add(record.key)
        if self.is_current(record.call):
            self._current.add(record.id)
            self.records.append(record)
            self._unlisted.append(record)
            self._spent = with_remainder([*self._spent, record.cost])
            self.by_node[record.node].append(record)
            self._note_signs(record)
            if record.is_imported and record.content:
                self.imported_outputs.append(record)
            if record.plan in self._spare_plans:
                self.spare.add(record.id)
                return []
            if record.call.step is not None and not record.is_imported:
                self.trainings.setdefault(record.call.training, Training()).add(record)
            return self.replacements.note(record)
        if record.source == "extra" and self._current.issuperset(record.call.parents.values()):
            self._current.add(record.id)
            self.extras.append(record)
            self._spent = with_remainder([*self._spent, record.cost])
            self._unlisted.append(record)
        else:
            self.set_aside.append(record)
        return []

    def _note_signs(self, record: Record) -> None:
        marks = self._marks[record.node]
        for sign, mark in record.signs.items():
            if not mark or marks.setdefault(sign, mark) != mark:
                self._showing_chance.add(record.node)

    def shows_chance(self, node: str) -> bool:
        """Whether a node's runs had a sign of chance. A generator that they all left in one state was seeded."""
        return node in self._showing_chance

    def is_timed(self, node: str) -> bool:
        """Whether the runs of a node cost the seconds that they take."""
        return node in self.outline.nodes and self.outline.nodes[node].is_measured and node not in self.charging

    def is_steady(self, node: str) -> bool:
        """Whether a repeat has shown that today's version of a node has no noise that matters."""
        return any(run.verdict == "steady" for run in self.judged[node])

    def _under_todays_steps(self, record: Record) -> Record:
        """A record as it counts under the number of steps that its node has today.

        A stage that returned at what was then its last step has only paused, if the node has more steps now.
        """
        steps = self.outline.nodes[record.node].steps if record.node in self.outline.nodes else None
        step, progress = record.call.step or 0, record.progress
        if progress is None or not progress.is_end or record.is_stepless or steps is None:
            return record
        if step <= steps and not step == record.last_step != steps:
            return record
        paused = replace(record, progress=replace(progress, is_end=False))
        if len(progress.curve):
            is_checkpoint = progress.curve[len(progress.curve) - 1].numbers == record.numbers
        else:
            earlier = self._by_call.get(record.call.key, ())
            is_checkpoint = any(other.key == record.key and other.id not in self.spare for other in earlier)
        if not is_checkpoint:
            self.spare.add(record.id)
        return paused if is_checkpoint else replace(paused, content=None)

    def is_current(self, call: Call) -> bool:
        return self._current.issuperset(call.parents.values()) and self.fits_its_node(call)

    def fits_its_node(self, call: Call) -> bool:
        """Whether a call is one of today's version of its node, whatever has become of its parents."""
        node = self.outline.nodes.get(call.node)
        return node is not None and holds(call, node)

    @property
    def runs(self) -> list[Record]:
        """One record for each run, in which those of its checkpoints are merged."""
        for record in self._unlisted:
            if record.progress and record.progress.follows:
                self._runs.pop(record.progress.follows, None)
            if record.source not in ("placeholder", "step") and not record.is_shared:
                self._runs[record.id] = self.whole_run(record)
        self._unlisted.clear()
        return list(self._runs.values())

    def whole_run(self, record: Record) -> Record:
        """A run from its start up to this record."""
        parts = [record]
        while (progress := parts[-1].progress) and progress.follows in self.by_id:
            parts.append(self.by_id[progress.follows or 0])
        if len(parts) == 1 or record.progress is None or (first := parts[-1].progress) is None:
            return record
        numbers = [number for part in parts[::-1] if part.progress for number in part.progress.curve.numbers]
        return replace(
            record,
            call=replace(record.call, done=parts[-1].call.done),
            cost=total(part.cost for part in parts),
            seconds=sum(part.seconds for part in parts),
            started=parts[-1].started,
            log="".join(part.log for part in parts[::-1])[-LONGEST_LOG:],
            progress=replace(record.progress, curve=Curve(numbers), setup_seconds=first.setup_seconds, follows=None),
        )

    def run_id(self, record: Record) -> int:
        """The id that users know a record by: that of the last record of its run."""
        found = record
        for later in self.training(record.call).records:
            is_next = found.source == "step" or (later.progress is not None and later.progress.follows == found.id)
            found = later if later.id > found.id and is_next else found
        return found.id

    def training(self, call: Call) -> Training:
        return self.trainings.get(call.training) or Training()

    def parent_keys(self, calls: Iterable[Call]) -> set[str]:
        """The keys of the outputs that the calls take."""
        return {self.by_id[id].key for call in calls for id in call.parents.values() if id in self.by_id}

    def needed_by(self, calls: list[Call]) -> set[str]:
        """The keys of the outputs that the calls take, and of the checkpoints that they go on from."""
        resumed = [call.between(0, call.done).key for call in calls if call.done]
        return self.parent_keys(calls) | {record.key for key in resumed for record in self.attempts(key)}

    def steps(self, *records: Record) -> dict[str, int]:
        """The step to which to run each stepped node in the runs' lineage: the furthest, if some stopped early."""
        members = [member for record in records for member in self.lineage(record).values() if member.call.step]
        return {member.node: member.call.step or 0 for member in sorted(members, key=lambda run: run.call.step or 0)}

    def nominal_steps(self, record: Record) -> dict[str, int | None]:
        """The step of each stepped node in a run's lineage, where a stage that has returned counts as at its last."""
        members = (member for member in self.lineage(record).values() if member.call.step is not None)
        return {run.node: self.outline.nodes[run.node].steps if run.is_end else run.call.step for run in members}

    def item(self, record: Record) -> str | None:
        """The identity of the item of the Each that a run was made for, if it depends on one."""
        owner, name = self.outline.each or ("", "")
        values = self.tokens(record).get(owner, {})
        return identity(values[name]) if name in values else None

    def members(self, result: Result) -> dict[str, list[Record]]:
        """By node, the runs that a result was made from: the latest for each item, in the order of the items."""
        return self._by_item(member for record in result.records for member in self.lineage(record).values())

    def keys(self, results: Iterable[Result]) -> set[str]:
        """The keys of the outputs that the results were made from."""
        return {run.key for result in results for runs in self.members(result).values() for run in runs}

    def configuration(self, *records: Record) -> dict[str, dict[str, Token]]:
        """The runs' tokens together, without the item."""
        tokens: dict[str, dict[str, Token]] = {}
        for record in {record.node: record for record in records}.values():
            for owner, values in self.tokens(record).items():
                if own := {name: token for name, token in values.items() if (owner, name) != self.outline.each}:
                    tokens.setdefault(owner, {}).update(own)
        return tokens

    def setting(self, record: Record) -> frozenset[tuple[tuple[str, str], str]]:
        """What is equal for runs at the same parameters, whatever their step, item or draw."""
        return self.setting_of(self.tokens(record))

    def setting_of(self, tokens: Mapping[str, Mapping[str, Token]]) -> frozenset[tuple[tuple[str, str], str]]:
        return frozenset(
            ((owner, name), identity(token))
            for owner, values in tokens.items()
            for name, token in values.items()
            if (owner, name) != self.outline.each
        )

    def extras_on(self, best: Result, node: str) -> list[Record]:
        """The latest runs of an unused node that were made for this result."""
        tokens, members = self.configuration(*best.records), self.members(best)
        wanted = {name: identity(token) for values in tokens.values() for name, token in values.items()}
        keys, item = self.keys([best]), (self.outline.each or ("", ""))[1]

        def fits(member: Record) -> bool:
            tuned = [name for name in member.call.tuned if name != item]
            is_same = all(wanted.get(name) == identity(member.call.arguments[name]) for name in tuned)
            return is_same and (member.node not in members or member.key in keys)

        made = [record for record in self.extras if record.node == node and record.status == "ok"]
        return self._by_item(record for record in made if all(map(fits, self.lineage(record).values()))).get(node, [])

    def _by_item(self, records: Iterable[Record]) -> dict[str, list[Record]]:
        places: dict[str | None, int] = {item: place for place, item in enumerate(self.outline.items)}
        found: dict[str, dict[int, Record]] = {}
        for record in records:
            found.setdefault(record.node, {})[places.get(self.item(record), 0)] = record
        return {name: [runs[place] for place in sorted(runs)] for name, runs in found.items()}

    def cost_to_reach(self, record: Record) -> float:
        """What a run cost, with the earlier runs of its training that it went on from."""
        cost, done = record.cost, record.call.done
        for earlier in reversed(self.training(record.call).records if done else []):
            if earlier.id < record.id and earlier.call.done < done == earlier.call.step:
                cost, done = cost + earlier.cost, earlier.call.done
        return cost

    def usual_cost(self, node: str) -> float:
        """The median cost of a node's runs in any version. It stands in for that of a check, which is charged none."""
        return median([run.cost for run in self.by_id.values() if run.node == node and run.cost] or [0.0])

    def is_usable(self, record: Record) -> bool:
        """Whether a success can be the best or feed a child. A step can if it was kept, unless only the last counts."""
        node, step = self.outline.nodes[record.node], record.call.step
        if self.is_over_other_items(record) or self.is_rough(record):
            return False
        if step is None or node.steps is None:
            return True
        is_last = record.is_end or (record.is_imported and step == node.steps)
        return is_last or (not node.final_only and (record.content is not None or record.is_imported))

    def has_noise(self, record: Record) -> bool:
        """Whether a run, or one that it was made from, is of a noisy node."""
        return any(self.outline.nodes[name].noisy for name in self.lineage(record))

    def is_rough(self, record: Record) -> bool:
        """Whether a run was made at another level of the Fidelity than the last."""
        if self.outline.level is None:
            return False
        owner, name = self.outline.level
        given, levels = self.tokens(record).get(owner, {}), self.outline.nodes[owner].tuned[name].options or []
        return name in given and identity(given[name]) != identity(levels[-1])

    def is_over_other_items(self, record: Record) -> bool:
        """Whether it is an imported mean from before the items of the Each were changed."""
        return record.items not in (None, self.outline.items_digest)

    @property
    def spent(self) -> float:
        return total(self._spent)

    def attempts(self, call_key: str) -> list[Record]:
        """The current runs of one call, oldest first."""
        records = self._by_call.get(call_key, ())
        return [record for record in records if record.id in self._current and record.id not in self.spare]

    def is_latest(self, record: Record) -> bool:
        """Whether nothing has been run since of its call, or of its training."""
        return (self.training(record.call).records or self.attempts(record.call.key))[-1] is record

    def retries_used(self, call: Call) -> int:
        """How many attempts in a row have just failed and been tried again."""
        attempts = self.attempts(call.key) if call.step is None else self.training(call).records
        runs = [record for record in attempts if record.source != "step" and record.verdict != "outage"]
        return sum(1 for _ in takewhile(lambda record: record.is_retried, reversed(runs)))

    def head(self, call_key: str) -> Record | None:
        """The run whose output a call stands for now: its latest success."""
        return next((record for record in self.attempts(call_key)[::-1] if record.status == "ok"), None)

    def repeat_number(self, call_key: str, content: str | None, *, is_noisy: bool) -> int:
        """The number that tells a new output from the earlier ones of its call.

        An output that comes out as before keeps its key, so that its children stay cached.
        """
        earlier = [record for record in self._by_call.get(call_key, ()) if record.status == "ok"]
        same = [record.repeat for record in earlier if record.content == content and not is_noisy]
        return same[-1] if same else max([record.repeat + 1 for record in earlier], default=0)

    def lineage(self, record: Record) -> dict[str, Record]:
        """The run and the runs that it was made from, by node."""
        found, waiting = {}, [record]
        while waiting:
            member = waiting.pop()
            if member.node not in found:
                found[member.node] = member
                waiting += [self.by_id[id] for id in member.call.parents.values() if id in self.by_id]
        return found

    def tokens(self, record: Record) -> dict[str, dict[str, Token]]:
        """The configuration of a run and its ancestors."""
        if record.id not in self._tokens:
            self._tokens[record.id] = self.call_tokens(record.call)
        return self._tokens[record.id]

    def call_tokens(self, call: Call) -> dict[str, dict[str, Token]]:
        tokens: dict[str, dict[str, Token]] = {}
        for parent in call.parents.values():
            for owner, values in self.tokens(self.by_id[parent]).items() if parent in self.by_id else ():
                tokens.setdefault(owner, {}).update(values)
        node = self.outline.nodes.get(call.node)
        for name, parameter in node.tuned.items() if node else ():
            if name in call.arguments and name not in call.inactive:
                tokens.setdefault(parameter.owner, {})[name] = call.arguments[name]
        return tokens

    def public_run(self, record: Record, value_of: ValueOf) -> Run:
        configuration = self.outline.configuration(self.tokens(record), value_of)
        params = FrozenDict((owner, FrozenDict(values)) for owner, values in configuration.items())
        numbers = record.entries if record.entries and record.node in self.outline.ends else record.numbers
        value = FrozenDict(numbers) if isinstance(numbers, dict) else numbers
        free = FrozenDict((name, record.call.arguments[name]) for name in record.call.free)
        return Run(
            record.id, record.node, params, value, record.cost, record.seconds, record.status, record.error,
            FrozenDict(record.metrics), free, record.call.step, FrozenDict(series(record)), record.log,
        )  # fmt: skip


@contextmanager
def without_collecting() -> Iterator[None]:
    """Pause Python's search for garbage, which would go through a long history again and again as it is built."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def total(amounts: Iterable[float]) -> float:
    """A sum of costs without the rounding error that would put three times 0.1 over a budget of 0.3."""
    return float(f"{math.fsum(amounts):.14g}")


def with_remainder(amounts: list[float]) -> tuple[float, float]:
    """A sum and what rounding it has lost, so that a running total does not drift."""
    rounded = math.fsum(amounts)
    return rounded, math.fsum([*amounts, -rounded])


class Replacements:
    """Finds the imported results that a measurement of the same setting has replaced.

    `by_id` has, for each imported record that no longer counts, the runs that stand in its place.

    Those are one run, or one for each item if it was a mean. Under noise an import is one more draw, and stays.
    """

    def __init__(self, history: History) -> None:
        self._history = history
        self.by_id: dict[int, list[Record]] = {}
        self.changes = 0
        self._imported: dict[Hashable, list[Record]] = defaultdict(list)
        self._measured: dict[Hashable, dict[str | None, Record]] = defaultdict(dict)
        self._seen = 0

    def note(self, record: Record) -> list[Record]:
        """Take in the history's latest record, and return the imported ones that it affects."""
        affected: list[Record] = []
        if record.source == "imported" or self._seen:
            for each in self._history.records[self._seen :]:
                affected = self._add(each)
            self._seen = len(self._history.records)
        return affected

    def warn_of_difference(self, imported: Record) -> None:
        runs = self.by_id[imported.id]
        for goal in (goal for goal in self._history.outline.goals if goal.node == imported.node):
            given, measured = goal.read(imported.reading), mean_of(goal, runs)
            if given is not None and (measured is None or not math.isclose(given, measured, rel_tol=_NOTABLE)):
                logger.warning(
                    "%s was imported as %g, and at the same setting run %d %s. The measurement counts. Other imported "
                    "results may be out of date too.",
                    *(goal.name, given, runs[-1].id, "gave no value" if measured is None else f"gave {measured:g}"),
                )

    def _add(self, record: Record) -> list[Record]:
        history = self._history
        if (
            history.has_noise(record)
            or record.id in history.spare
            or record.source == "placeholder"
            or record.is_retried
            or record.call.free
        ):
            return []
        key = record.node, history.setting(record), frozenset(history.nominal_steps(record).items())
        item = history.item(record)
        if record.is_imported:
            self._imported[key].append(record)
        elif record.status == "ok" or item not in self._measured[key]:
            self._measured[key][item] = record
        affected = []
        for imported in [record] if record.is_imported else self._imported.get(key, ()):
            runs = self._runs_for(history.item(imported), self._measured.get(key, {}))
            if runs and runs != self.by_id.get(imported.id):
                affected += [imported] * (imported.id not in self.by_id)
                self.by_id[imported.id] = runs
                self.changes += 1
        return affected

    def _runs_for(self, item: str | None, measured: dict[str | None, Record]) -> list[Record]:
        wanted: list[str | None] = [*self._history.outline.items] if item == identity(EVERY_ITEM) else [item]
        runs = [measured[each] for each in wanted if each in measured]
        return [run for run in runs if run.status != "ok"][:1] or (runs if len(runs) == len(wanted) else [])


def items_of(history: History, call: Call) -> str | None:
    """The digest of today's items, if a call stands for the mean over them."""
    owner, name = history.outline.each or ("", "")
    return history.outline.items_digest if history.call_tokens(call).get(owner, {}).get(name) == EVERY_ITEM else None


def mean_of(goal: Goal, runs: list[Record]) -> float | None:
    """A goal's mean over some runs, or None if one of them lacks it."""
    values = [value for run in runs if (value := goal.read(run.reading)) is not None]
    return fmean(values) if len(values) == len(runs) else None
