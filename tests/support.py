"""Pipelines and helpers that several test files use."""

import json
import os
import subprocess
import sys
import textwrap
import time
from collections import Counter
from pathlib import Path

import numpy as np
import psutil

from flowbo import Study, node

ROOT = Path(__file__).parent.parent
POINT = {"prep": {"a": 0.25}, "train": {"b": 0.5}, "score": {"c": 0.75}}


def cases(usual):
    """The seeds of a property test: so many from 0, unless FLOWBO_CASES has others, as in "0:500"."""
    return range(*map(int, os.environ.get("FLOWBO_CASES", f"0:{usual}").split(":")))


def three_stages(costs=(20, 4, 1)):
    """prep -> train -> score, which is at most 0, at a = 0.3, b = 0.6 and c = 0.8."""

    @node(cost=costs[0], params={"a": (0, 1)})
    def prep(a):
        return np.full(1000, -((a - 0.3) ** 2))

    @node(cost=costs[1], params={"b": (0, 1)})
    def train(prep, b):
        return prep - (b - 0.6) ** 2

    @node(cost=costs[2], params={"c": (0, 1)})
    def score(train, c):
        return train[0] - (c - 0.8) ** 2

    return [prep, train, score]


def point(a=0.25, b=0.5, c=0.75):
    return {"prep": {"a": a}, "train": {"b": b}, "score": {"c": c}}


def study_of(nodes, **settings):
    return Study(nodes, **{"direction": "maximize", **settings})


def counts(runs):
    return Counter(run.node for run in runs)


def history(study):
    return [(run.node, run.params, run.value, run.cost, run.status) for run in study.runs]


def payloads(folder):
    """The stored outputs, oldest first."""
    return sorted(Path(folder).rglob("*.val"), key=lambda file: file.stat().st_mtime_ns)


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return result


class Project:
    """A user's folder, whose scripts run in processes of their own."""

    def __init__(self, folder):
        self.folder = Path(folder)
        self.folder.mkdir(exist_ok=True)

    def write(self, name, *parts):
        (self.folder / name).write_text("".join(map(textwrap.dedent, parts)))

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new))

    def start(self, *arguments, python=sys.executable, **environment):
        return subprocess.Popen(
            [python, "-B", *map(str, arguments or ["main.py"])],
            cwd=self.folder,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, *arguments, code=0, **environment):
        """Returns what the script printed last, read as JSON if it is. `log` then has its stderr."""
        with self.start(*arguments, **environment) as process:
            try:
                self.output, self.log = process.communicate(timeout=300)
            finally:
                process.kill()
        assert process.returncode == code, (process.returncode, self.log)
        last = (self.output.strip().splitlines() or [""])[-1]
        try:
            return json.loads(last)
        except ValueError:
            return last


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
