"""FlowSearchCV beside scikit-learn's own search, which is given the very same candidates."""

import warnings

import numpy as np
import pytest
import sklearn
from sklearn.base import BaseEstimator, RegressorMixin, TransformerMixin, clone
from sklearn.datasets import make_classification
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.metrics import check_scoring, get_scorer, make_scorer
from sklearn.model_selection import GroupKFold, KFold, RandomizedSearchCV, TimeSeriesSplit
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeRegressor

import flowbo
from flowbo import Int
from flowbo.sklearn import FlowSearchCV

X, Y = make_classification(60, 5, random_state=0)
Y[:20] = 0  # The first rows have one class.
X[:, 4] = np.arange(60) >= 50  # The last rows have a category of their own.
WEIGHTS, OTHER = np.random.default_rng(0).exponential(size=(2, 60)) ** 2
GROUPS = np.arange(60) % 6
ALPHA, C = {"alpha": [0.1, 30.0]}, {"C": [0.01, 1.0]}
PIPED_ALPHA, PIPED_C = {"model__alpha": [0.1, 30.0]}, {"model__C": [0.01, 1.0]}
MIXED = {"a": make_scorer(lambda labels, guess: guess.mean()), "b": "r2"}
IN_TIME = {"cv": TimeSeriesSplit(3)}
SEVERAL = {"scoring": ["accuracy", "neg_log_loss"], "refit": "accuracy"}


def piped(model, first=None):
    return Pipeline([("first", first or StandardScaler()), ("model", model)])


def weighted(model, rows, labels, sample_weight=None):
    return -np.average((model.predict(rows) - labels) ** 2, weights=sample_weight)


def unweighted(model, rows, labels):
    return weighted(model, rows, labels)


def as_dict(model, rows, labels, sample_weight=None):
    return {"error": weighted(model, rows, labels, sample_weight), "size": np.inf if labels.any() else 1}


def with_a_score(model, rows, labels):
    return {"score": unweighted(model, rows, labels), "rows": len(rows)}


def picky(model, rows, labels):
    return unweighted(model, rows, labels) if labels.any() else 1 / 0


def whole_pipeline(model, rows, labels):
    return unweighted(model, rows, labels) + model[0].mean_[0]


def r2(request):
    return get_scorer("r2").set_score_request(sample_weight=request)


def ridge(request):
    return Ridge().set_fit_request(sample_weight=request)


class Picky(TransformerMixin, BaseEstimator):
    def fit(self, rows, labels):
        if not labels.any():
            raise ValueError("one class only")
        return self

    def transform(self, rows):
        return rows


class Category(OneHotEncoder):
    def fit(self, rows, labels=None):
        return super().fit(rows[:, 4:])

    def transform(self, rows):
        return np.column_stack([rows, super().transform(rows[:, 4:]).toarray()])


W = {"sample_weight": WEIGHTS}
UNROUTED = {
    "weights": lambda: (Ridge(), ALPHA, {"return_train_score": True}, W),
    "weights as a list": lambda: (Ridge(), ALPHA, {"scoring": weighted}, {"sample_weight": list(WEIGHTS)}),
    "a scorer without weights": lambda: (Ridge(), ALPHA, {"scoring": unweighted}, W),
    "some scorers with weights": lambda: (Ridge(), ALPHA, {"scoring": MIXED, "refit": "b"}, W),
    "a step's weights": lambda: (
        piped(Ridge()), PIPED_ALPHA, {"cv": GroupKFold(3)}, {"model__sample_weight": WEIGHTS, "groups": GROUPS},
    ),
    "a dict": lambda: (Ridge(), ALPHA, {"scoring": as_dict, "refit": "error"}, W),
    "a dict and no refit": lambda: (piped(Ridge()), PIPED_ALPHA, {"scoring": as_dict, "refit": False}, {}),
    "a dict with a score": lambda: (Ridge(), ALPHA, {"scoring": with_a_score, "refit": "score"}, {}),
    "scorers made one": lambda: (
        piped(Ridge()), PIPED_ALPHA, {"scoring": check_scoring(Ridge(), {"a": whole_pipeline}), "refit": "a"}, {},
    ),
    "a fit fails": lambda: (LogisticRegression(), C, {**IN_TIME, "error_score": 0}, {}),
    "a fit fails, with nan": lambda: (LogisticRegression(), C, IN_TIME, {}),
    "a last step fails": lambda: (
        piped(LogisticRegression()), PIPED_C,
        {**IN_TIME, "error_score": -1, "return_train_score": True, **SEVERAL}, {},
    ),
    "a first step fails": lambda: (piped(Ridge(), Picky()), PIPED_ALPHA, {**IN_TIME, "error_score": -2}, {}),
    "a first step fails, with nan": lambda: (piped(Ridge(), Picky()), PIPED_ALPHA, IN_TIME, {}),
    "test rows cannot be transformed": lambda: (piped(Ridge(), Category()), PIPED_ALPHA, {"error_score": 0}, {}),
    "a scorer fails": lambda: (Ridge(), ALPHA, {"scoring": picky, "error_score": -9, "return_train_score": True}, {}),
    "a scorer fails, with nan": lambda: (piped(Ridge()), PIPED_ALPHA, {"scoring": picky}, {}),
    "a score is nan": lambda: (
        LogisticRegression(), C, {"scoring": ["roc_auc", "accuracy"], "refit": "roc_auc", "error_score": 0}, {},
    ),
    "a second scorer fails": lambda: (piped(LogisticRegression()), PIPED_C, SEVERAL, {}),
    "a second scorer fails, with -inf": lambda: (LogisticRegression(), C, {"error_score": -np.inf, **SEVERAL}, {}),
    "it fails in a worker": lambda: (LogisticRegression(), C, {"error_score": 7, "n_jobs": 2, **SEVERAL}, W),
    "the first scorer fails": lambda: (LogisticRegression(), C, {**SEVERAL, "refit": "neg_log_loss"}, {}),
}  # fmt: skip
ROUTED = {
    "for the scorer only": lambda: (ridge(False), ALPHA, {"scoring": r2(True)}, W),
    "for the fit only": lambda: (ridge(True), ALPHA, {"scoring": r2(False)}, W),
    "for the estimator's own score": lambda: (ridge(False).set_score_request(sample_weight=True), ALPHA, {}, W),
    "aliases": lambda: (
        piped(ridge("fitting"), StandardScaler().set_fit_request(sample_weight="scoring")), PIPED_ALPHA,
        {"scoring": {"a": r2("scoring"), "b": r2(False)}, "refit": "a", "return_train_score": True},
        {"fitting": WEIGHTS, "scoring": OTHER},
    ),
    "groups for the splitter": lambda: (piped(Ridge()), PIPED_ALPHA, {"cv": GroupKFold(3)}, {"groups": GROUPS}),
    "groups for an inner splitter": lambda: (
        piped(LassoCV(cv=GroupKFold(2))), {"model__eps": [0.1, 0.5]},
        {"cv": GroupKFold(3).set_split_request(groups="outer"), "scoring": "r2"},
        {"groups": GROUPS, "outer": GROUPS[::-1] // 2},
    ),
}  # fmt: skip


def fitted(search, params):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        search.fit(X, Y, **params)
    return search, {
        "fit": any(item.category is FitFailedWarning for item in caught),
        "score": any("Scoring failed" in str(item.message) for item in caught),
        "weights": any("does not support sample_weight" in str(item.message) for item in caught),
    }


def compare(estimator, space, settings, params, **own):
    settings = {"cv": KFold(3), "n_iter": 4, **settings}
    ours, our_warnings = fitted(FlowSearchCV(estimator, space, random_state=0, **settings, **own), params)
    theirs, their_warnings = fitted(RandomizedSearchCV(estimator, space, **settings | {"n_jobs": 1}), params)
    assert (ours.multimetric_, ours.cv_results_.keys()) == (theirs.multimetric_, theirs.cv_results_.keys())
    assert our_warnings == their_warnings
    rows = [theirs.cv_results_["params"].index(item) for item in ours.cv_results_["params"]]
    # After a fold with no finite score, a candidate is dropped unless it is the best.
    name = settings["refit"] if isinstance(settings.get("refit"), str) else "score"
    is_dropped = np.isnan(theirs.cv_results_.get(f"mean_test_{name}", np.zeros(9))[rows])
    is_dropped[getattr(ours, "best_index_", 0)] = False
    for key in (key for key in ours.cv_results_ if "_test_" in key or "_train_" in key):
        found, wanted = ours.cv_results_[key], theirs.cv_results_[key][rows]
        if not key.startswith("rank"):
            np.testing.assert_allclose(found, np.where(is_dropped & np.isnan(found), np.nan, wanted), err_msg=key)
    if ours.refit:
        np.testing.assert_allclose(ours.best_score_, theirs.best_score_)
        only = {name: [value] for name, value in ours.best_params_.items()}
        winner, _ = fitted(clone(theirs).set_params(param_distributions=only), params)
        np.testing.assert_allclose(ours.predict(X), winner.predict(X))
    return ours


@pytest.mark.parametrize("case", UNROUTED)
def test_without_routing(case):
    compare(*UNROUTED[case]())


@pytest.mark.parametrize("case", ROUTED)
def test_with_routing(case):
    with sklearn.config_context(enable_metadata_routing=True):
        compare(*ROUTED[case]())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("is_routed", "estimator", "settings", "params"),
    [
        (True, LogisticRegression(), {}, W),
        (True, LogisticRegression(), {}, {"groups": GROUPS}),
        (False, LogisticRegression(), {"error_score": "raise", **SEVERAL}, {}),
        (False, LogisticRegression(), {"error_score": "raise", "scoring": picky}, {}),
        (False, LogisticRegression(max_iter=-1), {"error_score": 0}, {}),
        (False, LogisticRegression(), {"scoring": lambda *_: "good"}, {}),
        (False, LogisticRegression(), {"scoring": as_dict}, {}),
        (False, LogisticRegression(), {"refit": lambda _: 0.5}, {}),
    ],
)
def test_the_same_errors_are_raised(is_routed, estimator, settings, params):
    kinds = []
    for search in (RandomizedSearchCV, FlowSearchCV):
        with sklearn.config_context(enable_metadata_routing=is_routed), pytest.raises(Exception) as raised:
            search(estimator, C, n_iter=2, cv=KFold(3), **settings).fit(X, Y, **params)
        kinds.append(raised.type)
    assert kinds[0] is kinds[1]


class Counted(RegressorMixin, BaseEstimator):
    fits = 0

    def __init__(self, level=0):
        self.level = level

    def fit(self, rows, labels):
        Counted.fits += 1
        return self

    def predict(self, rows):
        return np.full(len(rows), self.level / 100)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("error_score", [0, np.nan])
def test_a_fold_that_always_fails_costs_no_more_fits(error_score):
    Counted.fits = 0
    settings = {"scoring": picky, "error_score": error_score, "refit": False, "random_state": 0}
    search = FlowSearchCV(Counted(), {"level": Int(0, 99)}, n_iter=5, cv=KFold(3), **settings).fit(X, Y)
    assert Counted.fits <= 15
    assert np.isfinite([search.cv_results_[f"split{fold}_test_score"][search.best_index_] for fold in (1, 2)]).all()


def test_a_path_follows_the_requests_for_metadata(tmp_path):
    with sklearn.config_context(enable_metadata_routing=True):
        for fit, score in [(True, True), (False, True), (True, False)]:
            compare(ridge(fit), ALPHA, {"scoring": r2(score)}, W, path=tmp_path)


def test_a_path_follows_the_error_score(tmp_path):
    for error_score in (np.nan, -2, -5):
        compare(piped(Ridge(), Picky()), PIPED_ALPHA, IN_TIME | {"error_score": error_score}, {}, path=tmp_path)
    runs = flowbo.load(tmp_path).runs
    search = FlowSearchCV(piped(Ridge(), Picky()), PIPED_ALPHA, path=tmp_path, **IN_TIME)
    with pytest.warns(FitFailedWarning), pytest.warns(flowbo.FlowboWarning, match="error_score=-2"):
        search.set_params(error_score=0).fit(X, Y)
    with pytest.raises(ValueError, match=r"^one class only"):
        search.set_params(error_score="raise").fit(X, Y)
    assert flowbo.load(tmp_path).runs == runs


@pytest.mark.parametrize(
    ("before", "after"),
    [([1, 2], [3, 4]), ([1, 2], Int(3, 4)), ([1, 3], Int(2, 4, step=2)), ([0.5, 0.9], Int(1, 2)), ([1, 2], [1.0, 0.5])],
)
def test_only_fits_in_todays_space_count(before, after, tmp_path):
    search = FlowSearchCV(
        DecisionTreeRegressor(random_state=0), {"max_features": before}, n_iter=3, cv=2, path=tmp_path
    )
    assert len(search.fit(X, Y).cv_results_["params"]) == 2
    search.set_params(param_distributions={"max_features": after}, n_iter=2).fit(X, Y)
    wanted = after if isinstance(after, list) else [after.low, after.high]
    assert {repr(item["max_features"]) for item in search.cv_results_["params"]} <= set(map(repr, wanted))
    assert np.isfinite(search.best_score_)


def test_a_path_whose_scorer_had_no_weights_is_not_reused(tmp_path, monkeypatch, caplog):
    route = FlowSearchCV._get_routed_params_for_fit
    if not route(FlowSearchCV(Ridge(), ALPHA), W).scorer.score:
        pytest.skip("Before 1.7, scikit-learn gives a scorer no weights without routing.")

    def without_the_scorer(search, params):
        routed = route(search, params)
        routed.scorer.score.clear()
        return routed

    with monkeypatch.context() as patch:
        patch.setattr(FlowSearchCV, "_get_routed_params_for_fit", without_the_scorer)
        stale = FlowSearchCV(Ridge(), ALPHA, cv=KFold(3), path=tmp_path).fit(X, Y, **W)
    assert compare(Ridge(), ALPHA, {}, W, path=tmp_path).best_score_ != stale.best_score_
    assert "scorer_gets_sample_weight" in caplog.text
    assert "set aside 6 runs" in caplog.text
