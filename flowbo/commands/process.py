"""Runs a program in its view, so that none of its processes outlives the run, even if this process is killed."""

from __future__ import annotations

import json
import os
import signal
import subprocess
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from flowbo.commands.declaration import Command, lies_in
from flowbo.interrupts import guarded
from flowbo.validity.programs import Mentions

# Prints the folders on a Python's import path, and those from which it would import some packages.
_PRINT_IMPORT_PATH = """
import importlib.util, json, os, sys
specs = [importlib.util.find_spec(name) for name in sys.argv[1:]]
paths = [path for spec in specs if spec for path in spec.submodule_search_locations or [spec.origin or ""]]
print(json.dumps(sys.path + list(map(os.path.dirname, paths))))
"""


def run_guarded(arguments: Sequence[str], folder: Path, variables: Mapping[str, str], log: Path, lock: int) -> int:
    """Run a program and return its status. It prints to `log`, and its processes hold the descriptor `lock`."""
    import psutil

    with log.open("wb") as output:
        process = subprocess.Popen(
            guarded(arguments), stdin=subprocess.PIPE, stdout=output, stderr=output, cwd=folder, env=variables,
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


def view_environment(command: Command, mentions: Mentions, view: Path) -> dict[str, str]:
    """Search paths that lead into the project lead into the view, and git does not find the user's repository."""
    root, variables = str(command.root), dict(os.environ)
    search_path = variables.get("PYTHONPATH", "")
    modules = tuple(sorted(name for name in mentions.modules if name.isidentifier()))
    installed = [folder for python in mentions.pythons() for folder in _import_path(python, search_path, modules)]
    # A package that was installed with `pip install -e` would otherwise be imported from the real project.
    editable = [folder for folder in installed if lies_in(folder, root) and "site-packages" not in folder]
    if entries := [*filter(None, search_path.split(os.pathsep)), *editable]:
        variables["PYTHONPATH"] = os.pathsep.join(dict.fromkeys(entries))
    for name in variables.keys() & {"PATH", "PYTHONPATH"}:
        variables[name] = os.pathsep.join(_in_view(entry, root, view) for entry in variables[name].split(os.pathsep))
    variables |= {name: value.replace("\0", str(view)) for name, value in command.variables.items()}
    own = {"PWD": str(view / command.folder), "GIT_CEILING_DIRECTORIES": str(view.parent)}
    return variables | own | {"PYTHONDONTWRITEBYTECODE": "1"}


def _in_view(folder: str, root: str, view: Path) -> str:
    moved = str(view) + folder.removeprefix(root)
    return moved if lies_in(folder, root) and os.path.isdir(moved) else folder


@cache
def _import_path(python: str, search_path: str, modules: tuple[str, ...]) -> list[str]:
    """The folders from which a Python would import these modules, and the rest of its import path.

    Only an interpreter itself knows what its installed packages add to its import path.
    """
    done = subprocess.run([python, "-B", "-c", _PRINT_IMPORT_PATH, *modules], capture_output=True, cwd=os.sep)
    return list(json.loads(done.stdout.splitlines()[-1])) if done.returncode == 0 else []
