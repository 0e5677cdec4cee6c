"""`charge`, and the search over many items within a budget of charges."""

import os
import zlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import study_of

import flowbo
from flowbo import Each, PipelineError, StageError, charge, node
from flowbo.model.pools import Pools


def luck(*key):
    return zlib.crc32(repr(key).encode()) / 2**32


def quiz(questions, guess=1e-5):
    """The best model cannot be afforded on every question."""
    models = {"poor": (0.3, 1e-3), "fair": (0.6, 1e-3), "good": (0.8, 3e-3), "dear": (0.9, 0.1)}

    @node(cost=guess, params={"question": Each(range(questions)), "model": list(models), "x": (0, 1)})
    def answer(question, model, x):
        charge(models[model][1] * (0.5 + luck(question)))
        return float(luck(question, model) < models[model][0] - (x - 0.5) ** 2)

    return [answer]


def test_a_run_costs_what_it_charged_also_if_it_fails_and_otherwise_what_was_declared():
    @node(cost=7, params={"kind": ["refused", "twice", "fails", "silent"]})
    def call(kind):
        if kind in ("twice", "fails"):
            charge(0.1)
            ThreadPoolExecutor().submit(charge, np.float32(0.5)).result()
        if kind in ("refused", "fails"):
            raise ValueError(kind)
        return 1

    study = study_of([call])
    for kind in ("refused", "twice", "fails", "silent", "refused"):
        try:
            study.evaluate({"kind": kind})
        except ValueError as error:
            assert str(error) == kind
    assert [run.cost for run in study.runs] == [0, 0.6, 0.6, 7, 0] and study.spent == 8.2
    assert call("twice") == 1 and study.spent == 8.2


@pytest.mark.parametrize("amount", [-1, float("nan"), "0.1", None, True])
def test_a_charge_that_is_no_amount_stops_the_study(amount):
    with pytest.raises(StageError, match="A charge must be a finite number of 0 or more"):
        study_of([node(1, name="call")(lambda: charge(amount))]).evaluate({})


def test_charges_are_learned_so_that_a_wrong_guess_does_not_pass_the_budget():
    @node(cost=0.01, params={"size": (1, 10), "x": (0, 1)})
    def call(size, x):
        charge(size)
        return size / 10 - (x - 0.3) ** 2

    study = study_of([call])
    study.optimize(100, progress=False)
    assert 90 < study.spent < 102 and study.spent == pytest.approx(
        sum(run.params["call"]["size"] for run in study.runs)
    )


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_what_a_run_charged_before_its_process_was_killed_counts_once(workers, project):
    project.write(
        "main.py",
        f"""
        import os
        from flowbo import Study, charge, node

        @node(cost=1, params={{"x": [0]}}, retries=1, version="1")
        def call(x):
            charge(0.25)
            if not os.path.exists("killed"):
                os.mkdir("killed")
                os.kill(os.getpid(), 9)
            return x

        Study([call], direction="maximize", path="study").optimize(5, workers={workers}, progress=False)
        """,
    )
    project.run(code=-9 * (workers == 1))
    project.run()
    project.run()
    assert flowbo.load(project.folder / "study").spent == 0.5


def test_a_check_that_charges_is_counted_though_its_runs_are_not_kept(tmp_path, monkeypatch):
    def study():
        @node(cost=1, params={"x": [1]})
        def call(x):
            charge(0.25)
            return x + 0 * len(os.listdir(tmp_path / "data"))

        return study_of([call], path=tmp_path / "study")

    (tmp_path / "data").mkdir()
    study().optimize(progress=False)
    (tmp_path / "data" / "new").touch()
    (again := study()).optimize(progress=False)
    assert (len(again.runs), again.spent) == (1, 0.5)


def test_only_seconds_are_printed_as_seconds(capsys, caplog):
    call = node(params={"x": (0, 1)}, name="call")(lambda x: charge(0.5) or x)
    study_of([call, node(name="judge")(lambda call: call)]).optimize(2)
    assert "of 2," in (printed := capsys.readouterr().err) and " s of " not in printed.splitlines()[-1]
    assert "judge() has no cost, so its seconds are added to what call() charges" in caplog.text
    study_of([node(params={"x": (0, 1)}, name="timed")(lambda x: x)]).optimize(2, max_runs=1)
    assert "of 2 s" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_a_race_finishes_the_best_setting_that_the_budget_can_pay_for(seed):
    study = study_of(quiz(200), seed=seed)
    best = study.optimize(3, progress=False)
    assert best.params["answer"]["model"] == "good" and best.value > 0.72 and study.spent < 3.06
    assert len(best.output("answer")) == 200 and study.evaluate(best.params) == best.value
    assert study.predict(best.params).value == pytest.approx(best.value)


@pytest.mark.parametrize("seed", range(4))
def test_the_start_looks_once_at_a_setting_that_it_draws_twice(seed):
    params = {"question": Each(range(200)), "first": list("abc"), "second": list("ab")}
    study = study_of([node(1, params, name="answer")(lambda **setting: luck(setting))], seed=seed)
    study.optimize(2000, max_runs=40, progress=False)
    looks = [decision.params["answer"] for decision in study.decisions if decision.kind == "start"]
    assert set(Counter((look["first"], look["second"]) for look in looks).values()) == {4}


def test_there_is_a_result_also_if_the_leader_turns_out_too_dear_to_finish():
    asked = Counter()

    @node(cost=0.001, params={"question": Each(range(200)), "model": ["cheap", "dear", "other"]}, version="1")
    def answer(question, model):
        asked[model] += 1
        charge(0.0004 if model == "cheap" else 0.01 * (1 if asked[model] < 150 else 10))
        return float(luck(question, model) < {"cheap": 0.3, "dear": 0.9, "other": 0.5}[model])

    assert study_of([answer]).optimize(3, progress=False).params["answer"]["model"] == "cheap"


def test_a_front_over_items_has_both_its_ends():
    @node(cost=1, params={"batch": Each(range(10)), "model": ["small", "large"], "k": range(1, 21)})
    def answer(batch, model, k):
        chance = (1 - np.exp(-k / 3)) * {"small": 0.8, "large": 0.95}[model]
        right = [luck(batch, question) < chance for question in range(30)]
        return flowbo.Output(np.mean(right), {"dollars": k * {"small": 1, "large": 20}[model]})

    for seed in range(3):
        study = study_of([answer], direction={"answer": "maximize", "answer.dollars": "minimize"}, seed=seed)
        study.optimize(100, progress=False)
        assert {best.params["answer"]["model"] for best in study.pareto} == {"small", "large"}


def test_an_each_may_have_20000_items_and_no_more():
    study = study_of(quiz(20_000))
    study.optimize(1000, max_runs=400, progress=False)
    assert len({run.params["answer"]["x"] for run in study.runs}) > 5
    with pytest.raises(PipelineError, match="more than 20,000 items"):
        study_of(quiz(20_001))


def test_pooled_means_allow_for_hard_items_and_their_errors_are_honest():
    rng, scores = np.random.default_rng(0), []
    for _ in range(40):
        cells = rng.normal(size=(12, 1)) + 2 * rng.normal(size=100) + rng.normal(size=(12, 100))
        taken = [rng.permutation(100)[: 100 if pool < 3 else 10] for pool in range(12)]
        places, items = np.repeat(np.arange(12), list(map(len, taken))), np.concatenate(taken)
        pools = Pools(places, items, np.cumsum(list(map(len, taken))) - 1, 100)
        means, errors = pools.estimate(cells[places, items], is_noisy=False)
        assert means[:3] == pytest.approx(cells[:3].mean(1))
        plain = np.array([cells[pool, own].mean() for pool, own in enumerate(taken)])
        scores.append(np.array([means - cells.mean(1), plain - cells.mean(1), errors])[:, 3:])
    ours, plain, stated = np.sqrt(np.square(scores).mean((0, 2)))
    assert ours < 0.7 * plain and stated == pytest.approx(ours, rel=0.25)


def test_an_edit_that_changes_no_output_brings_back_what_was_paid_for_on_many_items(tmp_path):
    calls = []

    def study(version):
        @node(cost=0, params={"question": Each(range(80)), "k": [1, 2]}, version=version)
        def retrieve(question, k):
            return [question, k]

        @node(cost=1, version="1")
        def answer(retrieve):
            calls.append(retrieve)
            return luck(retrieve)

        return study_of([retrieve, answer], path=tmp_path)

    assert study("old").optimize(progress=False).value == study("new").optimize(progress=False).value
    assert len(calls) == 160


def test_settings_that_cost_nothing_do_not_run_for_ever():
    answer = node(1, {"question": Each(range(40))}, name="answer")(lambda question: [luck(question)])
    judge = node(0, {"level": (0, 1)}, name="judge")(lambda answer, level: -abs(answer[0] - level))
    assert study_of([answer, judge]).optimize(40, progress=False).value > -0.3
