"""A command as a node's function: what its results depend on."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowbo.commands.declaration import Command, Key, Wiring, lies_in
from flowbo.commands.documents import Unreadable, leaves, read_document, value_at
from flowbo.commands.project import Listing, Project
from flowbo.commands.shell import Unplaceable
from flowbo.errors import PipelineError
from flowbo.hashing.digests import digest, stamp_of
from flowbo.pipeline.returns import Output
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import run_folder
from flowbo.storage.folder import VIEWS
from flowbo.storage.mirror import Survey
from flowbo.validity import guesses
from flowbo.validity.files import SOURCES, pattern_in
from flowbo.validity.programs import Mentions
from flowbo.validity.questions import Evidence, Question
from flowbo.validity.watching import own_evidence, unwatched

if TYPE_CHECKING:
    from flowbo.commands.view import View


class CommandStage(guesses.TracedProgram):
    """The function of a node that is a command. `shares` are the parameters of other nodes that it takes too."""

    def __init__(self, command: Command, project: Project, wiring: Wiring, shares: list[str]) -> None:
        self.root, keys = str(project.root), wiring.keys
        self._command, self._project, self._wiring = command, project, wiring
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
            self._wanted_later = [pattern for item in self._wiring.later for pattern in self._patterns_of(item)]
            try:
                self._parts = self._digests(self._project.listing())
            except (Unreadable, KeyError, OSError) as error:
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
        named, found = [*self._command.named, *self._wiring.keys.values()], {}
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

    def prints(self, key: str | None) -> bool:
        return self._command.log is not None and key in self._command.log.groupindex

    def remedy_for_missing(self, key: str | None) -> str:
        if (log := self._command.log) is not None and self.prints(key):
            return f"No line that it printed matches its log, {log.pattern!r}. The run's log has its output."
        return "Name a group of its log, or a number in its metrics file."

    def __call__(self, **arguments: Any) -> Output[Path]:
        from flowbo.commands.run import CommandRun
        from flowbo.commands.view import private_view, view_environment

        own_evidence()
        command, project = self._command, self._project
        with private_view(project.root, run_folder().parent.with_name(VIEWS)) as view:
            self._check_reaches_only_the_view()
            self._check_unchanged(listing := project.listing(view.wanted))
            view.fill(listing)
            report = partial(self._report, view, listing, self.omitted())
            run = CommandRun(command, project, self._wiring, view, self._wanted_later, report)
            try:
                return run.output(arguments, view_environment(command, self._mentions, view.path))
            except Unplaceable as error:
                raise Misuse(f"The command {command.name!r} cannot be given a value: {error}.") from None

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
        self, view: View, listing: Listing, settings: dict[str, dict[str, str]], evidence: Evidence, survey: Survey
    ) -> None:
        """Add what a run read in its view to its evidence. If the view cannot show that, it may have read anything."""
        view.check_lacked_nothing(survey, listing)
        read = listing.files.keys() & (survey.read if view.shows_reads else settings)
        for file in read & settings.keys():
            evidence.asked[question := Question("omitted", file)] = False
            evidence.answers[question] = settings[file]
        if not view.shows_reads:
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
        own = {*[key.file for key in self._wiring.keys.values()], *self._command.templates, *self._project.outs}
        script_words = set(self._mentions.words) - {f"{self.root}/{file}" for file in self._command.templates}
        for word in (word for word in script_words if lies_in(word, self.root)):
            if any(lies_in(os.path.relpath(word, self.root), path) for path in own):
                raise Misuse(
                    f"The command {self._command.name!r} names {word} by its absolute path, so it would not get the "
                    "copy that flowbo makes for each run. Write that path relative to the project."
                )

    def _digests(self, listing: Listing) -> dict[str, str]:
        command, project = self._command, self._project
        words = command.line.texts(lambda place: f"\0{':'.join(filter(None, place))}\0")
        parts = {
            "its command line": digest(
                *words, command.folder, repr([command.written, command.metrics, command.optional])
            )
        }
        if command.log is not None:
            parts["its log="] = digest(command.log.pattern, str(command.log.flags))
        places = command.places_in_templates()
        # Runs of format 3 were given other text than these values, so they must not count.
        if command.line.has_unusual_places or any(place.format for place in places) or "dvc" in self._mentions.modules:
            parts["how its values reach it"] = ""
        for path in self._followed:
            names = [name for name in listing.under([path]) if name not in project.configs_of(command)]
            # With a version, the user vouches for the code. Data still counts.
            names = [name for name in names if "version" not in command.settings or not name.lower().endswith(SOURCES)]
            if names:
                parts[path] = digest(*[f"{name} {project.content(name, listing.files[name])}" for name in names])
        for file, key in command.named:
            values = leaves(value_at(read_document(project.root / file), key), key)
            untuned = [
                pair
                for pair in values
                if not any(item.holds(Key(file, pair[0])) for item in self._wiring.keys.values())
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
        except (Unreadable, KeyError, OSError):
            parts = {}
        if changed := [label for label in {**self._parts, **parts} if parts.get(label) != self._parts.get(label)]:
            raise Misuse(
                f"{changed[-1]}, which the command {name!r} reads, was edited while the study ran. Every run is kept. "
                "Start the study again, and it takes up the edit."
            )
