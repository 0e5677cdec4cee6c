"""How near two settings are, against how far a random setting typically lies from all that were measured."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from flowbo.model.features import Features
from flowbo.pipeline.space import Array

_PROBES = 128


class Nearness:
    """Two settings are as near as their nearest stage, since each stage has a term of its own in the kernel."""

    def __init__(self, features: Features, node: str, measured: Array) -> None:
        self._features, space = features, features.space
        columns = space.setting_columns(node)
        probes, known = features(space.sample(_PROBES, np.random.default_rng(0), rules=[])), features(measured)
        self._stages: list[tuple[list[int], float, Array]] = []
        for stage in dict.fromkeys(column.node for column in columns):
            own = [column for column in columns if column.node == stage]
            indices = features.indices(own)
            # A stage of a few options has been tried at all of them, so it sets no setting apart.
            if typical := float(np.median(cdist(probes[:, indices], known[:, indices]).min(1))):
                self._stages.append((indices, typical, space.mask(own)))

    def __call__(self, first: Array, second: Array) -> Array:
        """For m designs and n designs, the distances (m, n). A random setting lies at about 1."""
        ours, theirs, found = self._features(first), self._features(second), np.full((len(first), len(second)), np.inf)
        for indices, typical, mask in self._stages:
            distances = cdist(ours[:, indices], theirs[:, indices]) / typical
            found = np.minimum(found, np.where(np.isnan(second[:, mask]).all(1), np.inf, distances))
        return found
