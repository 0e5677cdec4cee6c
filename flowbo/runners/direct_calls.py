"""A temporary `run_folder()` for a stage that the user calls directly, outside any study."""

from __future__ import annotations

import atexit
import os
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from flowbo.pipeline.nodes import is_node_code
from flowbo.storage.folder import remove_temporary

# No variable can have this name.
_FOLDER = "#run_folder"


def direct_call_folder() -> Path:
    """One folder for each call of a node, so that a second call cannot overwrite what the first returned."""
    frame: Any = sys._getframe()
    while frame is not None and not is_node_code(frame.f_code):
        frame = frame.f_back
    if frame is None:
        return _root()
    if _FOLDER not in frame.f_locals:
        frame.f_locals[_FOLDER] = Path(tempfile.mkdtemp(dir=_root()))
    return Path(frame.f_locals[_FOLDER])


@cache
def _root() -> Path:
    root = tempfile.mkdtemp(prefix="flowbo-")
    atexit.register(remove_temporary, root, os.getpid())
    return Path(root)
