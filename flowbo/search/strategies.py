"""What a strategy is, and the strategies by name. Each is imported on first use, since it imports torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

from flowbo.errors import UsageError
from flowbo.pipeline.graph import Pipeline
from flowbo.search.plans import Plan
from flowbo.search.settings import PKGFN, Settings

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel
    from flowbo.search.partial.way import Way


@runtime_checkable
class Strategy(Protocol):
    """A strategy chooses the plans between the start and the finish, which `driver.py` makes for all of them."""

    settings: Settings

    def choose(self, model: FittedModel, ways: list[Way], allowance: float) -> list[Plan]:
        """Return the next plan within the allowance, or more if `model.situation` wants them.

        `ways` are those in which the pipeline can be measured in part. With no plan, the finish takes over.
        """


StrategyChoice: TypeAlias = str | PKGFN | Strategy

BASELINES = ("eifn", "kgfn", "tsfn", "ei", "kg", "random")
_NAMES = ("pkgfn", *BASELINES)


def checked_strategy(given: StrategyChoice) -> StrategyChoice:
    """Return what a user gave as `strategy=` in its plainest form. Raises UsageError if it is no strategy."""
    if not isinstance(given, PKGFN | Strategy) and given not in _NAMES:
        raise UsageError(f"strategy must be one of {_NAMES} or a flowbo.PKGFN, not {given!r}.")
    return "pkgfn" if given == PKGFN() else given


def check_suits(choice: StrategyChoice, pipeline: Pipeline) -> None:
    """Raise UsageError if a strategy cannot use something that the pipeline has."""
    if isinstance(choice, Strategy) or choice == "pkgfn":
        return
    if pipeline.steps and choice != "random":
        name = next(iter(pipeline.steps))
        raise UsageError(f"{name}() has steps, which the strategy {choice!r} cannot use. Use the default.")
    features = {
        "an Each": pipeline.each,
        "a Fidelity": pipeline.level,
        "several objectives or constraints": pipeline.has_trade_off,
        "a Mixture": choice != "random" and any(node.binding.mixtures for node in pipeline.nodes.values()),
    }
    for feature, is_used in features.items():
        if is_used:
            raise UsageError(f"The strategy {choice!r} cannot use {feature}. Use the default.")


def load_strategy(choice: StrategyChoice) -> Strategy:
    """Return the strategy that a choice stands for. This imports torch."""
    if isinstance(choice, Strategy):
        return choice
    if choice == "pkgfn":
        from flowbo.search.pkgfn.closed_form import ClosedForm

        return ClosedForm()
    from flowbo.search.reference.baselines import Baseline
    from flowbo.search.reference.paper import Published

    return Baseline(choice) if isinstance(choice, str) else Published(choice)
