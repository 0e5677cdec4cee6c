"""The right to write to a study. It rests on renaming alone, because locks on network disks may be local or absent.

The holder owns a folder, `lease/NAME`, and reaches the journal only through it. A successor renames that folder, so a
writer that was frozen and then wakes finds no way in.
"""

from __future__ import annotations

import contextlib
import logging
import math
import os
import shutil
import socket
import sys
import threading
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from flowbo.errors import StorageError, UsageError
from flowbo.hashing.digests import digest

logger = logging.getLogger(__name__)

_SECONDS, _BEATS = 60.0, 30
_POLL_SECONDS = 0.05
_HEARTBEAT, _NOTE = "heartbeat", "running"
_held: set[str] = set()


class Busy(StorageError):
    """Another process or thread is writing to the study."""


class _Holder(NamedTuple):
    """A process that holds or wants a lease.

    `machine` tells apart the hosts and containers whose process ids mean different things.
    """

    host: str
    machine: str
    pid: str
    token: str

    @classmethod
    def here(cls) -> _Holder:
        marks = [socket.gethostname()]
        with contextlib.suppress(OSError):
            marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
        host = "".join(letter for letter in marks[0][:60] if letter.isalnum() or letter in ".-")
        return cls(host, digest(*marks)[:12], str(os.getpid()), uuid.uuid4().hex[:12])

    @classmethod
    def named(cls, home: Path) -> _Holder | None:
        parts = home.name.split("_")
        return cls(*parts) if len(parts) == len(cls._fields) and parts[2].isdecimal() else None

    @property
    def name(self) -> str:
        return "_".join(self)


class Lease:
    """The right to write to one study.

    `home` is the holder's folder. If it `was_taken_over`, that still has what the last holder left there.
    """

    def __init__(self, study: Path) -> None:
        self._study, self._me, self._seconds = study, _Holder.here(), _lease_seconds()
        self._all = study / "lease"
        self.token, self.home = self._me.token, self._all / self._me.name
        self.thread = threading.get_ident()
        self.was_taken_over = False
        self._is_released = threading.Event()

    def acquire(self, patience: float) -> None:
        """Take the lease.

        Raises Busy. With any `patience`, it waits for as long as it takes to tell whether a distant holder lives.
        """
        draft, began = self._study / f"lease.{self.token}", time.monotonic()
        first_beat: tuple[str, float] | None = None
        _held.add(self._me.name)
        try:
            (draft / self._me.name).mkdir(parents=True)
            while not self._take_free(draft):
                if (holder := self._holder()) is None or (beat := _beat(self._all / holder.name)) is None:
                    is_alive = time.monotonic() - began > max(patience, 1)
                else:
                    # The disk's own clock is the only one that both hosts share.
                    age = (_beat(draft / self._me.name) or 0) - beat
                    state = self._state(holder)
                    if (state == "dead" or (state == "unknown" and age > self._seconds)) and self._take_over(holder):
                        break
                    if first_beat is None and state == "unknown" and patience and age > 2 * self._seconds / _BEATS:
                        message = "%s on %s last wrote to the study %.0f s ago. Waiting %.0f s to see if it has ended."
                        logger.warning(message, holder.pid, holder.host, age, self._seconds - age)
                    first_beat = first_beat or (holder.name, beat)
                    is_alive = state == "running" or first_beat != (holder.name, beat) or not patience
                if is_alive and time.monotonic() - began >= patience:
                    raise busy(self._study, f" ({holder.pid} on {holder.host})" if holder else "")
                time.sleep(_POLL_SECONDS)
        except BaseException:
            _held.discard(self._me.name)
            raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        threading.Thread(target=self._keep_beating, name="flowbo-lease", daemon=True).start()

    @property
    def is_held(self) -> bool:
        return self.home.is_dir()

    def check(self) -> None:
        if not self.is_held:
            raise StorageError(
                f"Another process has taken over the study in {self._study}, because this one showed no sign of life "
                f"for {self._seconds:g} s. This one has stopped writing, and every recorded run is safe."
            )

    def announce(self, text: str) -> None:
        """Leave a note for readers, which lasts as long as the lease."""
        with contextlib.suppress(OSError):
            (self.home / f"{_NOTE}.new").write_text(text)
            os.replace(self.home / f"{_NOTE}.new", self.home / _NOTE)

    def announced(self) -> str | None:
        """The note of a holder that seems to be alive."""
        with contextlib.suppress(OSError):
            for home in self._all.iterdir():
                if holder := _Holder.named(home):
                    state, age = self._state(holder), time.time() - (_beat(home) or 0)
                    if state == "running" or (state == "unknown" and age < self._seconds):
                        return (home / _NOTE).read_text()
        return None

    def release(self, *, is_clean: bool) -> None:
        """Give the lease up.

        Unless it `is_clean`, the folder stays for the next holder to recover from.
        """
        self._is_released.set()
        _held.discard(self._me.name)
        with contextlib.suppress(OSError):
            if is_clean:
                for entry in list(self.home.iterdir()):
                    entry.unlink()
                self.home.rmdir()
                self._all.rmdir()
            else:
                os.utime(self.home / _HEARTBEAT, (0, 0))

    def _take_free(self, draft: Path) -> bool:
        (draft / self._me.name / _HEARTBEAT).touch()
        with contextlib.suppress(OSError):
            self._all.rmdir()
        with contextlib.suppress(OSError):  # Renaming onto a folder fails unless that is empty.
            draft.rename(self._all)
        return self.is_held

    def _take_over(self, holder: _Holder) -> bool:
        with contextlib.suppress(FileNotFoundError):  # Another process came first.
            (self._all / holder.name / _HEARTBEAT).touch()
            (self._all / holder.name).rename(self.home)
            (self.home / _NOTE).unlink()
        self.was_taken_over = self.is_held
        return self.was_taken_over

    def _holder(self) -> _Holder | None:
        with contextlib.suppress(FileNotFoundError):
            for entry in list(self._all.iterdir()):
                if holder := _Holder.named(entry):
                    return holder
                if entry.is_file():  # Such as a file manager leaves.
                    entry.unlink()
        return None

    def _state(self, holder: _Holder) -> str:
        """On this machine a process can be seen to be "dead", or "running" though a stage keeps it from beating."""
        import psutil

        if holder.machine != self._me.machine:
            return "unknown"
        if holder.pid == self._me.pid:
            return "running" if holder.name in _held else "dead"
        try:
            process = psutil.Process(int(holder.pid))
            status, is_newer = process.status(), process.create_time() > (_beat(self._all / holder.name) or 0) + 1
        except psutil.NoSuchProcess:
            return "unknown" if _is_hidden(int(holder.pid)) else "dead"
        except (psutil.Error, OSError):
            return "unknown"
        if status == psutil.STATUS_ZOMBIE:
            return "dead"
        return "unknown" if is_newer or status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP) else "running"

    def _keep_beating(self) -> None:
        while not self._is_released.wait(self._seconds / _BEATS):
            with contextlib.suppress(OSError):
                os.utime(self.home / _HEARTBEAT)


def busy(study: Path, who: str = "") -> Busy:
    return Busy(
        f"The study in {study} is locked: another process is already writing to it{who}. Wait for that one or stop "
        "it, or read the study with flowbo.load."
    )


def _is_hidden(pid: int) -> bool:
    """Whether a process that is not listed exists all the same. Mounted with `hidepid`, /proc omits other users'."""
    if sys.platform == "win32":  # There signal 0 is Ctrl-C.
        return False
    try:
        os.kill(pid, 0)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def _beat(home: Path) -> float | None:
    """Opening the file makes NFS look afresh."""
    with contextlib.suppress(FileNotFoundError), (home / _HEARTBEAT).open("rb") as file:
        return os.fstat(file.fileno()).st_mtime
    with contextlib.suppress(FileNotFoundError):
        return home.stat().st_mtime
    return None


def _lease_seconds() -> float:
    given = os.environ.get("FLOWBO_LEASE_SECONDS", _SECONDS)
    with contextlib.suppress(ValueError):
        if 1 <= float(given) < math.inf:
            return float(given)
    raise UsageError(f"FLOWBO_LEASE_SECONDS must be a number of 1 or more, not {given!r}.")
