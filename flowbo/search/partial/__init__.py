"""The ways to measure a setting in part, one to a file."""

from flowbo.search.partial.items import Items
from flowbo.search.partial.levels import Levels
from flowbo.search.partial.steps import Steps

# By the role of the columns that each is for. Where only one way can have its say, the later has it.
WAYS = {"step": Steps, "level": Levels, "item": Items}
