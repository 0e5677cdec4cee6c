"""One run of a command in its view: placing its files, taking its steps, and keeping what it made."""

from __future__ import annotations

import errno
import json
import os
import shutil
import signal
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from dataclasses import asdict
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from flowbo.commands.declaration import Command, Wiring, lies_in
from flowbo.commands.documents import Unreadable, write_document
from flowbo.commands.files import files_in, keep, move, redirect
from flowbo.commands.following import Follower, Position
from flowbo.commands.lines import FLAGS, Flags, filled
from flowbo.commands.logs import Unparsed
from flowbo.commands.metrics import metrics_in
from flowbo.commands.processes import Processes
from flowbo.commands.project import Project
from flowbo.commands.view import View
from flowbo.hashing.digests import stamp_of
from flowbo.history.records import LONGEST_LOG
from flowbo.pipeline.returns import Output, ReadOutput
from flowbo.runners.checkpoints import Misuse, StartAgain, running_steps
from flowbo.runners.execution import run_folder
from flowbo.runners.printed import as_last_shown
from flowbo.storage.mirror import Survey, mark_unread
from flowbo.validity.chance import PROGRAM
from flowbo.validity.files import REPORTS
from flowbo.validity.questions import Evidence
from flowbo.validity.watching import own_evidence

_LOG, _LOG_TAIL = "flowbo-command.log", 1 << 18
_KILLED = {base + number for base in (0, 128) for number in (signal.SIGKILL, signal.SIGTERM)}


class CommandFailed(RuntimeError):
    pass


class CommandRun:
    """Runs a command once, or from a pause to the next.

    `wanted_later` has patterns for the files that later commands may read. `report` adds a survey to the evidence.
    """

    def __init__(
        self,
        command: Command,
        project: Project,
        wiring: Wiring,
        view: View,
        wanted_later: list[str],
        report: Callable[[Evidence, Survey], None],
    ) -> None:
        self._command, self._project, self._wiring, self._view = command, project, wiring, view
        self._wanted_later, self._report = wanted_later, report
        self._kept, self._steps, self._evidence = run_folder(), running_steps(), own_evidence()
        self._log, self._logged = view.path.parent / _LOG, 0
        self._moved: list[str] = []

    def output(self, arguments: Mapping[str, Any], variables: Mapping[str, str]) -> Output[Path]:
        """Run the program with these environment variables. Raises CommandFailed and Unplaceable."""
        command, view, values = self._command, self._view, self._values(arguments)
        with ExitStack() as stack:
            self._output = stack.enter_context(self._log.open("wb", buffering=0))
            self._place_files(arguments, values, stack)
            position, line = self._resumed(), command.line
            if position is not None and command.resume is not None:
                line = command.resume
            words, more = line.arguments(values)

            def start() -> Processes:
                folder, is_followed = view.path / command.folder, command.log is not None
                started = Processes(
                    words, folder, {**variables, **more}, view.lock, self._output, is_followed=is_followed
                )
                return stack.enter_context(closing(started))

            outs = [view.path / path for path in command.written]
            self._follower = Follower(command, position or Position(), start, outs, resumes=position is not None)
            try:
                problem = self._take_steps() or self._lack()
            except Unparsed as error:
                problem = str(error)
        view.restore(self._collect())
        try:
            metrics = self._follower.position.metrics | ({} if problem else metrics_in(self._kept, command))
        except Unreadable as error:
            problem = f"wrote metrics that are of no use: {error}"
        if problem:
            raise self._failure(line.shown(values), problem, was_resumed=position is not None)
        output = ReadOutput(self._kept, metrics)
        if command.steps:
            self._steps.conclude(output, is_step=bool(self._follower.position.ahead))
        return output

    def _values(self, arguments: Mapping[str, Any]) -> dict[str, object]:
        dicts = {name: value for name, value in arguments.items() if isinstance(value, Mapping)}
        shares = {f"{name}.{part}": share for name, value in dicts.items() for part, share in value.items()}
        return {FLAGS: Flags({name: arguments[name] for name in self._wiring.flags}), **shares, **arguments}

    def _place_files(self, arguments: Mapping[str, Any], values: Mapping[str, object], stack: ExitStack) -> None:
        """Put in the view what earlier commands made, and the run's configs and templates."""
        command, view, keys = self._command, self._view.path, self._wiring.keys
        placed = [name for parent in self._wiring.parents for name in self._place_unlisted(arguments[parent])]
        for parent, outs in self._wiring.parents.items():
            # The parent's folder is this run's own copy, which the next child gets if it is whole.
            move(outs, arguments[parent], view)
            stack.callback(move, outs, view, arguments[parent])
        for file in (configs := {key.file for key in keys.values()}):
            (view / file).unlink(missing_ok=True)
            tuned = {key.key: arguments[name] for name, key in keys.items() if key.file == file}
            write_document(self._project.root / file, view / file, tuned)
        for file in command.templates:
            text, mode = (view / file).read_bytes(), (view / file).stat().st_mode
            (view / file).unlink()
            (view / file).write_bytes(filled(text, values))
            (view / file).chmod(mode)
        for folder in (command.folder, *map(os.path.dirname, [*command.written, *command.files])):
            (view / folder).mkdir(parents=True, exist_ok=True)
        for file, content in command.files.items():
            (view / file).write_text(content)
        self._prepared = {*configs, *command.templates, *command.files}
        for name in self._prepared:
            mark_unread(view / name)
        self._placed = {name: stamp_of(view / name) for name in placed}

    def _place_unlisted(self, parent: Path) -> list[str]:
        """Copy to the view what an earlier command wrote besides its outs, and return the names."""
        names, view = files_in(parent, "", self._project.outs), self._view.path
        for name in names:
            (view / name).parent.mkdir(parents=True, exist_ok=True)
            (view / name).unlink(missing_ok=True)
            shutil.copy(parent / name, view / name)
        return names

    def _resumed(self) -> Position | None:
        """If the run goes on from a pause, put the files of that in the view, and return where the program was."""
        self._done, last = self._steps.resume() if self._command.resume else (0, None)
        if last is None:
            return None
        pause = json.loads(last.artifact)
        redirect(self._kept, Path(pause["view"]), self._view.path)
        move(pause["files"], self._kept, self._view.path)
        return Position(**pause["position"])

    def _take_steps(self) -> str | None:
        """Follow the program to its end, and return what went wrong. Its last step waits until its outs are kept."""
        follower, total = self._follower, self._command.steps
        while follower.has_step() and self._done + 1 < total:
            self._done += 1
            self._steps.can_resume = self._command.resume is not None
            self._steps.checkpoint(ReadOutput(None, follower.position.ahead.pop(0)), self._save, is_final=False)
            move(self._moved, self._kept, self._view.path)
            self._moved, self._evidence = [], own_evidence()
            follower.release()
        last = follower.position.ahead[:1]
        del follower.position.ahead[:1]
        if follower.has_step():
            raise self._miscount(f"more than {total:,}")
        follower.position.ahead, labels = last, follower.position.labels
        if follower.status or follower.is_resuming:
            return f"ended with the status {follower.status}" if follower.status else "printed no new step"
        if labels and self._done + len(last) < total - 1 <= labels[-1] <= total and labels[-1] > self._done + 1:
            raise self._miscount(f"{self._done + len(last):,}")
        return None

    def _miscount(self, count: str) -> Misuse:
        return Misuse(
            f"The command {self._command.name!r} has steps={self._command.steps}, and prints {count} lines that match "
            "its log. Give steps= the number of those lines, or make log match one line for each step."
        )

    def _save(self) -> str:
        """Hold the program, lend its outs to the run's folder, and return what else is needed to go on."""
        follower = self._follower
        self._steps.can_resume &= follower.hold() and not (follower.position.is_over and self._lack())
        self._view.hide_look(self._collect(keeps=self._steps.can_resume))
        # As one text, since a path in an artifact would be taken for a file that belongs to the output.
        return json.dumps({"view": str(self._view.path), "files": self._moved, "position": asdict(follower.position)})

    def _collect(self, *, keeps: bool = True) -> Survey:
        """Report what the program has done so far. If it `keeps` them, move what it made to the run's folder."""
        command, view = self._command, self._view
        outs = [*command.written, *command.optional] if keeps else []
        keep(outs, view.path, self._kept)
        survey = view.survey()
        unlisted = [
            name
            for stray in (survey.strays if keeps and self._wiring.later else ())
            for name in files_in(view.path, stray, self._project.outs)
            if name not in self._prepared and stamp_of(view.path / name) != self._placed.get(name)
            if self._may_be_read_later(name)
        ]
        move(unlisted, view.path, self._kept)
        self._moved = [*outs, *unlisted]
        survey.read -= self._placed.keys()
        self._report(self._evidence, survey)
        self._evidence.signs[PROGRAM] = ""
        self._evidence.printed, self._logged = self._tail(self._logged), self._log.stat().st_size
        return survey

    def _may_be_read_later(self, name: str) -> bool:
        """Whether a later command may read a file that this one wrote and did not list, as it would if run by hand."""
        if any(lies_in(name, out) for out in self._project.outs):
            return False
        is_replacement = (self._project.root / name).is_file() and not name.endswith(REPORTS)
        return is_replacement or any(fnmatch(f"/{name}", pattern) for pattern in self._wanted_later)

    def _lack(self) -> str | None:
        paths = (*self._command.outs, *self._command.metrics)
        return next((f"did not write {path!r}" for path in paths if not (self._view.path / path).exists()), None)

    def _tail(self, start: int) -> str:
        with self._log.open("rb") as file:
            file.seek(max(self._log.stat().st_size - _LOG_TAIL, start))
            return as_last_shown(file.read().decode(errors="replace"))[-LONGEST_LOG:]

    def _failure(self, line: str, problem: str, *, was_resumed: bool) -> Exception:
        tail = self._tail(0)
        # It may have freed the room since it ran out of it.
        said = (cause for cause in (errno.ENOSPC, errno.EDQUOT) if os.strerror(cause) in tail)
        if cause := next(said, None if shutil.disk_usage(self._kept).free else errno.ENOSPC):
            return OSError(cause, os.strerror(cause))
        # It may miss something that its outs did not hold, even at its end. A kill says nothing about those.
        if was_resumed and abs(self._follower.status or 0) not in _KILLED:
            return StartAgain(f"it {problem}. {_last_words(tail)}")
        shutil.move(self._log, self._kept / _LOG)
        output = "".join(f"\n  {text}" for text in tail.strip().splitlines())
        return CommandFailed(
            f"The command {problem}. {_last_words(tail)}\nIt was `{line}`.{' Its output ends:' * bool(output)}{output}"
        )


def _last_words(tail: str) -> str:
    """The first line of an error is what lists of failures show, and a program's last words are usually its error."""
    lines = tail.strip().splitlines()
    return f"Its last words were: {lines[-1].strip()}" if lines else "It printed nothing."
