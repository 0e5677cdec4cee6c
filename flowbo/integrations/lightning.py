"""The validations of a Lightning `Trainer` as the steps of a node. It needs the extra `flowbo[lightning]`."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, wrap_method
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import run_folder

# Lightning is published under two names, and each trainer accepts only its own kind of callback.
with needing("lightning"):
    _NAMES = [name for name in ("lightning.pytorch", "pytorch_lightning") if find_spec(name.partition(".")[0])]
    _PACKAGES = list(map(import_module, _NAMES or ["lightning"]))

__all__ = ["StepCallback"]

_FILE = "step.ckpt"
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
        self._check_resumed(self._restored is not None, "ckpt_path")
        self._check_count(_validations(trainer), "validations", _REMEDY)
        self._trainer, self._is_validated = trainer, False
        self._reported, self._is_mid_epoch = trainer.fit_loop.total_batch_idx, False
        # No hook comes after an epoch's metrics, early stopping and plateau schedule have all been dealt with.
        loop = trainer.fit_loop
        self._undo.callback(wrap_method(loop, "on_advance_end", self._end_epoch))
        self._undo.callback(wrap_method(loop.epoch_loop, "on_advance_end", self._end_batch))
        self._undo.callback(wrap_method(loop.epoch_loop, "on_run_start", self._begin_epoch))
        if self._restored:
            self._done = self._restored["done"]
            trainer.callback_metrics.update(self._restored["logged"])  # A plateau schedule may read an old one.
            _set_generator_states(self._restored["generators"], self._loaders())
            if not self._restored["is_mid_epoch"]:  # Under max_steps it would take an empty epoch first.
                loop._restarting = loop.epoch_loop.restarting = False

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        # The sanity check comes before the training, and a resumed trainer may validate its last batch again.
        self._is_validated = trainer is self._trainer and trainer.fit_loop.total_batch_idx > self._reported

    def on_train_end(self, trainer: Any, pl_module: Any) -> None:
        if trainer is self._trainer:
            self._undo.close()
            del self._trainer, self._undo
            self._check_count(None if trainer.should_stop else self._done, "validations", _REMEDY)

    def state_dict(self) -> dict[str, Any]:
        if self._trainer is None:
            return {}
        return {
            "done": self._done,
            "is_mid_epoch": self._is_mid_epoch,
            "logged": dict(self._trainer.callback_metrics),
            "generators": _generator_states(self._loaders()),
            "epoch_generators": self._epoch_generators,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._restored = state_dict

    def _check_one_process(self, trainer: Any) -> None:
        if self._is_active and (trainer.num_devices * trainer.num_nodes > 1 or trainer.strategy.launcher):
            raise Misuse(
                "A Trainer that launches other processes cannot be paused by a study, since they know nothing of it. "
                "Give it devices=1 and the default strategy, and run settings side by side with workers= and gpus=."
            )

    def _begin_epoch(self, begin: Callable[[Any], None], batches: Any) -> None:
        """Begin an epoch. A resumed trainer shuffled its data before the generators were restored, so do that again."""
        now, loaders = _generator_states(self._loaders()), self._loaders()
        restored, self._restored = self._restored, None
        self._epoch_generators = restored["epoch_generators"] if restored and restored["is_mid_epoch"] else now
        begin(batches)
        if restored is None or any(hasattr(loader, "state_dict") for loader in loaders):
            return
        _set_generator_states(self._epoch_generators, loaders)
        seen, batches.fetched = batches.fetched, 0
        if self._trainer.current_epoch:
            iter(batches)
        for _ in range(seen):
            next(batches)
        if seen:
            _set_generator_states(now, loaders)

    def _end_batch(self, end: Callable[[Any], None], batches: Any) -> None:
        end(batches)
        if self._is_validated and not self._trainer.fit_loop.epoch_loop.done:
            self._report_validation(is_mid_epoch=True)

    def _end_epoch(self, end: Callable[[], None]) -> None:
        end()
        if self._is_validated:
            self._report_validation(is_mid_epoch=False)

    def _report_validation(self, *, is_mid_epoch: bool) -> None:
        trainer, self._is_validated, self._is_mid_epoch = self._trainer, False, is_mid_epoch
        self._reported = trainer.fit_loop.total_batch_idx
        self._report(trainer.callback_metrics, self._saved, is_final=trainer.should_stop and trainer.fit_loop.done)

    def _saved(self) -> Path:
        if self._trainer is None:
            raise RuntimeError("The trainer was stopped between two validations, so its last one cannot be saved.")
        self._trainer.save_checkpoint(file := run_folder() / _FILE, weights_only=False)
        return file

    def _loaders(self) -> list[Any]:
        return list(self._trainer.fit_loop._combined_loader.flattened)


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


def _generator_states(loaders: Iterable[Any]) -> dict[str, Any]:
    """Return the states of the random generators that a training draws from, in a form that `torch.load` accepts."""
    kind, keys, *rest = np.random.get_state()
    return {
        "python": random.getstate(),
        "numpy": (kind, np.asarray(keys).tolist(), *rest),
        "cuda": torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else [],
        "torch": [generator.get_state() for generator in _generators(loaders)],
    }


def _set_generator_states(states: dict[str, Any], loaders: Iterable[Any]) -> None:
    random.setstate(states["python"])
    np.random.set_state(states["numpy"])
    torch.cuda.set_rng_state_all([state.cpu() for state in states["cuda"]])
    for generator, state in zip(_generators(loaders), states["torch"], strict=True):
        generator.set_state(state.cpu())


def _generators(loaders: Iterable[Any]) -> list[torch.Generator]:
    owners = (owner for loader in loaders for owner in (loader, getattr(loader, "sampler", None)))
    own = (getattr(owner, "generator", None) for owner in owners)
    return [torch.default_generator, *[item for item in own if isinstance(item, torch.Generator)]]
