"""Tune train.py as it is. Poor settings are stopped after a few epochs, and good ones are resumed.

python examples/script/tune.py [epochs]
"""

import sys
from pathlib import Path

from flowbo import Float, Study, command

train = command(
    [sys.executable, "train.py", "{flags}"],
    name="train",
    cost=27,
    steps=27,
    params={
        "lr": Float(1e-4, 1, log=True),
        "optimizer": ["adam", "sgd"],
        "momentum": Float(0, 0.99, when={"optimizer": "sgd"}),
    },
    outs=["model"],
    log=r"epoch (?P<step>\d+) val_loss=(?P<val_loss>\S+)",
    resume="--resume model/last.pkl",
    root=Path(__file__).parent,
)

if __name__ == "__main__":
    study = Study([train], direction="minimize", objective="train.val_loss", path="runs/script")
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 200)
    print(f"Best validation loss: {best.value}, with the model in {best.folder('train') / 'model'}")
    print(f"Best configuration: {best.params}")
