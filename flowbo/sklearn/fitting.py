"""Runs a search's study until its fits or its seconds are used, and finishes the leading candidates."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from flowbo import FlowboError, Run, StageError, Study
from flowbo.sklearn.candidates import Candidate, candidates_of, likely_means, share_of
from flowbo.sklearn.outcomes import Outcome, is_reported
from flowbo.sklearn.scoring import Scoring
from flowbo.sklearn.spaces import Dimension
from flowbo.sklearn.stages import Stages


@dataclass
class Fitting:
    """Runs the study of one call of `FlowSearchCV.fit`, and counts its fits.

    A *fit* is a fold of a candidate in today's space, whether it was scored or failed. One on a share of the rows
    counts as that share of a fit.

    Attributes:
        deadline: When the search must end, by `time.monotonic`. It is infinite if only `most_fits` limits the search.
    """

    study: Study
    dimensions: list[Dimension]
    stages: Stages
    scoring: Scoring
    folds: int
    most_fits: float
    deadline: float
    error_score: float
    stops_at_failure: bool

    def run(self, workers: int, *, is_shown: bool) -> list[Candidate]:
        """Search, give the leading candidates the folds that they lack, and return all candidates."""
        for candidate in self.candidates:
            if any(map(self._is_outdated, candidate.failed_runs.values())):
                self._finish(candidate)
        self._count_fits()
        self._workers = max(int(min(workers, self._spare_fits)), 1)
        self._search(is_shown)
        if not self.candidates and (configuration := self._roughly_best()):
            self._finish(Candidate(configuration, {}))
        while not self._is_over and (leader := self._leader()) is not None:
            self._finish(leader)
        return self.candidates

    @property
    def candidates(self) -> list[Candidate]:
        """The candidates so far. They include what came from a shared cache, which is not among the study's runs."""
        data = self.study._report_data()
        return candidates_of(map(data.run, data.history.records), self.dimensions, self.stages)

    def ranked(self, candidates: list[Candidate]) -> list[Candidate]:
        """Return candidates with the most promising first."""
        means = likely_means(candidates, self.scoring.key, self.folds, self.error_score)
        return [item for _, item in sorted(zip(means, candidates, strict=True), key=lambda pair: -pair[0])]

    @property
    def _spare_fits(self) -> float:
        """The fits that the search may still use. Enough are kept back to finish any candidate."""
        return self.most_fits - self._fits - (self.folds - 1)

    @property
    def _is_over(self) -> bool:
        outcomes = (outcome for item in self.candidates for outcome in item.outcomes.values())
        return self.stops_at_failure and any(outcome.failures for outcome in outcomes)

    def _count_fits(self) -> None:
        runs = self.study.runs
        shares = map(share_of, filter(self.stages.is_fit, runs))
        whole = sum(len(item.outcomes) for item in candidates_of(runs, self.dimensions, self.stages))
        self._fits = whole + sum(share for share in shares if share < 1)

    def _is_outdated(self, run: Run) -> bool:
        """Return whether a stored failure would be a score today: by another `error_score`, or as one scorer failed."""
        error = run.error or ""
        if is_reported(run):
            return math.isfinite(Outcome.of(run).value(self.scoring.key, self.error_score))
        is_raised_or_nan = "Traceback" in error or "not a finite number" in error  # A crash would end this process.
        is_of_a_scorer = self.scoring.is_several and "_scorer.py" in error
        return is_raised_or_nan and (math.isfinite(self.error_score) or is_of_a_scorer)

    def _search(self, is_shown: bool) -> None:
        def count(study: Study, run: Run) -> None:
            share = share_of(run) if self.stages.is_fit(run) else 0
            self._fits += share
            is_late = run.node == self.stages.last and time.monotonic() >= self.deadline
            has_failed = share == 1 and Outcome.of(run).failures
            if is_late or self._spare_fits < self._workers or (self.stops_at_failure and has_failed):
                study.stop()

        while self._spare_fits >= self._workers and not self._is_over:
            before, left = self._fits, self.deadline - time.monotonic()
            if left <= 0 and self._has_a_score():
                return
            timeout = left if 0 < left < math.inf else None
            try:
                self.study.optimize(timeout=timeout, workers=self._workers, callbacks=[count], progress=is_shown)
            except StageError:
                # A study gives up after five failures and no success. Here only some candidates may be valid.
                if self.study.runs[-1:] and self.study.runs[-1].status == "ok":
                    raise
                if self._fits == before or left <= 0:
                    return
            else:
                if self.study.stop_reason != "timeout":
                    return

    def _has_a_score(self) -> bool:
        return bool(self._roughly_best()) or any(len(item.outcomes) > len(item.failed_runs) for item in self.candidates)

    def _roughly_best(self) -> dict[str, dict[str, Any]] | None:
        """Return the best configuration on the largest share of the rows short of all, or None if there is none."""

        def rank(run: Run) -> tuple[float, float]:
            return share_of(run), np.nan_to_num(Outcome.of(run).value(self.scoring.key, np.nan), nan=-np.inf)

        runs = sorted((run for run in self.study.runs if run.node == self.stages.last and share_of(run) < 1), key=rank)
        return next(filter(None, (self.stages.completed(run.params) for run in runs[::-1])), None)

    def _leader(self) -> Candidate | None:
        """Return the most promising candidate if it lacks folds, and can be afforded or no other is whole yet."""
        candidates = self.candidates
        sound = [item for item in candidates if not item.failed_runs and self._is_scored(item)]
        has_whole = any(len(item.outcomes) == self.folds for item in sound)
        left = self.most_fits - self._fits if math.isinf(self.deadline) else 0
        if not has_whole and left < 2 * (self.folds - 1) and _has_hopeless_fold(candidates):
            return None
        for item in self.ranked(sound):
            if not has_whole or self.folds - len(item.outcomes) <= left:
                return item if len(item.outcomes) < self.folds else None
        return None

    def _is_scored(self, candidate: Candidate) -> bool:
        values = (outcome.value(self.scoring.key, self.error_score) for outcome in candidate.outcomes.values())
        return all(map(math.isfinite, values))

    def _finish(self, candidate: Candidate) -> None:
        """Run a candidate on every fold. A fold that fails is recorded, and only other errors are raised."""
        before = len(self.study.runs)
        try:
            self.study.evaluate(candidate.configuration)
        except Exception as error:
            made = self.study.runs[before:]
            is_of_the_stage = isinstance(error, StageError) or not isinstance(error, FlowboError)
            if not (is_of_the_stage and made and made[-1].status != "ok"):
                raise
        self._count_fits()


def _has_hopeless_fold(candidates: list[Candidate]) -> bool:
    """Return whether some fold has failed for several candidates, and for every one that was tried on it."""
    failed = Counter(fold for item in candidates for fold in item.failed_runs)
    tried = Counter(fold for item in candidates for fold in item.outcomes)
    return any(1 < count == tried[fold] for fold, count in failed.items())
