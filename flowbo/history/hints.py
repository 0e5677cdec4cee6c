"""Results of another version of the pipeline, or of another study, as plain data."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import asdict, dataclass, field
from statistics import fmean
from typing import Any

from flowbo.history.records import Record, Result
from flowbo.history.results import Results
from flowbo.history.runs import History
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.parameters import StepRange
from flowbo.pipeline.tokens import Token


@dataclass(frozen=True)
class Hint:
    """A run of `node` that was made elsewhere, or a whole result.

    Attributes:
        params: The tokens of the parameters that it was made with, by node and name.
        numbers: What it gave, by result name.
        upstream: What its ancestors gave.
        steps: The step of each stepped stage that had not come to its end.
        seconds: How long it took, or would have taken for all of its steps.
        is_rough: It was made at another level of a Fidelity than the last.
    """

    node: str
    params: Mapping[str, Mapping[str, Token]]
    numbers: Mapping[str, float] = field(default_factory=dict)
    upstream: Mapping[str, float] = field(default_factory=dict)
    steps: Mapping[str, int] = field(default_factory=dict)
    is_ok: bool = True
    seconds: float | None = None
    is_rough: bool = False


@dataclass(frozen=True)
class Source:
    """The hints of one version, study or table, oldest first.

    Attributes:
        name: What users are told that it is.
        best: The first objective of its own best result.
        fixed: The tokens of the arguments that it did not tune, by node and name.
        each: The node that declared its Each, and the name of that.
        favourite: Under noise, the position of the result that its model thought best.
    """

    name: str
    goals: tuple[Goal, ...]
    runs: list[Hint]
    results: list[Hint]
    best: float | None = None
    fixed: Mapping[str, Mapping[str, Token]] = field(default_factory=dict)
    each: tuple[str, str] | None = None
    favourite: int | None = None
    is_own: bool = False

    def to_json(self) -> dict[str, Any]:
        hints = {name: list(map(vars, getattr(self, name))) for name in ("runs", "results")}
        return {**vars(self), **hints, "goals": list(map(asdict, self.goals))}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Source:
        hints = {name: [Hint(**hint) for hint in data[name]] for name in ("runs", "results")}
        goals, each = tuple(Goal(**goal) for goal in data["goals"]), data["each"] and tuple(data["each"])
        return cls(**{**data, **hints, "goals": goals, "each": each})


def source_of(name: str, history: History, best: Result | None, current: Container[int] = ()) -> Source:
    """The runs of a history, less those whose ids are `current`, which today's study has for itself."""
    outline, results = history.outline, Results(history).all()
    runs = [_run(history, record) for record in history.records if record.id not in current and _tells(history, record)]
    is_noisy = best is not None and outline.is_noisy
    favoured = (place for place, result in enumerate(results) if best and best.record in result.records)
    fixed = {
        owner: {name: token for name, token in node.fixed.items() if name not in node.tuned}
        for owner, node in outline.nodes.items()
    }
    return Source(
        name, outline.goals, runs, [_result(history, result) for result in results], best.value if best else None,
        fixed, outline.each, next(favoured, None) if is_noisy else None,
    )  # fmt: skip


def result_name(node: str, part: str | int | None) -> str:
    return node if part is None else f"{node}.{part}"


def named_numbers(node: str, reading: Reading) -> dict[str, float]:
    numbers = reading.numbers
    parts: Any = enumerate(numbers) if isinstance(numbers, tuple) else [(None, numbers)] * isinstance(numbers, float)
    return {
        result_name(node, part): number for part, number in (*parts, *reading.named.items(), *reading.metrics.items())
    }


def _tells(history: History, record: Record) -> bool:
    """Whether a run is worth keeping as a hint. Of a training, only its rungs and its end are."""
    if record.is_retried or record.call.free or record.source == "placeholder" or history.is_over_other_items(record):
        return False
    if record.id in history.spare or record.id in history.replacements.by_id:
        return False
    steps = history.outline.nodes[record.node].steps
    is_partial = steps is not None and record.status == "ok" and not (record.is_end or record.is_imported)
    return not is_partial or record.call.step in StepRange(1, steps or 1).rungs


def _run(history: History, record: Record) -> Hint:
    goals, node, call = history.outline.goals, history.outline.nodes[record.node], record.call
    ancestors = [run for run in history.lineage(record).values() if run is not record]
    upstream = {name: number for run in ancestors for name, number in named_numbers(run.node, run.reading).items()}
    numbers = named_numbers(record.node, record.reading) if record.status == "ok" else {}
    # As in today's model, a training whose every step can be the best is worth the best of them so far.
    is_peaked = len(goals) == 1 and not (goals[0].is_bounded or node.final_only or node.noisy or record.is_imported)
    if is_peaked and call.step is not None and goals[0].node == record.node and goals[0].name in numbers:
        numbers[goals[0].name] = history.training(call).peak(call.step, goals[0])
    share = (call.step - call.done) / node.steps if call.step and node.steps else 1
    is_timed = share and record.status == "ok" and not record.is_imported
    taken = record.cost if record.source == "told" else record.seconds
    seconds = taken / share if is_timed else None
    tokens, steps, is_ok = history.tokens(record), _steps(history, record), record.status == "ok"
    return Hint(record.node, tokens, numbers, upstream, steps, is_ok, seconds, history.is_rough(record))


def _result(history: History, result: Result) -> Hint:
    found: dict[str, list[float]] = {}
    for record in result.records:
        for name, number in named_numbers(record.node, record.reading).items():
            found.setdefault(name, []).append(number)
    numbers = {**{name: fmean(some) for name, some in found.items()}, **result.values}
    return Hint(
        result.record.node, history.configuration(*result.records), numbers, {}, _steps(history, *result.records)
    )


def _steps(history: History, *records: Record) -> dict[str, int]:
    pairs = (pair for record in records for pair in history.nominal_steps(record).items()) if history.trainings else ()
    imported = ((run.node, run.call.step) for run in records if run.is_imported)
    return {name: step for name, step in (*pairs, *imported) if step and step != history.outline.nodes[name].steps}
