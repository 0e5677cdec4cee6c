"""The runs that belong to the pipeline as it is now, and those that an edit set aside."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping

from flowbo.pipeline.outline import NodeOutline, Outline
from flowbo.pipeline.tokens import Token, identity
from flowbo.storage.records import Call, FrozenDict, Receipt, Record, Run


class History:
    """`records` are the current ones, oldest first. `receipts` has the outputs still on disk, by key."""

    def __init__(self, outline: Outline, records: Iterable[Record], receipts: Mapping[str, Receipt]) -> None:
        self.outline = outline
        self.receipts = dict(receipts)
        self.records: list[Record] = []
        self.set_aside: list[Record] = []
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
        else:
            self.set_aside.append(record)

    def is_current(self, call: Call) -> bool:
        node = self.outline.nodes.get(call.node)
        return node is not None and self._current.issuperset(call.parents.values()) and holds(call, node)

    @property
    def runs(self) -> list[Record]:
        return [record for record in self.records if record.source != "placeholder"]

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
            FrozenDict(record.metrics), free,
        )  # fmt: skip


def total(amounts: Iterable[float]) -> float:
    """A sum of costs without the rounding error that would put three times 0.1 over a budget of 0.3."""
    return float(f"{math.fsum(amounts):.14g}")


def holds(call: Call, node: NodeOutline) -> bool:
    """Whether a call is one of this version of its node, whatever has become of its parents."""
    return node.code == call.code and {*call.parents, *call.free} == set(node.parents) and _arguments_hold(call, node)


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
