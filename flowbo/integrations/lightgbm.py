"""LightGBM's rounds as the steps of a node. It needs the extra `flowbo[lightgbm]`."""

from __future__ import annotations

from typing import Any

from flowbo.errors import needing
from flowbo.integrations.stepping import Stepper
from flowbo.pipeline.returns import Output

with needing("lightgbm"):
    import lightgbm

__all__ = ["StepCallback"]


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
            self._booster, self._values = state.model, dict[int, float]()
            self._check_resumed(state.begin_iteration >= self._done, "init_model")
            rounds = self._done + state.end_iteration - state.begin_iteration
            self._check_count(rounds, "rounds", "Train for callback.steps_left rounds.")
        logged = {f"{data}-{name}": value for data, name, value, *_ in state.evaluation_result_list}
        self._values[state.iteration + 1] = logged.get(self.monitor, 0.0)
        self._report(logged, self._saved)

    def _saved(self) -> Output[float]:
        """Return the booster and its value. After early stopping it has only the trees up to its best round."""
        best = self._booster.best_iteration
        booster = lightgbm.Booster(model_str=self._booster.model_to_string())
        return Output(self._values[best if best in self._values else max(self._values)], artifact=booster)
