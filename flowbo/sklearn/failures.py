"""Tells the user of the folds that failed, with the errors and warnings of scikit-learn's searches."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable

from sklearn.exceptions import FitFailedWarning

from flowbo import FlowboWarning
from flowbo.sklearn.candidates import Candidate
from flowbo.sklearn.outcomes import FIT, Outcome

_MOST_CAUSES = 5
_CALLER_OF_FIT = 3


def raise_failure(candidates: list[Candidate], score: Callable[[Candidate, int], Outcome]) -> None:
    """A run keeps only the text of its error, so the last fold that failed is scored again for the exception itself."""
    failed = [(item, fold) for item in candidates for fold, outcome in item.outcomes.items() if outcome.failures]
    for item, fold in failed[-1:]:
        score(item, fold)
        raise ValueError("\n".join(item.outcomes[fold].failures.values()))


def complete(candidate: Candidate, folds: int, score: Callable[[Candidate, int], Outcome]) -> None:
    """Score a candidate on the folds that the study, which stops at a failed fold, has left. Unless no fit works."""
    rest = {fold: score(candidate, fold) for fold in range(folds) if fold not in candidate.outcomes}
    if not all(FIT in outcome.failures for outcome in (rest | candidate.outcomes).values()):
        candidate.outcomes |= rest


def report_failures(candidates: list[Candidate], key: str, error_score: float) -> None:
    """Raises ValueError if every fit failed. `key` is the score that is maximised."""
    outcomes = [outcome for item in candidates for outcome in item.outcomes.values()]
    fits = [outcome.failures[FIT] for outcome in outcomes if FIT in outcome.failures]
    scorings = [text for outcome in outcomes for place, text in outcome.failures.items() if place != FIT]
    if len(fits) == len(outcomes):
        raise ValueError(f"All the {len(fits)} fits failed. Set error_score='raise' to debug them.{_causes(fits)}")
    if fits:
        message = f"{len(fits)} fits failed out of {len(outcomes)}, and their scores are {error_score}.{_causes(fits)}"
        warnings.warn(message, FitFailedWarning, _CALLER_OF_FIT)
    if scorings:
        message = f"Scoring failed {len(scorings)} times, and those scores are {error_score}.{_causes(scorings)}"
        warnings.warn(message, UserWarning, _CALLER_OF_FIT)
    if odd := {name for item in outcomes for name, score in item.scores.items() if not math.isfinite(score)}:
        warnings.warn(f"Some scores are non-finite, in {', '.join(sorted(odd))}.", UserWarning, _CALLER_OF_FIT)
    stored = {item.scores[key] for item in outcomes if item.has_failed(key) and key in item.scores}
    if others := sorted(stored - {error_score}):
        message = (
            f"The study at path= has failed folds from a search with error_score={others[0]:g}. The results give them "
            f"{error_score}, but study_ still ranks them by the earlier value. Use another path to search afresh."
        )
        warnings.warn(message, FlowboWarning, _CALLER_OF_FIT)


def _causes(errors: Iterable[str]) -> str:
    return "".join(f"\n\n{count} failed with:\n{error}" for error, count in Counter(errors).most_common(_MOST_CAUSES))
