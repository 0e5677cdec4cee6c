"""Runs a program so that none of its processes outlives the run, even if this process is killed."""

from __future__ import annotations

import os
import signal
import subprocess
import uuid
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

# A watcher waits for the end of a pipe that only this process holds. It then kills the program's group, and on Linux
# also what has left the group but still has the run's own mark in its environment.
_GUARD = """
exec 3<&0 </dev/null
( (
    trap '' HUP INT TERM
    read -r _ <&3
    for file in $(grep -lsa "FLOWBO_RUN=$0" /proc/[0-9]*/environ); do
        pid=${file#/proc/}
        kill -KILL "${pid%/environ}"
    done
    kill -KILL 0
) >/dev/null 2>&1 & )
export FLOWBO_RUN="$0"
exec "$@" 3<&-
"""


def run_guarded(arguments: Sequence[str], folder: Path, variables: Mapping[str, str], log: Path, lock: int) -> int:
    """Returns its status. All that it prints goes to `log`, and its processes hold the descriptor `lock`."""
    import psutil

    guarded = ["/bin/sh", "-c", _GUARD, uuid.uuid4().hex, *arguments]
    with log.open("wb") as output:
        process = subprocess.Popen(
            guarded, stdin=subprocess.PIPE, stdout=output, stderr=output, cwd=folder, env=variables,
            start_new_session=True, pass_fds=[lock],
        )  # fmt: skip
    with process:
        try:
            return process.wait()
        finally:
            with suppress(psutil.Error, OSError):
                for member in psutil.Process(process.pid).children(recursive=True) if process.poll() is None else ():
                    member.kill()
            with suppress(OSError):  # The watcher outlasts this, and sees to the rest.
                os.killpg(process.pid, signal.SIGTERM)
            process.kill()
