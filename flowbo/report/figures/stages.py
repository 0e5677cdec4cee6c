"""Figures of the stages: the graph, the tree of reuse, and the timeline."""

from __future__ import annotations

from collections import Counter
from datetime import datetime

from plotly.graph_objects import Figure, Scatter

from flowbo.history.records import Record
from flowbo.report.data import ReportData
from flowbo.report.figures.look import BEST, FAILED, MUTED, Names, best_runs, empty, hover, label, stage_colours, styled
from flowbo.report.text import counted

_NO_RUN = "No stage has run yet."
_WIDEST_CHAIN = 5
_MOST_RUNS = 600


def pipeline(data: ReportData) -> Figure:
    """Draw the graph of the nodes, each with its runs and reuses and sized by its spend."""
    nodes, totals, colours = data.outline.nodes, data.totals, stage_colours(data)
    depths: dict[str, int] = {}
    for name, node in nodes.items():
        depths[name] = max([depths[parent] + 1 for parent in node.parents], default=0)
    widths, seen = Counter(depths.values()), Counter[int]()
    # A long pipeline would not fit from left to right, so it runs downwards.
    is_tall = len(widths) > _WIDEST_CHAIN
    places = {}
    for name, depth in depths.items():
        across = (widths[depth] - 1) / 2 - seen[depth]
        is_passed = any(depths[parent] < depth < depths[child] for child in nodes for parent in nodes[child].parents)
        if is_passed and widths[depth] % 2:  # An arrow would go straight through the middle one.
            across += 0.5
        places[name] = (-across, -depth) if is_tall else (depth, across)
        seen[depth] += 1
    figure, whole = Figure(), data.history.spent or 1.0
    for name, (x, y) in places.items():
        for parent in nodes[name].parents:
            figure.add_annotation(
                x=x,
                y=y,
                ax=places[parent][0],
                ay=places[parent][1],
                axref="x",
                ayref="y",
                text="",
                arrowhead=2,
                arrowwidth=1.5,
                arrowcolor=MUTED,
                standoff=30,
                startstandoff=30,
            )
    texts = []
    for name, stage in zip(Names().labels(list(totals), 24), totals.values(), strict=True):
        failed = f", {stage.failures:,} failed" if stage.failures else ""
        texts.append(
            f"<b>{name}</b><br>{counted(stage.runs, 'run')}{failed}, {counted(stage.reuses, 'reuse')}"
            f"<br>spent {data.cost(stage.spent)} ({stage.spent / whole:.0%})"
        )
    xs, ys = zip(*places.values(), strict=True)
    marker = {
        "color": list(colours.values()),
        "size": [16 + 38 * (stage.spent / whole) ** 0.5 for stage in totals.values()],
        "opacity": 1,
    }
    figure.add_trace(
        Scatter(
            x=xs,
            y=ys,
            mode="markers+text",
            marker=marker,
            text=texts,
            textposition="middle right" if is_tall else "bottom center",
            hoverinfo="skip",
            cliponaxis=False,
        )
    )
    height = 150 + int((90 if is_tall else 130) * (max(ys) - min(ys) + 0.8))
    return styled(
        figure,
        "Where the money went",
        height,
        least_width=190 * (max(widths.values()) + 1 if is_tall else len(widths)),
        xaxis={"visible": False, "range": [min(xs) - 0.5, max(xs) + 0.5 + 0.3 * is_tall]},
        yaxis={"visible": False, "range": [min(ys) - 0.6, max(ys) + 0.3]},
    )


def reuse(data: ReportData) -> Figure:
    """Draw the latest runs as a tree, in which each hangs from the outputs that it took."""
    title, history, best = _of_latest(data, "Which outputs were reused by which runs"), data.history, data.best()
    # Children hang from the record that they took, which in a stepped run may be any checkpoint.
    runs = [*_latest(data), *(best.records if best else ())]
    shown = {member.id for run in runs for member in history.lineage(run).values()}
    if not (records := [record for record in history.records if record.id in shown and record.source != "placeholder"]):
        return empty(title, _NO_RUN)
    rows = {name: index for index, name in enumerate(data.outline.nodes)}
    positions, names = _tree_positions(records, rows), Names()
    winners = {record.id for record in best_runs(data)}

    def links(children: list[Record], **style: object) -> Scatter:
        pairs = [
            (history.by_id[id], child) for child in children for id in child.call.parents.values() if id in positions
        ]
        xs = [x for parent, child in pairs for x in (positions[parent.id], positions[child.id], None)]
        return Scatter(
            x=xs,
            y=[y for parent, child in pairs for y in (rows[parent.node], rows[child.node], None)],
            mode="lines",
            hoverinfo="skip",
            **style,
        )

    figure = Figure([links(records, line={"color": "#cbd5e1", "width": 1}, showlegend=False)])
    figure.add_trace(
        links([record for record in records if record.id in winners], line={"color": BEST, "width": 3}, name="best")
    )
    for group, colour, name in _groups(data, records):
        marker = {"color": colour, "size": 9 if len(group) < 60 else 5, "symbol": "x" if colour == FAILED else "circle"}
        figure.add_trace(
            Scatter(
                x=[positions[run.id] for run in group],
                y=[rows[run.node] for run in group],
                mode="markers",
                marker=marker,
                hovertext=[hover(data, run) for run in group],
                hoverinfo="text",
                name=name,
                showlegend=colour == FAILED,
            )
        )
    height = 140 + min(80 * len(rows), 40 * len(rows) + 200)
    return styled(figure, title, height, names, xaxis_visible=False, yaxis=_stage_axis(rows, names), showlegend=True)


def timeline(data: ReportData) -> Figure:
    """Draw when each of the latest runs began and ended, in a row for its node."""
    title = _of_latest(data, "When each stage ran")
    if all(record.is_imported for record in data.history.records):
        return empty(title, _NO_RUN)
    rows = {name: index for index, name in enumerate(data.outline.nodes)}
    lanes = _lanes(data)
    figure = Figure()
    for group, colour, name in _groups(data, _latest(data)):
        group = [run for run in group if not run.is_imported]
        times = [
            None if at is None else datetime.fromtimestamp(at)
            for run in group
            for at in (run.finished - run.seconds, run.finished, None)
        ]
        heights = [y for run in group for y in (rows[run.node] + lanes[run.id],) * 2 + (None,)]
        # The tick at each end keeps a very short run visible.
        figure.add_trace(
            Scatter(
                x=times,
                y=heights,
                mode="lines+markers",
                line={"color": colour, "width": 7},
                marker={"symbol": "line-ns", "size": 9, "line": {"color": colour, "width": 1}},
                hovertext=[text for run in group for text in (hover(data, run),) * 2 + ("",)],
                hoverinfo="text",
                name=name,
                showlegend=colour == FAILED,
            )
        )
    names = Names()
    return styled(figure, title, 150 + 50 * len(rows), names, yaxis=_stage_axis(rows, names))


def _latest(data: ReportData) -> list[Record]:
    return [run for run in data.whole_runs if run.source != "extra"][-_MOST_RUNS:]


def _of_latest(data: ReportData, title: str) -> str:
    return f"{title} (the last {_MOST_RUNS:,} runs)" if len(data.whole_runs) > _MOST_RUNS else title


def _groups(data: ReportData, runs: list[Record]) -> list[tuple[list[Record], str, str]]:
    """Return groups of runs with a colour and a name: each node's successes in its own, and all failures in red."""
    groups = [
        ([run for run in runs if run.node == name and run.status == "ok"], colour, label(name))
        for name, colour in stage_colours(data).items()
    ]
    groups.append(([run for run in runs if run.status != "ok"], FAILED, "failed"))
    return [group for group in groups if group[0]]


def _stage_axis(rows: dict[str, int], names: Names) -> dict[str, object]:
    return {
        "tickvals": list(rows.values()),
        "ticktext": names.labels(list(rows), 24),
        "range": [len(rows) - 0.5, -0.5],
        "zeroline": False,
    }


def _tree_positions(records: list[Record], rows: dict[str, int]) -> dict[int, float]:
    """Return each run's place across the tree of reuse, by its id.

    Runs that nothing used stand side by side in the order of their lineage. Any other is above its children's middle.
    """
    children: dict[int, list[int]] = {record.id: [] for record in records}
    paths: dict[int, tuple[int, ...]] = {}
    for record in records:
        parents = [id for id in record.call.parents.values() if id in children]
        above = paths[parents[0]] if parents else ()
        paths[record.id] = (*above, record.id)
        for id in parents:
            children[id].append(record.id)
    leaves = sorted((id for id in children if not children[id]), key=paths.__getitem__)
    positions = {id: float(place) for place, id in enumerate(leaves)}
    for record in sorted(records, key=lambda record: -rows[record.node]):
        if below := children[record.id]:
            positions[record.id] = sum(positions[id] for id in below) / len(below)
    return positions


def _lanes(data: ReportData) -> dict[int, float]:
    """Return an offset within its node's row for each run, so that runs which overlap do not hide each other."""
    offsets: dict[int, float] = {}
    whole_runs = _latest(data)
    for name in data.outline.nodes:
        runs = [run for run in whole_runs if run.node == name]
        ends: list[float] = []
        lanes = {}
        for run in sorted(runs, key=lambda run: run.finished - run.seconds):
            free = [lane for lane, end in enumerate(ends) if end <= run.finished - run.seconds]
            lanes[run.id] = lane = free[0] if free else len(ends)
            ends[lane : lane + 1] = [run.finished]  # This adds a lane if none is free.
        offsets |= {id: 0.8 * ((lane + 0.5) / len(ends) - 0.5) for id, lane in lanes.items()}
    return offsets
