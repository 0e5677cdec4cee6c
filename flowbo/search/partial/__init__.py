"""The ways to measure a setting in part, one to a file. `search/stock.py` keeps count of the parts that were run."""

from flowbo.search.fitted import FittedModel
from flowbo.search.partial.items import ItemWay
from flowbo.search.partial.levels import LevelWay
from flowbo.search.partial.race import Race
from flowbo.search.partial.steps import StepWay
from flowbo.search.partial.way import Way

# By the role of the columns that each is for. Where only one way can have its say, the later has it.
WAYS = {"step": StepWay, "level": LevelWay, "item": ItemWay}


def ways_of(model: FittedModel) -> list[Way]:
    """Return the ways in which the pipeline of one decision can be measured in part."""
    if model.space.pipeline.pools_items:
        return [Race(model)]
    return [way(model) for role, way in WAYS.items() if role in model.space.roles]
