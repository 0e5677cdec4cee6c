"""What a strategy is. Importing this module does not import torch."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, runtime_checkable

from flowbo.search.plans import Plan
from flowbo.search.settings import Settings

if TYPE_CHECKING:
    from flowbo.search.fitted import FittedModel


@runtime_checkable
class Strategy(Protocol):
    """It chooses the plans between the start and the finish, which `driver.py` makes for every strategy."""

    settings: Settings

    def choose(self, model: FittedModel, allowance: float) -> list[Plan]:
        """The next plan for `model.situation`, or more if it wants them. With none, the finish takes over."""
