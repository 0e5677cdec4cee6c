"""The figure in which each configuration is a line across its parameters, its metrics and its objectives."""

from __future__ import annotations

import math
from typing import Any

from plotly.graph_objects import Figure, Parcoords

from flowbo.pipeline.outline import ParameterOutline
from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData
from flowbo.report.figures.look import ACCENT, clipped, empty, label, shown_results, styled

_MOST_PARAMETERS, _MOST_NUMBERS, _MOST_TICKS = 14, 5, 12
_UNUSED = -0.12


def parallel(data: ReportData) -> Figure:
    title, sign = "Every configuration, with the better ones darker", data.outline.sign
    results = sorted(shown_results(data), key=lambda result: (data.is_feasible(result), sign * result.value))
    if not results:
        return empty(title, "The objective has not been measured yet.")
    names = list(data.parameters)
    if len(names) > _MOST_PARAMETERS:
        shares = data.importance.parameters if data.importance else {}
        leading = sorted(names, key=lambda name: -shares.get(name, 0))[:_MOST_PARAMETERS]
        names, title = [name for name in names if name in leading], f"{title} ({len(leading)} of its parameters)"
    configurations = [data.tokens(result) for result in results]
    axes = [
        {"label": label(f"{owner}.{name}", 24)}
        | _parameter_axis(
            data.parameters[owner, name], [tokens.get(owner, {}).get(name, ...) for tokens in configurations]
        )
        for owner, name in names
    ]
    numbers = [{**result.values, **data.metrics(result)} for result in results]
    shared = [name for name in numbers[-1] if all(name in some for some in numbers)][:_MOST_NUMBERS]
    axes += [_number_axis(label(name, 24), [some[name] for some in numbers]) for name in reversed(shared)]
    line = {
        "color": list(range(len(results))),
        "colorscale": [[0, "#e2e8f0"], [0.7, "#93c5fd"], [0.95, ACCENT], [1, "#172554"]],
    }
    figure = Figure(
        Parcoords(dimensions=axes, line=line, labelangle=-20 * (len(axes) > 7), rangefont_color="rgba(0,0,0,0)")
    )
    return styled(figure, title, 440).update_layout(margin={"l": 70, "r": 70, "t": 120, "b": 30}, title_y=0.95)


def _parameter_axis(parameter: ParameterOutline, tokens: list[Token]) -> dict[str, Any]:
    """A token is an ellipsis where the parameter did not apply. Plotly shows these ticks as plain text."""
    if parameter.options is not None:
        options = {identity(token): token for token in (*parameter.options, *tokens) if token is not ...}
        places = {key: index / max(len(options) - 1, 1) for index, key in enumerate(options)}
        positions = [None if token is ... else places[identity(token)] for token in tokens]
        every = -(-len(options) // _MOST_TICKS)
        ticks = {places[key]: clipped(readable(token), 14) for key, token in list(options.items())[::every]}
    else:
        positions, low, high = list(map(parameter.position, tokens)), parameter.low or 0, parameter.high or 0
        marks = [
            low * (high / low) ** (part / 4) if parameter.log else low + (high - low) * part / 4 for part in range(5)
        ]
        marks = [round(mark) if parameter.step == 1 else float(f"{mark:.3g}") for mark in marks]
        ticks = {parameter.position(mark) or 0: label(mark) for mark in marks}
    ticks |= {_UNUSED: "unused"} if None in positions else {}
    values = [_UNUSED if position is None else position for position in positions]
    return {
        "values": values,
        "tickvals": list(ticks),
        "ticktext": list(ticks.values()),
        "range": [min(0, *values), max(1, *values)],
    }


def _number_axis(name: str, values: list[float]) -> dict[str, Any]:
    if not 0 < 100 * min(values) < max(values):
        return {"label": name, "values": values, "tickformat": ".3~g"}
    logs = list(map(math.log10, values))
    decades = list(range(math.ceil(min(logs)), math.floor(max(logs)) + 1))
    return {"label": name, "values": logs, "tickvals": decades, "ticktext": [f"{10.0**power:g}" for power in decades]}
