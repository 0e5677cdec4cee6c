"""What a study knows before its own runs tell it anything: the user's defaults, and hints.

The search asks only these questions of them. Everything else that hints do happens inside the fitted models.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from flowbo.model.layout import lay_out
from flowbo.model.network import Network
from flowbo.model.observations import Observations
from flowbo.pipeline.space import Array

# The next best hints stand in for one that fails, and keep workers busy until there is a result.
_MOST_LEADERS = 4
# Hints are in doubt if no source has a link as high as this.
_DOUBTFUL_LINK = 0.7
# A link is shown to users only once the objective has so many runs.
_TELLING_RUNS = 4


class HeadStart:
    """The head start of one study. `corrections` has the names of those that apply, and `seed` is the study's."""

    def __init__(self, observations: Observations, corrections: Collection[str], seed: int) -> None:
        self._observations, self._space, self._seed = observations, observations.space, seed
        self._learned = observations.hints.unless_switched_off(corrections)

    def first_guesses(self) -> Iterator[tuple[str, Array]]:
        """Yield the designs to try for the first result, best first, each after the kind of its plan.

        They are the best hints, or else the user's defaults. A design has NaN where any value will do.
        """
        space = self._space
        runnable = (design for design in self._observations.hints.leaders if len(self.completed(design)))
        has_hint = False
        for design in islice(runnable, _MOST_LEADERS):
            has_hint = True
            yield "hint", design
        if not has_hint and (defaults := self._observations.snapshot.default_point()):
            design = space.at_last_steps(space.design(defaults))
            applies = ~np.isnan(space.deactivate(np.nan_to_num(design, nan=-1)[None])[0])
            if (space.is_setting & applies & ~np.isnan(design)).any():
                yield "defaults", np.where(applies, design, np.nan)

    def completed(self, guess: Array) -> Array:
        """Return one whole design (1, parameters) that agrees with a guess, or none if the rules forbid that.

        A number that the guess leaves open lies in the middle of its range, if the rules allow it.
        """
        space, rng = self._space, np.random.default_rng([self._seed, 2])
        guess = np.where(space.is_item, 0, space.confine(guess[None])[0])
        if name := self._observations.peaked:  # Its best step may have moved, and any step counts.
            guess[space.step_index[name]] = space.pipeline.steps[name].high
        middle = np.array([axis.from_unit(np.array(0.5)) for axis in space.axes])
        designs = space.sample(1, rng, np.where(np.isnan(guess) & space.is_fine, middle, guess))
        if not len(designs) and np.isnan(guess).any():
            designs = space.sample(1, rng, guess)
        return designs

    @property
    def promising(self) -> Array:
        """A few designs (count, parameters) from which to search for the model's optimum."""
        return self._learned.leaders[:_MOST_LEADERS]

    @cached_property
    def informs_model(self) -> bool:
        """Whether the model has a result, and knows enough of the objective to do without an initial design."""
        observations, pipeline = self._observations, self._space.pipeline
        if not self._learned.placed or not observations.has_result:
            return False
        # A formula needs no hints, so it is the last stage before one that counts.
        stages = [name for name in pipeline.lineage[pipeline.goals[0].node] if not pipeline.nodes[name].declared.known]
        layouts = lay_out(observations, self._learned, has_curves=False)
        return any(self._learned.tables(signal.name) for name in stages[-1:] for signal in layouts[name].signals)

    def is_doubtful(self, network: Network) -> bool:
        """Say whether every source of hints agrees poorly with today's runs of the first objective."""
        return max(network.links.values(), default=1) < _DOUBTFUL_LINK

    def links(self, network: Network | None) -> dict[str, float | None]:
        """Return each source of hints by name, with its link if the network and enough runs can tell."""
        observations = self._observations
        is_telling = len(observations.successes(observations.pipeline.goals[0].node)) >= _TELLING_RUNS
        links = network.links if network and is_telling else {}
        names = [placed.source.name for placed in observations.hints.placed]
        return {name: round(links[name], 2) if name in links else None for name in names}
