# Type checkers read this file, and so does lazy_loader, which takes only relative imports.
from .commands.declaration import command
from .errors import FlowboError, FlowboWarning, PipelineError, StageError, StorageError, UsageError
from .hashing.traversal import Versioned
from .history.records import Run
from .pipeline.configs import Config
from .pipeline.fits import Fit
from .pipeline.mixtures import Mixture
from .pipeline.nodes import node
from .pipeline.parameters import Choice, Each, Fidelity, Float, Int
from .pipeline.returns import Output
from .report.decisions import Decision
from .report.fits import Uncertainty
from .runners.charges import charge
from .runners.checkpoints import Paused, checkpoint, resume, total_steps
from .runners.execution import run_folder, worker_index
from .search.settings import PKGFN
from .storage.under_way import Job
from .study.live import Study
from .study.predictions import Prediction
from .study.reading import Best, SavedStudy, load
from .study.recommend import Recommendation

__all__ = [
    "PKGFN", "Best", "Choice", "Config", "Decision", "Each", "Fidelity", "Fit", "Float", "FlowboError", "FlowboWarning",
    "Int", "Job", "Mixture", "Output", "Paused", "PipelineError", "Prediction", "Recommendation", "Run", "SavedStudy",
    "StageError", "StorageError", "Study", "Uncertainty", "UsageError", "Versioned", "charge", "checkpoint", "command",
    "load", "node", "resume", "run_folder", "total_steps", "worker_index",
]  # fmt: skip
