import copy
import dataclasses
import math
import random
import time
from datetime import timedelta

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import POINT, counts, history, point, study_of, three_stages

from flowbo import Float, FlowboError, Int, UsageError, node


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_it_finds_the_optimum_mostly_by_rerunning_cheap_stages(direction):
    prep, train, score = three_stages()
    sign = 1 if direction == "maximize" else -1
    study = study_of(
        [node(known=True, name="signed")(lambda score: sign * score + 7), score, train, prep], direction=direction
    )
    best = study.optimize(300, progress=False)
    assert best.value == pytest.approx(7, abs=2e-3)
    assert best.value == sign * max(sign * run.value for run in study.runs if run.node == "signed")
    assert best.output("train")[0] == train(prep(**best.params["prep"]), **best.params["train"])[0]
    assert 275 < study.spent == sum(run.cost for run in study.runs) <= 300
    assert counts(study.runs)["score"] > 2 * counts(study.runs)["prep"]
    recommendation = study.recommend()
    assert recommendation.params["prep"]["a"] == pytest.approx(0.3, abs=0.05)
    assert recommendation.mean == pytest.approx(7, abs=0.01)
    assert 0 <= recommendation.std < 0.05


def test_building_a_study_and_evaluating_import_no_torch(project):
    project.write(
        "main.py",
        """
        import sys, flowbo
        study = flowbo.Study([flowbo.node(params={"x": (0, 1)}, name="f")(lambda x: x)], direction="maximize")
        study.evaluate({"f": {"x": 1}}), study.best, repr(study)
        print([name for name in ("torch", "botorch") if name in sys.modules])
        """,
    )
    assert project.run() == []


def test_the_last_of_the_budget_confirms_the_recommendation():
    kinds = {}
    for confirm in (True, False):
        study = study_of(three_stages())
        study.optimize(150, confirm=confirm, progress=False)
        kinds[confirm] = [decision.kind for decision in study.decisions]
    assert "confirm" in kinds[True]
    assert "confirm" not in kinds[False]


def test_each_limit_stops_the_study_and_is_named():
    study = study_of(three_stages())
    assert study.optimize(max_runs=2, progress=False) is None
    assert (len(study.runs), study.stop_reason) == (2, "max_runs")
    assert study.optimize(max_runs=1, progress=False).stop_reason == "max_runs"
    assert study.optimize(timeout=timedelta(0), progress=False).stop_reason == "timeout"
    assert len(study.runs) == 3

    seen = []

    def watch(study, run):
        seen.append(run)
        if len(seen) == 4:
            study.stop()

    assert study.optimize(callbacks=[watch], progress=False).stop_reason == "stopped"
    assert seen == study.runs[3:]
    best = study.optimize(target=-1e-3, progress=False)
    assert (best.stop_reason, best.value) == ("target", study.runs[-1].value)
    assert best.value >= -1e-3
    assert study.optimize(10, progress=False).stop_reason == "budget"


@pytest.mark.parametrize(
    "arguments",
    [
        {"budget": -1},
        {"budget": "9"},
        {"budget": math.nan},
        {"max_runs": 1.5},
        {"timeout": -1},
        {"target": "a"},
        {"workers": 0},
        {"executor": 3},
        {"callbacks": [1]},
    ],
)
def test_a_bad_limit_is_named(arguments):
    study = study_of(three_stages())
    with pytest.raises(UsageError, match=next(iter(arguments))):
        study.optimize(**arguments)
    assert not study.runs


def test_a_budget_below_one_whole_run_is_refused_with_both_figures():
    study = study_of(three_stages())
    with pytest.raises(UsageError, match=r"24 .* 25"):
        study.optimize(24)
    assert study.spent == 0
    assert study_of(three_stages((0.1, 0.1, 0.1))).optimize(0.3, progress=False) is not None


@pytest.mark.parametrize("costs", [(3, 1), (0, 0), (3, 0)])
def test_a_small_space_is_exhausted(costs, capsys):
    first = node(cost=costs[0], params={"a": [1, 2, 3]}, name="first")(lambda a: str(a))
    second = node(cost=costs[1], params={"b": [False, True]}, name="second")(lambda first, b: int(first) + b)
    study = study_of([first, second])
    best = study.optimize(200)
    assert (best.value, best.stop_reason, counts(study.runs)) == (4, "exhausted", {"first": 3, "second": 6})
    assert "exhausted" in capsys.readouterr().err


@pytest.mark.parametrize("cost", [0, 5])
def test_free_stages_with_endless_settings_cause_no_endless_loop(cost):
    first = node(cost=cost, params={"a": [1, 2]}, name="first")(lambda a: str(a))
    study = study_of([first, node(cost=0, params={"x": (0, 1)})(lambda first, x: int(first) * x)])
    assert study.optimize(12, max_runs=400, progress=False).stop_reason == "budget"


def test_a_node_without_parameters_runs_once_for_each_input():
    load = node(cost=9, name="load")(lambda: "data")
    fit = node(cost=1, params={"x": (0, 1)}, name="fit")(lambda load, x: x)
    study = study_of([load, fit, node(cost=1, name="score")(lambda fit: -((fit - 0.3) ** 2))])
    assert study.optimize(40, progress=False).value > -1e-3
    scored = [run.params["fit"]["x"] for run in study.runs if run.node == "score"]
    assert (counts(study.runs)["load"], len(set(scored))) == (1, len(scored))


def test_records_cannot_be_changed():
    study = study_of(three_stages())
    study.evaluate(POINT)
    run = study.runs[1]
    assert (run.node, run.params, run.value, run.status, run.error) == (
        "train",
        {"prep": {"a": 0.25}, "train": {"b": 0.5}},
        None,
        "ok",
        None,
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        run.cost = 0
    with pytest.raises(TypeError):
        run.params["prep"]["a"] = 0
    copy.deepcopy(run.params)["prep"]["a"] = study.best.params["prep"]["a"] = 0
    assert study.best.params == POINT


def test_there_is_a_reason_for_no_best_and_no_recommendation():
    study = study_of(three_stages())
    for ask in (lambda: study.best, study.recommend):
        with pytest.raises(FlowboError, match="not been measured"):
            ask()


@pytest.mark.parametrize(
    ("configuration", "message"),
    [
        (point(a=2), r"prep\.a=2 is outside"),
        (point(a="1"), "outside"),
        ({"trian": {}}, "Did you mean 'train'"),
        ({"prep": {"q": 1}}, "no parameter 'q'"),
        ({"prep": 1}, "dict"),
        ([], "dict of dicts"),
    ],
)
def test_a_bad_configuration_changes_nothing(configuration, message):
    study = study_of(three_stages())
    for call in (study.evaluate, study.enqueue):
        with pytest.raises(UsageError, match=message):
            call(configuration)
    study.optimize(max_runs=1, progress=False)
    assert [decision.kind for decision in study.decisions] == ["start"]


def test_enqueued_configurations_come_next_and_once(tmp_path):
    def script():
        study = study_of(three_stages(), path=tmp_path)
        study.enqueue(POINT)
        study.enqueue({"prep": {"a": 0.125}})
        return study

    script()
    study = script()
    study.optimize(max_runs=6, progress=False)
    assert study.runs[2].params == POINT
    assert study.runs[5].params["prep"] == {"a": 0.125}
    script().optimize(max_runs=6, progress=False)
    assert [decision.kind for decision in study.decisions].count("enqueued") == 2


def test_the_users_generators_and_torch_settings_are_left_alone():
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    def seed_everything(*_):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)

    before, plain, seeded = state(), study_of(three_stages()), study_of(three_stages())
    plain.optimize(150, progress=False)
    plain.recommend()
    assert state() == before
    with torch.inference_mode():
        seeded.optimize(150, callbacks=[seed_everything], progress=False)
    assert history(seeded) == history(plain)


def test_cost_as_a_function_of_parameters_and_parents():
    size = node(cost=1, params={"n": Int(1, 9)}, name="size")(lambda n: n)
    train = node(cost=lambda size, epochs: size * epochs, params={"epochs": Int(1, 20)}, name="train")(
        lambda size, epochs: size + epochs
    )
    study = study_of([size, train])
    study.optimize(300, progress=False)
    assert all(
        run.cost == run.params["size"]["n"] * run.params["train"]["epochs"] for run in study.runs if run.node == "train"
    )
    assert 280 < study.spent <= 300


def test_measured_costs_include_the_overhead_and_use_up_a_budget_of_time():
    study = study_of([node(params={"a": (0, 1)}, name="slow")(lambda a: time.sleep(0.1) or a)])
    study.optimize(timedelta(seconds=500), max_runs=8, progress=False)
    assert [run.cost > run.seconds >= 0.1 for run in study.runs] == [True] * 8
    assert study.optimize(timedelta(seconds=study.spent + 1), max_runs=500, progress=False).stop_reason == "budget"


def test_measured_costs_steer_the_search():
    @node(params={"a": (0, 1)})
    def first(a):
        return str(a)

    @node(params={"b": (0, 1), "c": (0, 1)})
    def second(first, b, c):
        return -((float(first) - 0.5) ** 2) - (b - 0.2) ** 2 - (c - 0.6) ** 2

    def runs_at(seconds):
        study = study_of([first, second])
        for _ in range(50):
            job = study.ask()
            stage = first if job.node == "first" else second
            study.tell(job, stage(**job.inputs, **job.params[job.node]), cost=seconds[job.node])
        return counts(study.runs)

    dear_first, dear_second = runs_at({"first": 100, "second": 1}), runs_at({"first": 1, "second": 100})
    assert dear_first["second"] > 1.3 * dear_first["first"]
    assert dear_first["first"] < dear_second["first"]


def test_a_measured_cost_is_learned_as_a_function_of_the_inputs():
    study = study_of([node(params={"size": Float(1, 100, log=True)}, name="job")(lambda size: size)])
    for _ in range(12):
        job = study.ask()
        study.tell(job, math.sin(job.params["job"]["size"]), cost=3 * job.params["job"]["size"])
    for decision in study.decisions[-4:]:
        assert decision.cost == pytest.approx(study.runs[decision.runs[0] - 1].cost, rel=0.25)


@st.composite
def graphs(draw):
    size = draw(st.integers(1, 5))
    parents = [draw(st.sets(st.integers(0, index - 1))) if index else set() for index in range(size)]
    parents[-1] |= set(range(size - 1)) - set().union(*parents)
    kinds = [
        *[draw(st.sampled_from(["number", "pair", "object", "known"])) for _ in range(size - 1)],
        draw(st.sampled_from(["number", "known"])),
    ]
    ranges = st.sampled_from([None, (0, 1), range(3), [1, 2]])
    return [
        (sorted(parents[index]), kinds[index], draw(ranges), draw(st.sampled_from([0.1, 1, 3])))
        for index in range(size)
    ]


def unwrap(value):
    return float(value) if np.ndim(value) == 0 else value[0]


@settings(max_examples=25)
@given(graphs(), st.floats(1, 5))
def test_on_any_graph_runs_equal_direct_calls_and_the_budget_holds(graph, whole_runs):
    functions = []
    for index, (parents, kind, values, cost) in enumerate(graph):
        arguments = [f"n{parent}" for parent in parents] + ["x"] * bool(values)
        total = (
            f"np.sin({index} + sum(weight * unwrap(value) for weight, value in enumerate([{', '.join(arguments)}], 1)))"
        )
        body = {"pair": f"({total}, 1.0)", "object": f"str({total})"}.get(kind, total)
        function = eval(f"lambda {', '.join(arguments)}: {body}", {"np": np, "unwrap": unwrap})
        functions.append(
            node(
                None if kind == "known" else cost,
                {"x": values} if values else {},
                name=f"n{index}",
                known=kind == "known",
            )(function)
        )

    def direct(index, params):
        return functions[index](
            **{f"n{parent}": direct(parent, params) for parent in graph[index][0]}, **params.get(f"n{index}", {})
        )

    budget = whole_runs * sum(cost for *_, cost in graph)
    study = study_of(functions)
    assert study.optimize(budget, max_runs=25, progress=False) is not None
    assert study.spent <= budget * (1 + 1e-12)
    assert len({repr((run.node, run.params)) for run in study.runs}) == len(study.runs)
    for run in study.runs:
        expected = direct(int(run.node[1:]), run.params)
        assert run.value == (None if isinstance(expected, str) else expected)
