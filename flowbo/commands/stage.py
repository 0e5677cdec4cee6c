"""A command as a node's function: its fingerprint, and one run of it."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Container, Iterator, Mapping
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowbo.commands.declaration import Command, Key, lies_in
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, numbers_in, read_document, value_at, write_document
from flowbo.commands.lines import filled
from flowbo.commands.project import Listing, Project
from flowbo.errors import PipelineError
from flowbo.hashing.digests import digest, stamp_of
from flowbo.pipeline.returns import Output, ReadOutput
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import WORKER_INDEX, run_folder
from flowbo.storage.folder import VIEWS
from flowbo.storage.mirror import Survey, mark_unread
from flowbo.validity import guesses
from flowbo.validity.chance import PROGRAM
from flowbo.validity.files import REPORTS, SOURCES, pattern_in
from flowbo.validity.programs import Mentions
from flowbo.validity.questions import Evidence, Question
from flowbo.validity.watching import unwatched

if TYPE_CHECKING:
    from flowbo.commands.view import View

_LOG, _LOG_TAIL, _MOST_METRICS = "flowbo-command.log", 3000, 1000


class CommandFailed(RuntimeError):
    pass


class CommandStage(guesses.TracedProgram):
    """The function of a node that is a command.

    `keys` has the key that each parameter sets, and `parents` the outs of the commands before it.
    """

    def __init__(
        self,
        command: Command,
        project: Project,
        keys: dict[str, Key],
        parents: dict[str, list[str]],
        shares: list[str],
        later: list[Command],
    ) -> None:
        self.root, self._later = str(project.root), later
        self._command, self._project, self._keys, self._parents = command, project, keys, parents
        self.shares, self.overrides = shares, {name: name for name in keys}
        self.defaults = {name: value_at(read_document(project.root / key.file), key.key) for name, key in keys.items()}
        self._parts: dict[str, str] = {}
        self._followed: list[str] = []
        self._mentions, self._wanted_later = Mentions(), list[str]()

    def fingerprint(self) -> dict[str, str]:
        with unwatched():
            found = self._project.found_by(self._command)
            self._followed = sorted(
                {*self._command.deps, *self._command.templates, *found} - self._project.configs_of(self._command)
            )
            self._project.named.update(found)
            self._mentions = self._with_config_words(self._command)
            self._wanted_later = [pattern for item in self._later for pattern in self._patterns_of(item)]
            try:
                self._parts = self._digests(self._project.listing())
            except (Unreadable, KeyError) as error:
                raise PipelineError(
                    f"The config of the command {self._command.name!r} is of no use now: {error}"
                ) from None
        return self._parts

    def behind_version(self) -> list[str]:
        listing = self._project.listing() if "version" in self._command.settings else Listing({}, set(), [], set())
        sources = [name for name in listing.under(self._followed) if name.lower().endswith(SOURCES)]
        return [self._project.content(name, listing.files[name]) for name in sources]

    def guesses(self) -> dict[Question, bool]:
        found = guesses.of_program(self._mentions, os.path.join(self.root, self._command.folder), sees_reads=True)
        outside = [name for name in self._mentions.files if not lies_in(os.path.abspath(name), self.root)]
        return found | {Question("file", name): False for name in outside}

    def omitted(self) -> dict[str, dict[str, str]]:
        named, found = [*self._command.named, *self._keys.values()], {}
        for file in self._project.configs_of(self._command):
            try:
                pairs = list(leaves(read_document(self._project.root / file)))
            except Unreadable:
                continue  # The next run says so.
            unnamed = [(key, value) for key, value in pairs if not any(item.holds(Key(file, key)) for item in named)]
            found[file] = {f"the key {key!r} of {file}": digest(repr(value)) for key, value in unnamed}
        return found

    def covered(self) -> list[str]:
        project = self._project
        return [os.path.normpath(project.root / path) for path in (*self._followed, *project.outs, *project.configs)]

    def __call__(self, **arguments: Any) -> Output[Path]:
        from flowbo.commands.view import private_view, shows_reads

        command, kept = self._command, run_folder()
        dicts = {name: value for name, value in arguments.items() if isinstance(value, Mapping)}
        shares = {f"{name}.{part}": share for name, value in dicts.items() for part, share in value.items()}
        texts = {name: command.text(value) for name, value in (shares | arguments).items()}
        with unwatched() as evidence, private_view(self._project.root, pool := kept.parent.with_name(VIEWS)) as view:
            self._check_reaches_only_the_view()
            evidence.signs[PROGRAM] = ""
            wanted = pool / f"{digest(self.root)[:8]}-wanted"
            while True:
                names = wanted.read_text().split("\0") if wanted.exists() else []
                listing = self._project.listing(names if shows_reads(pool) else ["."])
                self._check_unchanged(listing)
                view.fill(listing)
                settings = self.omitted()
                problem, survey = self._attempt(view, arguments, texts, kept)
                view.restore(survey)
                if not (reached := survey.read & listing.left_out):
                    break
                # It reached for a file that was too large to copy unasked, and perhaps will for those beside it.
                folders = set(map(os.path.dirname, reached))
                with wanted.open("a") as file:
                    file.writelines(f"{name}\0" for name in listing.left_out if os.path.dirname(name) in folders)
                shutil.rmtree(kept)
                kept.mkdir()
            self._report(evidence, survey if shows_reads(pool) else None, listing, settings)
            try:
                metrics = {} if problem else self._metrics(kept)
            except Unreadable as error:
                problem = f"wrote metrics that are of no use: {error}"
            if problem and (cause := _disk_problem(kept)):
                raise OSError(cause, os.strerror(cause))
            if problem:
                raise CommandFailed(_failure(command.line.shown(texts), problem, _tail(kept / _LOG)))
            if WORKER_INDEX in os.environ:
                print(_tail(kept / _LOG), end="")
            (kept / _LOG).unlink()
        return ReadOutput(kept, metrics)

    def _attempt(
        self, view: View, arguments: Mapping[str, Any], texts: Mapping[str, str], kept: Path
    ) -> tuple[str | None, Survey]:
        """Run the program once, and move what it made to `kept`. Returns what went wrong, and what it did there."""
        from flowbo.commands.view import view_environment

        command, folder = self._command, view.path
        with ExitStack() as stack:
            placed = [name for parent in self._parents for name in self._place_unlisted(arguments[parent], folder)]
            for parent, outs in self._parents.items():
                # The parent's folder is this run's own copy, which the next child gets if it is whole.
                _move(outs, arguments[parent], folder)
                stack.callback(_move, outs, folder, arguments[parent])
            for name in (prepared := self._prepare(folder, arguments, texts)):
                mark_unread(folder / name)
            stamps = {name: stamp_of(folder / name) for name in placed}
            words, variables = command.line.arguments(texts)
            variables = view_environment(command, self._mentions, folder) | variables
            status = view.run(words, command.folder, variables, kept / _LOG)
            problem = f"ended with the status {status}" if status else self._lack(folder)
            _keep([*command.written, *command.optional], folder, kept)
        survey = view.survey()
        written = [
            name
            for stray in (survey.strays if self._later else ())
            for name in _files_in(folder, stray)
            if name not in prepared and stamp_of(folder / name) != stamps.get(name)
        ]
        _move(list(filter(self._may_be_read_later, written)), folder, kept)
        survey.read -= set(placed)
        return problem, survey

    def _place_unlisted(self, parent: Path, view: Path) -> list[str]:
        """Copy to the view what an earlier command wrote besides its outs, and return the names."""
        names = _files_in(parent, "", self._project.outs)
        for name in names:
            (view / name).parent.mkdir(parents=True, exist_ok=True)
            (view / name).unlink(missing_ok=True)
            shutil.copy(parent / name, view / name)
        return names

    def _may_be_read_later(self, name: str) -> bool:
        """Whether a later command may read a file that this one wrote and did not list, as it would if run by hand."""
        if any(lies_in(name, out) for out in self._project.outs):
            return False
        is_replacement = (self._project.root / name).is_file() and not name.endswith(REPORTS)
        return is_replacement or any(fnmatch(f"/{name}", pattern) for pattern in self._wanted_later)

    def _patterns_of(self, command: Command) -> list[str]:
        """Patterns for the ends of the paths that a command's words may lead to."""
        words = [*self._with_config_words(command).words, *command.deps]
        texts = [text.strip("./") for text in map(guesses.as_pattern, words) if text]
        return [pattern for text in texts if text for pattern in (f"*[/._-]{text}", f"*/{text}[/._]*")]

    def _with_config_words(self, command: Command) -> Mentions:
        """What a command mentions, with the text in its configs, which may name files too."""
        mentions = self._project.mentions(command)
        for file in sorted(self._project.configs_of(command)):
            with suppress(Unreadable):
                values = (value for _, value in leaves(read_document(self._project.root / file)))
                mentions.words += [value for value in values if isinstance(value, str)]
        return mentions

    def _report(
        self, evidence: Evidence, survey: Survey | None, listing: Listing, settings: dict[str, dict[str, str]]
    ) -> None:
        """Add what a run read in its view to its evidence. With no survey it may have read anything there."""
        read = listing.files.keys() & settings.keys() if survey is None else survey.read & listing.files.keys()
        for file in read & settings.keys():
            evidence.asked[question := Question("omitted", file)] = False
            evidence.answers[question] = settings[file]
        if survey is None:
            evidence.asked[Question("nearby", pattern_in(self.root, "**"))] = False
            return
        is_vouched_for = "version" in self._command.settings
        for name in read.difference(listing.under(self._followed), self._project.configs):
            if not (is_vouched_for and name.lower().endswith(SOURCES)):
                evidence.asked[Question("file", path := f"{self.root}/{name}")] = False
                changed, *_ = listing.files[name]
                if (stamp_of(path) or [0])[0] != changed:
                    evidence.altered.add(path)
        # Python lists each folder that it imports from.
        imported = (
            set() if self._mentions.lists_folders else {os.path.dirname(name) for name in read if name.endswith(".py")}
        )
        for folder in survey.listed - imported:
            evidence.asked[Question("listing", pattern_in(os.path.join(self.root, folder), "*"))] = False

    def _check_reaches_only_the_view(self) -> None:
        """Raise Misuse if the command names one of the run's own files by an absolute path.

        An absolute path leads to the project's own file, where the command needs the run's.
        """
        own = {*[key.file for key in self._keys.values()], *self._command.templates, *self._project.outs}
        script_words = set(self._mentions.words) - {f"{self.root}/{file}" for file in self._command.templates}
        for word in (word for word in script_words if lies_in(word, self.root)):
            if any(lies_in(os.path.relpath(word, self.root), path) for path in own):
                raise Misuse(
                    f"The command {self._command.name!r} names {word} by its absolute path, so it would not get the "
                    "copy that flowbo makes for each run. Write that path relative to the project."
                )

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

    def _prepare(self, view: Path, arguments: Mapping[str, Any], texts: Mapping[str, str]) -> list[str]:
        """Write the run's configs and templates, and return their names."""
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
        return [*{key.file for key in self._keys.values()}, *command.templates]

    def _lack(self, view: Path) -> str | None:
        paths = (*self._command.outs, *self._command.metrics)
        return next((f"did not write {path!r}" for path in paths if not (view / path).exists()), None)

    def _metrics(self, kept: Path) -> dict[str, float]:
        files = [file for path in (*self._command.metrics, *self._command.optional) for file in _documents(kept / path)]
        numbers = {key: number for file in files for key, number in numbers_in(file).items()}
        if len(numbers) > _MOST_METRICS:
            raise Unreadable(f"they are {len(numbers):,} numbers, and the limit is {_MOST_METRICS:,}")
        return numbers


def _files_in(top: Path, name: str, skipped: Container[str] = ()) -> list[str]:
    """The ordinary files at or under a name, relative to `top`. Folders that are hidden or `skipped` are left out."""
    path = top / name
    if path.is_symlink() or name in skipped:
        return []
    if not path.is_dir():
        return [name] if path.is_file() else []
    entries = [] if os.path.basename(name).startswith(".") else os.listdir(path)
    return [file for entry in entries for file in _files_in(top, os.path.join(name, entry), skipped)]


def _documents(path: Path) -> Iterator[Path]:
    yield from [path] if path.is_file() else sorted(file for file in path.glob("*") if file.suffix in SUFFIXES)


def _move(paths: list[str], source: Path, target: Path) -> None:
    for path in (path for path in paths if os.path.lexists(source / path)):
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / path, target / path)


def _keep(paths: list[str], view: Path, kept: Path) -> None:
    """Move a run's outs from its view to the folder in which they are kept.

    A link that leaves its out would dangle, or lead to the next run's files, so its target takes its place.
    """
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


def _disk_problem(kept: Path) -> int | None:
    """The number of the error, if a command that failed has run out of room. It may have freed the room since."""
    said = (cause for cause in (errno.ENOSPC, errno.EDQUOT) if os.strerror(cause) in _tail(kept / _LOG))
    return next(said, None if shutil.disk_usage(kept).free else errno.ENOSPC)


def _failure(line: str, problem: str, tail: str) -> str:
    lines = tail.strip().splitlines()
    # The first line is what lists of failures show, and a program's last words are usually its error.
    words = f"Its last words were: {lines[-1].strip()}" if lines else "It printed nothing."
    output = "".join(f"\n  {text}" for text in lines)
    return f"The command {problem}. {words}\nIt was `{line}`.{' Its output ends:' * bool(lines)}{output}"
