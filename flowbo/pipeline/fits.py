"""`Fit`, by which a known node says that its value is the sum of squares of a least-squares fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flowbo.errors import UsageError, suggestion


class Series(NamedTuple):
    """The observations of one series that are not missing, as flat arrays. `sigma` and `x` are None if not given."""

    predicted: NDArray[Any]
    observed: NDArray[Any]
    sigma: NDArray[Any] | None
    x: NDArray[Any] | None

    @property
    def residuals(self) -> NDArray[Any]:
        gaps = self.predicted - self.observed
        return np.asarray(gaps if self.sigma is None else gaps / self.sigma)


class Fit(float):
    """What a `known` node returns to say that it is a least-squares fit, which gives its parameters standard errors.

    It is a number: the sum of squares of `(predicted - observed) / sigma`. Each argument may be an array, a list or a
    pandas series, or for several series a dict or a DataFrame of those. Numbers are paired by position.

    Args:
        predicted: What the model gives for each observation.
        observed: The measurements. One that is NaN, None or masked is left out.
        sigma: The standard error of each observation, or one for all. Without it, errors are scaled by the residuals.
        x: Where each observation lies, such as its time. It is only for `plot("fit")`.

    Attributes:
        series: By name, the `predicted`, `observed`, `sigma`, `x` and `residuals` of each series. A lone one is "".

    Raises:
        UsageError: The shapes or the names of the series do not agree, or a sigma is not above 0.

    Example:
        >>> from flowbo import Fit
        >>> float(Fit([1.0, 2.0, 3.0], [1.5, None, 4.0], sigma=0.5))
        5.0
    """

    series: dict[str, Series]

    def __new__(cls, predicted: Any, observed: Any, sigma: Any = None, x: Any = None) -> Fit:
        series: dict[str, Series] = {}
        given = {"predicted": predicted, "observed": observed, "sigma": sigma, "x": x}
        names = list(observed.keys()) if _has_names(observed) else [None]
        for name in names:
            series |= _series(name, *[_part(role, value, name, len(names)) for role, value in given.items()])
        if not any(len(part.observed) for part in series.values()):
            raise UsageError("This Fit has no observation: `observed` is empty, or all of it is missing.")
        return _of_series(series)

    @property
    def residuals(self) -> NDArray[Any]:
        """`(predicted - observed) / sigma` for every observation of every series, in one flat array."""
        return np.concatenate([part.residuals for part in self.series.values()])

    def __reduce__(self) -> tuple[Any, ...]:
        return _of_series, (self.series,)


def fit_in(output: object, key: str | None) -> Fit | None:
    """Return the `Fit` that a node's output is, or has as its entry of the name `key`, if there is one."""
    if key is not None:
        output = output.get(key) if isinstance(output, Mapping) else None
    return output if isinstance(output, Fit) else None


def _of_series(series: dict[str, Series]) -> Fit:
    """Make a fit of series that have been checked. Stored outputs name this function."""
    fit = float.__new__(Fit, sum(float((gaps := part.residuals) @ gaps) for part in series.values()))
    fit.series = series
    return fit


def _has_names(value: object) -> bool:
    return isinstance(value, Mapping) or hasattr(value, "columns")


def _part(role: str, value: Any, name: object, count: int) -> Any:
    """Return what an argument has for one of `count` series. One without names serves all."""
    if not _has_names(value):
        if role == "predicted" and count > 1:
            raise UsageError("Fit's `observed` has several series, so give `predicted` as a dict with the same names.")
        return value
    if name is None:
        raise UsageError(f"Fit's `{role}` has series by name, and `observed` has none. Give both the same names.")
    if name not in (names := list(value.keys())) and role != "x":
        remedy = suggestion(str(name), map(str, names)) or f" It has {names}."
        raise UsageError(f"Fit's `{role}` lacks the series {name!r} of `observed`.{remedy}")
    return value[name] if name in names else None


def _series(name: object, predicted: Any, observed: Any, sigma: Any, x: Any) -> dict[str, Series]:
    """Check one series, and leave out what is missing. Complex numbers make two series."""
    label, where = ("", "") if name is None else (str(name), f" for {name!r}")
    observed = _numbers(observed, "observed", where)
    shape, is_missing = observed.shape, np.isnan(observed)
    # The search makes thousands of fits, so the usual case copies nothing.
    places = np.flatnonzero(~is_missing) if is_missing.any() else slice(None)

    def kept(values: NDArray[Any], role: str) -> NDArray[Any]:
        try:
            whole = values if values.shape == shape else np.full(shape, values)
        except ValueError:
            raise UsageError(
                f"Fit's `{role}`{where} has the shape {values.shape}, and `observed` has {shape}. Give one value for "
                "each observation. np.interp gives a curve's values at other times."
            ) from None
        return whole.ravel()[places]

    predicted = kept(_numbers(predicted, "predicted", where), "predicted")
    if sigma is not None and not (sigma := kept(_numbers(sigma, "sigma", where), "sigma")).min(initial=1) > 0:
        raise UsageError(f"Fit's `sigma`{where} must be above 0 for every observation, and has {sigma.min()}.")
    x, observed = None if x is None else kept(np.asarray(x), "x"), kept(observed, "observed")
    if "c" not in (predicted.dtype.kind, observed.dtype.kind):
        return {label: Series(predicted, observed, sigma, x)}
    parts = {"real": np.real, "imaginary": np.imag}
    return {f"{label} {key}".strip(): Series(of(predicted), of(observed), sigma, x) for key, of in parts.items()}


def _numbers(value: Any, role: str, where: str) -> NDArray[Any]:
    """Return an argument as real or complex numbers, with NaN for what is missing."""
    if type(value) is float or (type(value) is np.ndarray and value.dtype == float):
        return np.asarray(value)
    try:
        if hasattr(value, "detach"):
            value = value.detach().cpu().numpy()
        elif hasattr(value, "isna"):
            value = value.to_numpy(complex if value.dtype.kind == "c" else float, na_value=np.nan)
        array = np.asanyarray(value)
        return np.asarray(np.ma.filled(array.astype(complex if array.dtype.kind == "c" else float, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise UsageError(f"Fit's `{role}`{where} must be numbers, with NaN for a missing one: {error}") from None
