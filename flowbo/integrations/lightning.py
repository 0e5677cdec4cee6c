"""The validations of a Lightning `Trainer` as the steps of a node. It needs the extra `flowbo[lightning]`."""

from __future__ import annotations

import math
import re
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, wrap_method
from flowbo.integrations.unsaved import UnsavedState, generator_states, is_users, set_generator_states
from flowbo.runners.checkpoints import Misuse, running_steps
from flowbo.runners.execution import run_folder

# Lightning is published under two names, and each trainer accepts only its own kind of callback.
with needing("lightning"):
    _NAMES = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.partition(".")[0])]
    _PACKAGES = list(map(import_module, _NAMES or ["lightning"]))

__all__ = ["StepCallback"]

_FILE, _BEST = "step.ckpt", "best"
_EXACT_CALLBACKS = r"object|Stepper|(Step)?Callback|EarlyStopping|(Model)?Checkpoint|Timer|\w*(Bar|Summary|Monitor)"
_REMEDY = "Change steps=, or the trainer's max_epochs, val_check_interval or check_val_every_n_epoch."


class StepCallback(Stepper, *[package.Callback for package in _PACKAGES]):  # type: ignore[misc]
    """A Lightning callback that makes each validation a step of the running node. Outside a study it does nothing.

    Pass its `resume_from` to `Trainer.fit` as `ckpt_path`. The artifact of a step is the path of a checkpoint.

    Args:
        monitor: The name under which the module logs the number to report, such as "val_loss".

    Raises:
        StageError: From the study, if `monitor` is not logged, the trainer's validations are not the node's `steps`,
            or the trainer launches other processes.

    Example:
        >>> import lightning
        >>> from flowbo import node
        >>> from flowbo.integrations.lightning import StepCallback
        >>> @node(cost=9, steps=9)
        ... def train(module, data):
        ...     callback = StepCallback("val_loss")
        ...     trainer = lightning.Trainer(max_epochs=9, devices=1, callbacks=[callback])
        ...     trainer.fit(module, data, ckpt_path=callback.resume_from)
    """

    _trainer: Any = None
    _restored: dict[str, Any] | None = None

    @property
    def state_key(self) -> str:
        """The callback's key in a checkpoint. A trainer asks for it when it is built, before it launches processes."""
        trainers = tuple(package.Trainer for package in _PACKAGES)
        for trainer in (item for found in callers_variables() if isinstance(item := found.get("self"), trainers)):
            self._check_one_process(trainer)
        return "flowbo"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self._check_one_process(trainer)
        if self._is_active and stage == "fit":
            self._undo = ExitStack()
            self._undo.callback(wrap_method(trainer.strategy, "load_checkpoint", _load))

    def on_train_start(self, trainer: Any, pl_module: Any) -> None:
        if not self._is_active:
            return
        self._trainer, self._is_validated, loop = trainer, False, trainer.fit_loop
        self._reported, self._is_exact, restored = loop.total_batch_idx, _is_exact(trainer), self._restored or {}
        # Format 3 also resumed inside an epoch, and kept no copy of the best files.
        has_lost = "is_mid_epoch" in restored and (
            restored["is_mid_epoch"] or any(keeper.monitor for keeper in trainer.checkpoint_callbacks)
        )
        self._check_resumed(bool(restored), "ckpt_path", is_exact=self._is_exact and not has_lost)
        self._check_count(_validations(trainer), "validations", _REMEDY)
        own = [item for item in trainer.callbacks if item is not self and not item.state_dict()]
        held = [pl_module, trainer.datamodule, *_loaders(trainer), *own]
        self._unsaved = UnsavedState(held.copy, vars(_PACKAGES[0].LightningModule()), _generators(trainer))
        # No hook comes after an epoch's metrics, early stopping and plateau schedule have all been dealt with.
        self._undo.callback(wrap_method(loop, "on_advance_end", self._end_epoch))
        self._undo.callback(wrap_method(loop.epoch_loop, "on_advance_end", self._end_batch))
        if restored:
            trainer.callback_metrics.update(restored["logged"])  # A plateau schedule may read an old one.
            set_generator_states(restored["generators"], _generators(trainer))
            # Or it would keep the order of its data that it drew before the generators were restored.
            loop._restarting = loop._resuming_from_checkpoint = loop.epoch_loop.restarting = False

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        # The sanity check comes before the training, and a resumed trainer may validate its last batch again.
        self._is_validated = trainer is self._trainer and trainer.fit_loop.total_batch_idx > self._reported

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer is self._trainer:
            self._undo.close()
            del self._trainer, self._undo, self._unsaved
            self._check_count(None if trainer.should_stop else self._done, "validations", _REMEDY)

    def on_fit_end(self, trainer: Any, pl_module: Any) -> None:
        if self._restored:  # It may have had no epoch left to take.
            trainer.callback_metrics.update(self._restored["logged"] | trainer.callback_metrics)

    def on_load_checkpoint(self, trainer: Any, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        """Point each `ModelCheckpoint` at the copies of its best files. It would forget them in another folder."""
        for place, keeper in enumerate(trainer.checkpoint_callbacks if self._is_active else ()):
            if (folder := run_folder() / _BEST / str(place)).is_dir():
                state = checkpoint["callbacks"][keeper.state_key]
                moved = {path: str(folder / Path(path).name) for path in state["best_k_models"]}
                state |= {name: moved.get(state[name], "") for name in ("best_model_path", "kth_best_model_path")}
                state["best_k_models"] = {moved[path]: score for path, score in state["best_k_models"].items()}
                state |= {"dirpath": keeper.dirpath, "last_model_path": ""}

    def state_dict(self) -> dict[str, Any]:
        if self._trainer is None:
            return {}
        generators = generator_states(_generators(self._trainer))
        return {"logged": dict(self._trainer.callback_metrics), "generators": generators}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = state_dict

    def _check_one_process(self, trainer: Any) -> None:
        if self._is_active and (trainer.num_devices * trainer.num_nodes > 1 or trainer.strategy.launcher):
            raise Misuse(
                "A Trainer that launches other processes cannot be paused by a study, since they know nothing of it. "
                "Give it devices=1 and the default strategy, and run settings side by side with workers= and gpus=."
            )

    def _end_batch(self, end: Callable[[Any], None], batches: Any) -> None:
        end(batches)
        if self._is_validated and not self._trainer.fit_loop.epoch_loop.done:
            self._report_validation(is_mid_epoch=True)

    def _end_epoch(self, end: Callable[[], None]) -> None:
        end()
        if self._is_validated:
            self._report_validation(is_mid_epoch=False)

    def _report_validation(self, *, is_mid_epoch: bool) -> None:
        trainer, self._is_validated, self._reported = self._trainer, False, self._trainer.fit_loop.total_batch_idx
        is_exact = self._is_exact and not (is_mid_epoch or trainer.should_stop or self._unsaved.has_changed)
        is_final = trainer.should_stop and trainer.fit_loop.done
        self._report(trainer.callback_metrics, self._saved, is_exact=is_exact, is_final=is_final)

    def _saved(self) -> Path:
        if self._trainer is None:
            raise RuntimeError("The trainer was stopped between two validations, so its last one cannot be saved.")
        for place, keeper in enumerate(self._trainer.checkpoint_callbacks):
            if keeper.best_k_models and running_steps().can_resume:
                _mirror(list(map(Path, keeper.best_k_models)), run_folder() / _BEST / str(place))
        self._trainer.save_checkpoint(file := run_folder() / _FILE, weights_only=False)
        return file


def _mirror(files: list[Path], folder: Path) -> None:
    """Make a folder hold copies of these files, and no others."""
    folder.mkdir(parents=True, exist_ok=True)
    for old in set(folder.iterdir()) - set(files):
        old.unlink()
    for file in (file for file in files if file.parent != folder):
        shutil.copy(file, folder)


def _is_exact(trainer: Any) -> bool:
    """Whether a trainer would go on from the end of an epoch as if it had not stopped."""
    kinds = {base.__name__ for item in trainer.callbacks for base in type(item).__mro__ if not is_users(base)}
    has_own_state = any(getattr(loader, "persistent_workers", False) for loader in _loaders(trainer))
    is_usual = trainer.lightning_module.automatic_optimization and not trainer.reload_dataloaders_every_n_epochs
    return is_usual and not has_own_state and all(re.fullmatch(_EXACT_CALLBACKS, kind) for kind in kinds)


def _load(load: Callable[..., Any], file: Any, *arguments: Any, **options: Any) -> Any:
    """Load a checkpoint. The run's own is trusted, since torch would refuse hyperparameters that hold objects."""
    if Path(file) == run_folder() / _FILE:
        return torch.load(file, map_location="cpu", weights_only=False)
    return load(file, *arguments, **options)


def _validations(trainer: Any) -> int | None:
    """Return how often a trainer will validate, or None if that cannot be told, as for an endless loader."""
    if not trainer.enable_validation:
        return 0
    length, interval, every = trainer.num_training_batches, trainer.val_check_batch, trainer.check_val_every_n_epoch
    if (
        not isinstance(length, int)
        or not isinstance(interval, int)
        or getattr(trainer, "_val_check_time_interval", None)
    ):
        return None
    limits = [trainer.max_epochs * length] if (trainer.max_epochs or -1) > 0 else []
    if trainer.max_steps > 0:
        if not trainer.lightning_module.automatic_optimization:
            return None
        epochs, steps = divmod(trainer.max_steps, math.ceil(length / trainer.accumulate_grad_batches))
        limits.append(epochs * length + steps * trainer.accumulate_grad_batches)
    if not limits or every is None:
        return min(limits) // interval if limits else None
    epochs, batches = divmod(min(limits), length)
    return int(epochs // every * (length // interval) + ((epochs + 1) % every == 0) * (batches // interval))


def _loaders(trainer: Any) -> list[Any]:
    combined = (loop._combined_loader for loop in (trainer.fit_loop, trainer.fit_loop.epoch_loop.val_loop))
    return [loader for loaders in combined if loaders is not None for loader in loaders.flattened]


def _generators(trainer: Any) -> list[torch.Generator]:
    loaders = trainer.fit_loop._combined_loader.flattened
    owners = (owner for loader in loaders for owner in (loader, getattr(loader, "sampler", None)))
    return [item for owner in owners if isinstance(item := getattr(owner, "generator", None), torch.Generator)]
