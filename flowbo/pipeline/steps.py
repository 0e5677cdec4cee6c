"""A stepped node's step, as one more column of a design."""

from __future__ import annotations

from dataclasses import dataclass

from flowbo.pipeline.parameters import Int

MAX_STEPS = 100_000
# No argument can have this name.
STEP = "#step"
_RUNG_FACTOR, _MOST_RUNGS = 3, 4


@dataclass(frozen=True)
class Steps(Int):
    """From 1 to `high`. If a node `is_early_useful`, its children may do best on a step before the last."""

    is_early_useful: bool = False

    @property
    def rungs(self) -> list[int]:
        """The steps at which the search decides whether to go on."""
        rungs = sorted({max(round(self.high / _RUNG_FACTOR**level), 1) for level in range(_MOST_RUNGS)})
        # One step says little, and costs as much bookkeeping as any other rung.
        return rungs[1:] if len(rungs) > 2 and rungs[0] == 1 else rungs

    @property
    def goals(self) -> list[int]:
        """The steps that a design may ask for."""
        return self.rungs if self.is_early_useful else [self.high]
