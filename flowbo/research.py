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
from flowbo.search.pkgfn.gain import Gain
from flowbo.study.live import Study
from flowbo.study.recommend import consult

__all__ = ["KnowledgeGradient", "NetworkModel", "network_model", "node_model"]


def network_model(study: Study, *, samples: int = 64) -> NetworkModel:
    """Return the posterior of a study's objective, given its runs so far.

    Args:
        study: A study with one objective and no bounds.
        samples: How many samples are pushed through the network to estimate a gain. It must be even.

    Raises:
        UsageError: If `samples` is not an even number of 2 or more, or the study has several objectives or a bound.
        FlowboError: If the objective has not been measured yet.

    Example:
        >>> from flowbo.research import network_model
        >>> model = network_model(study)
        >>> model.posterior(model.bounds.mean(0, keepdim=True)).mean.shape
        torch.Size([1, 1])
    """
    if not isinstance(samples, int) or samples < 2 or samples % 2:
        raise UsageError(f"samples must be an even number of 2 or more, not {samples!r}.")
    session = study._session
    if session.snapshot.pipeline.has_trade_off:
        raise UsageError("network_model has one objective and no bounds. Open the study's folder with just one.")
    with consult(session.current(), session.strategy, session.seed, samples) as fitted:
        return NetworkModel(fitted.network, fitted.space.to_unit(fitted.contenders))


def node_model(model: NetworkModel, node: str, part: str | int | None = None) -> SingleTaskGP:
    """Return the Gaussian process of one node's value, as a BoTorch model.

    Its inputs are the node's parameters on the unit interval, and then its parents' values as they are.

    Args:
        model: What `network_model` returned.
        node: The node's name.
        part: An index or a key, if the node returns a vector or a dict.

    Raises:
        UsageError: If that value has no process, as an object or the value of a `known` node has not.

    Example:
        >>> import torch
        >>> from flowbo.research import network_model, node_model
        >>> process = node_model(network_model(study), "loss")
        >>> process.posterior(torch.tensor([[0.5]], dtype=torch.float64)).mean.shape
        torch.Size([1, 1])
    """
    process = model._network.processes.get(Signal(node, part))
    if process is None:
        known = [(signal.node, signal.part) for signal in model._network.processes if not signal.is_metric]
        raise UsageError(f"There is no process for {(node, part)}. The nodes and parts that have one are {known}.")
    fitted, bounds = process.to_botorch(), process.bounds
    inputs = fitted.train_inputs[0] * (bounds[1] - bounds[0]) + bounds[0]
    outcomes = Standardize(1).eval()
    outcomes.means = torch.tensor([[process.centre]], dtype=torch.float64)
    outcomes.stdvs = torch.tensor([[process.spread]], dtype=torch.float64)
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
    # Given to the constructor, it would standardise the targets a second time.
    wrapped.outcome_transform = outcomes
    return wrapped.eval()


class KnowledgeGradient(AcquisitionFunction):
    """The expected rise in the best posterior mean from one run of a node, in closed form and before cost.

    Its inputs are the node's parameters on the unit interval, and then its parents' values as they are. It takes one
    run at a time, so q must be 1.

    Args:
        model: What `network_model` returned.
        node: The name of a node that returns numbers.
        designs: Points (n, d) of the model's unit cube over which the best is taken. By default, those that the
            optimiser would use.

    Raises:
        UsageError: If the node has no process to learn from.

    Example:
        >>> from botorch.optim import optimize_acqf
        >>> from flowbo.research import KnowledgeGradient, network_model
        >>> gain = KnowledgeGradient(network_model(study), "loss")
        >>> where, value = optimize_acqf(gain, gain.bounds, q=1, num_restarts=4, raw_samples=64)
    """

    def __init__(self, model: NetworkModel, node: str, designs: Tensor | None = None) -> None:
        super().__init__(model)
        network = model._network
        modelled = [name for name, own in network.models.items() if own.processes]
        if node not in modelled:
            raise UsageError(f"{node!r} has no model to learn from. The nodes that return numbers are {modelled}.")
        units = np.asarray(model._contenders if designs is None else designs.detach().double())
        with torch.no_grad():
            self._gain = Gain(network, node, network.space.from_unit(np.nan_to_num(units, nan=0.5)))
        self._bounds = network.processes[network.layouts[node].signals[0]].bounds

    @property
    def bounds(self) -> Tensor:
        """The box (2, inputs) to search: the unit interval for parameters, and the observed range for values."""
        return self._bounds

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Return the gains (...) of runs at inputs (..., 1, inputs)."""
        return self._gain(X.double().reshape(-1, X.shape[-1])).view(X.shape[:-2])
