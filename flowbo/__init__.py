"""Tune multi-stage pipelines by rerunning only the stages that are worth their cost."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flowbo.errors import FlowboError, FlowboWarning, PipelineError, StageError, StorageError, UsageError

if TYPE_CHECKING:
    from flowbo.commands.declaration import command
    from flowbo.fingerprints.traversal import Versioned
    from flowbo.pipeline.configs import Config
    from flowbo.pipeline.mixtures import Mixture
    from flowbo.pipeline.nodes import node
    from flowbo.pipeline.parameters import Choice, Each, Fidelity, Float, Int
    from flowbo.pipeline.returns import Output
    from flowbo.predictions import Prediction
    from flowbo.recommend import Recommendation
    from flowbo.report.decisions import Decision
    from flowbo.runners.checkpoints import Paused, checkpoint, resume, total_steps
    from flowbo.runners.execution import run_folder, worker_index
    from flowbo.search.settings import PKGFN
    from flowbo.storage.jobs import Job
    from flowbo.storage.records import Run
    from flowbo.study import Study
    from flowbo.views import Best, SavedStudy, load

# Each name is imported on first use, so that the command line and workers start quickly.
_HOMES = {
    "Best": "views",
    "Choice": "pipeline.parameters",
    "Config": "pipeline.configs",
    "Decision": "report.decisions",
    "Each": "pipeline.parameters",
    "Fidelity": "pipeline.parameters",
    "Float": "pipeline.parameters",
    "Int": "pipeline.parameters",
    "Job": "storage.jobs",
    "Mixture": "pipeline.mixtures",
    "Output": "pipeline.returns",
    "PKGFN": "search.settings",
    "Paused": "runners.checkpoints",
    "Prediction": "predictions",
    "Recommendation": "recommend",
    "Run": "storage.records",
    "SavedStudy": "views",
    "Study": "study",
    "Versioned": "fingerprints.traversal",
    "checkpoint": "runners.checkpoints",
    "command": "commands.declaration",
    "load": "views",
    "node": "pipeline.nodes",
    "resume": "runners.checkpoints",
    "total_steps": "runners.checkpoints",
    "run_folder": "runners.execution",
    "worker_index": "runners.execution",
}

__all__ = [
    "PKGFN", "Best", "Choice", "Config", "Decision", "Each", "Fidelity", "Float", "FlowboError", "FlowboWarning",
    "Int", "Job", "Mixture", "Output", "Paused", "PipelineError", "Prediction", "Recommendation", "Run", "SavedStudy",
    "StageError", "StorageError", "Study", "UsageError", "Versioned", "checkpoint", "command", "load", "node", "resume",
    "run_folder", "total_steps", "worker_index",
]  # fmt: skip

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'flowbo' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"flowbo.{_HOMES[name]}"), name)
        return value

    def __dir__() -> list[str]:
        return __all__
