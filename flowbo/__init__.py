"""Tune multi-stage pipelines by rerunning only the stages that are worth their cost.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command line and workers
start quickly.
"""

from importlib import import_module

import lazy_loader

_public_name, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    return _public_name(name)
