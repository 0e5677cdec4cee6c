"""The evaluations of a transformers `Trainer` as the steps of a node. It needs the extra `flowbo[transformers]`."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch.utils.data import IterableDataset, RandomSampler, SequentialSampler

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, wrap_method
from flowbo.integrations.unsaved import UnsavedState, generator_states, is_users, set_generator_states
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import run_folder

with needing("transformers"):
    from transformers import Trainer, TrainerCallback

__all__ = ["StepCallback"]

_FOLDER, _STATE = "checkpoint", "trainer_state.json"
_REMEDY = "Change steps=, or the trainer's eval_strategy, eval_steps or length."


class StepCallback(Stepper, TrainerCallback):
    """A `Trainer` callback that makes each evaluation a step of the running node. Outside a study it does nothing.

    Pass its `resume_from` to `Trainer.train` as `resume_from_checkpoint`. The artifact of a step is the path of a
    checkpoint's folder.

    Args:
        monitor: The name under which the trainer logs the number to report, such as "eval_loss".

    Raises:
        StageError: From the study, if `monitor` is not logged, the trainer's evaluations are not the node's `steps`,
            or the trainer has several processes.

    Example:
        >>> from transformers import Trainer, TrainingArguments
        >>> from flowbo import node, run_folder
        >>> from flowbo.integrations.transformers import StepCallback
        >>> @node(cost=3, steps=3)
        ... def train(model, rows, held_out):
        ...     callback = StepCallback("eval_loss")
        ...     args = TrainingArguments(run_folder(), num_train_epochs=3, eval_strategy="epoch")
        ...     trainer = Trainer(model, args, train_dataset=rows, eval_dataset=held_out, callbacks=[callback])
        ...     trainer.train(resume_from_checkpoint=callback.resume_from)
    """

    _logged: dict[str, Any] | None = None
    _undo: ExitStack | None = None

    @property
    def resume_from(self) -> str | None:
        """The folder that the trainer goes on from, or None at first."""
        return (folder := super().resume_from) and str(folder)

    def on_train_begin(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if not self._is_active:
            return
        if args.world_size > 1:
            raise Misuse("A Trainer of several processes cannot be paused by a study. Give each run one process.")
        self._check_count(_evaluations(args, state), "evaluations", _REMEDY)
        self._trainer = next(item for found in callers_variables() if isinstance(item := found.get("self"), Trainer))
        self._reported, self._undo, self._is_exact = state.global_step, ExitStack(), _is_exact(self._trainer)
        self._check_resumed(state.global_step > 0, "resume_from_checkpoint", is_exact=self._is_exact)
        self._unsaved = UnsavedState(partial(_holders, self._trainer, self))
        # No hook comes after the trainer has finished with an evaluation, and stepped a plateau schedule on it.
        self._undo.callback(wrap_method(self._trainer, "_maybe_log_save_evaluate", self._then_report))
        if args.load_best_model_at_end and not Path(args.output_dir).absolute().is_relative_to(run_folder()):
            # The trainer reads these back, so no other setting may write to them.
            self._undo.enter_context(_changed(args, output_dir=str(run_folder() / "trainer")))
        if self._done:
            self._restore(args, state)

    def on_epoch_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if self._undo and control.should_training_stop and state.global_step > self._reported:
            control.should_evaluate |= self._done < (self._total or 0)

    def on_evaluate(self, args: Any, state: Any, control: Any, metrics: Any = None, **given: Any) -> None:
        if self._logged is not None:
            self._logged |= metrics

    def on_train_end(self, args: Any, state: Any, control: Any, **given: Any) -> None:
        if self._undo:
            self._undo.close()
            del self._undo, self._trainer, self._unsaved

    def _then_report(self, evaluate: Callable[..., None], *arguments: Any, **options: Any) -> None:
        self._logged = {}
        evaluate(*arguments, **options)
        logged, self._logged, state = self._logged, None, self._trainer.state
        if logged and state.global_step > self._reported:
            self._reported = state.global_step
            if state.global_step >= state.max_steps:
                self._check_count(self._done + 1, "evaluations", _REMEDY)
            is_final = self._trainer.control.should_training_stop
            has_stopped_early = is_final and state.global_step < state.max_steps
            is_exact = self._is_exact and not has_stopped_early and not self._unsaved.has_changed
            self._report(logged, self._saved, is_exact=is_exact, is_final=is_final)

    def _saved(self) -> Path:
        trainer, folder = self._trainer, run_folder() / _FOLDER
        shutil.rmtree(folder, ignore_errors=True)
        best = trainer.state.best_model_checkpoint
        with (
            TemporaryDirectory(dir=folder.parent) as scratch,
            _changed(trainer.args, output_dir=scratch, push_to_hub=False, save_only_model=False, save_total_limit=None),
            _changed(trainer.state, best_model_checkpoint=best),
        ):
            trainer._save_checkpoint(trainer.model_wrapped, None)
            next(Path(scratch).glob("checkpoint-*")).rename(folder)
        trainer.state.save_to_json(str(folder / _STATE))  # With the best checkpoint as it was.
        for own in (folder.parent / "trainer").glob("checkpoint-*"):
            if str(own) != best:
                shutil.rmtree(own)
        return folder

    def _restore(self, args: Any, state: Any) -> None:
        """Restore the patience of early stopping, which a trainer forgets, and the path of the best checkpoint."""
        for callback in self._trainer.callback_handler.callbacks:
            if isinstance(saved := state.stateful_callbacks.get(type(callback).__name__), dict):
                vars(callback).update(saved.get("attributes", {}))
        if name := state.load_from_json(str(run_folder() / _FOLDER / _STATE)).best_model_checkpoint:
            state.best_model_checkpoint = (
                str(best) if (best := Path(args.output_dir, Path(name).name)).is_dir() else None
            )


def _is_exact(trainer: Any) -> bool:
    """Whether a trainer would go on from an evaluation as if it had not stopped."""
    args, rows = trainer.args, trainer.train_dataset
    unusual = ("dataloader_persistent_workers", "ignore_data_skip", "eval_on_start", "auto_find_batch_size")
    if any(getattr(args, name, False) for name in unusual) or isinstance(rows, IterableDataset):
        return False
    if args.eval_strategy == "epoch":
        return True
    # Inside an epoch it skips the batches that it has had, which is right only if no draw depends on loading them.
    before, loader = generator_states(), trainer.get_train_dataloader()
    loader.collate_fn([loader.dataset[0]])
    after = generator_states()
    set_generator_states(before)
    is_unmoved = all(before[name] == after[name] for name in ("python", "numpy")) and before["torch"][0].equal(
        after["torch"][0]
    )
    is_plain = type(trainer).get_train_dataloader is Trainer.get_train_dataloader
    return is_unmoved and is_plain and type(trainer._get_train_sampler()) in (RandomSampler, SequentialSampler)


def _holders(trainer: Any, own: StepCallback) -> list[object]:
    """What may hold state that no checkpoint has, down to the attributes that the user's own trainer names."""
    members = [item for kind in type(trainer).__mro__ if is_users(kind) for item in vars(kind).values()]
    names = {name for item in members if hasattr(item, "__code__") for name in item.__code__.co_names}
    callbacks = [item for item in trainer.callback_handler.callbacks if not (item is own or hasattr(item, "state"))]
    data = [trainer.train_dataset, trainer.eval_dataset, getattr(trainer.data_collator, "__dict__", None)]
    return [trainer.model, *data, *callbacks, *[vars(trainer)[name] for name in sorted(names & vars(trainer).keys())]]


def _evaluations(args: Any, state: Any) -> int | None:
    """Return how often a trainer will evaluate, or None if that cannot be told in advance."""
    if args.eval_strategy == "no":
        return 0
    if args.eval_delay or (args.eval_strategy == "epoch" and state.num_train_epochs > state.max_steps):
        return None
    return int(
        state.num_train_epochs if args.eval_strategy == "epoch" else math.ceil(state.max_steps / state.eval_steps)
    )


@contextmanager
def _changed(owner: Any, **values: object) -> Iterator[None]:
    before = {name: getattr(owner, name) for name in values}
    vars(owner).update(values)
    try:
        yield
    finally:
        vars(owner).update(before)
