"""Runs a search's study until its fits or its seconds are used, and finishes the leading candidates."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

from flowbo import FlowboError, Run, StageError, Study
from flowbo.sklearn.candidates import Candidate, candidates_of, likely_means
from flowbo.sklearn.spaces import Dimension


@dataclass
class Tuning:
    """`last` is the node that scores, and `key` the score to maximise. A run that fails counts as a fit."""

    study: Study
    dimensions: list[Dimension]
    last: str
    key: str
    folds: int
    most_fits: float
    deadline: float
    stops_at_failure: bool

    def run(self, workers: int, *, is_shown: bool) -> list[Candidate]:
        self._earlier = len(self.study.runs)
        self._fits = sum(map(self._is_fit, self.study.runs))
        self._workers = max(int(min(workers, self._spare_fits)), 1)
        self._search(is_shown)
        while not self._is_over and (leader := self._leader()) is not None:
            self._finish(leader)
        return self.candidates

    @property
    def candidates(self) -> list[Candidate]:
        return candidates_of(self.study.runs, self.dimensions, self.last)

    @property
    def _spare_fits(self) -> float:
        """Enough are kept back to finish any candidate."""
        return self.most_fits - self._fits - (self.folds - 1)

    @property
    def _is_over(self) -> bool:
        return self.stops_at_failure and any(run.status != "ok" for run in self.study.runs[self._earlier :])

    def _search(self, is_shown: bool) -> None:
        def count(study: Study, run: Run) -> None:
            self._fits += self._is_fit(run)
            is_late = time.monotonic() >= self.deadline and run.node == self.last
            if is_late or self._spare_fits < self._workers or (self.stops_at_failure and run.status != "ok"):
                study.stop()

        while self._spare_fits >= self._workers and not self._is_over:
            before, left = self._fits, self.deadline - time.monotonic()
            if left <= 0 and any(item.scores for item in self.candidates):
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

    def _leader(self) -> Candidate | None:
        """The most promising candidate that lacks folds, if there is no whole one or it can still be afforded."""
        candidates = [item for item in self.candidates if item.scores and not item.errors]
        means = likely_means(candidates, self.key, self.folds)
        has_whole = any(len(item.scores) == self.folds for item in candidates)
        left = self.most_fits - self._fits if math.isinf(self.deadline) else 0
        for _, item in sorted(zip(means, candidates, strict=True), key=lambda pair: -pair[0]):
            if not has_whole or self.folds - len(item.scores) <= left:
                return item if len(item.scores) < self.folds else None
        return None

    def _finish(self, candidate: Candidate) -> None:
        before = len(self.study.runs)
        try:
            self.study.evaluate(candidate.configuration)
        except Exception as error:
            made = self.study.runs[before:]
            if (
                not made
                or made[-1].status == "ok"
                or (isinstance(error, FlowboError) and not isinstance(error, StageError))
            ):
                raise
        self._fits += sum(map(self._is_fit, self.study.runs[before:]))

    def _is_fit(self, run: Run) -> bool:
        return run.node == self.last or run.status != "ok"
