"""Works out the standard errors of a study's best fit, and sums that fit up for readers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from flowbo.history.fits import FitSummary
from flowbo.history.outlook import basis_of, version_of
from flowbo.history.precision import NEGLIGIBLE, scale_of
from flowbo.history.records import Result
from flowbo.model.curves import NotNumeric
from flowbo.model.isolation import isolated
from flowbo.pipeline.fits import Fit, Series
from flowbo.pipeline.space import Array
from flowbo.report.text import counted, short
from flowbo.session.state import Session

if TYPE_CHECKING:
    from flowbo.model.slopes import Slopes

_MOST_POINTS, _MOST_SERIES = 1000, 24
# Along a direction that the data leave open, the variance is taken to be this many times the largest other.
_BOUNDLESS = 1e12


def fit_summary(session: Session) -> FitSummary | None:
    """Return what is known of the best fit, or None if the objective is no misfit or has no best."""
    pipeline = session.snapshot.pipeline
    if not pipeline.nodes[pipeline.goals[0].node].declared.known or not (front := session.front()):
        return None
    best, version = front[0], version_of(session.history.outline)
    descent = (session.journal.fact("memory") or {}).get("descent", {})
    settled = descent["state"]["settled"] if descent.get("version") == version and not pipeline.noisy else ()
    # A later run may have beaten the end of a descent by next to nothing.
    results = session.observations.feasible() if settled else []
    least = NEGLIGIBLE * scale_of([pipeline.goals[0].sign * result.value for result in results]) if results else 0
    is_converged = any(item.record.id in settled and abs(item.value - best.value) <= least for item in results)
    summary = FitSummary(version, best.record.id, is_converged)
    if not session.observations.gives_fits:
        return summary if is_converged else None
    basis = summary, basis_of(session.history)
    if session.fit is None or session.fit[0] != basis:
        with isolated(session.seed):
            session.fit = basis, _with_fit(session, summary, best)
    return session.fit[1]


def _with_fit(session: Session, summary: FitSummary, best: Result) -> FitSummary:
    from flowbo.model.misfit import Misfit
    from flowbo.model.slopes import Slopes

    observations, name = session.observations, session.snapshot.pipeline.goals[0].node
    if observations.pipeline.pools_items:
        return replace(summary, problem="Errors are worked out for up to 32 items. Return one Fit of several series.")
    try:
        misfit = Misfit(observations, observations.design(best))
        if (fits := misfit.nearest_fits()) is None:
            raise FloatingPointError
        summary = replace(summary, series=_shown(session, fits), squares=float(sum(fits)))
        if len((slopes := Slopes(misfit)).unknown):
            # The nearest runs may crowd on one line, and further ones may fill that in.
            wide = Slopes(Misfit(observations, misfit.centre, is_wide=True))
            slopes = min(slopes, wide, key=lambda slopes: len(slopes.unknown))
        return _with_errors(session, summary, slopes, misfit.centre)
    except NotNumeric as cause:
        problem = f"A stage that {name}() takes returns {cause}. Errors need arrays of numbers, of one shape."
    except LookupError:
        problem = f"The outputs that {name}() takes are no longer on disk. Call optimize with a larger budget."
    except FloatingPointError:
        problem = f"{name}() fails on curves that lie close to the best one, so the fit has no slopes there."
    return replace(summary, problem=problem)


def _with_errors(session: Session, summary: FitSummary, slopes: Slopes, centre: Array) -> FitSummary:
    space, summary = session.snapshot.space, replace(summary, count=slopes.count, freedom=slopes.freedom)
    if needed := len(slopes.unknown):
        return replace(
            summary,
            problem=f"The runs near the best do not fix the slopes of the fit, so it has no errors yet. That needs at "
            f"least {counted(needed, 'more run')} there. Call optimize with a larger budget.",
        )
    if not summary.has_sigma and slopes.freedom < 1:
        return replace(summary, problem="There are too few observations to show their own scatter. Give Fit a sigma.")
    scale = 1.0 if summary.has_sigma else summary.squares / slopes.freedom
    is_open, errors = {place for group in slopes.undetermined for place in group}, []
    for place, index in enumerate(slopes.indices):
        std = float(np.sqrt(scale * slopes.covariance[place, place]) * space.axes[index].slope(centre[index]))
        errors.append((space.columns[index].node, space.columns[index].name, None if place in is_open else std))
    covariance = slopes.covariance + _BOUNDLESS * (slopes.covariance.max(initial=0) or 1) * slopes.flatness
    deviations = np.sqrt(covariance.diagonal())
    correlation = (covariance / np.outer(deviations, deviations)).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    return replace(summary, errors=errors, correlation=correlation.tolist(), undetermined=slopes.undetermined)


def _shown(session: Session, fits: list[Fit]) -> list[dict[str, Any]]:
    """Return the series of each item's fit, thinned to what a figure can show."""
    space, each, found = session.snapshot.space, session.snapshot.pipeline.each, []
    for item, fit in enumerate(fits):
        prefix = f"{each.name}={short(space.axes[space.index[each]].native(item))}" if each and len(fits) > 1 else ""
        found += [(f"{prefix} {name}".strip(), series) for name, series in fit.series.items() if len(series.observed)]
    return [_thinned(name, series, _MOST_POINTS * (place < _MOST_SERIES)) for place, (name, series) in enumerate(found)]


def _thinned(name: str, series: Series, most: int) -> dict[str, Any]:
    size = len(series.observed)
    x = np.arange(size) if series.x is None else series.x
    is_number = x.dtype.kind in "biuf"
    order = np.argsort(x, kind="stable") if is_number or x.dtype.kind == "M" else np.arange(size)
    order = order[np.linspace(0, size - 1, min(size, most)).round().astype(int)]
    parts = {"x": x if is_number else x.astype(str), **{role: getattr(series, role) for role in Series._fields[:3]}}
    return {"name": name, "size": size} | {
        role: None if values is None else values[order].tolist() for role, values in parts.items()
    }
