"""The release of format 3 ran this, and so stored `format-3`. Editing it would make its stages rerun.

It works in the current folder, as `write_files` fills it. Every stage prints a line when it runs.
"""

import glob
import logging
import os
import re
import subprocess
from pathlib import Path

import numpy as np

from flowbo import Int, Study, checkpoint, command, node, resume

TIMES = np.linspace(0, 3, 30)
SETTINGS = {"shift": 1}
TOKEN = os.environ.get("RELEASED_API_KEY")
FILES = {
    "rows/a.txt": "1",
    "rows/b.txt": "2",
    "tool.sh": "sh $(echo hid)den.sh",
    "hidden.sh": "echo 3",
    "scripts/prepare.sh": "seq $1 > numbers.txt",
    "scripts/score.sh": "echo error: $(( $(wc -l < numbers.txt) + $(awk '{ s += $2 } END { print s }' p.yaml) ))",
    "scripts/p.yaml": "n: 1\nshift: 10\n",
}


def write_files():
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


@node(cost=3, params={"scale": [1, 2, 3]})
def extract(scale):
    print("ran extract", bool(TOKEN))
    SETTINGS.setdefault("power", 1)
    total = sum(int(Path(name).read_text()) for name in glob.glob("rows/*.txt"))
    total += int(subprocess.check_output(["sh", "tool.sh"])) + int(os.environ.get("RELEASED_SHIFT", 0))
    total += int(Path("extra.txt").read_text()) if os.path.exists("extra.txt") else 0
    Path("handed.txt").write_text(str(scale * total + SETTINGS["shift"]))
    return [scale, "rows"]


@node(cost=1, params={"offset": (0, 1)})
def total(extract, offset):
    print("ran total")
    return float(Path("handed.txt").read_text()) + offset


@node(cost=1, params={"rate": (0.2, 2), "size": (0.5, 2)})
def simulate(rate, size):
    print("ran simulate")
    return size * np.exp(-rate * TIMES)


@node(known=True)
def misfit(simulate):
    return float(((simulate - 1.3 * np.exp(-0.7 * TIMES)) ** 2).sum())


@node(cost=2, params={"width": [1, 2]})
def load(width):
    print("ran load")
    return [width * int(Path("rows/a.txt").read_text()), "rows"]


@node(cost=9, steps=9, params={"rate": (0, 1)})
def train(load, rate):
    print("ran train")
    for step in range(resume()[0], 9):
        checkpoint(load[0] + (rate - 0.6) ** 2 + 1 / (step + 1), artifact=[step])


@node(cost=1, params={"x": (0, 1)})
def loss(rows, x):
    print("ran loss")
    return (x - 0.3) ** 2 + 100 / rows


def build(name, folder, **settings):
    prepare = command(
        "sh prepare.sh {count}", name="prepare", cost=3, params={"count": Int(1, 4)}, deps=["prepare.sh"],
        outs=["numbers.txt"], root="scripts",
    )  # fmt: skip
    score = command(
        "sh score.sh > m.yaml", name="score", cost=1, params={"n": Int(1, 5)}, deps=["numbers.txt"], config="p.yaml",
        metrics="m.yaml", root="scripts",
    )  # fmt: skip
    nodes, own = {
        "files": ([extract, total], {}),
        "commands": ([prepare, score], {"objective": "score.error"}),
        "curves": ([simulate, misfit], {}),
        "shared": ([load, train], {"cache": Path(folder) / "cache"}),
        "hints": ([loss], {"inputs": {"rows": 300}, "learn_from": [{"loss.x": 0.25, "loss": 1.0}]}),
    }[name]
    return Study(nodes, **{"direction": "minimize", "path": Path(folder) / name, **own, **settings})


if __name__ == "__main__":
    write_files()
    # The study of hints has an earlier version with results, and an edit that was kept.
    build("hints", "format-3", inputs={"rows": 100}).optimize(5, progress=False)
    build("hints", "format-3", inputs={"rows": 200}).optimize(3, progress=False)
    said = []
    logging.getLogger("flowbo.edits.changes").addFilter(lambda record: not said.append(record.getMessage()))
    build("hints", "format-3").keep(*re.findall(r'keep\("(\w+)", "(\w+)"', said[-1])[0])
    for name, budget in {"files": 14, "commands": 12, "curves": 8, "shared": 40, "hints": 5}.items():
        study = build(name, "format-3")
        study.optimize(budget, progress=False)
        print("figures", name, (len(study.runs), study.spent, study.best.value, len(study.earlier)))
