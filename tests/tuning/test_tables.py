import enum
import io
import itertools
import math

import numpy as np
import optuna
import pandas as pd
import pytest
from sklearn.datasets import make_classification
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from support import study_of, three_stages

from flowbo import Float, FlowboError, FlowboWarning, Int, UsageError, node


def pipeline(**settings):
    @node(cost=5, params={"size": Int(1, 9), "shape": [(32, 16), None, "wide", True]})
    def prep(size, shape):
        return size

    @node(cost=1, params={"model": ["linear", "tree"], "rate": Float(0, 1, when={"model": "tree"})})
    def score(prep, model, rate):
        return prep

    return study_of([prep, score], **settings)


def read(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


HEADER = "prep.size,prep.shape,score.model,score.rate,score\n"


def test_a_file_as_people_save_it():
    study = pipeline()
    table = read(
        "\ufeff prep.size , Prep.Shape,notes,score.model,score.rate,prep, score \n"
        '3.0,"(32, 16)",first, tree ,0.5,3,1.5\n'
        ",,,,,,\n"
        "\n"
        "4,None,,linear,,, 2.5 \n"
        " 5 ,TRUE,,Linear,0.9,5, \n"
        " , , , , , , \n"
    )
    assert study.add_results(table) == 3
    assert [(run.node, run.value, run.cost) for run in study.runs] == [
        ("prep", 3, 0),
        ("score", 1.5, 0),
        ("score", 2.5, 0),
        ("prep", 5, 0),
    ]
    assert repr(study.runs[1].params) == repr(
        {"prep": {"shape": (32, 16), "size": 3}, "score": {"model": "tree", "rate": 0.5}}
    )
    assert study.runs[3].params["prep"]["shape"] is True
    assert study.best.params == {"prep": {"size": 4, "shape": None}, "score": {"model": "linear"}}
    with pytest.raises(FlowboError, match="add_results"):
        study.best.output("prep")
    assert study.add_results(table) == 0
    assert study.optimize(60, progress=False).value == 9


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADER + "1,wide,linear,,1\n2.5,wide,linear,,1\n", r"row 1: prep\.size=2\.5"),
        (HEADER + "1,wide,tree,,1\n", r"row 0: score\.rate is empty"),
        (HEADER + "1,tall,linear,,1\n", "row 0: prep.shape='tall'"),
        (HEADER + "1,wide,linear,,good\n", "row 0: score='good'"),
        (HEADER + '1,wide,linear,,"1,5"\n', "decimal="),
        (HEADER.replace(",", ";") + "1;wide;linear;;1\n", "sep="),
        (HEADER.replace("prep.size", "width") + "1,wide,linear,,1\n", r"no column for prep\.size"),
        (HEADER.replace("\n", ",score\n") + "1,wide,linear,,1,2\n", "both stand for score"),
    ],
)
def test_what_cannot_be_used_is_named_and_nothing_is_added(text, message):
    study = pipeline()
    with pytest.raises(UsageError, match=message):
        study.add_results(read(text))
    assert not study.runs


def test_a_row_without_a_measurement_is_named():
    study = pipeline()
    with pytest.warns(FlowboWarning, match="row 1"):
        assert study.add_results(read(HEADER + "1,wide,linear,,1\n2,wide,linear,,\n")) == 1


def test_optunas_trials_teach_the_model():
    prep, train, score = three_stages()

    def objective(trial):
        a, b, c = (trial.suggest_float(name, 0, 1) for name in ("a", "train.b", "score_c"))
        if trial.number == 2:
            raise optuna.TrialPruned
        return score(train(prep(a), b), c)

    theirs = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    theirs.optimize(objective, 40)
    study = study_of([prep, train, score])
    with pytest.warns(FlowboWarning, match=r"row 2 \(a PRUNED trial\)"):
        assert study.add_results(theirs.trials_dataframe()) == 39
    assert (study.best.value, study.spent) == (theirs.best_value, 0)
    assert study.optimize(25, progress=False).value > max(theirs.best_value, -2e-3)


@pytest.mark.parametrize("header", ["params_rate", "param_rate", "rate"])
def test_an_ambiguous_name_is_refused(header):
    first = node(params={"rate": (0, 1)}, name="first")(lambda rate: rate)
    study = study_of([first, node(params={"rate": (0, 1)}, name="second")(lambda first, rate: rate)])
    with pytest.raises(UsageError, match=r"first\.rate or second\.rate"):
        study.add_results([{header: 0.5, "value": 1}])


def test_a_studys_own_table_reads_back():
    source, copy = pipeline(), pipeline()
    source.optimize(40, progress=False)
    copy.add_results(read(source.to_dataframe("configurations").to_csv()))
    assert (copy.best.value, copy.best.params) == (source.best.value, source.best.params)


def one_stage(params=None, **settings):
    return study_of([node(params=params or {"rate": (0, 1)}, name="fit")(lambda **_: 0)], **settings)


@pytest.mark.parametrize(
    ("header", "whole", "pruned"),
    [
        ("state", "COMPLETE", "PRUNED"),
        ("state", "TrialState.COMPLETE", "<TrialState.PRUNED: 2>"),
        ("state", optuna.trial.TrialState.COMPLETE, optuna.trial.TrialState.PRUNED),
        (" State", "complete", " pruned "),
        ("status", "FINISHED", "KILLED"),
        ("trial_status", None, "early stopped"),
        ("pruned", False, True),
    ],
)
def test_a_row_that_did_not_finish_is_no_result(header, whole, pruned):
    study = one_stage()
    with pytest.warns(FlowboWarning, match="row 1"):
        study.add_results([{"fit.rate": 0.1, "fit": 1, header: whole}, {"fit.rate": 0.2, "fit": 2, header: pruned}])
    assert [run.value for run in study.runs] == [1]


def test_optunas_states_may_be_numbers_and_another_state_is_left_alone():
    with pytest.warns(FlowboWarning, match=r"row 1 \(a PRUNED"):
        assert one_stage().add_results(read("number,state,rate,value\n0,1,0.1,5\n1,2,0.2,6\n")) == 1
    assert one_stage().add_results(read("state,rate,fit\nOhio,0.1,5\n2,0.2,6\n")) == 2
    assert one_stage({"state": ["running", "waiting"]}).add_results(read("state,fit\nrunning,5\nwaiting,6\n")) == 2


@pytest.mark.parametrize(
    "header",
    [
        "rate,fit.loss,rate_2",
        "Fit_Rate,loss,value",
        "rate,value,notes",
        "params.rate,metrics.loss,params.seed",
        "config/rate,LOSS,iteration",
        "param_model__rate,mean_test_score,std_test_score",
        "param_rate,mean_test_loss,mean_test_f1",
        "fit.rate,fit.loss,rate",
        "fit.rate,fit.loss,param_seed",
    ],
)
def test_a_name_that_fits_one_thing_is_matched(header):
    study = one_stage(objective="fit.loss")
    assert study.add_results(read(f"{header}\n0.25,3,0.5\n")) == 1
    assert (study.best.value, study.best.params) == (3, {"fit": {"rate": 0.25}})


@pytest.mark.parametrize(
    ("header", "settings", "message"),
    [
        ("param_rate,mean_test_score,other", {"direction": "minimize"}, "higher is better"),
        ("param_rate,mean_test_score,param_seed", {}, "'param_seed' is no parameter"),
        ("param_rate,mean_test_f1,mean_test_recall", {}, "Rename the one that holds"),
        ("rate,fit,rate", {}, "both stand for fit.rate"),
        ("params_rate,value,system_attrs_constraints:mem", {"constraints": {"fit.mem": (None, 4)}}, "0 or below"),
    ],
)
def test_a_column_that_could_be_misread_is_refused(header, settings, message):
    with pytest.raises(UsageError, match=message):
        one_stage(**settings).add_results(read(f"{header}\n0.25,3,0.5\n"))


class Kind(enum.Enum):
    FAST = 1


def test_options_are_found_by_their_repr():
    options = [SVC, Kind.FAST, read, math.sin, np.tanh, (8,), (8, 4), "wide", SVC(C=2), 0.5]
    moved = ["<class '__main__.SVC'>", "FAST", "<function f.<locals>.read at 0x7f00>", "math.sin", "numpy.tanh"]
    moved += ["[8]", "[8, 4]", "'wide'", "SVC(C=2)", "np.float64(0.5)"]
    for cells in (map(repr, options), moved):
        study = one_stage({"part": options})
        study.add_results([{"part": cell, "fit": index} for index, cell in enumerate(cells)])
        assert [run.params["fit"]["part"] for run in study.runs] == options
    for cell in ("<class 'sklearn.svm.SVR'>", "SVC(C=3)", "SVC with a kernel", "very.wide"):
        with pytest.raises(UsageError, match="is not in"):
            study.add_results([{"part": cell, "fit": 1}])


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("system_attrs_constraints:mem", [-1, 2]),
        ("system_attrs_constraints:0", [-1, 2]),
        ("system_attrs_constraints", [(-1,), (2,)]),
        ("system_attrs_constraints", ["(-1.0,)", "[np.float64(2.0)]"]),
    ],
)
def test_optunas_constraints_become_bounded_results(header, cells):
    table = pd.DataFrame({"params_rate": [0.1, 0.2], "value": [1, 2], header: cells})
    study = one_stage(constraints={"fit.mem": (None, 0)})
    study.add_results(table)
    assert ([run.metrics["mem"] for run in study.runs], study.best.value) == ([-1, 2], 1)
    with pytest.warns(FlowboWarning, match="system_attrs_constraints:"):
        assert one_stage().add_results(table) == 2


def test_the_results_of_scikit_learns_searches():
    data = make_classification(90, 4, random_state=0)
    params = {"kernel": ["linear", "rbf"], "C": Float(0.01, 10, when={"kernel": "rbf"})}
    grid = [{"svc__kernel": ["linear"]}, {"svc__kernel": ["rbf"], "svc__C": [0.01, 0.1, 10]}]
    search = GridSearchCV(make_pipeline(SVC()), grid, cv=2).fit(*data)
    for table in (search.cv_results_, read(pd.DataFrame(search.cv_results_).to_csv())):
        study = one_stage(params)
        assert study.add_results(table) == 4
        assert [run.value for run in study.runs] == pytest.approx(list(search.cv_results_["mean_test_score"]))
    search, study = HalvingGridSearchCV(make_pipeline(SVC()), grid, cv=2, random_state=0).fit(*data), one_stage(params)
    with pytest.warns(FlowboWarning, match="row 3"):
        assert study.add_results(search.cv_results_) == search.n_candidates_[-1]
    assert study.best.value == search.best_score_


def test_an_endless_table_is_refused():
    with pytest.raises(UsageError, match="at most 100,000 rows"):
        study_of(three_stages()).add_results(itertools.repeat({"prep.a": 0.5, "prep": 1.0}))
