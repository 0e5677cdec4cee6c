import numpy as np
import pytest
from support import history, study_of

import flowbo
from flowbo import Each, Fidelity, PipelineError, UsageError, checkpoint, node, resume

LEVELS = Fidelity([0.05, 0.25, 1.0])
UNIT = {"a": (0, 1), "b": (0, 1)}


def score(a, b, rows):
    """Rough levels look better than the last."""
    return 1 - rows - (a - 0.7) ** 2 - (b - 0.3) ** 2


def one_stage(function=score, **settings):
    return [node(lambda rows: rows, UNIT | {"rows": LEVELS}, name="train", **settings)(function)]


def levels(study, name="train"):
    return [run.params[name]["rows"] for run in study.runs if run.node == name]


def test_most_runs_are_rough_and_only_the_last_level_is_the_best(tmp_path):
    study = study_of(one_stage(), path=tmp_path)
    best = study.optimize(8)
    assert best.params["train"]["rows"] == study.recommend().params["train"]["rows"] == 1
    assert -0.02 < best.value == score(**best.params["train"])
    assert levels(study).count(1) < len(study.runs) / 2
    assert 7 < study.spent <= 8
    saved = flowbo.load(tmp_path)
    assert saved.best == best
    assert set(saved.to_dataframe()["train.rows"]) >= {0.05, 1}
    assert set(saved.to_dataframe("configurations")["train.rows"]) == {1}
    assert "rows=0.05), at a cost of 0.05. It is part of the initial design, at a rough level" in str(
        saved.decisions[0]
    )
    assert (
        "At rows=0.05, train was typically 0.95 above the last level"
        in saved.report(tmp_path / "page.html").read_text()
    )


def test_a_resumed_study_decides_alike(tmp_path):
    whole = study_of(one_stage())
    whole.optimize(4)
    while (broken := study_of(one_stage(), path=tmp_path)).stop_reason != "budget":
        broken.optimize(4, max_runs=7)
    assert history(broken) == history(whole)


def test_evaluate_enqueue_and_imports_take_the_last_level_unless_one_is_given():
    study, given = study_of(one_stage()), {"a": 0.5, "b": 0.5}
    assert study.evaluate({"train": given | {"rows": 0.25}}) == score(0.5, 0.5, 0.25)
    with pytest.raises(flowbo.FlowboError, match="at the last level"):
        _ = study.best
    assert study.evaluate({"train": given}) == score(0.5, 0.5, 1)
    study.enqueue({"train": {"a": 0.1}})
    study.optimize(max_runs=1)
    study.add_results([{"a": 0.2, "b": 0.2, "train": 5}, {"a": 0.3, "b": 0.3, "rows": 0.05, "train": 9}])
    assert (levels(study), study.best.value) == ([0.25, 1, 1, 1, 0.05], 5)
    with pytest.raises(UsageError, match="outside"):
        study.evaluate({"train": given | {"rows": 0.5}})


def test_a_rough_level_settles_no_bound():
    @node(lambda cells: {"coarse": 0.1, "fine": 1}[cells], {"width": (0.1, 1), "cells": Fidelity(["coarse", "fine"])})
    def solve(width, cells):
        return {"stress": (1 if cells == "coarse" else 2) / width, "width": width}

    weight = node(0.01, name="weight")(lambda solve: solve["width"])
    study = study_of([solve, weight], direction="minimize", constraints={"solve.stress": (None, 4)})
    best = study.optimize(10)
    assert best.params["solve"]["cells"] == "fine"
    assert 0.5 <= best.value < 0.6


@pytest.mark.parametrize("declares", ["prep", "train"])
def test_a_level_in_an_early_stage_or_a_late_one(declares):
    if declares == "prep":
        prep = node(0.1, {"a": (0, 1), "rows": LEVELS}, name="prep")(lambda a, rows: [a, "rows"])
        train = node(lambda rows: 5 * rows, {"b": (0, 1)}, name="train")(lambda prep, b, rows: score(prep[0], b, rows))
    else:
        prep = node(1, {"a": (0, 1)}, name="prep")(lambda a: [a, "rows"])
        train = node(lambda rows: 4 * rows, {"b": (0, 1), "rows": LEVELS}, name="train")(
            lambda prep, b, rows: score(prep[0], b, rows)
        )
    study = study_of([prep, train])
    best = study.optimize(40)
    assert (best.params[declares]["rows"], best.value > -0.03) == (1, True)
    assert sum(decision.kind == "gain" and "At the last level" in str(decision) for decision in study.decisions) > 0


def test_levels_with_items_steps_and_workers():
    @node(lambda rows: rows, UNIT | {"rows": LEVELS, "fold": Each([0, 1])}, steps=3)
    def train(a, b, rows, fold):
        for step in range(resume()[0], 3):
            checkpoint(score(a, b, rows) + fold + step)

    best = study_of([train]).optimize(8, workers=2)
    assert (best.params["train"]["rows"], best.value) == (1, pytest.approx(score(**best.params["train"]) + 2.5))


def test_told_costs_are_learned_for_each_level():
    study = study_of([node(None, UNIT | {"rows": LEVELS}, name="train")(score)])
    while job := study.ask(600):
        study.tell(job, score(**job.params["train"]), cost=100 * job.params["train"]["rows"])
    assert (study.best.params["train"]["rows"], 450 < study.spent < 700) == (1, True)
    late = [(decision.cost, decision.params["train"]["rows"]) for decision in study.decisions[-3:]]
    assert [cost for cost, _ in late] == [pytest.approx(100 * rows, rel=0.3) for _, rows in late]


def test_hints_keep_their_levels(tmp_path):
    old = study_of(one_stage(lambda a, b, rows: score(a, b, rows) + 1), path=tmp_path).optimize(5)
    assert study_of(one_stage(), path=tmp_path).optimize(3, max_runs=1).params == old.params
    plain = study_of([node(1, UNIT, name="train")(lambda a, b: score(a, b, 1))], learn_from=tmp_path)
    assert plain.optimize(3, max_runs=1).params["train"].items() < old.params["train"].items()


def test_a_level_that_is_added_on_top_keeps_the_runs_and_unseats_the_best(tmp_path):
    study_of(one_stage(), path=tmp_path).optimize(2)
    study = study_of(
        [node(lambda rows: rows, UNIT | {"rows": Fidelity([0.25, 1.0, 2.0])}, name="train")(score)], path=tmp_path
    )
    assert (study.pareto, flowbo.load(tmp_path).pareto, study.spent > 1) == ([], [], True)
    assert study.optimize(6).params["train"]["rows"] == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"cost": 1}, "No cost depends on the Fidelity train.rows"),
        ({"cost": lambda a: a}, "No cost depends on"),
        ({"params": UNIT | {"rows": Fidelity([1])}}, "2 to 8 levels"),
        ({"params": UNIT | {"rows": Fidelity(np.arange(9))}}, "2 to 8 levels"),
        ({"params": {"a": LEVELS, "b": (0, 1), "rows": LEVELS}}, "has one Fidelity"),
        ({"where": lambda rows: rows > 0.1}, "Leave it out of the where"),
    ],
)
def test_what_cannot_work_is_refused(settings, message):
    with pytest.raises(PipelineError, match=message):
        study_of([node(**{"params": UNIT | {"rows": LEVELS}, "name": "train", **settings})(score)])
