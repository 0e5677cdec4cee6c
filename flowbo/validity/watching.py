"""Sees what a running stage asks of its surroundings, through Python's audit events.

Python has no event for looking whether a file exists, or for reading an environment variable. So while a stage runs,
the functions that do that are wrapped to raise events of their own.
"""

from __future__ import annotations

import functools
import json
import os
import re
import sys
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

from flowbo.hashing.digests import by_stamp, checksum, is_settled, stamp_of
from flowbo.hashing.generators import loaded
from flowbo.validity import chance, guesses
from flowbo.validity.environment import is_exempt, note_setting, variable
from flowbo.validity.files import is_library_file, is_within, pattern_in
from flowbo.validity.handed import log_write
from flowbo.validity.programs import mentions_of
from flowbo.validity.questions import ABOUT_PATHS, Evidence, Kind, Question

_READERS_OF_CODE = ("importlib._bootstrap", "_frozen_importlib", "zipimport", "linecache", "inspect")
_LOOKING_UP_VARIABLES = ("os", "collections.abc", "_collections_abc", "posixpath", "ntpath", __name__)
_WRAPPED = (
    ("os", "", "stat", "flowbo.look"),
    ("os", "", "access", "flowbo.look"),
    ("os", "_Environ", "__getitem__", "flowbo.variable"),
    ("os", "_Environ", "__iter__", "flowbo.variables"),
    *chance.SILENT,
)
# A watch belongs to a thread and not to a context, since an asyncio task may close one and open the next.
_active: list[_Watch] = []
# The thread whose watch the code reports to, if it runs on the event loop or in a thread that was given the context.
_owner: ContextVar[int | None] = ContextVar("flowbo_watcher", default=None)
_busy: set[int] = set()
# The threads that run flowbo's own code beside stages, and by module, the thread that imported it.
_ours: list[int] = []
_importers: dict[str, int] = {}
_wrapping = threading.Lock()
_unwrapping = ExitStack()
# By node, the name of the surroundings in which it last ran in this process.
_surroundings: dict[str, str] = {}
# By node and absolute path, a file's content when a run first opened it, and how many runs have.
_opened: dict[str, dict[str, str | None]] = defaultdict(dict)
_openings: Counter[tuple[str, str]] = Counter()


@contextmanager
def watching(payload: Path, earlier: Evidence | None = None) -> Iterator[Evidence]:
    """Watch the code that runs inside, and fill in the evidence that it yields.

    Args:
        payload: Where the task's output goes. The study's own files do not count.
        earlier: For a stage that goes on from a checkpoint, its evidence so far. It may still have those files open.
    """
    _install()
    watch = _Watch(payload)
    for name in earlier.writable if earlier else ():
        with unwatched(), suppress(OSError):
            watch.opens(name, None, os.O_RDWR)
    _owner.set(watch.thread)
    with _wrapping:
        for module, kind, name, event in _WRAPPED if not _active else ():
            if (owner := loaded(module)) is not None:
                _unwrapping.enter_context(_raising(getattr(owner, kind) if kind else owner, name, event))
        _active.append(watch)
    try:
        yield watch.evidence
    finally:
        with _wrapping:
            _active.remove(watch)
            if not _active:
                _unwrapping.close()
        with unwatched():
            watch.finish()


@contextmanager
def unwatched() -> Iterator[None]:
    """Stop watching this thread for a while. What flowbo does inside is not the stage's."""
    thread = threading.get_ident()
    _busy.add(thread)
    try:
        yield
    finally:
        _busy.discard(thread)


@contextmanager
def working_for_flowbo() -> Iterator[None]:
    """Keep what this thread does from being taken for the work of a stage that runs in another."""
    _ours.append(thread := threading.get_ident())
    try:
        yield
    finally:
        _ours.remove(thread)


def own_evidence() -> Evidence:
    """The evidence of this thread's task, for a stage of flowbo's that fills it in itself and is watched no further."""
    watch = next(watch for watch in _active[::-1] if watch.thread == threading.get_ident())
    watch.is_deaf = True
    return watch.evidence


def working_folder() -> str | None:
    """The process's working folder, or None if it has been deleted."""
    with suppress(OSError):
        return os.getcwd()
    return None


class _Watch:
    """One task's watch. The methods that `_HANDLERS` lists take the arguments of an event."""

    def __init__(self, payload: Path) -> None:
        self.evidence, self.thread, self._process = Evidence(), threading.get_ident(), os.getpid()
        self._payload, self._study, self._home = payload, os.path.join(payload.parent.parent, ""), working_folder()
        self._modules, self._dice, self.is_deaf = set(sys.modules), chance.Dice(), False
        self._opened: dict[str, tuple[str, object, str | None]] = {}
        self._absent: set[str] = set()
        self._appended: set[str] = set()
        self._made: list[str] = []
        self._copied_variables: set[str] = set()

    def opens(self, given: object, _: object, flags: int) -> None:
        if flags & (os.O_WRONLY | os.O_TRUNC):
            self.writes(given)
            return
        if (name := self._name(given)) is None or name in self._opened or name in self.evidence.written:
            return
        path, is_writable = os.path.abspath(name), bool(flags & os.O_RDWR)
        if (stamp := stamp_of(path)) is None:
            self.writes(given) if flags & os.O_CREAT else self.looks(given)
        elif not _is_reading_code():
            # A write within one tick of the last leaves the stamp as it is, unless it changes the size.
            self._opened[name] = path, stamp, checksum(Path(path)) if is_writable and not is_settled(stamp) else None
            self._note("opened", name)
            self._ask("file", name, is_firm=not flags & os.O_APPEND)
            if is_writable:
                log_write(self._payload, path)
                self.evidence.writable.add(name)
            if flags & os.O_APPEND:
                self._appended.add(name)

    def writes(self, given: object, *_: object) -> None:
        if (name := self._name(given)) is None or name in self.evidence.written or _is_reading_code():
            return
        log_write(self._payload, os.path.abspath(name))
        self._note("written", name)
        if name not in self._opened and name not in self._absent:
            self.evidence.asked.pop(Question("file", name), None)

    def renames(self, source: object, target: object, *_: object) -> None:
        self.writes(source)
        self.writes(target)

    def makes_folder(self, given: object, *_: object) -> None:
        if (name := self._name(given)) is not None:
            if not os.path.exists(name):
                self._made.append(os.path.abspath(name))
            self._absent.discard(name)
            self.writes(given)

    def connects(self, database: Any) -> None:
        self.opens(re.sub(r"^file:|\?.*", "", os.fsdecode(database)), None, os.O_RDWR)

    def looks(self, given: object, *_: object) -> None:
        name = self._name(given)
        if name is None or Question("file", name) in self.evidence.asked or name in self.evidence.written:
            return
        if not _is_reading_code() and not is_within(self._home or "", os.path.abspath(name)):
            if is_absent := not os.path.exists(name):
                self._absent.add(name)
            self._ask("file", name, is_firm=is_absent and _is_users_call())

    def lists(self, given: object) -> None:
        if (name := self._name(given or os.curdir)) is not None and not _is_reading_code() and not _is_matching():
            self._ask("listing", pattern_in(name, "*"), is_firm=False)

    def matches(self, pattern: Any, is_recursive: bool, folder: Any = None, *_: object) -> None:
        pattern = os.fsdecode(pattern) if is_recursive else os.fsdecode(pattern).replace("**", "*")
        if (name := self._name(pattern_in(os.fsdecode(folder or ""), pattern))) is not None:
            self._ask("listing", name, is_firm=not name.endswith("*"))

    def matches_in(self, folder: Path, pattern: str) -> None:
        self.matches(pattern, True, folder)

    def matches_below(self, folder: Path, pattern: str) -> None:
        self.matches(os.path.join("**", pattern), True, folder)

    def starts(self, _: object, command: Any, folder: Any = None, environment: Any = None) -> None:
        words = list(map(os.fsdecode, [command] if isinstance(command, str | bytes | os.PathLike) else command))
        folder = os.fsdecode(folder or "")
        mentions = mentions_of(words, folder, (environment or os.environ).get("PYTHONPATH", ""))
        # Libraries start programs of their own, such as uname.
        if not mentions.files and not _is_users_call():
            return
        for name in {self._name(file) for file in mentions.files} - self.evidence.written - {None}:
            self._ask("file", str(name), is_firm=True)
        homes = {folder or os.curdir, *[os.path.dirname(file) for file in mentions.files if file.endswith(".py")]}
        found = {Question("nearby", pattern_in(home, "**")): False for home in homes}
        for (kind, subject), is_firm in (found | guesses.of_program(mentions, folder, sees_reads=False)).items():
            if kind not in ABOUT_PATHS or (subject := self._name(subject) or ""):
                self._ask(kind, subject, is_firm=is_firm)

    def starts_shell(self, command: object) -> None:
        self.starts(None, command)

    def reads_variable(self, environment: object, name: object) -> None:
        if name in self._copied_variables:
            self._copied_variables.remove(str(name))
        elif isinstance(name, str) and Question("variable", name) not in self.evidence.asked:
            caller = next(frame for frame in _callers() if _module_of(frame) not in _LOOKING_UP_VARIABLES)
            if not is_library_file(os.path.abspath(caller.f_code.co_filename)) and not is_exempt(name):
                self._ask("variable", name, is_firm=not caller.f_code.co_filename.startswith("<frozen"))

    def lists_variables(self, environment: Any) -> None:
        """Note that the environment is being gone through.

        A copy of the environment reads every variable, which says nothing about those that the stage needs.
        """
        self._copied_variables = set(environment)

    def sets_variable(self, name: Any, value: Any = None) -> None:
        note_setting(os.fsdecode(name), value if value is None else os.fsdecode(value))

    def shows(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Note an event that is a sign of chance, unless it is known to be harmless."""
        sign, is_seeded = chance.SIGNS[event], event == "flowbo.seed" and arguments[1:] not in ((), (None,))
        if sign in self.evidence.signs or is_seeded or _is_reading_code():
            return
        for frame in _callers():
            if (
                _module_of(frame).startswith(chance.HARMLESS_MODULES)
                or frame.f_code.co_name in chance.HARMLESS_FUNCTIONS
            ):
                return
            if _module_of(frame) == "uuid" and not _is_users_call():
                return
        self.evidence.signs[sign] = ""

    def finish(self) -> None:
        evidence = self.evidence
        evidence.signs |= self._dice.signs()
        self._hear_forks()
        for name, (path, stamp, content) in self._opened.items():
            is_changed = stamp_of(path) != stamp or (content is not None and checksum(Path(path)) != content)
            if is_changed and name not in evidence.written:
                (evidence.written if name in evidence.writable else evidence.altered).add(name)
        evidence.writable -= evidence.written
        for kind, subject in list(evidence.asked):
            if kind in ABOUT_PATHS and (self._is_scratch(subject) or (kind != "file" and subject in evidence.written)):
                del evidence.asked[Question(kind, subject)]
            elif kind == "variable":
                evidence.answers[Question(kind, subject)] = variable(subject)
        evidence.written = set(filter(os.path.lexists, evidence.written))
        new = sys.modules.keys() - self._modules
        if imported := {name for name in new if _importers.get(name, self.thread) == self.thread}:
            evidence.add(guesses.of_modules(imported))

    def _is_scratch(self, name: str) -> bool:
        """Whether the run only added to a file, or made it and left nothing that a later run could take for input."""
        if name in self.evidence.written and (name in self._appended or not os.path.lexists(name)):
            return True
        is_in_new_folder = any(is_within(os.path.abspath(name), folder) for folder in self._made)
        if is_in_new_folder and stamp_of(name):
            self.evidence.written.add(name)
        return is_in_new_folder and not (name in self._absent and stamp_of(name))

    def _ask(self, kind: Kind, subject: str, *, is_firm: bool) -> None:
        if self.evidence.asked.get(Question(kind, subject)) not in (True, is_firm):
            self._note("asked", [kind, subject, is_firm])

    def _note(self, part: str, item: Any) -> None:
        """Add to one part of the evidence. A forked process, such as a DataLoader's worker, also tells its parent."""
        if part == "asked":
            self.evidence.add({Question(*item[:2]): item[2]})
        else:
            getattr(self.evidence, part).add(item)
        if os.getpid() != self._process:
            with self._payload.with_suffix(".forks").open("a") as log:
                log.write(json.dumps([part, item]) + "\n")

    def _hear_forks(self) -> None:
        log = self._payload.with_suffix(".forks")
        with suppress(OSError, ValueError):
            for line in log.read_text().split("\n")[:-1]:  # The last is empty, or is still being written.
                self._note(*json.loads(line))
            log.unlink()

    def _name(self, given: object) -> str | None:
        """The name under which a file is noted, or None if it does not count."""
        if not isinstance(given, str | bytes | os.PathLike):
            return None
        path = os.path.abspath(name := os.fsdecode(given))
        if (path + os.sep).startswith(self._study) or is_library_file(path):
            return None
        return os.path.normpath(name) if working_folder() == self._home else path


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": _Watch.opens,
    "ctypes.dlopen": _Watch.looks,
    "os.remove": _Watch.writes,
    "os.rename": _Watch.renames,
    "os.mkdir": _Watch.makes_folder,
    "sqlite3.connect": _Watch.connects,
    "os.listdir": _Watch.lists,
    "os.scandir": _Watch.lists,
    "glob.glob/2": _Watch.matches,
    "pathlib.Path.glob": _Watch.matches_in,
    "pathlib.Path.rglob": _Watch.matches_below,
    "subprocess.Popen": _Watch.starts,
    "os.system": _Watch.starts_shell,
    "os.putenv": _Watch.sets_variable,
    "os.unsetenv": _Watch.sets_variable,
    "flowbo.look": _Watch.looks,
    "flowbo.variable": _Watch.reads_variable,
    "flowbo.variables": _Watch.lists_variables,
}
_EVENTS = {*_HANDLERS, *chance.SIGNS, "import"}


@functools.cache
def _install() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _active or event not in _EVENTS or (thread := threading.get_ident()) in _busy:
        return
    owner, active = _owner.get() or thread, list(_active)
    own = [watch for watch in active if watch.thread == owner][-1:]
    # What a thread that a stage starts does counts for whichever stages are running.
    is_helper = not own and owner not in _ours and threading.current_thread() is not threading.main_thread()
    others = active if is_helper else []
    if event == "import" and not is_helper:
        _importers[arguments[0]] = owner
    _busy.add(thread)
    try:
        for watch in (watch for watch in own or others if not watch.is_deaf):
            with suppress(Exception):  # An error here would be raised in the stage's own call.
                if event in chance.SIGNS:
                    watch.shows(event, arguments)
                if event in _HANDLERS:
                    _HANDLERS[event](watch, *arguments)
    finally:
        _busy.discard(thread)


@contextmanager
def _raising(owner: Any, name: str, event: str) -> Iterator[None]:
    """For a while, make a function raise an event whenever it is called."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if keywords.get("dir_fd") is None:
            _on_event(event, arguments)
        return original(*arguments, **keywords)

    # The standard library looks a function up in these sets to learn what it can do.
    abilities = (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks, os.supports_effective_ids)
    with ExitStack() as stack:
        for functions in (functions for functions in abilities if original in functions):
            functions.add(wrapper)
            stack.callback(functions.discard, wrapper)
        setattr(owner, name, wrapper)
        stack.callback(setattr, owner, name, original)
        yield


def _callers() -> Iterator[FrameType]:
    """The frames inside the running stage, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and _module_of(frame) != "flowbo.runners.execution":
        yield frame
        frame = frame.f_back


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _is_reading_code() -> bool:
    """Whether an import or a traceback is under way inside the stage."""
    return any(_module_of(frame).startswith(_READERS_OF_CODE) for frame in _callers())


def _is_matching() -> bool:
    """Whether a folder is being listed to match a pattern, which was noted already."""
    caller = next(frame for frame in _callers() if _module_of(frame) != __name__)
    return _module_of(caller).startswith(("glob", "pathlib")) and caller.f_code.co_name != "iterdir"


def _is_users_call() -> bool:
    """Whether the nearest caller outside flowbo and the standard library is the user's code."""
    for frame in _callers():
        if _module_of(frame).partition(".")[0] not in ("flowbo", *sys.stdlib_module_names):
            return not is_library_file(os.path.abspath(frame.f_code.co_filename))
    return False


def clear_caches(node: str, surroundings: str, caches: Iterable[Any]) -> None:
    """Empty a node's `functools` caches if its surroundings are new to this process, so that it reads its files."""
    if _surroundings.get(node) != surroundings:
        _surroundings[node] = surroundings
        for function in caches:
            function.cache_clear()


def stale_files(node: str, evidence: Evidence) -> list[str]:
    """For a node that keeps state between runs, the changed files that this run should have opened and did not.

    A file that only one of its runs ever opened is taken to have been kept in memory.
    """
    opened, known = set(map(os.path.abspath, evidence.opened - evidence.written)), _opened[node]
    for path in opened:
        _openings[node, path] += 1
        if _openings[node, path] > 1:
            known.pop(path, None)
        else:
            known[path] = _content(path)
    return [path for path, content in list(known.items()) if _content(path) not in (content, None)]


def _content(path: str) -> str | None:
    return by_stamp(checksum, path, stamp) if (stamp := stamp_of(path)) else None
