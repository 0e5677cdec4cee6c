"""The evaluations of a transformers `Trainer` as the steps of a node. It needs the extra `flowbo[transformers]`."""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, wrap_method
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.execution import run_folder

with needing("transformers"):
    from transformers import Trainer, TrainerCallback

__all__ = ["StepCallback"]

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
        self._check_resumed(state.global_step > 0, "resume_from_checkpoint")
        self._check_count(_evaluations(args, state), "evaluations", _REMEDY)
        self._trainer = next(item for found in callers_variables() if isinstance(item := found.get("self"), Trainer))
        self._reported, self._undo = state.global_step, ExitStack()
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
            del self._undo, self._trainer

    def _then_report(self, evaluate: Callable[..., None], *arguments: Any, **options: Any) -> None:
        self._logged = {}
        evaluate(*arguments, **options)
        logged, self._logged, state = self._logged, None, self._trainer.state
        if logged and state.global_step > self._reported:
            self._reported = state.global_step
            if state.global_step >= state.max_steps:
                self._check_count(self._done + 1, "evaluations", _REMEDY)
            self._report(logged, self._saved, is_final=self._trainer.control.should_training_stop)

    def _saved(self) -> Path:
        trainer, folder = self._trainer, run_folder() / "checkpoint"
        shutil.rmtree(folder, ignore_errors=True)
        best = trainer.state.best_model_checkpoint
        with (
            TemporaryDirectory(dir=folder.parent) as scratch,
            _changed(trainer.args, output_dir=scratch, push_to_hub=False, save_only_model=False, save_total_limit=None),
            _changed(trainer.state, best_model_checkpoint=best),
        ):
            trainer._save_checkpoint(trainer.model_wrapped, None)
            next(Path(scratch).glob("checkpoint-*")).rename(folder)
        for own in (folder.parent / "trainer").glob("checkpoint-*"):
            if str(own) != best:
                shutil.rmtree(own)
        return folder

    def _restore(self, args: Any, state: Any) -> None:
        """Restore the patience of early stopping, which a trainer forgets, and the path of the best checkpoint."""
        for callback in self._trainer.callback_handler.callbacks:
            if isinstance(saved := state.stateful_callbacks.get(type(callback).__name__), dict):
                vars(callback).update(saved.get("attributes", {}))
        best = Path(args.output_dir, f"checkpoint-{state.best_global_step}")
        state.best_model_checkpoint = str(best) if state.best_model_checkpoint and best.is_dir() else None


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
