"""The release of format 2 ran this, and so stored `format-2-meanings`.

That format stored neither the steps and items that a record was made under, nor the helpers of a script.
"""

import subprocess
from pathlib import Path

from flowbo import Each, Study, checkpoint, node, resume


def write_files(number=1):
    Path("stage.sh").write_text(". ./helper.sh")
    Path("helper.sh").write_text(f"echo {number}")


def stepped(folder, steps, folds):
    @node(cost=steps, steps=steps, params={"fold": Each(range(folds)), "x": [0, 1]}, version="1")
    def train(fold, x):
        for step in range(resume()[0], steps):
            checkpoint(step + 1.0)

    return Study([train], direction="maximize", path=Path(folder) / "stepped")


@node(cost=1)
def score():
    return float(subprocess.check_output(["sh", "stage.sh"]))


def scripted(folder):
    return Study([score], direction="maximize", path=Path(folder) / "scripted")


if __name__ == "__main__":
    write_files()
    study = stepped("format-2-meanings", 3, 2)
    study.add_results([{"train.x": 1, "train": 50.0}])
    study.evaluate({"train": {"x": 0}})
    scripted("format-2-meanings").evaluate({})
