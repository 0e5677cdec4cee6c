"""python -m flowbo.benchmarks"""

from __future__ import annotations

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from flowbo.benchmarks import fits, intervals, many_runs, questions, releases, scaling, scripts, speed, tables
from flowbo.benchmarks.harness import ignore_edits, run_all
from flowbo.benchmarks.methods import METHODS
from flowbo.benchmarks.problems import PROBLEMS, Data

_SPEED = {
    measure.__name__: measure
    for measure in (
        speed.decisions,
        speed.history,
        speed.growth,
        speed.hints,
        speed.curves,
        speed.commands,
        scripts.epochs,
        speed.bookkeeping,
        speed.storage,
        speed.status,
        many_runs.quick_runs,
        many_runs.in_flight,
        many_runs.many_runs,
    )
}


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m flowbo.benchmarks",
        description="Compare flowbo with its baselines and with Optuna. Run it again to carry on.",
    )
    parser.add_argument(
        "--problems",
        nargs="+",
        choices=PROBLEMS,
        default=["digits", "chain"],
        metavar="NAME",
        help=f"of: {', '.join(PROBLEMS)} (default: digits chain)",
    )
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=METHODS,
        default=["pkgfn", "optuna-gp"],
        metavar="NAME",
        help=f"of: {', '.join(METHODS)} (default: pkgfn optuna-gp)",
    )
    parser.add_argument("--seeds", type=_positive, default=10, help="how many (default: 10)")
    parser.add_argument("--first-seed", type=int, default=0, metavar="SEED", help="(default: 0)")
    parser.add_argument("--jobs", type=_positive, default=2, help="processes of one thread each (default: 2)")
    parser.add_argument(
        "--out", type=Path, default=Path("benchmark-results"), help="the folder for results, the table and the curves"
    )
    parser.add_argument(
        "--data",
        type=Path,
        metavar="FOLDER",
        help="has yahpo/, taskset/, agents/, nist/ and freesolv.csv, or their problems are skipped",
    )
    parser.add_argument("--freesolv", type=Path, metavar="CSV", help="the FreeSolv table, if it lies elsewhere")
    parser.add_argument("--speed", nargs="+", choices=_SPEED, help="measure time and memory instead of scores")
    parser.add_argument("--intervals", action="store_true", help="measure the intervals of predict instead")
    parser.add_argument("--questions", action="store_true", help="race on pipelines of language models instead")
    parser.add_argument("--fits", action="store_true", help="race on least-squares fits instead")
    parser.add_argument("--workers", type=_positive, help="measure the speed-up of this many workers instead")
    parser.add_argument(
        "--budget", type=_positive, default=500, help="for --workers, in seconds of sleep (default: 500)"
    )
    parser.add_argument("--dask", action="store_true", help="for --workers, use a local Dask cluster")
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="time the following of files against another checkout instead"
    )
    options = parser.parse_args()
    if options.against:
        print(*releases.against(options.against, options.seeds), sep="\n")
        return 0
    if options.workers:
        print(scaling.speed_up(options.workers, options.budget, 0, on_dask=options.dask))
        return 0
    needed = (
        ["optuna"] * bool({"decisions", "curves", "quick_runs"} & set(options.speed))
        if options.speed
        else ["matplotlib", "sklearn", *{"optuna" for method in options.methods if "optuna" in method}]
    )
    if missing := [module for module in needed if find_spec(module) is None]:
        parser.error(f"this needs {missing[0]}, which comes with the extra flowbo[benchmarks]")
    if "mobster" in options.methods and find_spec("syne_tune") is None:
        # Later releases lack MOBSTER, and this one asks for an old NumPy that it can do without.
        parser.error("mobster needs: pip install --no-deps syne-tune==0.14.2 autograd dill sortedcontainers")
    if options.speed:
        ignore_edits()
        for name in options.speed:
            print(*_SPEED[name](options.seeds), sep="\n", flush=True)
        return 0
    seeds, data = range(options.first_seed, options.first_seed + options.seeds), Data(options.data, options.freesolv)
    if options.questions or options.fits:
        for line in (fits if options.fits else questions).race(seeds, options.jobs, options.out, data):
            print(line, flush=True)
        return 0
    if options.intervals:
        for name in options.problems:
            print(intervals.measure(PROBLEMS[name], seeds, data), flush=True)
        return 0
    failures = run_all(options.problems, options.methods, seeds, options.jobs, options.out, data)
    _summarise(options.out)
    return 1 if failures else 0


def _summarise(folder: Path) -> None:
    from flowbo.benchmarks.curves import draw_curves, draw_headline

    gathered = tables.gather(folder)
    for group, part in tables.by_group(gathered).items():
        draw_curves(part, folder / f"{group}.png")
    draw_headline(gathered, folder / "headline.png")
    if gathered:
        (folder / "table.md").write_text(text := tables.markdown(gathered), encoding="utf-8")
        print(f"{text}\nThe table and the curves are in {folder}.")


def _positive(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"needs a whole number of 1 or more, not {text!r}")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
