"""Tune LightGBM round by round. Poor settings are left paused, and promising ones are taken further.

pip install "flowbo[lightgbm,sklearn]"
python examples/boosting.py [budget, in rounds]
"""

import sys

import lightgbm
from sklearn.datasets import load_breast_cancer

from flowbo import Float, Int, Study, node
from flowbo.integrations.lightgbm import StepCallback

ROUNDS, TRAINING = 200, 350
RANGES = {"learning_rate": Float(0.01, 1, log=True), "num_leaves": Int(2, 32, log=True), "feature_fraction": (0.1, 1)}


@node(cost=ROUNDS, steps=ROUNDS, params=RANGES)
def boost(features, labels, **settings):
    callback = StepCallback("valid-binary_logloss")
    lightgbm.train(
        {"objective": "binary", "verbosity": -1, "num_threads": 1, **settings},
        lightgbm.Dataset(features[:TRAINING], labels[:TRAINING]),
        callback.steps_left,
        valid_sets=[lightgbm.Dataset(features[TRAINING:], labels[TRAINING:])],
        valid_names=["valid"],
        callbacks=[callback],
        init_model=callback.resume_from,
    )


if __name__ == "__main__":
    features, labels = load_breast_cancer(return_X_y=True)
    study = Study([boost], direction="minimize", path="runs/boosting", inputs={"features": features, "labels": labels})
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 2000)
    print(f"Best log loss: {best.value:.4f}, with {best.artifact('boost').current_iteration()} trees")
    print(f"Best configuration: {best.params}")
