"""The `flowbo` command. It needs neither the user's code nor torch."""

from __future__ import annotations

import argparse
import io
import json
import os
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from flowbo.errors import FlowboError, UsageError
from flowbo.pipeline.tokens import as_json
from flowbo.report import summary, tables
from flowbo.report.advice import advice, ends_of_ranges
from flowbo.report.data import ReportData, require
from flowbo.report.fits import fit_findings, uncertainty, with_errors
from flowbo.report.overrides import overrides
from flowbo.report.text import (
    STOP_REASONS,
    aligned,
    as_shown,
    assignments,
    cost_text,
    counted,
    headline,
    printable,
    short,
)
from flowbo.report.trust import how_chosen
from flowbo.storage.journal import Journal
from flowbo.storage.under_way import running_stages
from flowbo.study.reading import Best, SavedStudy


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        studies = [] if options.command is _dashboard else [SavedStudy(options.path)._displayed()]
        options.command(*studies, options)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (FlowboError, OSError) as error:
        print(f"flowbo: {printable(error)}", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="flowbo", description="Look at a study's folder, also while it is being tuned."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    added = {}
    for name, command in {
        "status": _status,
        "best": _best,
        "runs": _runs,
        "decisions": _decisions,
        "report": _report,
        "dashboard": _dashboard,
        "prune": _prune,
    }.items():
        added[name] = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        added[name].add_argument("path", help="the study's folder")
        added[name].set_defaults(command=command)
    forms = added["best"].add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print JSON")
    forms.add_argument("--overrides", action="store_true", help="print key=value lines for Hydra or dvc exp run -S")
    added["runs"].add_argument("--csv", action="store_true", help="print CSV, with every column at full precision")
    added["runs"].add_argument("--log", type=int, metavar="RUN", help="print what one run printed in its worker")
    added["report"].add_argument("file", nargs="?", help="where to write it (default: report.html)")
    added["report"].add_argument("-o", "--output", metavar="FILE", help="the same as file")
    added["dashboard"].add_argument("--port", type=int, default=8765, help="(default: 8765, and 0 picks a free one)")
    return parser


def _status(study: SavedStudy, _: argparse.Namespace) -> None:
    """Show what is running, the leading configurations, each stage's runs, and advice."""
    data = study._report_data()
    history = data.history
    budget = "" if data.budget is None else f" of {data.cost(data.budget)}"
    print(f"{summary.one_line(data)}{budget}\n")
    for line in summary.caveats(data):
        print(line)
    for stage in running_stages(data.folder) or ():
        print(f"Running {summary.running_text(stage)}, for {cost_text(max(time.time() - stage.started, 0), True)}.")
    if leaders := summary.leaderboard(data, 5):
        print(*leaders, *filter(None, [how_chosen(data)]), "", sep="\n")
    if (fit := data.fit()) is not None and fit.errors:
        print(aligned([("The best fit", "Value and standard error"), *_best_rows(data)], left={0, 1}), end="\n\n")
    print(aligned([summary.STAGE_HEADERS, *summary.stage_rows(data)]))
    print(f"\n{summary.savings(data)}")
    if failure := next((record for record in reversed(history.records) if record.status != "ok"), None):
        print(f"The last failure is run {failure.id} of {printable(failure.node)}: {headline(failure.error)}")
    if jobs := study.pending:
        print(f"Pending: {counted(len(jobs), 'job')}.")
    if history.set_aside:
        print(f"Set aside by edits: {counted(len(history.set_aside), 'run')}.")
    if data.stop_reason:
        print(f"It stopped because {STOP_REASONS[data.stop_reason]}.")
    for line in advice(data):
        print(line)


def _best(study: SavedStudy, options: argparse.Namespace) -> None:
    """Show the best configuration, or the front."""
    if not study._report_data().results.all():
        study = next(iter(study.earlier), study)
    best, data = study.best, study._report_data()
    has_front = len(data.outline.objectives) > 1
    for line in summary.caveats(data):
        print(line, file=sys.stderr if options.json or options.overrides else sys.stdout)
    if options.overrides:
        print(*overrides(data, data.front()[0]), sep="\n")
    elif options.json:
        front = {"pareto": list(map(_described, study.pareto))} if has_front else {}
        print(json.dumps(_described(best) | _errors(data) | front, indent=2))
    elif has_front:
        print(aligned(summary.ranking(data, data.front())))
    else:
        metrics = [(printable(name), short(value)) for name, value in best.metrics.items()]
        print(aligned([("value", short(best.value, data.digits)), *metrics, *_best_rows(data)]))
        for line in (*fit_findings(data), *ends_of_ranges(data)) if data.fit() else ():
            print(line)


def _best_rows(data: ReportData) -> list[tuple[str, str]]:
    return with_errors(data, summary.result_rows(data, data.front()[0]))


def _errors(data: ReportData) -> dict[str, object]:
    """The errors of a fit as JSON, which has null for an infinite one."""
    if (fit := data.fit()) is None or not fit.errors:
        return {}
    found = uncertainty(data)
    std = {node: {name: error for owner, name, error in fit.errors if owner == node} for node in found.std}
    return vars(found) | {"std": std}


def _described(best: Best) -> dict[str, object]:
    values = best.values if len(best.values) > 1 else {}
    extras = {"steps": best.steps, "values": values, "metrics": best.metrics, "unchecked": best.unchecked}
    return {"value": best.value, "params": as_json(best.params)} | {name: part for name, part in extras.items() if part}


def _runs(study: SavedStudy, options: argparse.Namespace) -> None:
    """List every run."""
    data = study._report_data()
    if options.csv:
        tables.write_csv(tables.run_rows(data), sys.stdout)
        return
    if options.log is not None:
        if (found := next((run for run in data.whole_runs if run.id == options.log), None)) is None:
            raise UsageError(f"There is no run {options.log}. List them with flowbo runs.")
        print(as_shown(found.log).removesuffix("\n"))
        return
    rows = [("run", "node", "status", "value", "cost", "seconds", "its own parameters [and metrics]")]
    for run in data.runs():
        own = assignments(run.params.get(run.node, {}))
        own += "" if run.step is None else f" (to step {run.step})"
        value = short(run.value, data.digits) if isinstance(run.value, float | tuple) else ""
        numbers = {**(run.value if isinstance(run.value, Mapping) else {}), **run.metrics}
        details = "  ".join(filter(None, [own, f"[{assignments(numbers)}]" if numbers else "", headline(run.error)]))
        rows.append(
            (str(run.id), printable(run.node), run.status, value, data.cost(run.cost), f"{run.seconds:.2f}", details)
        )
    print(aligned(rows, left={1, 2, 6}))


def _decisions(study: SavedStudy, _: argparse.Namespace) -> None:
    """Explain each choice of what to run."""
    for decision in study.decisions:
        print(f"{decision.id}. {decision}")


def _report(study: SavedStudy, options: argparse.Namespace) -> None:
    """Write a one-file HTML report."""
    print(f"Wrote {printable(study.report(options.file or options.output or 'report.html'))}")


def _dashboard(options: argparse.Namespace) -> None:
    """Serve a live page of a study, or of a folder of studies, on 127.0.0.1."""
    require("plotly"), require("jinja2")
    from flowbo.dashboard import Dashboard

    with Dashboard(Path(options.path).expanduser().absolute(), options.port) as server, suppress(KeyboardInterrupt):
        print(f"Serving {printable(options.path)} at {server.address} until Ctrl-C.", flush=True)
        server.serve_forever()


def _prune(study: SavedStudy, _: argparse.Namespace) -> None:
    """Delete the outputs that the best configuration of no version needs. The history is kept."""
    from flowbo.storage.outputs import OutputStore
    from flowbo.storage.pruning import prune

    folder = study._report_data().folder
    store = OutputStore(folder)
    with folder.locked():
        freed = prune(Journal(folder), store)
    print(f"Freed {freed / 1e6:,.1f} MB.")
