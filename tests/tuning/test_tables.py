import io

import optuna
import pandas as pd
import pytest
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
        (HEADER.replace("prep.size", "size") + "1,wide,linear,,1\n", r"no column for prep\.size"),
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


def test_an_ambiguous_optuna_name_is_refused():
    first = node(params={"rate": (0, 1)}, name="first")(lambda rate: rate)
    study = study_of([first, node(params={"rate": (0, 1)}, name="second")(lambda first, rate: rate)])
    with pytest.raises(UsageError, match=r"first\.rate or second\.rate"):
        study.add_results([{"params_rate": 0.5, "value": 1}])


def test_a_studys_own_table_reads_back():
    source, copy = pipeline(), pipeline()
    source.optimize(40, progress=False)
    copy.add_results(read(source.to_dataframe("configurations").to_csv()))
    assert (copy.best.value, copy.best.params) == (source.best.value, source.best.params)
