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
    """Reports `monitor`, such as "valid-l2", after each round. The artifact is the booster.

    Train for `steps_left` rounds, and pass `resume_from` as `init_model`.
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
        """Once early stopping has ended the training, the booster has only the trees up to its best round."""
        best = self._booster.best_iteration
        booster = lightgbm.Booster(model_str=self._booster.model_to_string())
        return Output(self._values[best if best in self._values else max(self._values)], artifact=booster)
