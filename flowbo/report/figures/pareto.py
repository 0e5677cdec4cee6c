"""The figure of a trade-off: the front, with the dominated and the infeasible results."""

from __future__ import annotations

from itertools import combinations

from plotly.graph_objects import Figure, Scatter
from plotly.subplots import make_subplots

from flowbo.pipeline.goals import Goal
from flowbo.report.data import ReportData
from flowbo.report.figures.look import (
    ACCENT,
    FAILED,
    MUTED,
    axis_type,
    empty,
    label,
    result_hover,
    shown_results,
    styled,
)
from flowbo.storage.records import Result

_PANELS_IN_A_ROW = 3
_MARKERS = {
    "infeasible": {"color": FAILED, "size": 6, "symbol": "x", "opacity": 0.5},
    "dominated": {"color": MUTED, "size": 6},
    "front": {"color": ACCENT, "size": 9},
}


def pareto(data: ReportData) -> Figure:
    """A panel for each pair of objectives. One objective is drawn against each bounded result."""
    title, goals, objectives = "The front", data.outline.goals, data.outline.objectives
    pairs = list(combinations(objectives, 2)) or [(goals[0], goal) for goal in goals[1:]]
    if not pairs or not (scores := data.scores()):
        return empty(title, "Nothing has been measured yet." if pairs else "This needs a second objective or a bound.")
    front: list[Result] = [*data.front()]
    leading = {member.records for member in front}
    others = [result for result in shown_results(data) if result.records not in leading]
    groups = {
        "infeasible": [result for result in others if not data.is_feasible(result)],
        "dominated": [result for result in others if data.is_feasible(result)],
        "front": front,
    }
    texts = {name: [result_hover(data, result) for result in group] for name, group in groups.items()}
    across = min(len(pairs), _PANELS_IN_A_ROW)
    down = -(-len(pairs) // across)
    figure = make_subplots(down, across, vertical_spacing=0.25 / down)
    for index, (up, along) in enumerate(pairs):
        place = {"row": index // across + 1, "col": index % across + 1}
        for name, group in ((name, group) for name, group in groups.items() if group):
            trace = Scatter(
                x=[result.values[along.name] for result in group], y=[result.values[up.name] for result in group],
                mode="lines+markers" if name == "front" and len(objectives) == 2 else "markers", marker=_MARKERS[name],
                line={"shape": "vh", "width": 1.5}, hovertext=texts[name], hoverinfo="text", name=name,
                legendgroup=name, showlegend=index == 0,
            )  # fmt: skip
            figure.add_trace(trace, **place)
        for goal, add_line in ((along, figure.add_vline), (up, figure.add_hline)):
            for end in (end for end in (goal.low, goal.high) if end is not None):
                add_line(end, line={"color": FAILED, "dash": "dot", "width": 1}, **place)
        figure.update_xaxes(_axis(along, scores), **place).update_yaxes(_axis(up, scores), **place)
    return styled(figure, title, 100 + 340 * down, least_width=300 * across, showlegend=True)


def _axis(goal: Goal, scores: list[Result]) -> dict[str, object]:
    values = [result.values[goal.name] for result in scores]
    way = f" ({goal.direction})" if goal.sign else ""
    return {"title": label(goal.name) + way, "type": axis_type(values)}
