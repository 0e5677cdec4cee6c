"""A command as a node's function: its fingerprint, and one run of it."""

from __future__ import annotations

import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from flowbo.commands.declaration import Command, Key, lies_in
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, numbers_in, read_document, value_at, write_document
from flowbo.commands.lines import filled
from flowbo.commands.project import LARGEST_UNNAMED, Listing, Project
from flowbo.errors import FlowboWarning, PipelineError
from flowbo.fingerprints.digests import digest
from flowbo.pipeline.programs import Program
from flowbo.pipeline.returns import Output, ReadOutput
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import WORKER_INDEX, run_folder
from flowbo.runners.file_watch import unwatched
from flowbo.storage.file_names import stamp_of
from flowbo.storage.folder import VIEWS
from flowbo.storage.nearby_sources import SOURCES

_LOG, _LOG_TAIL, _MOST_METRICS = "flowbo-command.log", 3000, 1000


class CommandFailed(RuntimeError):
    pass


class CommandStage(Program):
    """`keys` has the key that each parameter sets, and `parents` the outs of the commands before it."""

    def __init__(
        self,
        command: Command,
        project: Project,
        keys: dict[str, Key],
        parents: dict[str, list[str]],
        shares: list[str],
        later: list[Command],
    ) -> None:
        self._later, self._read_later = later, dict[str, str]()
        self._command, self._project, self._keys, self._parents = command, project, keys, parents
        self.shares, self.overrides = shares, {name: name for name in keys}
        self.defaults = {name: value_at(read_document(project.root / key.file), key.key) for name, key in keys.items()}
        self._parts: dict[str, str] = {}
        self._followed: list[str] = []

    def fingerprint(self) -> dict[str, str]:
        with unwatched():
            found = self._project.found_by(self._command)
            self._followed = sorted(
                {*self._command.deps, *self._command.templates, *found} - self._project.configs_of(self._command)
            )
            self._project.named.update(found)
            self._read_later = {
                file: item.name for item in self._later for file in (*item.deps, *self._project.found_by(item))
            }
            try:
                self._parts = self._digests(self._project.listing())
            except (Unreadable, KeyError) as error:
                raise PipelineError(
                    f"The config of the command {self._command.name!r} is of no use now: {error}"
                ) from None
        return self._parts

    def doubts(self) -> dict[str, str]:
        project, listing = self._project, self._project.listing()
        named = [*project.named_keys, *[Key(file, name) for item in project.commands for file, name in _tuned(item)]]
        doubts = {
            f"the key {key!r} of {file}": digest(repr(value))
            for file in sorted(project.configs_of(self._command))
            for key, value in leaves(read_document(project.root / file))
            if not any(item.holds(Key(file, key)) for item in named)
        }
        for name in sorted(listing.files.keys() - listing.under(project.named)):
            # The script that builds the study is edited all the time.
            if name.lower().endswith(SOURCES) and b"flowbo" not in (project.root / name).read_bytes():
                doubts[f"the file {name}"] = project.content(name, listing.files[name])
        return doubts

    def __call__(self, **arguments: Any) -> Output[Path]:
        from flowbo.commands.process import run_guarded
        from flowbo.commands.view import private_view

        command, root, kept = self._command, self._project.root, run_folder()
        with unwatched(), ExitStack() as stack:
            self._check_unchanged(listing := self._project.listing())
            view, lock = stack.enter_context(private_view(root, listing, kept.parent.with_name(VIEWS)))
            for parent, outs in self._parents.items():
                # The parent's folder is this run's own copy, which the next child gets if it is whole.
                _move(outs, arguments[parent], view)
                stack.callback(_move, outs, view, arguments[parent])
            dicts = {name: value for name, value in arguments.items() if isinstance(value, Mapping)}
            shares = {f"{name}.{part}": share for name, value in dicts.items() for part, share in value.items()}
            texts = {name: command.text(value) for name, value in (shares | arguments).items()}
            self._prepare(view, arguments, texts)
            words, variables = command.line.arguments(texts)
            stamps = {file: stamp_of(str(view / file)) for file in self._read_later}
            status = run_guarded(words, view / command.folder, self._environment(view) | variables, kept / _LOG, lock)
            self._warn_of_lost_writes(view, stamps, listing)
            problem = f"ended with the status {status}" if status else self._lack(view)
            _keep([*command.written, *command.optional], view, kept)
            try:
                metrics = {} if problem else self._metrics(kept)
            except Unreadable as error:
                problem = f"wrote metrics that are of no use: {error}"
            if problem:
                raise CommandFailed(_failure(command.line.shown(texts), problem, _tail(kept / _LOG), listing))
            if WORKER_INDEX in os.environ:
                print(_tail(kept / _LOG), end="")
            (kept / _LOG).unlink()
        return ReadOutput(kept, metrics)

    def _digests(self, listing: Listing) -> dict[str, str]:
        command, project = self._command, self._project
        words = command.line.texts(lambda name: f"\0{name}\0")
        parts = {
            "its command line": digest(
                *words, command.folder, repr([command.written, command.metrics, command.optional])
            )
        }
        for path in self._followed:
            names = [name for name in listing.under([path]) if name not in project.configs_of(command)]
            # With a version, the user vouches for the code. Data still counts.
            names = [name for name in names if "version" not in command.settings or not name.lower().endswith(SOURCES)]
            if names:
                parts[path] = digest(*[f"{name} {project.content(name, listing.files[name])}" for name in names])
        for file, key in command.named:
            values = leaves(value_at(read_document(project.root / file), key), key)
            untuned = [
                pair for pair in values if not any(item.holds(Key(file, pair[0])) for item in self._keys.values())
            ]
            if untuned:
                parts[f"the key {key!r} of {file}" if key else file] = digest(repr(sorted(untuned)))
        return parts

    def _check_unchanged(self, listing: Listing) -> None:
        name, root = self._command.name, self._project.root
        if not root.is_dir():
            raise Misuse(f"The command {name!r} needs {root}, which this worker lacks. Put it on a shared disk.")
        try:
            parts = self._digests(listing)
        except (Unreadable, KeyError):
            parts = {}
        if changed := [label for label in {**self._parts, **parts} if parts.get(label) != self._parts.get(label)]:
            raise Misuse(
                f"{changed[-1]}, which the command {name!r} reads, was edited while the study ran. Every run is kept. "
                "Start the study again, and it takes up the edit."
            )

    def _prepare(self, view: Path, arguments: Mapping[str, Any], texts: Mapping[str, str]) -> None:
        command, root = self._command, self._project.root
        for file in {key.file for key in self._keys.values()}:
            values = {key.key: arguments[name] for name, key in self._keys.items() if key.file == file}
            (view / file).unlink(missing_ok=True)
            write_document(root / file, view / file, values)
        for file in command.templates:
            text, mode = (view / file).read_bytes(), (view / file).stat().st_mode
            (view / file).unlink()
            (view / file).write_bytes(filled(text, texts))
            (view / file).chmod(mode)
        for folder in (command.folder, *map(os.path.dirname, command.written)):
            (view / folder).mkdir(parents=True, exist_ok=True)

    def _environment(self, view: Path) -> dict[str, str]:
        """Search paths that lead into the project lead into the view, and git does not find the user's repository."""
        root, variables = str(self._project.root), dict(os.environ)
        for name in variables.keys() & {"PATH", "PYTHONPATH"}:
            entries = variables[name].split(os.pathsep)
            moved = [str(view) + entry.removeprefix(root) if lies_in(entry, root) else entry for entry in entries]
            variables[name] = os.pathsep.join(
                new if os.path.isdir(new) else old for old, new in zip(entries, moved, strict=True)
            )
        variables |= {name: value.replace("\0", str(view)) for name, value in self._command.variables.items()}
        own = {"PWD": str(view / self._command.folder), "GIT_CEILING_DIRECTORIES": str(view.parent)}
        return variables | own | {"PYTHONDONTWRITEBYTECODE": "1"}

    def _warn_of_lost_writes(self, view: Path, stamps: Mapping[str, object], listing: Listing) -> None:
        for file in (file for file in stamps if file in listing.files and stamp_of(str(view / file)) != stamps[file]):
            warnings.warn(
                f"The command {self._command.name!r} writes {file}, which is not in its outs. So "
                f"{self._read_later[file]!r} gets the project's own copy. List it in outs.",
                FlowboWarning,
                stacklevel=1,
            )

    def _lack(self, view: Path) -> str | None:
        paths = (*self._command.outs, *self._command.metrics)
        return next((f"did not write {path!r}" for path in paths if not (view / path).exists()), None)

    def _metrics(self, kept: Path) -> dict[str, float]:
        files = [file for path in (*self._command.metrics, *self._command.optional) for file in _documents(kept / path)]
        numbers = {key: number for file in files for key, number in numbers_in(file).items()}
        if len(numbers) > _MOST_METRICS:
            raise Unreadable(f"they are {len(numbers):,} numbers, and the limit is {_MOST_METRICS:,}")
        return numbers


def _tuned(command: Command) -> list[Key]:
    return [*command.keys.values(), *[Key(command.config, name) for name in command.params if command.config]]


def _documents(path: Path) -> Iterator[Path]:
    yield from [path] if path.is_file() else sorted(file for file in path.glob("*") if file.suffix in SUFFIXES)


def _move(paths: list[str], source: Path, target: Path) -> None:
    for path in (path for path in paths if os.path.lexists(source / path)):
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / path, target / path)


def _keep(paths: list[str], view: Path, kept: Path) -> None:
    """A link that leaves its out would dangle, or lead to the next run's files, so its target takes its place."""
    for out in (view / path for path in paths):
        for link in [entry for entry in (out, *out.rglob("*")) if entry.is_symlink() and entry.exists()]:
            target = link.resolve()
            is_inner = link != out and target.is_relative_to(out.resolve())
            if target.is_relative_to(view.resolve()) or link == out:
                link.unlink()
                if is_inner:
                    link.symlink_to(os.path.relpath(target, link.parent.resolve()))
                else:
                    shutil.copytree(target, link) if target.is_dir() else shutil.copy(target, link)
    _move(paths, view, kept)


def _tail(log: Path) -> str:
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_TAIL, 0))
        return file.read().decode(errors="replace")


def _failure(line: str, problem: str, tail: str, listing: Listing) -> str:
    absent = [name for name in listing.left_out if os.path.basename(name) in tail][:1]
    note = "".join(
        f" It was not given {name}, as for any file over {LARGEST_UNNAMED >> 20} MB that is not in deps."
        for name in absent
    )
    lines = tail.strip().splitlines()
    # The first line is what lists of failures show, and a program's last words are usually its error.
    words = f"Its last words were: {lines[-1].strip()}" if lines else "It printed nothing."
    output = "".join(f"\n  {text}" for text in lines)
    return f"The command {problem}. {words}{note}\nIt was `{line}`.{' Its output ends:' * bool(lines)}{output}"
