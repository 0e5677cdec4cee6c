"""Settings that gave exactly the same result, as they do where a stage rounds a parameter or a score saturates."""

from __future__ import annotations

from collections import Counter, defaultdict

import numpy as np
from scipy.spatial.distance import cdist

from flowbo.model.network import Network
from flowbo.pipeline.goals import WHOLE
from flowbo.pipeline.space import Array


class Plateaus:
    """Under noise, or on one item of an Each, equal results are often chance, so there they do not count.

    Nor do they behind a parent that returns numbers, where the plateau may be that parent's and not the objective's.
    """

    def __init__(self, network: Network) -> None:
        pipeline, observations, self._features = network.pipeline, network.observations, network.features
        is_exact = pipeline.objective != WHOLE and pipeline.is_exact(pipeline.objective)
        is_exact &= len(network.layouts[pipeline.objective].columns) == len(pipeline.parameters)
        runs = observations.successes(pipeline.objective) if is_exact else []
        columns = [[run.signals.get(signal) for run in runs] for signal in network.goals.values()]
        has_ties = all(len(set(column)) < len(runs) for column in columns)
        results = list(zip(*columns, strict=True)) if has_ties else []
        self._indices = self._features.indices(network.space.setting_columns())
        # A setting has one result, or one for each rung that it has reached.
        curves: dict[tuple[float, ...], list[object]] = defaultdict(list)
        if len(set(results)) < len(results):
            for point, result in zip(self._points(observations.designs(runs)).tolist(), results, strict=True):
                curves[tuple(point)].append(result)
        starts = Counter(curve[0] for curve in curves.values())
        passed = Counter(tuple(curve[:length]) for curve in curves.values() for length in range(1, len(curve)))
        self._tried = np.array(list(curves))
        self._if_new = np.array([starts[curve[0]] for curve in curves.values()], float)
        self._if_continued = np.array([1 + passed[tuple(curve)] for curve in curves.values()], float)

    def sizes(self, designs: Array) -> Array | float:
        """How many settings began as the nearest one did. For a paused training, 1 and its twins that went further."""
        if not len(self._tried):
            return 1.0
        distances = cdist(self._points(designs), self._tried)
        nearest = distances.argmin(1)
        return np.where(distances.min(1) == 0, self._if_continued[nearest], self._if_new[nearest])

    def _points(self, designs: Array) -> Array:
        return self._features(designs)[:, self._indices]
