"""Moves what commands write between a view and the folders in which it is kept."""

from __future__ import annotations

import os
import shutil
from collections.abc import Container, Iterable
from pathlib import Path

_LARGEST_NOTE = 1 << 16


def files_in(top: Path, name: str, skipped: Container[str] = ()) -> list[str]:
    """The ordinary files at or under a name, relative to `top`. Folders that are hidden or `skipped` are left out."""
    path = top / name
    if path.is_symlink() or name in skipped:
        return []
    if not path.is_dir():
        return [name] if path.is_file() else []
    entries = [] if os.path.basename(name).startswith(".") else os.listdir(path)
    return [file for entry in entries for file in files_in(top, os.path.join(name, entry), skipped)]


def move(paths: Iterable[str], source: Path, target: Path) -> None:
    for path in (path for path in paths if os.path.lexists(source / path)):
        (target / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.move(source / path, target / path)


def keep(paths: list[str], view: Path, kept: Path) -> None:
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
    move(paths, view, kept)


def redirect(kept: Path, old: Path, new: Path) -> None:
    """Make the small text files of a checkpoint name another view, or a path in one would lead to another training."""
    for file in (kept / name for name in files_in(kept, "") if old != new):
        text = file.read_bytes() if file.stat().st_size <= _LARGEST_NOTE else b""
        if bytes(old) in text and b"\0" not in text:
            file.write_bytes(text.replace(bytes(old), bytes(new)))
