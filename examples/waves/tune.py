"""Tune the DVC pipeline in this folder, which knows nothing of flowbo.

pip install "flowbo[dvc]"
python examples/waves/tune.py [seconds]
"""

import sys
from pathlib import Path

from flowbo import Float, Int, Study
from flowbo.integrations.dvc import nodes

RANGES = {
    "featurize.length": Int(3, 30),
    "featurize.dilation": Int(1, 8),
    "featurize.smoothing": (0, 4),
    "featurize.threshold": (0, 3),
    "train.penalty": Float(0.1, 1e5, log=True),
    "train.power": Float(0.3, 4, log=True),
}

if __name__ == "__main__":
    stages = nodes(Path(__file__).with_name("dvc.yaml"), params=RANGES)
    study = Study(stages, direction="minimize", objective="train.test.error", path="runs/waves")
    if best := study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 45):
        print(f"Best squared error: {best.value:.4f}. Its model is in {best.folder('train')}")
        print(f"Best configuration: {best.params}")
