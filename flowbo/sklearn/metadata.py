"""The keyword arguments of a search's `fit`, and who receives each."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sklearn.utils.validation import _check_method_params


@dataclass(frozen=True)
class Metadata:
    """What the estimator's `fit`, the scorer and the splitter receive, each for all rows.

    `consumed` has the arguments that reach the estimator or the scorer, as they were given. Runs are known by those.
    """

    fit: Mapping[str, Any]
    score: Mapping[str, Any]
    split: Mapping[str, Any]
    consumed: Mapping[str, Any]

    @classmethod
    def of(cls, search: Any, X: Any, given: Mapping[str, Any]) -> Metadata:
        """The rules differ between versions of scikit-learn, so its own search is asked."""
        checked = _check_method_params(X, given)
        routed = search._get_routed_params_for_fit(checked)
        fit, score = dict(routed.estimator.fit), dict(routed.scorer.score)
        received = {id(value) for value in (*fit.values(), *score.values())}
        consumed = {
            name: value
            for name, value in given.items()
            if (name != "groups" if value is None else id(checked[name]) in received)
        }
        return cls(fit, score, dict(routed.splitter.split), consumed)


def for_rows(params: Mapping[str, Any], X: Any, rows: Any) -> dict[str, Any]:
    """The arguments, with those that have an entry for each row of `X` cut to `rows`."""
    return dict(_check_method_params(X, params, rows))
