"""XGBoost's rounds as the steps of a node. It needs the extra `flowbo[xgboost]`."""

from __future__ import annotations

from typing import Any

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables

with needing("xgboost"):
    from xgboost.callback import TrainingCallback

__all__ = ["StepCallback"]


class StepCallback(Stepper, TrainingCallback):
    """An XGBoost callback that makes each round a step of the running node. Outside a study it does nothing.

    Train for its `steps_left` rounds, and pass its `resume_from` as `xgb_model`. The artifact of a step is the booster.

    Args:
        monitor: The data set and the metric to report, such as "valid-rmse".

    Raises:
        StageError: From the study, if `monitor` is not logged, or the rounds are not the node's `steps`.

    Example:
        >>> import xgboost
        >>> from flowbo import Study, node
        >>> from flowbo.integrations.xgboost import StepCallback
        >>> @node(cost=3, steps=3, params={"eta": (0.1, 1)})
        ... def boost(eta):
        ...     rows, callback = xgboost.DMatrix([[0], [1]], [0, 1]), StepCallback("valid-rmse")
        ...     xgboost.train({"eta": eta}, rows, callback.steps_left, evals=[(rows, "valid")], verbose_eval=False,
        ...                   xgb_model=callback.resume_from, callbacks=[callback])
        >>> Study([boost], direction="minimize").evaluate({"boost": {"eta": 0.5}}) < 0.5
        True
    """

    def before_training(self, model: Any) -> Any:
        if self._is_active:
            self._booster, self._log = model, dict[str, Any]()
            self._rounds = model.num_boosted_rounds()
            self._check_resumed(self._rounds >= self._done, "xgb_model")
            rounds = next((found["num_boost_round"] for found in callers_variables() if "cb_container" in found), None)
            self._check_count(rounds and self._done + rounds, "rounds", "Train for callback.steps_left rounds.")
        return model

    def before_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        self._log = evals_log
        return False

    def after_iteration(self, model: Any, epoch: int, evals_log: Any) -> bool:
        self._report_new_round(is_final=False)
        return False

    def after_training(self, model: Any) -> Any:
        # A callback that ends the training hides its last round from those that come after it.
        self._report_new_round(is_final=True)
        return model

    def _report_new_round(self, *, is_final: bool) -> None:
        if self._is_active and self._booster.num_boosted_rounds() > self._rounds:
            self._rounds += 1
            logged = {f"{data}-{name}": values[-1] for data, log in self._log.items() for name, values in log.items()}
            self._report(logged, self._saved, is_final=is_final)

    def _saved(self) -> Any:
        booster = self._booster.copy()
        booster.set_attr(best_iteration=None, best_score=None)  # Or a prediction might leave out the later trees.
        return booster
