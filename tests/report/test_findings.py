"""What the displays say that a study has learned."""

import itertools
import re

import numpy as np
from support import study_of

from flowbo import Int, Output, node
from flowbo.cli import main


def status(study, capsys, command="status", *options):
    capsys.readouterr()
    assert main([command, str(study.path), *options]) == 0
    return capsys.readouterr().out


def line_study(objective, rows):
    stage = node(cost=1, params={"x": (0, 1), "y": (0, 1), "n": Int(1, 9)}, name="f")(
        lambda x, y, n: objective(x, y, n)
    )
    study = study_of([stage])
    for x, y, n in rows:
        study.evaluate({"f": {"x": x, "y": y, "n": int(1 + 8.9 * n)}})
    return study


ROWS = np.random.default_rng(0).random((30, 3)).tolist()


def test_advice_names_an_end_of_a_range_and_a_parameter_that_does_not_matter(capsys):
    text = status(line_study(lambda x, y, n: x - ((n - 5) / 4) ** 2, [(1, 1, 0.5), *ROWS]), capsys)
    assert re.findall(r"The best (\S+), 1, is at the high end", text) == ["f.x"]
    assert "\nf.y has made almost no difference to f." in text
    assert "unlikely to help" in text


def test_advice_does_not_dismiss_a_parameter_on_which_the_leading_results_agree(capsys):
    leaders = [(0.5, 0.5 + 0.01 * index, 0.5) for index in range(12)]
    study = line_study(lambda x, y, n: -1000 * (x - 0.5) ** 2 - (y - 0.5) ** 2 - (n - 5) ** 2, [*ROWS, *leaders])
    assert "f.y" not in "".join(line for line in status(study, capsys).splitlines() if "no difference" in line)


def test_advice_expects_more_of_a_study_that_still_improves(capsys):
    text = status(line_study(lambda x, y, n: x + y + n / 9, sorted(ROWS, key=sum)), capsys)
    assert "still improved in the last 30%" in text
    assert "no difference" not in text


def test_advice_names_a_stage_that_gave_two_values_for_one_call(capsys, tmp_path):
    @node(cost=1, version="1")
    def draw():
        with (tmp_path / "calls").open("a") as file:
            return [file.tell() + file.write("x")] * 20

    study = study_of([draw, node(cost=1, params={"x": [0, 1]}, name="use")(lambda draw, x: draw[0])])
    study.evaluate({"use": {"x": 0}})
    assert "different values" not in status(study, capsys)
    for file in study.path.rglob("*.val"):
        file.unlink()
    study.evaluate({"use": {"x": 1}})
    assert "draw gave different values for the same call" in status(study, capsys)


def test_the_leaderboard_has_metrics_and_the_saving_leaves_out_what_no_parameter_reaches(capsys, tmp_path):
    load = node(cost=100, name="load")(lambda: "rows")
    fit = node(cost=5, params={"a": [1, 2]}, name="fit")(lambda load, a: Output(str(a), {"size": 10 * a}))
    score = node(cost=1, params={"b": [3, 4]}, name="score")(lambda fit, b: Output(int(fit) * b, {"latency": b / 2}))
    study = study_of([load, fit, score])
    for a, b in itertools.product([1, 2], [3, 4]):
        study.evaluate({"fit": {"a": a}, "score": {"b": b}})
    text = status(study, capsys)
    assert "1. 8 (fit.size=20, score.latency=2) at fit.a=2, score.b=4\n2. 6 (" in text
    assert "The cache saved 2 stage runs, which would have cost 10." in text
    assert re.search(r"score.latency +2\n", status(study, capsys, "best"))
    assert list(study.to_dataframe("configurations")["score.latency"]) == [1.5, 2, 1.5, 2]
    assert "score.latency" in study.report(tmp_path / "report.html").read_text()
    axes = {axis.label: list(axis.values) for axis in study.plot("parallel").data[0].dimensions}
    assert axes == {
        "fit.a": [0, 0, 1, 1],
        "score.b": [0, 1, 0, 1],
        "score.latency": [1.5, 2, 1.5, 2],
        "fit.size": [10, 10, 20, 20],
        "score": [3, 4, 6, 8],
    }


def test_measured_costs_have_units(capsys):
    study = study_of([node(params={"x": (0, 1)}, name="wait")(lambda x: x)])
    for cost, text in ((1.5, "1.5 s"), (148.5, "2.5 min"), (8850, "2.5 h")):
        study.tell(study.ask(), 0.5, cost=cost)
        assert f"spent {text}" in status(study, capsys)
    assert re.search(r"at a cost of [\d.]+ (s|min)\.", str(study.decisions[-1]))


def test_the_report_and_the_command_show_what_a_worker_printed(capsys, tmp_path):
    study = study_of([node(cost=1, name="talk", timeout=60)(lambda: print("<b>loss</b>\x1b[2J") or 1)])
    study.evaluate({})
    assert "&lt;b&gt;loss" in study.report(tmp_path / "report.html").read_text()
    assert status(study, capsys, "runs", "--log", "1") == "<b>loss</b>\n"
