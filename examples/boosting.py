"""Tune LightGBM through its callback. It cannot resume, so poor settings are stopped early and good ones run on.

pip install lightgbm
python examples/boosting.py [budget, in rounds]
"""

import sys

import lightgbm
from sklearn.datasets import load_breast_cancer

from flowbo import Float, Int, Study, checkpoint, node

ROUNDS, TRAINING = 200, 350
RANGES = {"learning_rate": Float(0.01, 1, log=True), "num_leaves": Int(2, 32, log=True), "feature_fraction": (0.1, 1)}


@node(cost=ROUNDS, steps=ROUNDS, params=RANGES)
def boost(features, labels, **settings):
    def after_round(state):
        checkpoint(state.evaluation_result_list[0][2], artifact=state.model)

    lightgbm.train(
        {"objective": "binary", "verbosity": -1, "num_threads": 1, **settings},
        lightgbm.Dataset(features[:TRAINING], labels[:TRAINING]),
        ROUNDS,
        valid_sets=[lightgbm.Dataset(features[TRAINING:], labels[TRAINING:])],
        callbacks=[after_round],
    )


if __name__ == "__main__":
    features, labels = load_breast_cancer(return_X_y=True)
    study = Study([boost], direction="minimize", path="runs/boosting", inputs={"features": features, "labels": labels})
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 2000)
    print(f"Best log loss: {best.value:.4f}, with {best.artifact('boost').current_iteration()} trees")
    print(f"Best configuration: {best.params}")
