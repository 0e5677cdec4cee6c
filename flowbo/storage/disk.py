"""Getting files safely onto a disk, on every system."""

from __future__ import annotations

import contextlib
import errno
import os
import sys
from pathlib import Path, PurePath
from urllib.parse import quote


def sync_tree(folder: Path) -> int:
    """Sync every file under a folder, and return their size."""
    files = [path for path in folder.rglob("*") if not path.is_symlink() and path.is_file()]
    for path in (*files, folder, folder.parent):
        sync(path)
    return sum(path.stat().st_size for path in files)


def sync(path: Path) -> None:
    # Windows flushes only a file that is open for writing, and cannot open a folder or a read-only file so.
    with contextlib.suppress(PermissionError):
        descriptor = os.open(path, os.O_RDWR if sys.platform == "win32" else os.O_RDONLY)
        try:
            _sync_descriptor(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL or not path.is_dir():  # Some network disks cannot sync a folder.
                raise
        finally:
            os.close(descriptor)


def _sync_descriptor(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        # There fsync stops at the drive's own cache. A network disk refuses this call.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sqlite_address(file: PurePath, options: str) -> str:
    """SQLite takes no host in a URI, so the server of a UNC path stays part of the path."""
    path = file.as_posix()
    return f"file://{'' if path.startswith('/') else '/'}{quote(os.fsencode(path), safe='/:')}?{options}"
