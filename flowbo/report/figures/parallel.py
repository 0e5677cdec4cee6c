"""The figure in which each configuration is a line across its parameters, its metrics and its objectives."""

from __future__ import annotations

import math
from typing import Any

from plotly.graph_objects import Figure, Parcoords

from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData, thinned
from flowbo.report.figures.look import ACCENT, MOST_POINTS, NO_RESULT, Names, axis_type, empty, shown_results, styled
from flowbo.report.mishaps import failures
from flowbo.report.text import digits_within, parameter_name, short

_MOST_PARAMETERS, _MOST_NUMBERS, _MOST_TICKS = 14, 5, 12
_UNUSED = -0.12


def parallel(data: ReportData) -> Figure:
    """Draw each result as a line that is darker the better it is, and each failure as a red one."""
    title, sign = "Every configuration, with the better ones darker", data.outline.sign
    results = sorted(shown_results(data), key=lambda result: (data.is_feasible(result), sign * result.value))
    if not results:
        return empty(title, NO_RESULT)
    names = list(data.parameters)
    if len(names) > _MOST_PARAMETERS:
        shares = data.importance.parameters if data.importance else {}
        leading = sorted(names, key=lambda name: -shares.get(name, 0))[:_MOST_PARAMETERS]
        names = [name for name in names if name in leading]
        title += f" ({len(leading)} of its parameters)"
    failed, whole = thinned(failures(data), MOST_POINTS), Names()
    configurations = [*map(data.history.tokens, failed), *map(data.tokens, results)]
    columns = {name: [tokens.get(name[0], {}).get(name[1], ...) for tokens in configurations] for name in names}
    axes = [_parameter_axis(data.parameters[name], columns[name], whole) for name in names]
    numbers = [{**result.values, **data.metrics(result)} for result in results]
    shared = [name for name in numbers[-1] if all(name in some for some in numbers)][:_MOST_NUMBERS][::-1]
    axes += [_number_axis([some[name] for some in numbers], len(failed), sign) for name in shared]
    titles = whole.labels([*[parameter_name(*name) for name in names], *shared], 22)
    # The lowest fifth of the scale is for failures alone.
    shades = [0.0] * len(failed) + [0.2 + 0.8 * (place + 1) / len(results) for place in range(len(results))]
    scale = [[0, "#fca5a5"], [0.1, "#fca5a5"], [0.2, "#e2e8f0"], [0.76, "#93c5fd"], [0.96, ACCENT], [1, "#172554"]]
    is_crowded = len(axes) > 7
    trace = Parcoords(
        dimensions=[axis | {"label": text} for axis, text in zip(axes, titles, strict=True)],
        line={"color": shades, "colorscale": scale, "cmin": 0, "cmax": 1},
        labelangle=-20 if is_crowded else 0,
        rangefont_color="rgba(0,0,0,0)",
    )
    if failed:
        title += ", and failures in red"
    width = max(len(axes) * (70 if is_crowded else 135), 600)
    return styled(Figure(trace), title, 440, whole, width, margin={"l": 120, "r": 70, "t": 120, "b": 30})


def _parameter_axis(parameter: ParameterOutline, tokens: list[Token], whole: Names) -> dict[str, Any]:
    """Return the axis of a parameter, given its token in each line, which is an ellipsis where it did not apply."""
    if parameter.options is not None:
        options = {identity(token): token for token in (*parameter.options, *tokens) if token is not ...}
        places = {key: index / max(len(options) - 1, 1) for index, key in enumerate(options)}
        positions = [None if token is ... else places[identity(token)] for token in tokens]
        every = math.ceil(len(options) / _MOST_TICKS)
        texts = whole.plain(list(map(readable, options.values()))[::every], 18)
        ticks = dict(zip(list(places.values())[::every], texts, strict=True))
    else:
        positions, low, high = list(map(parameter.position, tokens)), parameter.low or 0, parameter.high or 0
        digits = digits_within(low, high)
        marks = [
            low * (high / low) ** (part / 4) if parameter.log else low + (high - low) * part / 4 for part in range(5)
        ]
        marks = [round(mark) if parameter.step == 1 else float(f"{mark:.{digits - 1}g}") for mark in marks]
        ticks = {parameter.position(mark) or 0: short(mark, digits) for mark in marks}
    if None in positions:
        ticks[_UNUSED] = "unused"
    values = [_UNUSED if position is None else position for position in positions]
    return {
        "values": values,
        "tickvals": list(ticks),
        "ticktext": list(ticks.values()),
        "range": [min(0, *values), max(1, *values)],
    }


def _number_axis(values: list[float], failed: int, sign: int) -> dict[str, Any]:
    """Return the axis of a result. The lines of so many `failed` runs come first, beyond the objective's worst end."""
    low, high = min(values), max(values)
    if axis_type(values) == "log":
        values = list(map(math.log10, values))
        ticks = {float(power): f"{10.0**power:g}" for power in range(math.ceil(min(values)), int(max(values) // 1) + 1)}
    else:
        marks = [low + (high - low) * part / 4 for part in range(5)]
        ticks = {mark: short(mark, digits_within(low, high) - 1) for mark in marks}
    gap = -_UNUSED * (max(values) - min(values)) or 1.0
    beyond = min(values) - gap if sign > 0 else max(values) + gap
    if failed:
        ticks[beyond] = "failed"
    return {"values": [beyond] * failed + values, "tickvals": list(ticks), "ticktext": list(ticks.values())}
