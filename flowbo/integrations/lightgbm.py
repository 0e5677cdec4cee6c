"""LightGBM's rounds as the steps of a node. It needs the extra `flowbo[lightgbm]`."""

from __future__ import annotations

import re
from functools import cache
from typing import Any

import numpy as np

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper, callers_variables, restore_rounds
from flowbo.pipeline.returns import Output
from flowbo.runners.checkpoints import StartAgain

with needing("lightgbm"):
    import lightgbm

__all__ = ["StepCallback"]

# At any value of these, a round depends only on the data and the trees so far. Other settings need their defaults.
_EXACT = {
    *("learning_rate", "num_iterations", "num_leaves", "max_depth", "min_data_in_leaf", "min_sum_hessian_in_leaf"),
    *("lambda_l1", "lambda_l2", "min_gain_to_split", "max_delta_step", "max_bin", "min_data_in_bin", "objective"),
    *("metric", "num_class", "is_unbalance", "scale_pos_weight", "boost_from_average", "categorical_feature"),
    *("monotone_constraints", "feature_pre_filter", "force_col_wise", "force_row_wise", "deterministic", "verbosity"),
    "num_threads",
}


class StepCallback(Stepper):
    """A LightGBM callback that makes each round a step of the running node. Outside a study it does nothing.

    Train for its `steps_left` rounds, and pass its `resume_from` as `init_model`. A step's artifact is the booster.

    Args:
        monitor: The data set and the metric to report, such as "valid-l2".

    Raises:
        StageError: From the study, if `monitor` is not logged, or the rounds are not the node's `steps`.

    Example:
        >>> import lightgbm
        >>> import numpy as np
        >>> from flowbo import Study, node
        >>> from flowbo.integrations.lightgbm import StepCallback
        >>> @node(cost=3, steps=3, params={"eta": (0.1, 1)})
        ... def boost(eta):
        ...     rows = lightgbm.Dataset(np.arange(100.0)[:, None], np.arange(100) / 100)
        ...     callback = StepCallback("training-l2")
        ...     lightgbm.train({"eta": eta, "metric": "l2", "verbose": -1}, rows, callback.steps_left, [rows],
        ...                    init_model=callback.resume_from, callbacks=[callback])
        >>> Study([boost], direction="minimize").evaluate({"boost": {"eta": 0.5}}) < 0.05
        True
    """

    order = 25  # After LightGBM's own logging, and before its early stopping.

    def __call__(self, state: Any) -> None:
        if not self._is_active:
            return
        if state.iteration == state.begin_iteration:
            self._model, self._values = state.model, dict[int, float]()
            self._is_exact = isinstance(state.model, lightgbm.Booster) and self._has_exact_options()
            self._check_resumed(state.begin_iteration > 0, "init_model", is_exact=self._is_exact)
            if state.begin_iteration < self._done:
                raise StartAgain("some of its rounds added no tree.")
            rounds = self._done + state.end_iteration - state.begin_iteration
            self._check_count(rounds, "rounds", "Train for callback.steps_left rounds.")
            restore_rounds(lightgbm.LGBMModel, self._total)
        logged = {f"{data}-{name}": value for data, name, value, *_ in state.evaluation_result_list}
        self._values[state.iteration + 1] = logged.get(self.monitor, 0.0)
        # A round with no split adds no tree, and a training with no round left is refused.
        is_exact = self._is_exact and self._model.current_iteration() == state.iteration + 1 < state.end_iteration
        self._report(logged, self._saved, is_exact=is_exact, is_final=False)

    def _has_exact_options(self) -> bool:
        """Whether this call of `lightgbm.train` would go on from a booster as if it had not stopped."""
        call, settings = next(found for found in callers_variables() if "fobj" in found), _settings(self._model)
        defaults = _defaults(settings["num_threads"])
        changed = {name for name, value in settings.items() if value != defaults.get(name) and "seed" not in name}
        others = {type(item).__name__ for item in call["callbacks_set"] if item is not self}
        is_alone = others <= {"_LogEvaluationCallback", "_RecordEvaluationCallback"} and not call["fobj"]
        # With `init_model`, each data set is given that model's predictions in place of its own offset.
        data = [self._model.train_set, *self._model.valid_sets]
        has_offset = not self._done and any(rows.init_score is not None for rows in data)
        return changed <= _EXACT and is_alone and not has_offset and "rank" not in settings["objective"]

    def _saved(self) -> Output[float]:
        """Return the booster and its value. After early stopping it has only the trees up to its best round."""
        best, is_one = self._model.best_iteration, isinstance(self._model, lightgbm.Booster)
        boosters = [_copy(booster) for booster in ([self._model] if is_one else self._model.boosters)]
        value = self._values[best if best in self._values else max(self._values)]
        return Output(value, artifact=boosters[0] if is_one else boosters)


def _copy(booster: Any) -> Any:
    return lightgbm.Booster(model_str=booster.model_to_string())


def _settings(booster: Any) -> dict[str, str]:
    """Every setting of a booster under its main name, whichever alias it was given by."""
    return dict(re.findall(r"(?m)^\[(\w+): (.*)\]$", booster.model_to_string(num_iteration=1)))


@cache
def _defaults(threads: str) -> dict[str, str]:
    quiet = {"verbosity": -1, "num_threads": threads}  # A new booster sets the threads of the whole process.
    return _settings(lightgbm.Booster(quiet, lightgbm.Dataset(np.arange(50.0)[:, None], np.arange(50.0), params=quiet)))
