"""A study's posterior and p-KGFN's gain as BoTorch objects. Importing this module imports torch."""

from __future__ import annotations

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from flowbo.errors import UsageError
from flowbo.model.observations import Signal
from flowbo.model.posterior import NetworkModel
from flowbo.recommend import consult
from flowbo.search.pkgfn.gain import Gain
from flowbo.study import Study

__all__ = ["KnowledgeGradient", "NetworkModel", "network_model", "node_model"]


def network_model(study: Study, *, samples: int = 64) -> NetworkModel:
    """The posterior given the study's runs so far. `samples` is the J with which a gain is estimated."""
    if not isinstance(samples, int) or samples < 2 or samples % 2:
        raise UsageError(f"samples must be an even number of 2 or more, not {samples!r}.")
    session = study._session
    if session.snapshot.pipeline.has_trade_off:
        raise UsageError("network_model has one objective and no bounds. Open the study's folder with just one.")
    with consult(session.current(), session.strategy, session.seed, samples) as fitted:
        return NetworkModel(fitted.network, fitted.space.to_unit(fitted.contenders))


def node_model(model: NetworkModel, node: str, part: str | int | None = None) -> SingleTaskGP:
    """The process of one node's value, or of one `part` of it, over the inputs of `KnowledgeGradient`."""
    process = model._network.processes.get(Signal(node, part))
    if process is None:
        known = [(signal.node, signal.part) for signal in model._network.processes if not signal.is_metric]
        raise UsageError(f"There is no process for {(node, part)}. The nodes and parts that have one are {known}.")
    fitted, bounds = process.to_botorch(), process.bounds
    inputs = fitted.train_inputs[0] * (bounds[1] - bounds[0]) + bounds[0]
    outcomes = Standardize(1).eval()
    outcomes.means, outcomes.stdvs = (
        torch.tensor([[value]], dtype=torch.float64) for value in (process.centre, process.spread)
    )
    outcomes._stdvs_sq, outcomes._is_trained = outcomes.stdvs.square(), torch.tensor(True)
    wrapped = SingleTaskGP(
        inputs,
        fitted.train_targets[:, None],
        likelihood=fitted.likelihood,
        covar_module=fitted.covar_module,
        mean_module=fitted.mean_module,
        input_transform=Normalize(inputs.shape[-1], bounds=bounds, min_range=1e-300),
        outcome_transform=None,
    )
    wrapped.outcome_transform = outcomes
    return wrapped.eval()


class KnowledgeGradient(AcquisitionFunction):
    """The expected rise in the best posterior mean from one run of a node, in closed form and before cost.

    Its inputs are the node's: first its parameters on the unit interval, then its parents' values as they are.

    Args:
        designs: Points (n, d) of the model's unit cube over which the best is taken. By default, those that
            the optimiser would use.
    """

    def __init__(self, model: NetworkModel, node: str, designs: Tensor | None = None) -> None:
        super().__init__(model)
        network = model._network
        modelled = [name for name, layout in network.layouts.items() if layout.is_modelled]
        if node not in modelled:
            raise UsageError(f"{node!r} has no model to learn from. The nodes that return numbers are {modelled}.")
        units = np.asarray(model._contenders if designs is None else designs.detach().double())
        with torch.no_grad():
            self._gain = Gain(network, node, network.space.from_unit(np.nan_to_num(units, nan=0.5)))
        self._bounds = network.processes[network.layouts[node].signals[0]].bounds

    @property
    def bounds(self) -> Tensor:
        """(2, inputs): the unit interval for parameters, and the observed range for parents' values."""
        return self._bounds

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Inputs (..., 1, inputs) to gains (...)."""
        return self._gain(X.double().reshape(-1, X.shape[-1])).view(X.shape[:-2])
