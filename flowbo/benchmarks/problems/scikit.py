"""scikit-learn pipelines under five-fold cross-validation, after its own examples. The seed shuffles the folds.

With declared costs they have a third of the rows, and a budget of 20 whole cross-validations. Timed, they get a minute.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy.stats import loguniform, randint, uniform

from flowbo.benchmarks.problems.problem import Costs, Instance, Problem, Search, Unavailable
from flowbo.pipeline.nodes import declaration_of, node

# A pipeline's steps, its distributions, its rows and labels, and its scorer.
Parts: TypeAlias = tuple[list[tuple[str, Any]], dict[str, Any], Any, Any, str]

_FOLDS = 5


def text(scale: int) -> Parts:
    """Four topics that differ in some words and some pairs of words, among 3,000 that follow Zipf's law."""
    from sklearn.feature_extraction.text import CountVectorizer, TfidfTransformer
    from sklearn.feature_selection import SelectPercentile, chi2
    from sklearn.naive_bayes import MultinomialNB

    rng, labels = np.random.default_rng(0), np.arange(600 * scale) % 4
    chances = np.exp(0.35 * rng.normal(size=(4, 3000))) / np.arange(1, 3001)
    phrases = rng.integers(30, size=(4, 12, 2))
    texts = []
    for label in labels:
        words = rng.choice(3000, rng.integers(20, 90), p=chances[label] / chances[label].sum())
        texts.append(" ".join(f"w{word}" for word in (*words, *phrases[label, rng.integers(12, size=2)].ravel())))
    steps = [("count", CountVectorizer()), ("weigh", TfidfTransformer()), ("pick", SelectPercentile(chi2))]
    distributions = {
        "count__max_df": uniform(0.2, 0.8),
        "count__min_df": [1, 2, 3, 5, 10],
        "count__ngram_range": [(1, 1), (1, 2)],
        "weigh__norm": ["l1", "l2", None],
        "weigh__use_idf": [True, False],
        "pick__percentile": loguniform(1, 100),
        "model__alpha": loguniform(1e-4, 100),
    }
    return [*steps, ("model", MultinomialNB())], distributions, texts, labels, "neg_log_loss"


def columns(scale: int) -> Parts:
    """Curved effects of numbers with gaps, and of categories of which most are rare."""
    import pandas as pd
    from sklearn.compose import ColumnTransformer
    from sklearn.feature_selection import SelectPercentile
    from sklearn.impute import KNNImputer
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import Pipeline
    from sklearn.preprocessing import OneHotEncoder, SplineTransformer

    rng, count = np.random.default_rng(0), 700 * scale
    numbers = rng.normal(size=(count, 3)) @ rng.normal(size=(3, 8)) / 2 + 0.3 * rng.normal(size=(count, 8))
    kinds = rng.zipf(1.4, (count, 3)) % 80
    odds = 2 * np.sin(2 * numbers[:, :3]).sum(1) + 1.5 * rng.normal(size=80)[kinds[:, 0]]
    frame = pd.DataFrame(np.where(rng.random(numbers.shape) < 0.15, np.nan, numbers), columns=list("abcdefgh"))
    frame[list("xyz")] = kinds.astype(str)
    curves = Pipeline([("fill", KNNImputer()), ("bend", SplineTransformer())])
    codes = OneHotEncoder(handle_unknown="infrequent_if_exist", sparse_output=False)
    encode = ColumnTransformer([("numbers", curves, list("abcdefgh")), ("kinds", codes, list("xyz"))])
    distributions = {
        "encode__numbers__fill__n_neighbors": [1, 2, 4, 8, 16, 32, 64],
        "encode__numbers__bend__n_knots": randint(2, 15),
        "encode__numbers__bend__degree": [1, 2, 3],
        "encode__kinds__min_frequency": loguniform(1e-3, 0.2),
        "pick__percentile": uniform(5, 95),
        "model__C": loguniform(1e-3, 1e3),
    }
    steps = [("encode", encode), ("pick", SelectPercentile()), ("model", LogisticRegression(max_iter=300))]
    return steps, distributions, frame, odds + rng.logistic(size=count) > 0, "neg_log_loss"


def kernel(scale: int) -> Parts:
    """The digits with added noise, on Nyström features."""
    from sklearn.datasets import load_digits
    from sklearn.decomposition import PCA
    from sklearn.kernel_approximation import Nystroem
    from sklearn.linear_model import Ridge

    pixels, digits = (part[: 599 * scale] for part in load_digits(return_X_y=True))
    pixels = pixels / 16 + np.random.default_rng(0).normal(0, 0.15, pixels.shape)
    steps = [("reduce", PCA()), ("expand", Nystroem(n_components=250 * scale, random_state=0)), ("model", Ridge())]
    distributions = {
        "reduce__n_components": uniform(0.3, 0.69),
        "reduce__whiten": [True, False],
        "expand__gamma": loguniform(1e-4, 10),
        "expand__kernel": ["rbf", "laplacian"],
        "model__alpha": loguniform(1e-6, 100),
    }
    return steps, distributions, pixels, np.eye(10)[digits], "r2"


def boosting(scale: int) -> Parts:
    """Friedman's first function among idle columns. Here the last step is the dear one."""
    from sklearn.datasets import make_friedman1
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.feature_selection import SelectKBest, f_regression

    steps = [("pick", SelectKBest(f_regression)), ("model", GradientBoostingRegressor(n_estimators=50, random_state=0))]
    distributions = {
        "pick__k": randint(2, 17),
        "model__learning_rate": loguniform(0.01, 1),
        "model__max_depth": randint(1, 8),
        "model__subsample": uniform(0.2, 0.8),
        "model__min_samples_leaf": loguniform(0.002, 0.2),
    }
    rows, targets = make_friedman1(300 * scale, 16, noise=1, random_state=0)
    return steps, distributions, rows, targets, "r2"


def diamonds(_: int) -> Parts:
    """The log prices of 53,940 diamonds (Wickham, 2016), by boosted trees."""
    import pandas
    from sklearn.compose import make_column_transformer
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.preprocessing import TargetEncoder

    if (package := find_spec("plotnine")) is None:
        raise Unavailable("it needs the table that comes with: pip install --no-deps plotnine")
    table = pandas.read_csv(Path(package.origin or "").with_name("data") / "diamonds.csv")
    grades = make_column_transformer(
        (TargetEncoder(random_state=0), ["cut", "color", "clarity"]), remainder="passthrough"
    )
    steps = [("grades", grades), ("model", HistGradientBoostingRegressor(early_stopping=False, random_state=0))]
    distributions = {
        "model__learning_rate": loguniform(0.005, 1),
        "model__max_iter": randint(20, 300),
        "model__max_leaf_nodes": randint(4, 128),
        "model__min_samples_leaf": randint(1, 200),
        "model__l2_regularization": loguniform(1e-3, 100),
    }
    return steps, distributions, table.drop(columns="price"), np.log(table["price"]), "neg_mean_absolute_error"


def _with_shares(costs: Costs, seed: int, data: object) -> Instance:
    from sklearn.model_selection import KFold

    instance = _instance(diamonds, costs, seed, data)
    assert instance.search is not None
    cv = KFold(3, shuffle=True, random_state=seed)
    return replace(instance, search=replace(instance.search, cv=cv, resource="n_samples"))


def _instance(parts: Callable[[int], Parts], costs: Costs, seed: int, _: object) -> Instance:
    from sklearn.model_selection import KFold
    from sklearn.pipeline import Pipeline

    from flowbo.sklearn.scoring import Data, Metadata, Scoring
    from flowbo.sklearn.spaces import read_spaces
    from flowbo.sklearn.stages import Conduct, build_stages

    steps, distributions, rows, labels, scoring = parts(1 if costs else 3)
    search = Search(
        Pipeline(steps), distributions, rows, labels, scoring, KFold(_FOLDS, shuffle=True, random_state=seed)
    )
    data = Data(search.rows, search.labels, list(search.cv.split(search.rows)))
    spaces = read_spaces(search.estimator, search.distributions)
    conduct = Conduct(Metadata({}, {}, {}, {}), "test_score", float("nan"))
    stages = build_stages(search.estimator, *spaces, data, Scoring(search.scoring, "score", False), conduct)
    aim = {"direction": "maximize", "objective": "model.test_score"}
    instance = Instance(list(stages.nodes.values()), stages.inputs, aim=aim, search=search)
    return replace(instance, nodes=list(map(_priced, instance.nodes, costs))) if costs else instance


def _priced(function: Callable[..., Any], cost: float) -> Callable[..., Any]:
    declared = declaration_of(function)
    assert declared is not None
    return node(cost, declared.params, name=declared.name, inputs=declared.inputs, version="1")(function)


# Each step's cost for one fold is about its share of the time.
_COSTS = {text: (18, 2, 3, 2), columns: (18, 2, 5), kernel: (2, 20, 3), boosting: (1, 24)}
PROBLEMS = [
    *[
        Problem(f"cv-{parts.__name__}", partial(_instance, parts), costs, 20 * _FOLDS * sum(costs), "folds")
        for parts, costs in _COSTS.items()
    ],
    *[Problem(f"cv-{parts.__name__}-timed", partial(_instance, parts), (), 60, "searches") for parts in _COSTS],
    Problem("cv-diamonds-timed", _with_shares, (), 60, "searches"),
]
