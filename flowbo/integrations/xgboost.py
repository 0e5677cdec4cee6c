"""XGBoost's rounds as the steps of a node. It needs the extra `flowbo[xgboost]`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, restore_rounds

with needing("xgboost"):
    from xgboost import Booster, XGBModel
    from xgboost.callback import EvaluationMonitor, TrainingCallback

__all__ = ["StepCallback"]

# The settings under which a round depends only on the data and the trees so far: at any value, or at one.
_EXACT = {
    *("eta", "learning_rate", "gamma", "min_split_loss", "max_depth", "max_leaves", "max_bin", "min_child_weight"),
    *("lambda", "reg_lambda", "alpha", "reg_alpha", "max_delta_step", "grow_policy", "tree_method", "base_score"),
    *("objective", "num_class", "scale_pos_weight", "eval_metric", "monotone_constraints", "interaction_constraints"),
    *("num_parallel_tree", "seed", "random_state", "nthread", "n_jobs", "verbosity", "validate_parameters"),
}
_EXACT_AT: dict[str, object] = dict.fromkeys(
    ("subsample", "colsample_bytree", "colsample_bylevel", "colsample_bynode"), 1
)
_EXACT_AT |= {"booster": "gbtree", "device": "cpu"}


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

    def __reduce__(self) -> tuple[Any, ...]:
        """A fitted estimator keeps its callbacks, and must load where flowbo is not installed."""
        return TrainingCallback, ()

    def __deepcopy__(self, _: object) -> StepCallback:
        return self

    def before_training(self, model: Any) -> Any:
        if self._is_active:
            call = next(found for found in callers_variables() if "num_boost_round" in found)
            self._model, self._log, self._rounds = model, dict[str, Any](), model.num_boosted_rounds()
            self._is_exact = isinstance(model, Booster) and _is_exact(call, self)
            self._check_resumed(self._rounds >= self._done, "xgb_model", is_exact=self._is_exact)
            self._check_count(self._done + call["num_boost_round"], "rounds", "Train for callback.steps_left rounds.")
            restore_rounds(XGBModel, self._total)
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
        if self._is_active and self._model.num_boosted_rounds() > self._rounds:
            self._rounds += 1
            logged = {f"{data}-{name}": values[-1] for data, log in self._log.items() for name, values in log.items()}
            # Under `cv` each is a mean and a deviation.
            means = {name: value[0] if isinstance(value, tuple) else value for name, value in logged.items()}
            self._report(means, self._saved, is_exact=self._is_exact, is_final=is_final)

    def _saved(self) -> Any:
        is_one = isinstance(self._model, Booster)
        boosters = [self._model.copy()] if is_one else [fold.bst.copy() for fold in self._model.cvfolds]
        for booster in boosters:
            booster.set_attr(best_iteration=None, best_score=None)  # Or a prediction might leave out the later trees.
        return boosters[0] if is_one else boosters


def _is_exact(call: Mapping[str, Any], own: StepCallback) -> bool:
    """Whether a call of `xgboost.train` with these variables would go on from a booster as if it had not stopped."""
    settings = {name: value for name, value in dict(call["params"]).items() if value is not None}
    is_known = all(name in _EXACT or _EXACT_AT.get(name) == value for name, value in settings.items())
    is_alone = all(item is own or type(item) is EvaluationMonitor for item in call["callbacks"] or ())
    return is_known and is_alone and not call["obj"] and "rank" not in str(settings.get("objective"))
