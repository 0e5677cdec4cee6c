"""The errors of a fit's parameters: as users get them from `uncertainty`, in tables, and in sentences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from flowbo.errors import FlowboError
from flowbo.history.fits import FitSummary
from flowbo.report.data import ReportData
from flowbo.report.text import counted, joined, parameter_name, printable, short

# The sum of squares is said to be off if it is this far from what the sigmas predict, as a factor and in deviations.
_FAR_OFF, _DEVIATIONS = 2, 4


@dataclass(frozen=True)
class Uncertainty:
    """How precisely the data fix the parameters of the best `Fit`. `Study.uncertainty` returns one.

    Attributes:
        std: The standard error of each continuous parameter, by node and name. It is infinite if it is undetermined.
        correlation: `correlation[a][b]` for two column names, such as "simulate.rate".
        undetermined: The groups of column names that the data cannot tell apart.

    Example:
        >>> from flowbo import Fit, Study, node
        >>> @node(known=True, params={"level": (0, 5)})
        ... def misfit(level):
        ...     return Fit(level, [1.0, 2.0, 2.0, 3.0], sigma=0.5)
        >>> study = Study([misfit], direction="minimize")
        >>> best = study.optimize(max_runs=3, progress=False)
        >>> print(f"{best.params['misfit']['level']:.2f} +- {study.uncertainty().std['misfit']['level']:.2f}")
        2.00 +- 0.25
    """

    std: dict[str, dict[str, float]]
    correlation: dict[str, dict[str, float]]
    undetermined: list[list[str]]


def uncertainty(data: ReportData) -> Uncertainty:
    """Return the errors of a study's best fit. Raises FlowboError if it has none."""
    if (fit := data.fit()) is None or not (fit.series or fit.problem):
        raise FlowboError(
            f"Standard errors need an objective that is known=True and returns a flowbo.Fit, and none has been worked "
            f"out for the best of {data.outline.goals[0].name}. Return a Fit there, and call optimize."
        )
    if fit.problem:
        raise FlowboError(fit.problem)
    names, std = [f"{node}.{name}" for node, name, _ in fit.errors], dict[str, dict[str, float]]()
    for node, name, error in fit.errors:
        std.setdefault(node, {})[name] = math.inf if error is None else error
    correlation = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, fit.correlation, strict=True)}
    return Uncertainty(std, correlation, [[names[place] for place in group] for group in fit.undetermined])


def with_errors(data: ReportData, rows: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Return the names and values of the best's parameters, with the error after each value that has one."""
    if (fit := data.fit()) is None or (best := data.best()) is None:
        return rows
    texts = {parameter_name(node, name): _quoted(best.tokens[node][name], std) for node, name, std in fit.errors}
    return [(name, texts.get(name, value)) for name, value in rows]


def _quoted(value: float, std: float | None) -> str:
    """Return a value to the place of its error's second digit, as papers give it."""
    if std is None:
        return f"{short(value)} (undetermined)"
    if not (value and std):
        return f"{short(value)} ± {short(std, 2)}"
    places = 1 - math.floor(math.log10(std))
    if 0 <= places <= 7 and abs(value) < 1e7:
        return f"{value:.{places}f} ± {std:.{places}f}"
    return f"{value:.{min(max(math.floor(math.log10(abs(value))) + places, 0), 12)}e} ± {std:.1e}"


def correlation_rows(fit: FitSummary) -> list[tuple[str, ...]]:
    """Return a header and a row for each parameter, or nothing if there are fewer than two."""
    names = _names(fit)
    rows = [(name, *[f"{number:z.2f}" for number in row]) for name, row in zip(names, fit.correlation, strict=True)]
    return [("", *names), *rows] if len(names) > 1 else []


def fit_findings(data: ReportData) -> Iterator[str]:
    """Say what the data leave open, and whether the errors can be trusted."""
    if (fit := data.fit()) is None:
        return
    if fit.problem:
        yield printable(fit.problem)
    for names in ([_names(fit)[place] for place in group] for group in fit.undetermined):
        if len(names) > 1:
            yield f"The data cannot tell {joined(names)} apart, so do not quote their values. Fix one, or measure more."
        else:
            yield f"The data do not determine {names[0]}, so do not quote its value."
    if fit.errors and not fit.is_converged and not data.outline.is_noisy:
        yield "The fit is not known to have converged, and its errors hold only if it has."
    if fit.errors and fit.has_sigma and fit.freedom > 0:
        ratio = fit.squares / fit.freedom
        if max(ratio, 1 / (ratio or 1e-300)) > _FAR_OFF and abs(ratio - 1) > _DEVIATIONS * math.sqrt(2 / fit.freedom):
            cause = "The model misses the data, or sigma is too small" if ratio > 1 else "Sigma may be too large"
            yield (
                f"The sum of squares is {short(ratio, 2)} times what sigma predicts for "
                f"{counted(fit.count, 'observation')}. {cause}, and the errors rest on sigma."
            )


def _names(fit: FitSummary) -> list[str]:
    return [parameter_name(node, name) for node, name, _ in fit.errors]
