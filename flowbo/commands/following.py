"""Follows a running program through the steps that it prints, and holds it where its checkpoint is whole."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from flowbo.commands.declaration import Command
from flowbo.commands.logs import LogReader, Printed
from flowbo.commands.processes import Processes
from flowbo.commands.saves import Saves
from flowbo.runners.checkpoints import StartAgain

_WAIT_SECONDS, _BRIEF_SECONDS = 0.05, 0.005
# A save that has not ended after so many more lines, and so many seconds, is given up.
_MOST_LINES, _LEAST_SECONDS = 3, 0.25


@dataclass
class Position:
    """How far a program has got. A pause stores its fields, so they are part of the storage format.

    Attributes:
        metrics: The last value that it printed for each.
        ahead: The metrics of the steps that it has printed, and that the study has not yet been given.
        labels: The numbers that it gave to its first step and to its last two.
        is_over: It has ended well.
    """

    metrics: dict[str, float] = field(default_factory=dict)
    ahead: list[dict[str, float]] = field(default_factory=list)
    labels: list[float] = field(default_factory=list)
    is_over: bool = False


class Follower:
    """Keeps a `position` up with a program, which `start` starts once the steps that are ahead have been taken.

    `outs` are the paths that its checkpoints lie in. `is_resuming` holds until a resumed program prints a new step.
    """

    def __init__(
        self, command: Command, position: Position, start: Callable[[], Processes], outs: list[Path], *, resumes: bool
    ) -> None:
        self.position, self.is_resuming = position, resumes and not position.is_over
        self.status = 0 if position.is_over else None
        self._command, self._start = command, start
        self._reader = LogReader(command.log, has_steps=bool(command.steps)) if command.log else None
        self._saves = Saves(outs if command.resume else [])
        self._processes: Processes | None = None
        self._held_since: float | None = None

    def has_step(self) -> bool:
        """Wait until a step is ahead, or the program has ended."""
        while not self.position.ahead and self.status is None:
            self._follow(_WAIT_SECONDS)
            if self.position.ahead and self._processes is not None:
                self._processes.look_around()
        return bool(self.position.ahead)

    def hold(self) -> bool:
        """Stop the program, after its save if it can be resumed. Returns whether its outs are whole."""
        began, lines, processes = time.monotonic(), len(self.position.ahead), self._processes
        if processes is None:
            return True
        while self.status is None:
            waited = time.monotonic() - began
            is_late = waited > _LEAST_SECONDS and len(self.position.ahead) - lines >= _MOST_LINES
            if not self._command.resume or is_late or waited > self._saves.patience:
                processes.hold()
                return False
            self._follow(_BRIEF_SECONDS)
            if self.status is None and self._saves.has_settled():
                self._held_since = time.monotonic()
                processes.hold()
                self._look()
                if (
                    self.status is None
                    and self._saves.has_settled()
                    and not self._saves.is_writing(processes.writing())
                ):
                    return not self.is_resuming
                self.release()
        return self.status == 0 and not self.is_resuming

    def release(self) -> None:
        if self._processes is not None:
            self._processes.release()
        if self._held_since is not None:
            self._saves.leave_out(time.monotonic() - self._held_since)
            self._held_since = None

    def _follow(self, seconds: float) -> None:
        self._read(seconds)
        if self._saves.is_look_due:
            self._look()

    def _look(self) -> None:
        changes = self._saves.changes()
        self._read(0)
        self._saves.note(changes)

    def _read(self, seconds: float) -> None:
        if self.status is not None:
            return
        processes = self._processes = self._processes or self._start()
        status = processes.status
        for stream, data in processes.read(seconds if status is None else 0):
            for printed in self._reader.feed(stream, data) if self._reader else ():
                self._take(printed)
        if status is not None:
            for printed in self._reader.finish() if self._reader else ():
                self._take(printed)
            self.status, self.position.is_over = status, status == 0

    def _take(self, printed: Printed) -> None:
        position, label = self.position, printed.label
        position.metrics |= printed.metrics
        if self.is_resuming and label is not None:
            self._check_it_goes_on(label)
        # Each process of a training may print the same step, and a resumed one may print some again.
        if self._command.steps and not (label is not None and position.labels and label <= position.labels[-1]):
            position.ahead.append(dict(position.metrics))
            position.labels = [] if label is None else [*position.labels[:1], *position.labels[1:][-1:], label]
            self.is_resuming = False
            self._saves.note_line()

    def _check_it_goes_on(self, label: float) -> None:
        labels = self.position.labels
        stride = labels[-1] - labels[-2] if len(labels) > 1 else max(labels[0], 1)
        if label == labels[0] < labels[-1]:
            raise StartAgain("it went back to its first step")
        if label > labels[-1] + stride:
            raise StartAgain(f"it went on at step {label:g}, and the last that it had printed was {labels[-1]:g}")
