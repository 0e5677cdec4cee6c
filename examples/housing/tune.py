"""Tune the plain functions of steps.py, with no wrapper and no edit. Changing the config's title reruns nothing.

python examples/housing/tune.py [budget]
"""

import sys
import tomllib
from pathlib import Path

import steps

from flowbo import Float, Int, Study, node

FOREST = {"options.forest.max_depth": Int(2, 10), "options.forest.max_features": (0.3, 1)}
NODES = [
    node(cost=1, outputs=["X", "y"], inputs={"options": "config.data"})(steps.load_sales),
    node(cost=1, outputs=["X_train", "X_test", "y_train", "y_test"], inputs={"options": "config.split"})(
        steps.split_data
    ),
    node(cost=10, params=FOREST, outputs=["train_paths", "test_paths"], inputs={"options": "config.features"})(
        steps.build_features
    ),
    node(
        cost=2,
        params={"options.alpha": Float(0.1, 1000, log=True)},
        inputs={"features": "train_paths", "target": "y_train", "options": "config.model"},
    )(steps.train_model),
    node(cost=0.1, inputs={"model": "train_model", "features": "test_paths", "target": "y_test"})(steps.evaluate_model),
]

if __name__ == "__main__":
    config = tomllib.loads(Path(__file__).with_name("config.toml").read_text())
    study = Study(
        NODES, direction="maximize", objective="evaluate_model.r2", path="runs/housing", inputs={"config": config}
    )
    best = study.optimize(budget=float(sys.argv[1]) if len(sys.argv) > 1 else 120)
    print(f"Best R²: {best.value:.4f}, with a mean error of {best.metrics['evaluate_model.mae']:.1f}")
    print(f"Best configuration: {best.params}")
