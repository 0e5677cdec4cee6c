"""A lab that works from a spreadsheet: jobs out, results in, replicates, known errors and corrections."""

import io
import math

import pandas as pd
import pytest
from support import study_of

import flowbo
from flowbo import Float, FlowboWarning, Mixture, UsageError, node

CENTRE = {"rxn": {"temp": 60.0, "ph": 7.0}}


def lab(path=None, **settings):
    @node(cost=1, version="1", params={"temp": (30, 90), "ph": Float(5, 9, step=0.1)}, **settings)
    def rxn(temp, ph): ...

    return study_of([rxn], path=path)


def saved(sheet):
    """As it comes back from a spreadsheet, which keeps 15 digits."""
    return pd.read_csv(io.StringIO(sheet.to_csv(index=False, float_format="%.15g")))


def handed_out(study, count):
    for _ in range(count):
        study.ask()
    return saved(study.to_dataframe("jobs"))


def values(study):
    return [run.value for run in study.runs]


def test_a_sheet_goes_out_and_comes_back_in_parts():
    study = lab()
    assert list(study.to_dataframe("jobs").columns) == ["job", "rxn.ph", "rxn.temp", "rxn"]
    sheet, asked = handed_out(study, 4), [job.params for job in study.pending]
    assert sheet.equals(saved(flowbo.load(study.path).to_dataframe("jobs"))) and sheet["rxn"].isna().all()
    sheet["rxn"] = [41, None, 43, None]
    assert (study.add_results(sheet), study.add_results(sheet)) == (2, 0)
    assert [job.id for job in study.pending] == [2, 4] and study.spent == 2
    sheet["rxn"], sheet["status"] = [41, 42, 43, None], [None, None, None, "failed"]
    assert study.add_results(sheet[::-1]) == 2
    assert not study.pending and sorted(map(str, values(study))) == ["41.0", "42.0", "43.0", "None"]
    assert sorted(map(repr, asked)) == sorted(repr(run.params) for run in study.runs)


def test_a_sheet_corrects_a_result_and_a_parameter_and_says_so():
    study = lab(noisy=True)
    sheet = handed_out(study, 3).assign(rxn=[64, 710, 75.5])
    study.add_results(sheet)
    sheet.loc[1, "rxn"], sheet.loc[0, "rxn.ph"] = 71, 7.13
    with pytest.warns(FlowboWarning, match="corrected job 1 and job 2 from 710 to 71"):
        assert study.add_results(sheet) == 2
    assert values(study) == [64, 71, 75.5] and study.runs[0].params["rxn"]["ph"] == 7.13 and study.spent == 3


@pytest.mark.parametrize(
    ("column", "cell", "problem"),
    [
        ("job", 99, "no job 99"),
        ("rxn", "#DIV/0!", "not a number"),
        ("rxn.ph", 12, "not in Float"),
        ("std", -1, "std=-1"),
    ],
)
def test_a_wrong_row_leaves_every_job_pending(column, cell, problem):
    study = lab()
    rows = handed_out(study, 2).assign(rxn=1.0).to_dict("records")
    rows[1][column] = cell
    with pytest.raises(UsageError, match=f"row 1: .*{problem}"):
        study.add_results(rows)
    assert len(study.pending) == 2 and not study.runs


def test_a_sheet_of_two_stages_leads_on_to_the_next_jobs():
    @node(cost=1, version="1", params={"blend": Mixture(["oil", "water"]), "kind": [None, (1, 2), "=A"]})
    def mix(blend, kind): ...

    @node(cost=3, version="1", params={"heat": range(100, 200)})
    def bake(mix, heat): ...

    study = study_of([mix, bake, node(known=True, name="score")(lambda bake: -bake)])
    for _ in range(4):
        sheet = handed_out(study, 2).round(3)
        study.add_results([row | {row["node"]: row["job"] / 7} for row in sheet.to_dict("records")])
        assert not study.pending
    assert study.best.value == -min(run.value for run in study.runs if run.node == "bake")


def test_further_rows_of_a_job_are_replicates_however_they_are_sorted(caplog):
    study = lab()
    sheet = handed_out(study, 2).assign(rxn=[50, 10])
    sheet = pd.concat([sheet, pd.DataFrame({"job": [1, 1], "rxn": [54, 52]})], ignore_index=True)
    assert (study.add_results(sheet), study.add_results(sheet[::-1])) == (4, 0)
    assert (study.best.value, study.best.std) == pytest.approx((52, 2 / 3**0.5)) and "rxn is noisy" in caplog.text


def test_each_enqueue_is_a_measurement_and_the_script_adds_none_when_it_is_run_again(tmp_path):
    for _ in range(2):
        study = lab(tmp_path, noisy=True)
        for _ in range(3):
            study.enqueue(CENTRE)
    jobs = [study.ask() for _ in range(4)]
    assert [job.params == CENTRE for job in jobs] == [True, True, True, False]
    study.tell(jobs[1], 3, params={"ph": 7.5}), study.cancel(jobs[2]), study.tell(jobs[0], 1)
    again = lab(tmp_path, noisy=True).ask()
    assert again.params == CENTRE
    study.tell(again, 2)
    assert [run.params["rxn"]["ph"] for run in study.runs] == [7.5, 7, 7] and study.ask().params != CENTRE


def test_a_value_between_steps_is_recorded_and_can_be_the_best(tmp_path):
    study = lab(tmp_path)
    study.tell(study.ask(), 60.0, params={"rxn": {"ph": 7.13}})
    study = lab(tmp_path)
    assert study.best.params["rxn"]["ph"] == 7.13 and study.predict(study.best.params).value == 60
    for _ in range(8):
        study.tell(job := study.ask(), job.params["rxn"]["ph"])
        assert job.params["rxn"]["ph"] == round(job.params["rxn"]["ph"], 1)
    with pytest.raises(UsageError, match="outside"):
        study.enqueue({"ph": 7.14})


@pytest.mark.parametrize("noisy", [None, True])
def test_known_errors_weigh_the_measurements(noisy):
    study = lab(noisy=noisy)
    for temp, value, std in ((60, 50, 1), (60, 80, 20), (30, 10, 1), (45, 30, 1), (75, 30, 1), (90, 70, 100)):
        study.tell(study.ask(), value, std=std, params={"temp": temp, "ph": 7})
    best, weights = study.best, (1, 1 / 400)
    assert best.params == CENTRE
    assert (best.value, best.std) == pytest.approx(((50 + 80 / 400) / sum(weights), sum(weights) ** -0.5))
    assert study.predict({"temp": 60, "ph": 7}).value == pytest.approx(50, abs=2)


def test_a_sheet_gives_and_corrects_known_errors():
    study = lab()
    sheet = handed_out(study, 1).assign(rxn=5, std=0.5)
    study.add_results(sheet)
    assert study.best.std == 0.5
    with pytest.warns(FlowboWarning, match="corrected job 1"):
        study.add_results(sheet.drop(columns="std").assign(rxn_std=0.25))
    assert study.best.std == 0.25


@pytest.mark.parametrize(("noisy", "std"), [(False, 1), (True, -1), (True, math.nan), (True, "1")])
def test_a_wrong_std_leaves_the_job_pending(noisy, std):
    study = lab(noisy=noisy)
    with pytest.raises(UsageError, match="std"):
        study.tell(study.ask(), 1.0, std=std)
    assert study.pending


@pytest.mark.parametrize(("noisy", "best"), [(None, 0.5), (False, 0.9)])
def test_best_and_predict_agree_on_a_setting_that_was_told_twice(noisy, best, caplog):
    study = lab(noisy=noisy)
    for job, value in zip([study.ask(), study.ask()], (0.9, 0.1), strict=True):
        study.tell(job, value, params=CENTRE)
    guess = study.predict(CENTRE)
    assert guess.low <= study.best.value == best <= guess.high and "runs 1 and 2" in caplog.text
    study.tell(job, 0.9, replace=True)
    assert (study.best.value, study.best.std) == (0.9, 0)


def table(*rows):
    return [{"temp": temp, "ph": 7, "rxn": value} for temp, value in rows]


@pytest.mark.parametrize("noisy", [None, False, True])
@pytest.mark.parametrize(
    ("typo", "words"), [((40, 710), "rxn of run 2 from 710 to 71"), ((48, 71), r"rxn\.temp of run 2 from 48 to 40")]
)
def test_a_mended_table_corrects_the_earlier_one(noisy, typo, words):
    study = lab(noisy=noisy)
    study.add_results(table((30, 64), typo, (60, 75.5)))
    with pytest.warns(FlowboWarning, match=words):
        assert study.add_results(table((30, 64), (40, 71), (60, 75.5), (70, 1))) == 2
    assert sorted(values(study)) == [1, 64, 71, 75.5]
    assert noisy or (study.best.value, study.best.std) == (75.5, 0)


def test_replicates_from_another_table_are_no_correction():
    study, first = lab(noisy=True), table((30, 1), (40, 2), (50, 3), (60, 4))
    for rows in (first, table((30, 1.5)), first + table((30, 1.25)), table((40, 2), (50, 3.5))):
        study.add_results(rows)
    assert sorted(values(study)) == [1, 1.25, 1.5, 2, 3, 3.5, 4]


def test_replicates_in_one_table_show_noise():
    study, rows = lab(), table((30, 5), (30, 5), (30, 8), (40, 1))
    assert (study.add_results(rows), study.add_results(rows), study.best.value) == (4, 0, 6)


@pytest.mark.parametrize(
    "last",
    [
        {"temp": "Total", "ph": None, "rxn": 99},
        {"temp": None, "ph": None, "rxn": 99},
        {"temp": "#DIV/0!", "ph": 7, "rxn": 3},
        {"temp": "6O", "ph": 7, "rxn": 3},
        {"sample": "Average", "temp": 40, "ph": 7, "rxn": 2},
    ],
)
def test_learn_from_refuses_what_add_results_does(last):
    rows = [{"sample": "A"} | row if "sample" in last else row for row in table((30, 1), (40, 2), (50, 3))] + [last]
    study = lab()
    for read in (study.add_results, lambda rows: study_of(study._nodes, learn_from=rows)):
        with pytest.raises(UsageError, match="row 3"):
            read(rows)


def test_a_table_that_has_grown_takes_the_place_of_its_earlier_copy(tmp_path, capsys):
    stage, rows = (
        node(cost=1, params={"temp": (30, 90)}, name="rxn")(lambda temp: temp),
        table(*[(t, t) for t in range(30, 90, 10)]),
    )
    for count in (4, 6, 4):
        study = study_of([stage], path=tmp_path, learn_from=rows[:count])
    study.optimize(2)
    assert capsys.readouterr().err.count("results of the table") == 1
    assert "6 results of the table" in study.report(tmp_path / "r.html").read_text()
