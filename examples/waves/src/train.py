"""Ridge regression on two thirds of the recordings, scored on the rest."""

import argparse
import json
from pathlib import Path

import numpy as np

parser = argparse.ArgumentParser()
parser.add_argument("--penalty", type=float)
parser.add_argument("--power", type=float)
options, data = parser.parse_args(), np.load("data/features.npz")
features, targets = np.abs(data["features"]) ** options.power, np.eye(4)[data["labels"]] - 0.25
features = (features - features.mean(0)) / (features.std(0) + 1e-9)
split = 2 * len(features) // 3
seen = features[:split]
weights = np.linalg.solve(seen.T @ seen + options.penalty * np.eye(seen.shape[1]), seen.T @ targets[:split])
predicted = features[split:] @ weights
np.savez("model.npz", weights=weights)
scores = {
    "error": np.square(predicted - targets[split:]).sum(1).mean(),
    "accuracy": (predicted.argmax(1) == targets[split:].argmax(1)).mean(),
}
Path("evaluation").mkdir(exist_ok=True)
Path("evaluation/scores.json").write_text(json.dumps({"test": scores}))
