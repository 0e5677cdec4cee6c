"""The runs that belong to the pipeline as it is now, and those that an edit set aside."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from flowbo.pipeline.outline import NodeOutline, Outline
from flowbo.pipeline.tokens import Token, identity
from flowbo.storage.records import Call, Curve, FrozenDict, Receipt, Record, Run
from flowbo.storage.trainings import Training, curve_of


class History:
    """`records` are the current ones, oldest first. `receipts` has the outputs still on disk, by key.

    `trainings` has the records of stepped nodes by `Call.training`. `extras` are those of unused nodes.
    """

    def __init__(self, outline: Outline, records: Iterable[Record], receipts: Mapping[str, Receipt]) -> None:
        self.outline = outline
        self.receipts = dict(receipts)
        self.records: list[Record] = []
        self.set_aside: list[Record] = []
        self.extras: list[Record] = []
        self.trainings: dict[str, Training] = {}
        self.by_id: dict[int, Record] = {}
        self.by_node: dict[str, list[Record]] = {name: [] for name in outline.nodes}
        self._current: set[int] = set()
        self._by_call: dict[str, list[Record]] = {}
        self._tokens: dict[int, dict[str, dict[str, Token]]] = {}
        for record in records:
            self.add(record)

    def add(self, record: Record) -> None:
        self.by_id[record.id] = record
        self._by_call.setdefault(record.call.key, []).append(record)
        if self.is_current(record.call):
            self._current.add(record.id)
            self.records.append(record)
            self.by_node[record.node].append(record)
            if record.call.step is not None and not record.is_imported:
                self.trainings.setdefault(record.call.training, Training()).add(record)
        elif record.source == "extra" and self._current.issuperset(record.call.parents.values()):
            self._current.add(record.id)
            self.extras.append(record)
        else:
            self.set_aside.append(record)

    def is_current(self, call: Call) -> bool:
        node = self.outline.nodes.get(call.node)
        return node is not None and self._current.issuperset(call.parents.values()) and holds(call, node)

    @property
    def runs(self) -> list[Record]:
        """One record for each run, in which those of its checkpoints are merged."""
        records = sorted(self.records + self.extras, key=lambda record: record.id) if self.extras else self.records
        followed = {record.progress.follows for record in records if record.progress}
        return [
            self.whole_run(record)
            for record in records
            if record.source not in ("placeholder", "step") and record.id not in followed
        ]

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

    def steps(self, record: Record) -> dict[str, int]:
        """The step of each stepped node in a run's lineage."""
        return {name: run.call.step for name, run in self.lineage(record).items() if run.call.step is not None}

    def extra_on(self, best: Record, node: str) -> Record | None:
        """The latest run of an unused node that was made for this result."""
        made = [record for record in self.extras if record.node == node and record.status == "ok"]
        wanted = {name: identity(token) for values in self.tokens(best).values() for name, token in values.items()}
        keys = {name: record.key for name, record in self.lineage(best).items()}
        for record in reversed(made):
            members = self.lineage(record).values()
            tuned = [(name, member.call.arguments[name]) for member in members for name in member.call.tuned]
            if all(keys.get(member.node, member.key) == member.key for member in members) and all(
                wanted.get(name) == identity(token) for name, token in tuned
            ):
                return record
        return None

    def cost_to_reach(self, record: Record) -> float:
        """What a run cost, with the earlier runs of its training that it went on from."""
        cost, done = record.cost, record.call.done
        for earlier in reversed(self.training(record.call).records if done else []):
            if earlier.id < record.id and earlier.call.done < done == earlier.call.step:
                cost, done = cost + earlier.cost, earlier.call.done
        return cost

    def is_usable(self, record: Record) -> bool:
        """Whether a success can be the best or feed a child. A step can if it was kept, unless only the last counts."""
        node, step = self.outline.nodes[record.node], record.call.step
        if step is None or node.steps is None:
            return True
        is_last = record.is_end or (record.is_imported and step == node.steps)
        return is_last or (not node.final_only and (record.content is not None or record.is_imported))

    @property
    def spent(self) -> float:
        return total(record.cost for record in self.records)

    def attempts(self, call_key: str) -> list[Record]:
        """The current runs of one call, oldest first."""
        return [record for record in self._by_call.get(call_key, ()) if record.id in self._current]

    def head(self, call_key: str) -> Record | None:
        """The run whose output a call stands for now: its latest success."""
        return next((record for record in self.attempts(call_key)[::-1] if record.status == "ok"), None)

    def repeat_number(self, call_key: str, content: str | None, *, is_noisy: bool) -> int:
        """An output that comes out as before keeps its key, so that its children stay cached."""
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

    def public_run(self, record: Record, value_of: Callable[[str, str, Token], object]) -> Run:
        """`value_of` turns a node, a parameter's name and a token into the value to show."""
        params = FrozenDict(
            (owner, FrozenDict((name, value_of(owner, name, token)) for name, token in values.items()))
            for owner, values in self.tokens(record).items()
        )
        value = FrozenDict(record.numbers) if isinstance(record.numbers, dict) else record.numbers
        free = FrozenDict((name, record.call.arguments[name]) for name in record.call.free)
        return Run(
            record.id, record.node, params, value, record.cost, record.seconds, record.status, record.error,
            FrozenDict(record.metrics), free, record.call.step, FrozenDict(curve_of(record)),
        )  # fmt: skip


def total(amounts: Iterable[float]) -> float:
    """A sum of costs without the rounding error that would put three times 0.1 over a budget of 0.3."""
    return float(f"{math.fsum(amounts):.14g}")


def holds(call: Call, node: NodeOutline) -> bool:
    """Whether a call is one of this version of its node, whatever has become of its parents."""
    is_same_code = node.code == call.code and (node.steps is None) == (call.step is None)
    return is_same_code and {*call.parents, *call.free} == set(node.parents) and _arguments_hold(call, node)


def _arguments_hold(call: Call, node: NodeOutline) -> bool:
    """Values that were tuned stay valid whatever happens to their range. Fixed ones must be unchanged."""
    if call.arguments.keys() - call.free != node.tuned.keys() | node.fixed.keys():
        return False
    for name, token in node.fixed.items():
        is_tuned = name in call.tuned or (name in node.tuned and name not in call.inactive)
        if not is_tuned and identity(token) != identity(call.arguments[name]):
            return False
    return not any(
        was_edited(call.arguments[name], parameter.options)
        for name, parameter in node.tuned.items()
        if parameter.options and name not in call.inactive
    )


def was_edited(token: Token, options: list[Token]) -> bool:
    """An option that kept its label but not its digest is an edited function, class or file."""
    if type(token) is not dict:
        return False
    objects = [option for option in options if type(option) is dict]
    return all(option["digest"] != token["digest"] for option in objects) and any(
        option["label"] == token["label"] for option in objects
    )
