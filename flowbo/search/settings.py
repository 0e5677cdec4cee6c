"""What can be set about a search. Importing this module does not import torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from flowbo.errors import UsageError

_ESTIMATORS = ("closed-form", "fantasies", "one-shot")


@dataclass(frozen=True)
class Settings:
    """What a strategy asks of the steps that all strategies share.

    Attributes:
        reuses_outputs: Whether the start and the finish build on cached outputs, or make whole runs.
        samples: How many samples are pushed through the network.
        gamma: The shape and rate of the lengthscales' prior, for the paper's model in place of flowbo's.
        corrections: The names of the corrections that apply, out of `corrections.CORRECTIONS`.
    """

    reuses_outputs: bool = True
    samples: int = 8
    gamma: tuple[float, float] | None = None
    corrections: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class PKGFN:
    """The knowledge gradient for function networks with partial evaluations (Buathong et al., 2024).

    Give one as the `strategy` of a `Study`. `PKGFN()` is the default, and the other settings are for research.

    Args:
        estimator: "closed-form" is the fast path. "fantasies" is the paper's estimator with the paper's model,
            and "one-shot" is its one-shot form. Those two take seconds for a decision.
        fantasies: How many outcomes of a run are imagined, which is the paper's I. It must be even.
        samples: How many samples are pushed through the network, which is the paper's J. It must be even.
        thompson_points: How many maximisers of posterior draws are among the designs that a gain is taken over.
        local_points: How many points near the maximiser of the posterior mean are among those designs.
        lengthscale_prior: The shape and rate of the Gamma prior on lengthscales.

    Raises:
        UsageError: If a value is out of range, or if any but the estimator is changed under "closed-form".

    Example:
        >>> from flowbo import PKGFN, Study
        >>> study = Study([loss], direction="maximize", strategy=PKGFN(estimator="fantasies", samples=32))
    """

    estimator: Literal["closed-form", "fantasies", "one-shot"] = "closed-form"
    fantasies: int = 8
    samples: int = 64
    thompson_points: int = 10
    local_points: int = 10
    lengthscale_prior: tuple[float, float] = (3.0, 6.0)

    def __post_init__(self) -> None:
        if self.estimator not in _ESTIMATORS:
            raise UsageError(f"The estimator must be one of {_ESTIMATORS}, not {self.estimator!r}.")
        for name, least in (("fantasies", 2), ("samples", 2), ("thompson_points", 0), ("local_points", 0)):
            value = getattr(self, name)
            if not isinstance(value, int) or value < least or (least and value % 2):
                kind = "an even" if least else "a whole"
                raise UsageError(f"{name} must be {kind} number of {least} or more, not {value!r}.")
        if len(self.lengthscale_prior) != 2 or min(self.lengthscale_prior) <= 0:
            raise UsageError(f"lengthscale_prior is a shape and a rate above 0, not {self.lengthscale_prior!r}.")
        changed = [name for name, value in vars(self).items() if value != getattr(PKGFN, name)]
        if self.estimator == "closed-form" and changed:
            raise UsageError(f"{changed[0]} is a setting of the paper's estimators. Add estimator='fantasies'.")
