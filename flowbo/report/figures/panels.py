"""A grid with the objective against one parameter in each panel."""

from __future__ import annotations

import math
from typing import Any

from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.pipeline.tokens import Token, identity, readable
from flowbo.report.data import ReportData
from flowbo.report.figures.look import Names, label, styled
from flowbo.report.labels import parameter_name

_IN_A_ROW, _MOST_TICKS = 3, 12
# The characters that fit under a panel, and in all of its ticks together.
_TITLE, _TICKS = 30, 60


class Panels:
    def __init__(self, data: ReportData, parameters: list[tuple[str, str]]) -> None:
        self._data, self._parameters, self._names = data, parameters, Names()
        self._across = min(len(parameters), _IN_A_ROW)
        self._down = -(-len(parameters) // self._across)
        self._figure = make_subplots(
            self._down, self._across, shared_yaxes=True, horizontal_spacing=0.04, vertical_spacing=0.34 / self._down
        )
        self._options = [
            {identity(token): token for token in data.parameter(*name).options or ()} for name in parameters
        ]
        self._listed: set[str] = set()

    def positions(self, index: int, tokens: list[Token]) -> list[float | None]:
        """Where values lie on a panel's axis, which gains a tick for an option that the parameter no longer has."""
        if self._data.parameter(*self._parameters[index]).options is None:
            return [token if type(token) in (int, float) else None for token in tokens]
        self._options[index] |= {identity(token): token for token in tokens}
        order = {key: position for position, key in enumerate(self._options[index])}
        return [order[identity(token)] for token in tokens]

    def add(self, index: int, trace: Scatter) -> None:
        """The legend has each name once."""
        trace.update(legendgroup=trace.name, showlegend=bool(trace.name) and trace.name not in self._listed)
        self._listed.add(trace.name)
        self._figure.add_trace(trace, **self._place(index))

    def finished(self, title: str, **objective_axis: Any) -> Figure:
        titles = self._names.labels([parameter_name(*name) for name in self._parameters], _TITLE)
        for index, text in enumerate(titles):
            self._figure.update_xaxes(self._axis(index), title=text, title_standoff=4, **self._place(index))
        self._figure.update_yaxes(objective_axis).update_yaxes(title=label(self._data.outline.goals[0].name), col=1)
        return styled(self._figure, title, 130 + 270 * self._down, self._names, least_width=250 * self._across)

    def _place(self, index: int) -> dict[str, int]:
        return {"row": index // self._across + 1, "col": index % self._across + 1}

    def _axis(self, index: int) -> dict[str, Any]:
        parameter, options = self._data.parameter(*self._parameters[index]), list(self._options[index].values())
        if parameter.options is not None:
            every = -(-len(options) // _MOST_TICKS)
            texts = self._names.labels(list(map(readable, options[::every])), max(_TICKS // len(options), 14))
            ticks = {"tickvals": list(range(0, len(options), every)), "ticktext": texts, "tickfont_size": 11}
            return ticks | {"range": [-0.5, len(options) - 0.5], "zeroline": False}
        if not parameter.log:
            return {"type": "linear", "exponentformat": "e"}
        decades = math.log10((parameter.high or 1) / (parameter.low or 1))
        return {"type": "log", "exponentformat": "e", "dtick": None if decades < 1.5 else 1 + int(decades // 6)}
