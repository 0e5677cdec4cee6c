"""What a strategy is, and the strategies by name. Each is imported on first use, since it imports torch."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Protocol, TypeAlias, runtime_checkable

from flowbo.errors import UsageError
from flowbo.pipeline.graph import Pipeline
from flowbo.search.plans import Plan
from flowbo.search.settings import PKGFN, Settings

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel


@runtime_checkable
class Strategy(Protocol):
    """It chooses the plans between the start and the finish, which `driver.py` makes for every strategy."""

    settings: Settings

    def choose(self, model: FittedModel, allowance: float) -> list[Plan]:
        """The next plan for `model.situation`, or more if it wants them. With none, the finish takes over."""


StrategyChoice: TypeAlias = str | PKGFN | Strategy

BASELINES = ("eifn", "kgfn", "tsfn", "ei", "kg", "random")
# The module and the class of each. The class is given the name.
_STRATEGIES = {
    "pkgfn": ("pkgfn.closed_form", "ClosedForm"),
    **dict.fromkeys(BASELINES, ("reference.baselines", "Baseline")),
}


def checked_strategy(given: StrategyChoice) -> StrategyChoice:
    if not isinstance(given, PKGFN | Strategy) and given not in list(_STRATEGIES):
        raise UsageError(f"strategy must be one of {tuple(_STRATEGIES)} or a flowbo.PKGFN, not {given!r}.")
    return "pkgfn" if given == PKGFN() else given


def check_suits(choice: StrategyChoice, pipeline: Pipeline) -> None:
    if isinstance(choice, Strategy) or choice == "pkgfn":
        return
    for name in pipeline.steps if choice != "random" else ():
        raise UsageError(f"{name}() has steps, which the strategy {choice!r} cannot use. Use the default.")
    features = {
        "an Each": pipeline.each,
        "a Fidelity": pipeline.level,
        "several objectives or constraints": pipeline.has_trade_off,
        "a Mixture": choice != "random" and any(node.binding.mixtures for node in pipeline.nodes.values()),
    }
    for feature in filter(features.get, features):
        raise UsageError(f"The strategy {choice!r} cannot use {feature}. Use the default.")


def load_strategy(choice: StrategyChoice) -> Strategy:
    if isinstance(choice, Strategy):
        return choice
    module, name = _STRATEGIES[choice] if isinstance(choice, str) else ("reference.paper", "Published")
    strategy: Strategy = getattr(import_module(f"flowbo.search.{module}"), name)(choice)
    return strategy
