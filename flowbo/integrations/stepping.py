"""What the callbacks of all training frameworks have in common."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from flowbo.errors import suggestion
from flowbo.runners.checkpoints import (
    Misuse,
    StartAgain,
    checkpoint,
    resume,
    running_steps,
    total_steps,
)
from flowbo.runners.running import is_stage_running


class Stepper:
    """Reports `monitor` as a step of the running node. Outside a study it does nothing.

    Attributes:
        monitor: The name under which the library logs the number to report.
    """

    def __init__(self, monitor: str) -> None:
        super().__init__()
        self.monitor = monitor
        self._total, self._is_active = total_steps(), is_stage_running()
        self._done, self._resumes = 0, False

    @property
    def resume_from(self) -> Any:
        """What the library goes on from, or None at first. A stage that never reads it starts again after a pause."""
        self._done, last = resume() if self._is_active else (0, None)
        self._resumes = True
        return last and last.artifact

    @property
    def steps_left(self) -> Any:
        """The number of the node's steps that are still to be taken. Outside a node it is None."""
        self._done, self._resumes = resume()[0] if self._is_active else 0, True
        return self._total and self._total - self._done

    def _report(self, logged: Mapping[str, Any], save: Callable[[], Any], *, is_exact: bool, is_final: bool) -> None:
        """End a step. Unless going on from it `is_exact`, a training that is paused there will start again."""
        if self.monitor not in logged:
            raise Misuse(
                f"StepCallback monitors {self.monitor!r}, which is not logged. The names that are: {list(logged)}."
                f"{suggestion(self.monitor, logged)}"
            )
        self._done += 1
        running_steps().can_resume = self._resumes and is_exact
        checkpoint(float(logged[self.monitor]), save=save, final=is_final)

    def _check_count(self, count: int | None, unit: str, remedy: str) -> None:
        """Refuse a training whose `count` of steps in the end, if that is known, is not the node's `steps`."""
        if count is not None and count != self._total:
            raise Misuse(f"The training has {count:,} {unit}, and its node has steps={self._total}. {remedy}")

    def _check_resumed(self, is_resumed: bool, argument: str, *, is_exact: bool) -> None:
        if self._done and not is_exact:
            raise StartAgain("with these options the library would not end as it does without a pause.")
        if self._done and not is_resumed:
            raise Misuse(
                f"The training starts afresh, though {self._done} steps are done. Pass {argument}=callback.resume_from."
            )


def callers_variables() -> Iterator[Mapping[str, Any]]:
    """Yield the local variables of each function on the stack, innermost first. Some callbacks are told too little."""
    return (frame.f_locals for frame, _ in traceback.walk_stack(None))


def restore_rounds(estimator: type, rounds: int | None) -> None:
    """Give a scikit-learn estimator that is being fitted the count of all its rounds, and not only of those left."""
    for owner in (found.get("self") for found in callers_variables()):
        if isinstance(owner, estimator):
            vars(owner).update(n_estimators=rounds)


def wrap_method(owner: Any, name: str, wrapper: Callable[..., Any]) -> Callable[[], Any]:
    """Have one object's method call `wrapper`, with the original before the arguments. Returns what undoes that."""
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments, **options: wrapper(original, *arguments, **options))
    return lambda: vars(owner).pop(name, None)
