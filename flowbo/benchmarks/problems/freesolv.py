"""The two functions of the FreeSolv problem: posterior means of processes fitted to the whole table."""

from __future__ import annotations

import csv
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numpy as np

from flowbo.benchmarks.problems.problem import Unavailable
from flowbo.model.isolation import isolated
from flowbo.pipeline.space import Array

_COLUMNS = ("x1", "x2", "x3", "cal", "expt")
_ADVICE = (
    "Get partial_kgfn/test_functions/freesolv_NN_rep3dim.csv from github.com/frazier-lab/partial_kgfn, and pass it "
    "with --freesolv or put it as freesolv.csv in the folder given with --data."
)


def _read_table(file: Path | None) -> Array:
    if file is None or not file.is_file():
        raise Unavailable(f"the FreeSolv table is not part of flowbo. {_ADVICE}")
    try:
        with file.open(encoding="utf-8-sig", newline="") as stream:
            lines = [[cell.strip() for cell in line] for line in csv.reader(stream) if "".join(line).strip()]
        positions = [lines[0].index(name) for name in _COLUMNS]
        return np.array([[float(line[position]) for position in positions] for line in lines[1:]])
    except (ValueError, IndexError) as error:
        raise Unavailable(f"{file} needs the numeric columns {', '.join(_COLUMNS)} ({error}). {_ADVICE}") from error


@cache
def functions(file: Path | None) -> tuple[Callable[[Array], float], Callable[[Array], float]]:
    """From a molecule's coordinates to its calculated energy, and from that to the experimental one."""
    table = _read_table(file)
    low, width = table[:, 3].min(), np.ptp(table[:, 3])
    return _posterior_mean(table[:, :3], table[:, 3], 0, 1), _posterior_mean(table[:, 3:4], table[:, 4], low, width)


def _posterior_mean(inputs: Array, targets: Array, low: float, width: float) -> Callable[[Array], float]:
    points, centre, spread = (inputs - low) / width, targets.mean(), targets.std()
    with isolated(0):
        import torch
        from botorch.fit import fit_gpytorch_mll
        from botorch.models import SingleTaskGP
        from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
        from gpytorch.likelihoods import GaussianLikelihood
        from gpytorch.mlls import ExactMarginalLogLikelihood

        x, y = torch.from_numpy(points), torch.from_numpy((targets - centre) / spread)
        kernel = get_matern_kernel_with_gamma_prior(x.shape[1])
        model = SingleTaskGP(
            x, y[:, None], likelihood=GaussianLikelihood(), covar_module=kernel, outcome_transform=None
        )
        with torch.enable_grad():
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        constant, lengthscales = (float(model.mean_module.constant), kernel.base_kernel.lengthscale.detach().numpy())
        covariance = kernel(x).to_dense() + model.likelihood.noise * torch.eye(len(x))
        weights = (kernel.outputscale * torch.linalg.solve(covariance, y - constant)).numpy()

    def mean(point: Array) -> float:
        distance = 5**0.5 * np.linalg.norm(((point - low) / width - points) / lengthscales, axis=1)
        return float(centre + spread * (constant + (1 + distance + distance**2 / 3) * np.exp(-distance) @ weights))

    return mean
