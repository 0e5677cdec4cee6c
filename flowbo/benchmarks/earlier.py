"""The study that a problem's earlier version left behind. Every method starts from the same one."""

from __future__ import annotations

import shutil
from functools import lru_cache
from tempfile import TemporaryDirectory
from typing import Any

from flowbo.benchmarks.problems import PROBLEMS, Data
from flowbo.study.live import Study

_WHOLE_RUNS, _LEADERS = 30, 3


@lru_cache(maxsize=1)
def _tuned(name: str, seed: int, data: Data | None) -> Study | None:
    problem = PROBLEMS[name]
    if (instance := problem.instance(seed, data).earlier) is None:
        return None
    study = Study(instance.nodes, inputs=instance.inputs, seed=seed + 1, **instance.aim)
    study.optimize(_WHOLE_RUNS * sum(problem.costs), progress=False)
    return study


def earlier_folder(name: str, seed: int, data: Data | None) -> TemporaryDirectory[str]:
    """A copy of its folder, which is empty if the problem has no earlier version."""
    folder = TemporaryDirectory()
    if study := _tuned(name, seed, data):
        shutil.copytree(study.path, folder.name, dirs_exist_ok=True)
    return folder


def earlier_leaders(name: str, seed: int, data: Data | None) -> list[dict[str, Any]]:
    """Its best three settings, as values by the names of the parameters."""
    study = _tuned(name, seed, data)
    if study is None:
        return []
    report = study._report_data()
    configurations = [
        report.outline.configuration(report.tokens(item), report.value_of) for item in report.leaders(_LEADERS)
    ]
    return [{name: value for values in item.values() for name, value in values.items()} for item in configurations]
