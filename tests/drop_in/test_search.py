import pickle
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.cluster import KMeans
from sklearn.compose import ColumnTransformer
from sklearn.datasets import make_classification
from sklearn.decomposition import PCA, TruncatedSVD
from sklearn.exceptions import FitFailedWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import SelectKBest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge, RidgeClassifier
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, RandomizedSearchCV, ShuffleSplit, cross_validate
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier
from sklearn.utils.estimator_checks import check_estimator

import flowbo
from flowbo.sklearn import FlowSearchCV

X, Y = make_classification(120, 8, n_informative=4, random_state=0)
PIPE = Pipeline([("scale", StandardScaler()), ("reduce", PCA()), ("model", LogisticRegression())])
SPACE = {"reduce__n_components": stats.randint(1, 8), "model__C": stats.loguniform(1e-3, 10)}
WORDS = np.array(["red", "green", "blue", "grey"])
FRAME = pd.DataFrame({"size": np.where(X[:, 0] > 1.5, np.nan, X[:, 0]), "colour": WORDS[(X[:, 1] > 0) + 2 * Y]})
FRAME.index = FRAME.index[::-1]
COLUMNS = ColumnTransformer(
    [("numbers", make_pipeline(SimpleImputer(), StandardScaler()), ["size"]), ("words", OneHotEncoder(), ["colour"])]
)


def by_the_first_step(estimator, rows, labels):
    return estimator.score(rows, labels) - estimator[0].mean_[0] * rows[:, 0].mean()


# Older versions take no splitter, and newer ones deprecate `shuffle`.
UNSHUFFLED = {"shuffle": False} if TargetEncoder().shuffle is True else {"cv": KFold(2)}
CASES = {
    "plain": (PIPE, SPACE, X, {}, {}),
    "columns": (
        make_pipeline(COLUMNS, make_pipeline(StandardScaler(), LogisticRegression())),
        {
            "columntransformer__numbers__simpleimputer__strategy": ("mean", "median"),
            "pipeline__logisticregression__C": np.logspace(-3, 1, 5),
        },
        FRAME,
        {"scoring": "neg_log_loss"},
        {},
    ),
    "spaces": (
        PIPE,
        [
            {"reduce": [PCA(), TruncatedSVD(random_state=0)], "reduce__n_components": [2, 4], "model__C": [0.1, 1]},
            {"reduce": [SelectKBest()], "reduce__k": range(1, 8), "model__C": [0.1, 1]},
            {
                "reduce": ["passthrough", None],
                "model": [DecisionTreeClassifier(random_state=0)],
                "model__max_depth": [2, None],
            },
        ],
        X,
        {"n_iter": 6},
        {},
    ),
    "text": (
        make_pipeline(TfidfVectorizer(), RidgeClassifier()),
        {"tfidfvectorizer__ngram_range": [(1, 1), (1, 2)], "ridgeclassifier__alpha": stats.expon(scale=2)},
        [" ".join(WORDS[(row[:4] > 0) * np.arange(4)]) for row in X],
        {"cv": ShuffleSplit(3, random_state=0)},
        {},
    ),
    "sparse": (
        make_pipeline(SelectKBest(), SVC()),
        {"selectkbest__k": stats.binom(6, 0.5, loc=1)},
        sparse.coo_matrix(X),
        {},
        {},
    ),
    "bare": (
        DecisionTreeClassifier(random_state=0),
        {"max_depth": range(1, 5000)},
        X,
        {},
        {},
    ),
    "kernel": (SVC(kernel="precomputed"), {"C": [0.01, 1, 1]}, X @ X.T, {}, {}),
    "weights and groups": (
        PIPE,
        SPACE,
        X,
        {"cv": GroupKFold(3), "scoring": "roc_auc"},
        {"groups": np.arange(120) % 7, "model__sample_weight": 1 + 5 * Y, "scale__sample_weight": 1 + Y},
    ),
    "scorers": (PIPE, SPACE, X, {"scoring": ["accuracy", "neg_log_loss"], "refit": "neg_log_loss"}, {}),
    "a scorer of the whole": (PIPE, SPACE, X, {"scoring": by_the_first_step}, {}),
    "train scores": (
        make_pipeline(TargetEncoder(**UNSHUFFLED), Ridge()),
        {"ridge__alpha": stats.uniform(0, 9)},
        FRAME[["colour"]],
        {"return_train_score": True, "cv": 2},
        {},
    ),
    "workers": (PIPE, SPACE, X, {"n_jobs": 2}, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_every_score_is_what_cross_validation_gives(case):
    estimator, space, rows, settings, params = CASES[case]
    settings = {"n_iter": 3, "cv": 3, **settings}
    search = FlowSearchCV(estimator, space, random_state=0, **settings).fit(rows, Y, **params)
    results, metric = search.cv_results_, settings.get("refit", "score")
    fits = np.isfinite([results[f"split{fold}_test_{metric}"] for fold in range(search.n_splits_)])
    assert fits.sum() <= settings["n_iter"] * search.n_splits_
    assert list(np.isfinite(results[f"mean_test_{metric}"])) == list(fits.all(0))
    assert search.best_score_ == np.nanmax(results[f"mean_test_{metric}"]) == pytest.approx(search.study_.best.value)
    options = {name: settings.get(name) for name in ("cv", "scoring")}
    given = {name: value for name, value in params.items() if name != "groups"}
    for index, candidate in enumerate(results["params"]):
        model = clone(estimator).set_params(**clone(candidate, safe=False))
        true = cross_validate(
            model, rows, Y, groups=params.get("groups"), params=given, return_train_score=True, **options
        )
        for key in (key for key in true if f"mean_{key}" in results and not key.endswith("time")):
            found = np.array([results[f"split{fold}_{key}"][index] for fold in range(search.n_splits_)])
            assert found[fits[:, index]] == pytest.approx(true[key][fits[:, index]])
        if index == search.best_index_:
            assert (search.best_params_, search.best_score_) == (
                candidate,
                pytest.approx(true[f"test_{metric}"].mean()),
            )
            assert list(search.predict(rows)) == pytest.approx(list(model.fit(rows, Y, **given).predict(rows)))
    peer = RandomizedSearchCV(estimator, space, **{**settings, "n_iter": 1, "n_jobs": 1}).fit(rows, Y, **params)
    assert {key for key in results if "param_" not in key} == {key for key in peer.cv_results_ if "param_" not in key}
    assert len(pd.DataFrame(results)) == len(results["params"])


class Spy(TransformerMixin, BaseEstimator):
    def __init__(self, log=None):
        self.log = log

    def fit(self, rows, labels=None):
        with open(self.log, "a") as file:
            print(*rows[:, 0].astype(int), file=file)
        return self

    def transform(self, rows):
        return rows[:, 1:]


def test_a_transformer_is_fitted_once_for_each_fold_and_only_on_its_training_rows(tmp_path):
    splits = [(np.arange(40, 120), np.arange(40)), (np.arange(80), np.arange(80, 120))]
    pipeline = make_pipeline(Spy(str(tmp_path / "log")), LogisticRegression())
    search = FlowSearchCV(pipeline, {"logisticregression__C": SPACE["model__C"]}, cv=splits, refit=False)
    search.fit(np.column_stack([np.arange(120), X]), Y)
    seen = [list(map(int, line.split())) for line in (tmp_path / "log").read_text().splitlines()]
    assert sorted(seen) == sorted(list(train) for train, _ in splits)
    assert len(search.cv_results_["params"]) > 5


def test_it_can_be_cloned_pickled_and_nested():
    search = FlowSearchCV(PIPE, SPACE, n_iter=2, cv=2)
    outer = cross_validate(search, X, Y, cv=2, return_estimator=True, return_indices=True)
    for score, inner, rows in zip(outer["test_score"], outer["estimator"], outer["indices"]["test"], strict=True):
        assert score == inner.best_estimator_.score(X[rows], Y[rows])
    copy = pickle.loads(pickle.dumps(clone(search).fit(X, Y)))
    assert copy.predict_proba(X).shape == (120, 2)
    assert (list(copy.classes_), copy.study_) == ([0, 1], None)
    assert FlowSearchCV(KMeans(), {"n_clusters": [2, 3]}, cv=2).fit(X).transform(X).shape == (120, 3)


def test_with_a_path_it_carries_on_and_refits_nothing_twice(tmp_path):
    first = FlowSearchCV(PIPE, SPACE, n_iter=2, cv=3, path=tmp_path).fit(X, Y)
    runs = flowbo.load(tmp_path).runs
    assert clone(first).fit(X, Y).best_params_ == first.best_params_
    assert len(flowbo.load(tmp_path).runs) == len(runs)
    more = clone(first).set_params(n_iter=5).fit(X, Y)
    assert flowbo.load(tmp_path).runs[: len(runs)] == runs
    assert more.cv_results_["params"][: len(first.cv_results_["params"])] == first.cv_results_["params"]
    assert more.best_score_ >= first.best_score_
    other = clone(first).fit(X, Y[::-1])
    assert other.best_score_ == pytest.approx(
        cross_validate(other.best_estimator_, X, Y[::-1], cv=3)["test_score"].mean()
    )


def test_a_budget_too_short_for_anything_completes_one_candidate_and_a_longer_one_ends():
    assert np.isfinite(FlowSearchCV(PIPE, SPACE, budget=0).fit(X, Y).cv_results_["mean_test_score"]).tolist() == [True]
    began = time.monotonic()
    search = FlowSearchCV(PIPE, SPACE, budget=3, n_iter=1).fit(X, Y)
    assert len(search.cv_results_["params"]) > 1
    assert time.monotonic() > began + 2


def test_failures_are_dropped_with_a_warning_or_raised():
    space = {"model__C": [-7, -6, -5, -4, -3, -2, -1, 1]}
    with pytest.warns(FitFailedWarning, match="'C' parameter"):
        search = FlowSearchCV(PIPE, space, cv=2, error_score=0).fit(X, Y)
    assert search.best_params_ == {"model__C": 1}
    assert 0 in [*search.cv_results_["split0_test_score"], *search.cv_results_["split1_test_score"]]
    with pytest.raises(ValueError, match="All the 2 fits failed"):
        FlowSearchCV(PIPE, {"reduce__n_components": [50, 60]}).fit(X, Y)
    with pytest.raises(ValueError, match=r"^n_components=50"):
        FlowSearchCV(PIPE, {"reduce__n_components": [50]}, error_score="raise").fit(X, Y)


def test_a_function_as_refit_chooses_among_the_whole_candidates():
    search = FlowSearchCV(PIPE, SPACE, cv=3, refit=lambda results: results["mean_test_score"].argmin()).fit(X, Y)
    means = search.cv_results_["mean_test_score"]
    assert means[search.best_index_] == np.nanmin(means)


@pytest.mark.parametrize(
    ("settings", "params", "message"),
    [
        ({"param_distributions": {"logisticregression__D": [1]}}, {}, "cannot be set"),
        ({"param_distributions": {"logisticregression__C": 1}}, {}, "list of values"),
        ({"param_distributions": []}, {}, "list of dicts"),
        ({"scoring": ["accuracy", "f1"]}, {}, "refit must name"),
        ({"scoring": "acuracy"}, {}, "scoring"),
        ({"n_iter": 0}, {}, "1 or more"),
        ({"cv": LeaveOneOut()}, {}, "1,200 splits"),
        ({}, {"sample_weight": Y}, "logisticregression__sample_weight"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_fit(settings, params, message, tmp_path):
    search = FlowSearchCV(make_pipeline(Spy(str(tmp_path / "log")), LogisticRegression()), {}).set_params(**settings)
    with pytest.raises(ValueError, match=message):
        search.fit(np.tile(X, (10, 1)), np.tile(Y, 10), **params)
    assert not (tmp_path / "log").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "name"), [(Ridge(), "alpha"), (LogisticRegression(), "C")])
def test_scikit_learns_own_checks(estimator, name):
    search = FlowSearchCV(estimator, {name: [0.1, 1.0]}, cv=2, n_iter=2, error_score="raise")
    statuses = {result["check_name"]: result["status"] for result in check_estimator(search, on_fail=None)}
    assert list(statuses.values()).count("passed") > 35
    assert [name for name, status in statuses.items() if status == "failed"] == []


def test_it_starts_from_the_estimators_own_settings_where_they_lie_in_the_space():
    pipe = clone(PIPE).set_params(reduce__n_components=3, model__C=2)
    spaces = [{"reduce": ["passthrough"], "model__C": [5, 6]}, SPACE | {"model__tol": stats.expon(scale=1e-4)}]
    first = FlowSearchCV(pipe, spaces, n_iter=2, cv=2).fit(X, Y).cv_results_["params"][0]
    assert first == {"reduce__n_components": 3, "model__C": 2, "model__tol": pytest.approx(1e-4, rel=0.01)}
    first = FlowSearchCV(PIPE, SPACE, n_iter=2, cv=2).fit(X, Y).cv_results_["params"][0]
    assert first["model__C"] == 1
    assert first["reduce__n_components"] in range(1, 8)


def test_it_learns_from_another_search_and_shares_a_cache(tmp_path):
    space = {"reduce__n_components": range(1, 8), "model__max_iter": range(50, 900)}
    other = RandomizedSearchCV(PIPE, space, n_iter=6, cv=2, random_state=0).fit(X, Y)
    settings = {"n_iter": 2, "cv": 2, "cache": tmp_path / "cache"}
    first = clone(FlowSearchCV(PIPE, space, learn_from=other.cv_results_, path=tmp_path / "first", **settings)).fit(
        X, Y
    )
    assert first.cv_results_["params"][0] == other.best_params_
    second = FlowSearchCV(PIPE, space, **settings).fit(X, Y)
    assert all(params in second.cv_results_["params"] for params in first.cv_results_["params"])
    assert len(second.cv_results_["params"]) > len(first.cv_results_["params"])
    third = FlowSearchCV(PIPE, space, learn_from=tmp_path / "first", **settings).fit(X, Y[::-1])
    assert third.cv_results_["params"][0] == first.best_params_
    assert third.best_score_ == pytest.approx(
        cross_validate(third.best_estimator_, X, Y[::-1], cv=2)["test_score"].mean()
    )


@pytest.mark.parametrize("case", ["plain", "bare", "weights and groups", "a scorer of the whole", "kernel"])
def test_with_shares_of_the_rows_only_whole_fits_are_reported(case):
    estimator, space, rows, settings, params = CASES[case]
    search = FlowSearchCV(estimator, space, **{"n_iter": 3, "cv": 3, **settings}, resource="n_samples").fit(
        rows, Y, **params
    )
    fits = [run for run in search.study_.runs if run.node == search.study_.runs[-1].node]
    shares = [next(values["share_"] for values in run.params.values() if "share_" in values) for run in fits]
    assert (min(shares), sum(shares) <= 9, {run.status for run in fits}) == (0.25, True, {"ok"})
    given = {name: value for name, value in params.items() if name != "groups"}
    options = {"cv": settings.get("cv", 3), "scoring": settings.get("scoring"), "groups": params.get("groups")}
    true = cross_validate(search.best_estimator_, rows, Y, params=given, **options)
    assert search.best_score_ == pytest.approx(true["test_score"].mean())


def test_a_share_of_the_rows_is_stratified_and_from_the_folds_training_rows(tmp_path):
    labels, splits = (np.arange(120) % 10 == 0).astype(int), [(np.arange(80), np.arange(80, 120))]
    pipeline = make_pipeline(Spy(str(tmp_path / "log")), LogisticRegression())
    search = FlowSearchCV(pipeline, {"logisticregression__C": (2, 3, 4)}, cv=splits, refit=False, resource="n_samples")
    search.fit(np.column_stack([np.arange(120), X]), labels)
    rough, whole = sorted(
        (list(map(int, line.split())) for line in (tmp_path / "log").read_text().splitlines()), key=len
    )
    assert (len(rough), labels[rough].sum(), set(rough) < set(whole), whole) == (20, 2, True, list(range(80)))
