"""The callbacks of XGBoost and LightGBM, against the real libraries."""

import pickle
from typing import NamedTuple

import lightgbm
import numpy as np
import pytest
import xgboost
from support import study_of

from flowbo import Float, StageError, node
from flowbo.integrations import lightgbm as for_lightgbm
from flowbo.integrations import xgboost as for_xgboost

ROUNDS = 30
RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 5))
Y = np.sin(2 * X[:, 0]) + X[:, 1] + RNG.normal(size=400)
SEEN, UNSEEN = (X[:200], Y[:200]), (X[200:], Y[200:])


def with_xgboost(callback, rate, rounds, start, patience=None, **more):
    return xgboost.train(
        {"eta": rate, "nthread": 1, **more}, xgboost.DMatrix(*SEEN), rounds, verbose_eval=False, xgb_model=start,
        evals=[(xgboost.DMatrix(*UNSEEN), "valid")],
        callbacks=[*[xgboost.callback.EarlyStopping(rounds=patience, save_best=True)] * bool(patience), callback],
    )  # fmt: skip


def with_xgboost_estimator(callback, rate, rounds, start, patience=None):
    settings = {"learning_rate": rate, "n_estimators": rounds, "n_jobs": 1, "early_stopping_rounds": patience}
    model = xgboost.XGBRegressor(**settings, callbacks=[callback])
    return model.fit(*SEEN, eval_set=[UNSEEN], verbose=False, xgb_model=start)


def with_lightgbm(callback, rate, rounds, start, patience=None):
    settings = {"learning_rate": rate, "metric": "rmse", "num_threads": 1, "verbosity": -1}
    return lightgbm.train(
        settings, lightgbm.Dataset(*SEEN), rounds, [lightgbm.Dataset(*UNSEEN)], ["valid"], init_model=start,
        callbacks=[callback, *([lightgbm.early_stopping(patience, verbose=False)] if patience else [])],
    )  # fmt: skip


def with_lightgbm_estimator(callback, rate, rounds, start, patience=0):
    settings = {"learning_rate": rate, "n_estimators": rounds, "n_jobs": 1, "early_stopping_round": patience}
    model = lightgbm.LGBMRegressor(**settings, metric="rmse", verbosity=-1)
    return model.fit(*SEEN, eval_set=[UNSEEN], callbacks=[callback], init_model=start)


class Library(NamedTuple):
    module: object
    monitor: str
    fit: object

    def stage(self, monitor=None, rounds=None, resumes=True, **more):
        def boost(rate):
            callback = self.module.StepCallback(monitor or self.monitor)
            start = callback.resume_from if resumes else None
            boost.model = self.fit(callback, rate, rounds or callback.steps_left, start, **more)

        return node(cost=ROUNDS, steps=ROUNDS, params={"rate": Float(0.01, 1, log=True)}, version="1")(boost)


LIBRARIES = [
    Library(for_xgboost, "valid-rmse", with_xgboost),
    Library(for_xgboost, "validation_0-rmse", with_xgboost_estimator),
    Library(for_lightgbm, "valid-rmse", with_lightgbm),
    Library(for_lightgbm, "valid_0-rmse", with_lightgbm_estimator),
]
every_library = pytest.mark.parametrize("library", LIBRARIES, ids=lambda library: library.fit.__name__)


def error_of(model):
    rows = xgboost.DMatrix(UNSEEN[0]) if isinstance(model, xgboost.Booster) else UNSEEN[0]
    return pytest.approx(np.mean((model.predict(rows) - UNSEEN[1]) ** 2) ** 0.5, rel=1e-6)


def in_parts(stage, rate, *steps):
    study = study_of([stage], direction="minimize")
    values = [study.evaluate({"boost": {"rate": rate}}, steps={"boost": step}) for step in steps]
    return study, values[-1]


@every_library
def test_a_paused_training_ends_as_a_direct_call_does_and_repeats_no_round(library):
    study, value = in_parts(stage := library.stage(), 0.03, 4, 11, ROUNDS)
    assert [step for run in study.runs for step in run.curve] == list(range(1, ROUNDS + 1))
    stage(0.03)
    assert value == error_of(stage.model)


def test_a_booster_with_subsamples_starts_again_so_it_keeps_its_trees_and_scores_what_it_reports():
    study, first = in_parts(LIBRARIES[0].stage(subsample=0.5), 0.03, 4)
    study.evaluate({"boost": {"rate": 0.03}})
    booster = study.best.artifact("boost")
    assert (first, study.best.value) == (error_of(booster[:4]), error_of(booster))


@every_library
@pytest.mark.parametrize("patience", [None, 3])
def test_the_kept_booster_scores_what_was_reported(library, patience):
    study = study_of([library.stage(**{"patience": patience} if patience else {})], direction="minimize")
    study.evaluate({"boost": {"rate": 0.9}})
    assert (study.runs[-1].step < ROUNDS) == bool(patience)
    assert study.best.value == error_of(study.best.artifact("boost"))
    best = study.optimize(4 * ROUNDS, progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    assert best.value == error_of(best.artifact("boost")) == best.run()["boost"].value


@pytest.mark.parametrize("library", LIBRARIES[::2], ids=["xgboost", "lightgbm"])
def test_workers_pause_and_resume_it(library):
    study = study_of([library.stage()], direction="minimize")
    best = study.optimize(4 * ROUNDS, workers=2, progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    assert best.value == error_of(best.artifact("boost"))


@every_library
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"monitor": "val-loss"}, "'val-loss', which is not logged.*-rmse"),
        ({"rounds": 7}, "has 7 rounds, and its node has steps=30"),
        ({"rounds": ROUNDS}, "has 34 rounds.*steps_left"),
        ({"resumes": False}, "starts afresh.*callback.resume_from"),
    ],
)
def test_a_mistake_stops_the_study_with_its_remedy(library, mistake, message):
    with pytest.raises(StageError, match=message):
        in_parts(library.stage(**mistake), 0.1, 4, ROUNDS)


@pytest.mark.parametrize("library", LIBRARIES[1::2], ids=["xgboost", "lightgbm"])
def test_a_resumed_estimator_has_all_its_rounds_and_loads_without_flowbo(library, project):
    in_parts(stage := library.stage(), 0.1, 4, ROUNDS)
    (project.folder / "model").write_bytes(pickle.dumps(stage.model))
    project.run(
        "-c", "import pickle, sys; sys.modules['flowbo'] = None; print(pickle.load(open('model', 'rb')).n_estimators)"
    )
    assert int(project.output) == ROUNDS


def xgboost_folds(rate, callbacks):
    table = xgboost.cv({"eta": rate}, xgboost.DMatrix(X, Y), ROUNDS, callbacks=callbacks)
    return table["test-rmse-mean"].iloc[-1]


def lightgbm_folds(rate, callbacks):
    settings = {"learning_rate": rate, "metric": "rmse", "verbosity": -1}
    return lightgbm.cv(settings, lightgbm.Dataset(X, Y), ROUNDS, stratified=False, callbacks=callbacks)[
        "valid rmse-mean"
    ][-1]


@pytest.mark.parametrize(
    ("module", "monitor", "fit"),
    [(for_xgboost, "test-rmse", xgboost_folds), (for_lightgbm, "valid-rmse", lightgbm_folds)],
)
def test_under_cv_a_step_is_the_mean_over_the_folds(module, monitor, fit):
    @node(cost=1, steps=ROUNDS, params={"rate": (0, 1)}, version="1")
    def boost(rate):
        fit(rate, [module.StepCallback(monitor)])

    study, value = in_parts(boost, 0.1, 4, ROUNDS)
    assert value == pytest.approx(fit(0.1, [])) and len(study.best.artifact("boost")) in (3, 5)


def test_early_stopping_gives_the_best_round_though_its_last_was_written(monkeypatch):
    monkeypatch.setattr("flowbo.runners.stepped_run._WRITING_SHARE", 1e9)
    study, value = in_parts(stage := LIBRARIES[2].stage(patience=3), 0.9, ROUNDS)
    assert value == error_of(stage.model) and value < study.runs[-1].curve[study.runs[-1].step - 1]
