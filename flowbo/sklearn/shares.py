"""Shares of a fold's training rows, as the levels of a search with `resource="n_samples"`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.utils.multiclass import type_of_target

from flowbo.sklearn.scoring import Data

SHARE = "share_"
_FACTOR, _MOST_ROUGH_LEVELS, _FEWEST_ROWS = 4, 2, 200


def levels_for(data: Data) -> list[float]:
    """Each has four times the rows of the one before. A second rough one is used if it keeps enough of them."""
    rows = min(len(train) for train, _ in data.splits)
    rough = [_FACTOR**-power for power in range(_MOST_ROUGH_LEVELS, 1, -1) if rows >= _FEWEST_ROWS * _FACTOR**power]
    return [*rough, 1 / _FACTOR, 1.0]


def with_share(data: Data, fold: int, share: float, *, is_stratified: bool) -> Data:
    """The fold keeps all its test rows. A larger share has the rows of a smaller one, in their order."""
    if share == 1:
        return data
    rows, test = data.splits[fold]
    rows = np.random.default_rng(fold).permutation(rows)
    has_classes = is_stratified and type_of_target(data.y) in ("binary", "multiclass")
    classes = np.unique(np.ravel(data.y)[rows], return_inverse=True)[1] if has_classes else np.zeros(len(rows), int)
    groups = [rows[classes == kind] for kind in range(classes.max() + 1)]
    kept = np.concatenate([group[: max(round(share * len(group)), 2)] for group in groups])
    train = np.asarray(data.splits[fold][0])
    return replace(data, splits=[*data.splits[:fold], (train[np.isin(train, kept)], test), *data.splits[fold + 1 :]])
