"""A training: one setting of a stepped node, through all of its steps and runs."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from flowbo.history.records import Record
from flowbo.pipeline.goals import Goal, Reading


@dataclass
class Training:
    """All the runs that take one call of a stepped node through its steps.

    `records` are oldest first. `end` is the latest in which the stage returned, and `reached` its furthest step.
    """

    records: list[Record] = field(default_factory=list)
    end: Record | None = None
    reached: int = 0
    can_resume: bool = True
    _failure: Record | None = None

    def add(self, record: Record) -> None:
        self.records.append(record)
        step = record.call.step or 0
        if record.status != "ok":
            self._failure = None if record.is_retried else record
            return
        self.reached = max(self.reached, step)
        if self.end is not None and step > (self.end.call.step or 0):  # Another draw has gone further.
            self.end = None
        if record.progress is not None:
            self.can_resume = record.progress.can_resume
            self.end = record if record.is_end else self.end
            self._failure = self.failure(step + 1) if self.failure(step) is None else None

    def settled(self, step: int) -> int:
        """The step whose output stands for the given one.

        A stage that has returned has its final output for every later step, or if it took none for every step.
        """
        if self.end is None:
            return step
        return self.end.call.step or 0 if self.end.is_stepless else min(step, self.end.call.step or 0)

    def failure(self, step: int) -> Record | None:
        """The failed run that lies on the way to a step."""
        return self._failure if self._failure and (self._failure.call.step or 0) <= step else None

    def checkpoint(self, step: int, outputs: Collection[str], held: Record | None = None) -> Record | None:
        """The furthest record from which to go on to a step. A stage may be waiting at the one that is `held`."""
        stored = [record for record in self.records if record.key in outputs and record.content]
        usable = [record for record in stored if (record.progress or self).can_resume]
        usable += [held] if held and held in self.records else []
        fitting = [
            record
            for record in usable
            if record.status == "ok" and not record.is_end and (record.call.step or 0) <= step
        ]
        return max(fitting, key=lambda record: (record.call.step, record.id), default=None)

    def part_of(self, plan: int | None) -> Training:
        """The part of this training that one plan has made, which under noise is a draw of its own."""
        part = Training()
        for record in self.records:
            if plan is not None and record.plan == plan:
                part.add(record)
        return part

    def continuing(self, ids: set[int]) -> set[int]:
        """These records, and those that went on from them. A run that began afresh owes nothing to an earlier one."""
        successors: dict[int, list[int]] = {}
        for record, origin in self._origins():
            successors.setdefault(origin.id, []).append(record.id)
        found = list(ids)
        for id in found:
            found += successors.pop(id, [])
        return set(found)

    def _origins(self) -> Iterator[tuple[Record, Record]]:
        """Each record that did not begin at step 0, with the one that it came from."""
        by_step: dict[int | None, list[Record]] = {}
        for record in self.records:
            if record.source == "step" and record.progress is None:
                fitting = self._having_passed(record)
            else:
                fitting = by_step.get(record.call.done, []) if record.call.done else []
            if fitting:
                # Under noise each plan has a draw of its own.
                yield record, max(fitting, key=lambda origin: (origin.plan == record.plan, origin.id))
            if record.status == "ok":
                by_step.setdefault(record.call.step, []).append(record)

    def _having_passed(self, step: Record) -> list[Record]:
        """The runs that a step's record may be from, which is made just before that of its run, or later on demand."""
        runs = [run for run in self.records if run.source != "step"]
        following = next((run.id for run in runs if run.id > step.id), step.id)
        return [run for run in runs if run.id <= following and run.call.done < step.call.done <= (run.call.step or 0)]

    def passed(self, step: int) -> tuple[Reading, bool] | None:
        """The numbers that a step gave, if any, and whether they were all of its output."""
        for record in reversed(self.records):
            progress, index = record.progress, step - record.call.done - 1
            if progress and 0 <= index < len(progress.curve) and progress.curve.numbers[index] is not None:
                return progress.curve[index], progress.is_plain
        return None

    def reading(self, step: int) -> Reading | None:
        """What a step last reported, be that only metrics."""
        curves = (
            (record.progress.curve, step - record.call.done - 1) for record in reversed(self.records) if record.progress
        )
        return next((curve[index] for curve, index in curves if 0 <= index < len(curve)), None)

    def peak(self, step: int, goal: Goal) -> float:
        """The best value of an objective, up to a step."""
        curves = [value for record in self.records for at, value in series(record, goal.key) if at <= step]
        ends = [goal.read(record.reading) for record in self.records if (record.call.step or 0) <= step]
        return goal.sign * max(goal.sign * value for value in (*curves, *ends) if value is not None)


def series(record: Record, key: str | None = None) -> Iterator[tuple[int, float]]:
    """The steps of a record that gave one number, or a metric or entry of this name, and that number."""
    numbers = record.progress.curve.column(key) if record.progress else []
    return ((step, value) for step, value in enumerate(numbers, record.call.done + 1) if isinstance(value, float))
