import csv
import io
import json
import os
import pty
import re
import subprocess
import sys

import numpy as np
import pytest
from browsing import visit
from support import counts, point, study_of, three_stages

import flowbo
from flowbo import Float, Output, StageError, UsageError, checkpoint, node, resume
from flowbo.cli import main

KINDS = ["progress", "pipeline", "reuse", "timeline", "parameters", "importance"]
SCRIPT = "</script><script>window.injected = 1</script>"
OPTIONS = [SCRIPT, "=1+1", "[bold]", "<b>x</b>\x1b[2J"]


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    @node(cost=5, params={"option": OPTIONS, "rate": Float(1e-3, 1, log=True)}, name="prep")
    def first(option, rate):
        if rate > 0.2:
            raise ValueError(f"[/bold] <img src=x onerror='window.injected = 1'> {SCRIPT} \x1b[2J")
        return Output(option, {"<i>": rate})

    last = node(cost=1, params={"x": (0, 1)}, name="<script>")(lambda prep, x: x + len(prep))
    study = study_of([first, last], path=tmp_path_factory.mktemp("hostile"))
    for option in OPTIONS:
        study.enqueue({"prep": {"option": option, "rate": 0.01}})
    study.enqueue({"prep": {"rate": 1}})
    study.optimize(60, progress=False)
    return study


@pytest.fixture
def small(tmp_path):
    study = study_of(three_stages(), path=tmp_path / "study")
    for configuration in (point(), point(c=0.8), point(b=0.6, c=0.8)):
        study.evaluate(configuration)
    return study


def test_the_report_draws_every_figure_and_text_stays_text(hostile, browser, tmp_path):
    page = visit(browser, flowbo.load(hostile.path).report(tmp_path / "deep" / "report.html"))
    assert [kind for kind in KINDS if page.locator(f"#{kind} .point").count()] == KINDS
    assert page.evaluate("window.injected") is None
    assert page.locator("img").count() == 0
    assert SCRIPT in page.inner_text("table")
    assert "raise ValueError" in page.text_content("pre")
    assert "<b>x</b>" in page.text_content("#parameters")
    assert "<script>" in page.text_content("#pipeline")
    assert "<b>x</b>" in page.text_content("#parallel")
    assert "prep.<i>" in page.inner_text(".ranking")
    assert float(page.inner_text("#best")) == pytest.approx(hostile.best.value, rel=1e-3)


def test_empty_and_all_failed_studies_have_reports_and_figures(browser, tmp_path):
    study = study_of([node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: 1 / 0)])
    assert "has not been measured" in visit(browser, study.report(tmp_path / "empty.html")).inner_text("main")
    assert study.to_dataframe().empty
    assert all(study.plot(kind).layout.title.text for kind in KINDS)
    with pytest.raises(StageError):
        study.optimize(50, progress=False)
    assert "ZeroDivisionError" in visit(browser, study.report(tmp_path / "failed.html")).inner_text("pre")
    assert all(study.plot(kind).layout.title.text for kind in KINDS)
    assert list(study.to_dataframe("configurations").columns) == ["stage.x", "stage"]


def test_curves_are_drawn_by_their_fate_and_reach_the_report(browser, tmp_path):
    @node(cost=6, steps=6, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 7):
            checkpoint(x * step / (x != 0.75 or step < 3))

    study = study_of([train])
    for x, steps in ((0.25, 2), (0.5, 6), (1, 2), (1, 6)):
        study.evaluate({"train": {"x": x}}, steps={"train": steps})
    with pytest.raises(ZeroDivisionError):
        study.evaluate({"train": {"x": 0.75}})
    drawn = {trace.name: trace.y[:-1] for trace in study.plot("curves").data}
    assert drawn == {
        "paused": (0.25, 0.5),
        "finished": (0.5, 1, 1.5, 2, 2.5, 3),
        "failed": (0.75, 1.5),
        "best": (1, 2, 3, 4, 5, 6),
    }
    assert visit(browser, study.report(tmp_path / "report.html")).locator("#curves .scatterlayer .js-line").count() == 4


def test_the_two_tables(small):
    runs, configurations = small.to_dataframe(), flowbo.load(small.path).to_dataframe("configurations")
    assert list(runs["node"]) == ["prep", "train", "score", "score", "train", "score"]
    assert runs["cost"].sum() == small.spent == 31
    assert runs["train.b"].isna().tolist() == [True] + [False] * 5
    assert configurations[["train.b", "score.c", "whole_cost"]].to_numpy().tolist() == [
        [0.5, 0.75, 25],
        [0.5, 0.8, 25],
        [0.6, 0.8, 25],
    ]
    assert configurations["score"].max() == small.best.value
    for call in (small.to_dataframe, small.plot):
        with pytest.raises(UsageError, match="'other'"):
            call("other")


def test_figures_show_the_studys_own_numbers(small):
    assert small.plot("progress").data[0].x == (25, 26, 31)
    assert "1 run, 2 reuses<br>spent 20" in small.plot("pipeline").data[0].text[0]
    assert len(small.plot("reuse").data[0].x) == 3 * 5


def test_importance_matches_the_known_shares_of_an_additive_objective():
    study = study_of(three_stages())
    rows = np.random.default_rng(0).random((60, 3))
    study.add_results([{"prep.a": a, "train.b": b, "score.c": c, "score": 2 * a + b} for a, b, c in rows])
    figure = study.plot("importance")
    assert figure.layout.yaxis2.ticktext == ("score.c", "train.b", "prep.a")
    assert figure.data[1].x == pytest.approx([0, 0.2, 0.8], abs=0.05)


def test_reprs(small, hostile):
    assert repr(small) == "<Study maximize score: best -0.0025, 6 runs, spent 31>"
    assert "'b': 0.6" in repr(small.best)
    for html in (hostile._repr_html_(), hostile.best._repr_html_()):
        assert "&lt;script&gt;" in html
        assert "<script" not in html


def test_every_decision_has_a_reason_in_words():
    study = study_of(three_stages())
    study.optimize(200, progress=False)
    assert sorted(id for decision in study.decisions for id in decision.runs) == [run.id for run in study.runs]
    decision = next(
        item for item in study.decisions if item.kind == "gain" and item.stages == ("score",) and item.alternative
    )
    assert study.runs[decision.cached["train"] - 1].node == "train"
    run = study.runs[decision.runs[0] - 1]
    assert decision.params == run.params
    call = f"score(c={run.params['score']['c']:.4g})"
    assert str(decision).startswith(f"Run {call} on the cached output of train (run {decision.cached['train']}), at")
    assert f"alternative was score at prep.a={decision.alternative['params']['prep']['a']:.4g}" in str(decision) or (
        f"alternative was score at train.b={decision.alternative['params']['train']['b']:.4g}" in str(decision)
    )
    assert "expected gain" in str(decision)
    assert decision.gain / decision.cost >= decision.alternative["gain"] / decision.alternative["cost"]


def test_progress_is_plain_lines_off_a_terminal(capsys):
    study_of(three_stages()).optimize(100, max_runs=3)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert re.match(r"running (prep\(a=[\d.]+\))\nrun 1 \1: done; spent 20 of 100, best none yet\n", printed.err)
    assert re.search(r"new best: \S+ at prep.a=\S+, train.b=\S+, score.c=", printed.err)
    assert "train: runs 1, reuses 0" in printed.err
    assert "\x1b" not in printed.err


def test_progress_is_a_live_panel_on_a_terminal():
    script = (
        "import time, flowbo\n"
        "stage = flowbo.node(2, {'x': (0, 1)}, name='[/bold]')(lambda x: time.sleep(0.6) or x)\n"
        "flowbo.Study([stage], direction='maximize').optimize(4)"
    )
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    ) as process:
        os.close(terminal)
        with open(screen, "rb", buffering=0) as stream, pytest.raises(OSError, match="Input/output"):
            while True:
                shown += stream.read(4096)
    assert process.returncode == 0
    for part in (b"\x1b[", b"[/bold]", b"Reuses", b"(x=", b"running, ", b"1. ", b"spent 4 of 4"):
        assert part in shown


def command(capsys, *arguments, code=0):
    assert main(list(map(str, arguments))) == code
    printed = capsys.readouterr()
    assert "\x1b" not in printed.out
    return printed.err if code else printed.out


def test_the_commands(small, capsys, tmp_path):
    assert "The cache saved 3 stage runs, which would have cost 44." in command(capsys, "status", small.path)
    assert json.loads(command(capsys, "best", small.path, "--json")) == {
        "value": small.best.value,
        "params": small.best.params,
    }
    assert "train.b" in command(capsys, "best", small.path)
    assert len(command(capsys, "runs", small.path).splitlines()) == 7
    assert "evaluate" in command(capsys, "decisions", small.path)
    command(capsys, "report", small.path, tmp_path / "page.html")
    assert "Best configuration" in (tmp_path / "page.html").read_text()
    command(capsys, "prune", small.path)
    assert len(list(small.path.rglob("*.val"))) == 2
    small.evaluate(point(c=0))
    assert counts(small.runs)["train"] == 3


def test_text_stays_text_in_csv_and_on_the_terminal(hostile, capsys):
    rows = list(csv.DictReader(io.StringIO(command(capsys, "runs", hostile.path, "--csv"))))
    assert len(rows) == len(hostile.runs)
    assert {"'=1+1", "[bold]", SCRIPT} <= {row["prep.option"] for row in rows}
    assert "option=[bold]" in command(capsys, "runs", hostile.path)
    assert "[/bold]" in command(capsys, "status", hostile.path)


def test_all_commands_but_prune_work_while_tuning(small, capsys):
    def look(study, run):
        assert "7 runs" in command(capsys, "status", study.path)
        assert "already writing" in command(capsys, "prune", study.path, code=1)

    small.optimize(max_runs=1, callbacks=[look], progress=False)
    assert len(small.runs) == 7


def test_a_wrong_path_or_a_missing_extra_is_one_line(small, capsys, monkeypatch, tmp_path):
    assert command(capsys, "status", tmp_path / "absent", code=1).count("\n") == 1
    assert not (tmp_path / "absent").exists()
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert (
        command(capsys, "report", small.path, code=1)
        == "flowbo: This needs plotly, which comes with the extra flowbo[report]. Install that extra.\n"
    )


def test_the_commands_import_no_torch(small, project):
    project.write(
        "main.py",
        """
        import sys
        from flowbo.cli import main
        codes = [main([name, sys.argv[1]]) for name in ("status", "best", "runs", "report", "prune")]
        print([*codes, int("torch" in sys.modules)])
        """,
    )
    assert project.run("main.py", small.path) == [0] * 6
