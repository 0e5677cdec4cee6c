"""An existing project's functions. They know nothing of flowbo."""

import numpy as np
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import train_test_split


def load_sales(options):
    rng = np.random.default_rng(options["seed"])
    area, age, distance = rng.uniform([30, 0, 0], [200, 90, 30], (options["rows"], 3)).T
    price = area * (2 + 4 * np.exp(-distance / 8)) * (1 + ((age - 50) / 90) ** 2) * rng.lognormal(0, 0.1, len(area))
    return np.column_stack([area, age, distance]), price


def split_data(X, y, options):
    return tuple(train_test_split(X, y, test_size=options["test_size"], random_state=options["seed"]))


def build_features(X_train, X_test, y_train, options):
    forest = RandomForestRegressor(**options["forest"], random_state=0).fit(X_train, y_train)
    return {"train_paths": forest.decision_path(X_train)[0], "test_paths": forest.decision_path(X_test)[0]}


def train_model(features, target, options):
    return Ridge(alpha=options["alpha"]).fit(features.astype(float), target)


def evaluate_model(model, features, target):
    predicted = model.predict(features.astype(float))
    return {"r2": r2_score(target, predicted), "mae": mean_absolute_error(target, predicted)}
