import json
import logging

import numpy as np
import optuna
import pytest
from support import counts, study_of

import flowbo
from flowbo import Each, FlowboError, Output, PipelineError, StageError, Study, UsageError, checkpoint, node, resume

BOTH = {"score": "maximize", "score.latency": "minimize"}
APART = {"score": "maximize", "speed": "minimize"}


def stages(noisy=False):
    """Quality and latency both grow with the width. A depth other than 0.5 only harms."""

    @node(cost=5, params={"width": (0, 1)})
    def train(width):
        return Output([width] * 20, {"size": 100 * width})

    @node(cost=1, params={"depth": (0, 1)}, noisy=noisy)
    def score(train, depth):
        return Output(train[0] ** 0.5 - (depth - 0.5) ** 2, {"latency": 1 + train[0]})

    return [train, score]


def branches():
    @node(cost=0.1, params={"width": (0, 1)})
    def build(width):
        return [width] * 20

    @node(cost=10, params={"depth": (0, 1)})
    def score(build, depth):
        return build[0] ** 0.5 - (depth - 0.5) ** 2

    @node(cost=0.1, params={"threads": (0, 1)})
    def speed(build, threads):
        return build[0] + (threads - 0.8) ** 2

    return [build, score, speed]


def undominated(rows):
    return {row for row in rows if not any(a >= row[0] and b <= row[1] and (a, b) != row for a, b in rows)}


def front_of(study):
    return [tuple(member.values.values()) for member in study.pareto]


def test_the_front_is_what_nothing_dominates_and_is_kept_for_every_reader(tmp_path, project, capsys):
    study = Study(stages(), direction=BOTH, path=tmp_path / "study")
    best = study.optimize(90)
    measured = [(run.value, run.metrics["latency"]) for run in study.runs if run.node == "score"]
    assert front_of(study) == sorted(undominated(measured), reverse=True)
    assert len(study.pareto) >= 6
    assert np.median([abs(member.params["score"]["depth"] - 0.5) for member in study.pareto]) < 0.1
    assert best == study.pareto[0]
    assert best.metrics.keys() == {"train.size", "score.latency"}
    assert f"{len(study.pareto)} on the front" in capsys.readouterr().err
    assert study.evaluate(best.params) == best.values
    assert study.recommend().params["train"]["width"] > 0.8

    study.prune()
    saved = flowbo.load(tmp_path / "study")
    assert saved.pareto == study.pareto
    assert all(member.output("train")[0] == member.params["train"]["width"] for member in saved.pareto)
    table = saved.to_dataframe("configurations")
    assert sorted(table[table["pareto"]]["score"]) == sorted(member.value for member in study.pareto)
    shown = saved.plot("pareto").data[-1]
    assert list(shown.y) == [member.value for member in study.pareto]
    assert "train.width" in shown.hovertext[0]
    project.run("-m", "flowbo", "best", tmp_path / "study", "--json")
    assert [member["values"] for member in json.loads(project.output)["pareto"]] == [m.values for m in study.pareto]


def test_a_cache_limit_evicts_the_fronts_outputs_last(tmp_path):
    study = Study(stages(), direction=BOTH, path=tmp_path)
    for width, depth in ((0.1, 0.5), (0.2, 0), (0.3, 0), (0.9, 0.5)):
        study.evaluate({"train": {"width": width}, "score": {"depth": depth}})
    size = max(file.stat().st_size for file in tmp_path.rglob("*.val"))
    Study(stages(), direction=BOTH, path=tmp_path, cache_limit=2 * size).optimize(max_runs=0)
    assert [member.output("train")[0] for member in flowbo.load(tmp_path).pareto] == [0.9, 0.1]


def test_changing_the_aim_of_a_stored_study_reruns_nothing(tmp_path):
    study = study_of(stages(), path=tmp_path)
    study.optimize(50, progress=False)
    runs = study.runs
    measured = [(run.value, run.metrics["latency"]) for run in runs if run.node == "score"]
    limit = float(np.median([latency for _, latency in measured]))
    assert set(front_of(Study(stages(), direction=BOTH, path=tmp_path))) == undominated(measured)
    bounded = study_of(stages(), path=tmp_path, constraints={"score.latency": (None, limit)})
    assert bounded.best.value == max(value for value, latency in measured if latency <= limit)
    assert flowbo.load(tmp_path).best == bounded.best
    quickest = Study(stages(), direction="minimize", objective="score.latency", path=tmp_path)
    assert quickest.evaluate(quickest.best.params) == min(latency for _, latency in measured)
    assert quickest.runs == runs


def test_nothing_is_spent_below_a_broken_bound_and_the_search_finds_a_narrow_one():
    study = study_of(stages(), constraints={"train.size": (2, 4)})
    study.enqueue({"train": {"width": 0.9}})
    best = study.optimize(120, progress=False)
    assert all(0.02 <= run.params["train"]["width"] <= 0.04 for run in study.runs if run.node == "score")
    assert best.value > 0.17
    assert 0.02 <= study.recommend().params["train"]["width"] <= 0.04


def test_with_nothing_feasible_the_error_shows_the_nearest_miss(caplog):
    study = study_of(stages(), constraints={"train.size": (None, -1)})
    with caplog.at_level(logging.WARNING):
        assert study.optimize(40, progress=False) is None
    assert study.pareto == []
    assert counts(study.runs).keys() == {"train"}
    nearest = min(study.runs, key=lambda run: run.metrics["size"])
    with pytest.raises(FlowboError, match=f"nearest miss is run {nearest.id}, with train.size = .* at most -1"):
        _ = study.best
    assert "nearest miss" in caplog.text


def test_an_objective_on_a_cheap_branch_is_learned_without_the_dear_one():
    study = Study(branches(), direction=APART)
    study.optimize(110, progress=False)
    assert counts(study.runs)["speed"] > 2 * counts(study.runs)["score"]
    scores, speeds = ([run for run in study.runs if run.node == name] for name in APART)
    pairs = [(a.value, b.value) for a in scores for b in speeds if a.params["build"] == b.params["build"]]
    assert set(front_of(study)) == undominated(pairs)
    assert np.median([abs(member.params["speed"]["threads"] - 0.8) for member in study.pareto]) < 0.1
    assert study.best.output("speed") == study.best.values["speed"]
    assert "#" not in "".join(map(str, study.decisions))


def test_a_bound_on_a_cheap_branch_is_checked_before_the_dear_one_is_paid_for():
    study = study_of(branches(), constraints={"speed": (None, 0.3)})
    best = study.optimize(80, progress=False)
    passed = {run.params["build"]["width"] for run in study.runs if run.node == "speed" and run.value <= 0.3}
    assert {run.params["build"]["width"] for run in study.runs if run.node == "score"} <= passed
    assert best.value > 0.45


def test_steps_that_trade_quality_for_time_are_all_on_the_front():
    @node(cost=27, steps=27, params={"rate": (0, 1)})
    def train(rate):
        for step in range(resume()[0] + 1, 28):
            checkpoint(1 - 1 / (1 + step) - (rate - 0.5) ** 2, {"time": step})

    study = Study([train], direction={"train": "maximize", "train.time": "minimize"})
    study.optimize(150, progress=False)
    curves = [(value, step) for run in study.runs for step, value in run.curve.items()]
    assert set(front_of(study)) == undominated(curves)
    assert all(member.steps["train"] == member.values["train.time"] for member in study.pareto)
    bounded = study_of([train], constraints={"train.time": (None, 5)})
    assert bounded.optimize(80, progress=False).steps == {"train": 5}


def test_a_bound_applies_to_the_mean_over_items():
    @node(cost=1, params={"fold": Each([0, 1]), "x": [1, 2, 3]})
    def train(fold, x):
        return Output([x] * 20, {"size": x + 2 * fold})

    score = node(cost=1, name="score")(lambda train: train[0])
    best = study_of([train, score], constraints={"train.size": (None, 3)}).optimize(50, progress=False)
    assert (best.value, best.metrics) == (2, {"train.size": 3})


@pytest.mark.parametrize(
    "settings", [{"workers": 2}, {"noisy": True}, {"target": {"score": 0.5, "score.latency": 1.5}}]
)
def test_several_objectives_go_with_other_settings(settings):
    settings = dict(settings)
    study = Study(stages(settings.pop("noisy", False)), direction=BOTH, constraints={"train.size": (None, 80)})
    study.optimize(70, progress=False, **settings)
    assert study.pareto
    assert all(member.metrics["train.size"] <= 80 for member in study.pareto)
    assert study.stop_reason == ("target" if "target" in settings else "budget")


def test_jobs_are_told_with_their_metrics():
    study, functions = Study(stages(), direction=BOTH), {stage.__name__: stage for stage in stages()}
    while (job := study.ask(40)) is not None:
        if job.node == "score":
            with pytest.raises(UsageError, match=r"score\.latency.*still pending"):
                study.tell(job, 0.5)
        study.tell(job, functions[job.node](**job.inputs, **job.params[job.node]))
    assert len(study.pareto) > 1


def test_an_objective_that_returns_a_dict_stops_at_once_and_its_key_reruns_nothing(tmp_path):
    evaluate = node(cost=1, name="evaluate")(lambda train: {"r2": train[0], "kind": "linear", "by": {"mae": 2}})
    nodes = [stages()[0], evaluate]
    for _ in range(2):
        with pytest.raises(StageError, match=r"objective='evaluate\.r2'"):
            study_of(nodes, path=tmp_path).optimize(100, progress=False)
    study = study_of(nodes, path=tmp_path, objective="evaluate.r2")
    assert study.spent == 6
    assert study.best.output("evaluate")["kind"] == "linear"
    assert study.best.metrics["evaluate.by.mae"] == 2
    assert study.optimize(60, progress=False).value > 0.9


def test_a_result_that_a_stage_never_reports_stops_the_study_at_its_first_run():
    study = study_of(stages(), constraints={"train.sise": (None, 50)})
    with pytest.raises(StageError, match=r"Did you mean 'train\.size'"):
        study.optimize(100, progress=False)
    assert counts(study.runs) == {"train": 1}


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"objective": "scor.latency"}, PipelineError, "Did you mean 'score'"),
        ({"constraints": {"train.width": (0, 1)}}, PipelineError, "names a parameter"),
        ({"constraints": {"train.size": (3, 2)}}, UsageError, "is empty"),
        ({"constraints": {"train.size": (None, None)}}, UsageError, "is empty"),
        ({"constraints": {"train.size": 200}}, UsageError, r"\(low, high\)"),
        ({"constraints": ["train.size"]}, UsageError, "must be a dict"),
        ({"direction": {"score": "up"}}, UsageError, "'minimize' or 'maximize'"),
        ({"direction": ["maximize", "minimize"]}, UsageError, "give a dict"),
        ({"direction": {f"score.{index}": "maximize" for index in range(5)}}, UsageError, "1 to 4"),
        ({"direction": BOTH, "objective": "score"}, UsageError, "Remove objective"),
        ({"direction": BOTH, "strategy": "ei"}, UsageError, "several objectives"),
    ],
)
def test_a_wrong_aim_is_refused_when_the_study_is_built(settings, error, message):
    with pytest.raises(error, match=message):
        study_of(stages(), **settings)


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
@pytest.mark.parametrize("names", [None, ["score", "latency"]])
def test_optunas_trials_with_several_values_are_imported(names):
    def objective(trial):
        width = trial.suggest_float("width", 0, 1)
        return width - trial.suggest_float("depth", 0, 1), width

    old = optuna.create_study(directions=list(BOTH.values()), sampler=optuna.samplers.RandomSampler(0))
    if names:
        old.set_metric_names(names)
    old.optimize(objective, n_trials=12)
    study = Study(stages(), direction=BOTH)
    assert study.add_results(old.trials_dataframe()) == 12
    assert set(front_of(study)) == {tuple(trial.values) for trial in old.best_trials}
    study.optimize(12, progress=False)
    assert study.spent > 0


@pytest.mark.filterwarnings("ignore::optuna.exceptions.ExperimentalWarning")
def test_optunas_pruned_trials_are_imported_as_steps():
    def objective(trial):
        rate = trial.suggest_float("rate", 0, 1)
        for epoch in range(9):
            trial.report(rate + epoch, epoch)
            if trial.number % 2 and epoch == 3:
                raise optuna.TrialPruned
        return rate + 8

    old = optuna.create_study(direction="maximize", sampler=optuna.samplers.RandomSampler(0))
    old.set_metric_names(["accuracy"])
    old.optimize(objective, n_trials=4)
    study = study_of([node(cost=9, steps=9, params={"rate": (0, 1)}, name="train")(lambda rate: checkpoint(rate))])
    assert study.add_results(old.trials_dataframe(("value", "params", "state", "intermediate_values"))) == 4
    assert [run.step for run in study.runs] == [3, 9, 3, 4] * 2
    assert study.best.value == old.best_value


def test_an_objective_that_returns_a_string_stops_at_once():
    study = study_of([stages()[0], node(cost=1, name="evaluate")(lambda train: "good")])
    with pytest.raises(StageError, match="must return one real number"):
        study.optimize(100, progress=False)
    assert counts(study.runs) == {"train": 1, "evaluate": 1}
