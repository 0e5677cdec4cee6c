"""What one candidate gave on one fold, and how a run carries that."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flowbo import Run
from flowbo.runners.failures import UnfitResult

FIT, TIMES = "fit", ("fit_time", "score_time")
# Entries for a function that scores with a dict, and for one whose first score stands in for a name that it lacks.
SEVERAL, ALIASED = "several scores", "aliased score"
_FAILURE, _CAUSE, _ENTRIES = "failure in ", " | ", "The fold's entries: "
_LONGEST_CAUSE = 300


class NoScore(UnfitResult):
    """The score that is maximised is not a finite number on this fold."""


def is_reported(run: Run) -> bool:
    """Return whether a run tells its outcome. If not, it crashed, or was made before failures were told apart."""
    return run.status == "ok" or _ENTRIES in (run.error or "")


@dataclass(frozen=True)
class Outcome:
    """What one candidate gave on one fold. `error_score` is no part of it, so that a stored one holds under any.

    Stored outputs name this class and its module, so neither may change.

    Attributes:
        scores: The times, and the scores under keys such as "test_f1". They need not be finite.
        failures: The traceback of each thing that failed: "fit", all scores of "test" or "train", or one by its key.
    """

    scores: Mapping[str, float] = field(default_factory=dict)
    failures: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, run: Run) -> Outcome:
        """Return the outcome that a run carries, as `reported` wrote it. Any other failed run is a failed fit."""
        if isinstance(run.value, Mapping):
            return cls._read(run.value)
        with suppress(ValueError):
            return cls._read(json.loads((run.error or "").partition(_ENTRIES)[2].partition("\n")[0]))
        return cls(failures={FIT: run.error or ""})

    @classmethod
    def _read(cls, entries: Mapping[str, float]) -> Outcome:
        scores, failures = {}, {}
        for name, number in entries.items():
            if name.startswith(_FAILURE):
                place, _, cause = name.removeprefix(_FAILURE).partition(_CAUSE)
                failures[place] = cause
            elif name.startswith(("nan in ", "inf in ", "-inf in ")):
                text, _, key = name.partition(" in ")
                scores[key] = float(text)
            else:
                scores[name] = number
        return cls(scores, failures)

    @property
    def keys(self) -> list[str]:
        """The keys of the scores that the fold is known to have, whether or not they failed."""
        named = [key for key in self.scores if not self.has_failed(key)] + list(self.failures)
        return [key for key in named if key.startswith(("test_", "train_"))]

    def has_failed(self, key: str) -> bool:
        return key not in TIMES and not self.failures.keys().isdisjoint((FIT, key.partition("_")[0], key))

    def value(self, key: str, error_score: float) -> float:
        """Return the score or the time under a key: `error_score` if it failed, and NaN if there is none."""
        return error_score if self.has_failed(key) else self.scores.get(key, math.nan)

    def reported(self, key: str, error_score: float) -> dict[str, Any]:
        """Return what a stage gives to a study that maximises `key`. Raises NoScore if that score is not finite."""
        # A run keeps only a dict's finite numbers, so the rest is said by names.
        notes = {f"{_FAILURE}{place}{_CAUSE}{_cause(text)}": 1.0 for place, text in self.failures.items()}
        notes |= {f"{number} in {name}": 1.0 for name, number in self.scores.items() if not math.isfinite(number)}
        entries = notes | {name: number for name, number in self.scores.items() if math.isfinite(number)}
        if math.isfinite(value := self.value(key, error_score)):
            result: dict[str, Any] = entries | {key: value}
            if notes:  # With a text in it, the dict is not taken for a vector whose entries are to be modelled.
                result["failures"] = "\n".join(self.failures.values())
            return result
        noted = json.dumps({name: number for name, number in entries.items() if name not in TIMES})
        causes = [text for place, text in self.failures.items() if place in (FIT, "test", key)]
        raise NoScore(f"{key} is {value}.\n{_ENTRIES}{noted}\n{''.join(causes[:1])}".rstrip())


def _cause(traceback: str) -> str:
    """Return the exception that ends a traceback, on one line."""
    lines = traceback.rpartition("Traceback (most recent call last):\n")[2].splitlines()
    return " ".join(line for line in lines if not line.startswith(" "))[:_LONGEST_CAUSE]
