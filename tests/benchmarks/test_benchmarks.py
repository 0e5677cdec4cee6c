import json
import re
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import count, islice

import numpy as np
import pytest
from hpo_benchmarks import HPOLib

from flowbo import Float, Study, node
from flowbo.benchmarks.curves import draw_headline
from flowbo.benchmarks.fronts import hypervolume
from flowbo.benchmarks.halving import SCHEDULES, Trainings
from flowbo.benchmarks.intervals import Quality
from flowbo.benchmarks.methods import run_method
from flowbo.benchmarks.peers import PEERS, Peer
from flowbo.benchmarks.problems import PROBLEMS, Data, Instance, Unavailable
from flowbo.benchmarks.problems.cuts import Task, cut
from flowbo.benchmarks.problems.noisy import with_noise
from flowbo.benchmarks.results import Attempt
from flowbo.benchmarks.scripts import SCRIPTS, run_script
from flowbo.benchmarks.tables import gather, markdown
from flowbo.pipeline.space.configurations import to_configuration


def test_the_command_writes_a_table_and_curves_skips_what_it_lacks_and_resumes(project):
    arguments = [
        "-m",
        "flowbo.benchmarks",
        "--problems",
        "toy",
        "freesolv",
        "lcbench",
        "--methods",
        "pkgfn",
        "optuna-tpe",
        "--seeds",
        2,
        "--jobs",
        1,
    ]
    project.run(*arguments)
    assert "Skipping freesolv" in project.log
    assert "Skipping lcbench: it needs yahpo/lcbench/model.onnx" in project.log
    assert "| toy | " in (project.folder / "benchmark-results" / "table.md").read_text()
    assert (project.folder / "benchmark-results" / "paper.png").read_bytes().startswith(b"\x89PNG")
    project.run(*arguments)
    assert "4 of 4 results are already" in project.log


def test_the_table_compares_in_pairs_with_the_strongest_peer(tmp_path):
    finals = {"pkgfn": (2, 4, 9), "optuna-gp": (0, 0, 0), "optuna-tpe": (1, 2)}
    for method, values in finals.items():
        for seed, final in enumerate(values):
            Attempt([(100, 0), (200, 0.6 * final), (500, final)], 3, 1, 1, {"a": 3}).save(
                tmp_path / "chain" / method / f"{seed}.json"
            )
    table = markdown(gather(tmp_path))
    assert "| chain | 5.00 ± 2.08 | 0.000 ± 0.000 | 1.50 ± 0.50 (2) |" in table
    assert "| chain | 2 | optuna-tpe | 1.50 ± 0.50 | 0.40 |" in table


def test_the_headline_picture_is_drawn_once_all_its_results_are_there(tmp_path):
    peers = ("optuna-gp-5", "optuna-gp-nested", "optuna-gp-leaders", "optuna-tpe-hyperband", "least-squares")
    picture = tmp_path / "headline.png"
    for problem in ("lcbench-steps", "trees", "change-2", "seir"):
        draw_headline(gather(tmp_path), picture)
        assert not picture.exists()
        for method in ("pkgfn", *peers):
            Attempt([(1, -9.0), (15, -2.0)], 2, 1, 1).save(tmp_path / problem / method / "0.json")
    draw_headline(gather(tmp_path), picture)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_an_interval_is_judged_on_the_settings_that_have_a_value():
    truths = np.array([*range(101), np.nan])
    assert Quality.of(np.array([0]), np.array([45]), truths) == pytest.approx((46 / 101, 45 / 90))


def test_the_table_leaves_out_what_a_search_reports_only_at_its_end(tmp_path):
    Attempt([(59, 0.5)], 1, 59, 59).save(tmp_path / "cv-text-timed" / "pkgfn" / "0.json")
    assert "| Problem | Budget |\n| --- | --- |\n| cv-text-timed | 60 |" in markdown(gather(tmp_path))


def test_the_nested_peer_spends_on_each_depth_by_the_root_of_its_price(monkeypatch):
    monkeypatch.setitem(PEERS, "nested-tpe", Peer("TPESampler", reuse="nested"))
    prices = np.diff([0, *[cost for cost, _ in run_method("chain", "nested-tpe", 0).curve]])
    spend = np.array([prices[prices == price].sum() for price in (25, 5, 1)])
    assert spend.sum() == 500
    assert spend / 500 == pytest.approx(np.sqrt([25, 5, 1]) / np.sqrt([25, 5, 1]).sum(), abs=0.03)


def test_the_hypervolume_is_the_share_of_a_grid_that_the_results_dominate():
    instance, points = PROBLEMS["front-branin"].instance(0), np.random.default_rng(0).uniform((-90, 0), (0, 14), (9, 2))
    values, expenses = np.meshgrid(np.linspace(-80, 0, 800), np.linspace(0, 12, 800))
    dominated = np.any([(values <= value) & (expenses >= expense) for value, expense in points], 0)
    results = [{"score": value, "score.expense": expense} for value, expense in points]
    assert hypervolume(instance, results) == pytest.approx(dominated.mean(), abs=0.005)


@pytest.mark.parametrize(
    ("name", "method", "budget"),
    [
        ("bound-serving", "pkgfn", 150),
        ("front-serving", "optuna-nsga2-nested", 150),
        ("cv-columns", "pkgfn", 10 * sum(PROBLEMS["cv-columns"].costs)),
        ("cv-columns", "optuna-tpe-wilcoxon", 10 * sum(PROBLEMS["cv-columns"].costs)),
    ],
)
def test_fronts_and_folds_give_a_rising_curve_within_the_budget(name, method, budget, monkeypatch):
    monkeypatch.setitem(PROBLEMS, name, replace(PROBLEMS[name], budget=budget))
    costs, scores = np.array(run_method(name, method, 0).curve).T
    assert budget / 2 <= costs.max() <= budget
    assert np.isfinite(scores).all()
    assert (np.diff(scores) >= -1e-12).all()


@pytest.mark.parametrize("method", ["pkgfn", "pkgfn-declared", "optuna-tpe"])
def test_under_noise_a_method_is_scored_by_the_truth_and_its_flattery_is_kept(method, monkeypatch):
    task = Task({"a": Float(0, 1), "b": Float(0, 1)}, lambda given: np.array([given["a"]]), np.array([0, 0.5, 1]))
    plain = replace(PROBLEMS["cut-lcbench-2"], build=lambda costs, seed, data: cut(task, costs, seed), budget=300)
    noisy = replace(PROBLEMS["large-noise-cut-lcbench-2"], build=partial(with_noise, plain, 0.4), budget=300)
    monkeypatch.setitem(PROBLEMS, noisy.name, noisy)
    result = run_method(noisy.name, method, 0)
    assert -1 < result.curve[-1][1] <= 0 and result.honesty["flattery"] != 0
    assert method == "optuna-tpe" or result.honesty["std"] > 0


def test_a_peer_pays_for_its_failures():
    result = run_method("corner", "optuna-tpe", 0)
    assert result.curve[-1][0] == 60
    assert 0 < result.failures < 60


@pytest.mark.parametrize("method", SCRIPTS)
def test_a_replayed_script_is_scored_by_a_finished_training_and_its_epochs_are_counted(method):
    points, curves = np.linspace(0, 1, 3)[:, None], np.outer([1, 3, 2], [1, 2, 4, 3])
    stage = node(1, {"x": (0, 1)}, name="train", steps=4)(lambda x: None)
    result = run_script(
        replace(PROBLEMS["taskset-steps"], budget=6), Instance([stage], table=(points, curves)), method, 0
    )
    assert result.curve == [(6, 12)] and result.runs["epochs"] >= 20


def test_taskset_is_read_from_the_users_folder_and_a_pruner_pays_by_the_epoch(tmp_path):
    rows = [
        {"hp": {"rate": 10.0**-index, "beta1": 1 - 0.5 ** (index + 1)}, "valid": {"loss": [0, *[loss] * 50]}}
        for index, loss in enumerate((float("nan"), 0.6, 0.2, 7, 0.4))
    ]
    with pytest.raises(Unavailable, match="--data"):
        PROBLEMS["taskset"].instance(0, Data(tmp_path))
    (tmp_path / "taskset").mkdir()
    (tmp_path / "taskset/FixedTextRNNClassification_imdb_patch128_LSTM128_avg_bs64.json").write_text(json.dumps(rows))
    instance = PROBLEMS["taskset"].instance(0, Data(tmp_path))
    scores = [instance.true_score({"train": {"rate": at, "beta1": at}}) for at in np.linspace(1, 0, 5)]
    assert scores == pytest.approx([-2, -1, 0, -2, -0.5])
    pruned = run_method("taskset-steps", "optuna-tpe-hyperband", 0, Data(tmp_path))
    assert len(pruned.curve) > 20
    assert pruned.curve[-1] == pytest.approx((20, 0))


@pytest.mark.parametrize("method", SCHEDULES)
def test_a_schedule_leaves_most_trainings_early_and_takes_some_on_from_where_they_paused(method):
    if method == "mobster":
        pytest.importorskip("syne_tune")
    numbers = count()

    def curve(**_):
        """Each value says which training and step it is. Every third training is far better than the others."""
        number = next(numbers)
        return 1000 * (number % 3 == 2) + 100 - number + np.arange(9) / 10

    trainings = Trainings(replace(PROBLEMS["slow-start-steps"].instance(0), curve=curve), 0)
    trainings.steps = 9
    steps = defaultdict(list)
    for value in islice(SCHEDULES[method](trainings, 36), 36):
        steps[int(value)].append(round(value % 1 * 10))
    assert all(seen == list(range(len(seen))) for seen in steps.values())
    assert len(steps) >= 8
    assert len(steps[max(steps, key=lambda number: (number >= 1000, len(steps[number])))]) >= 3
    assert np.median([len(seen) for number, seen in steps.items() if number < 1000]) == 1


@pytest.mark.parametrize(("costs", "hands"), [((24, 1), [4, 3]), ((20, 4, 1), [3, 2, 2])])
def test_a_cut_deals_every_parameter_to_one_stage_and_scores_the_whole(costs, hands):
    weights = dict(zip("abcdefg", range(1, 8), strict=True))
    task = Task(
        dict.fromkeys(weights, Float(0, 1)),
        lambda given: np.array([sum(weight * given[name] for name, weight in weights.items())]),
        np.array([0, 8, 28]),
    )
    instance, other = (cut(task, costs, seed) for seed in range(2))
    assert [len(member.tuned) for member in instance.pipeline.nodes.values()] == hands
    assert instance.space.columns != other.space.columns
    configuration = {name: dict.fromkeys(member.tuned, 0.5) for name, member in instance.pipeline.nodes.items()}
    assert Study(instance.nodes, direction="maximize").evaluate(configuration) == 14
    assert instance.true_score(configuration) == -0.7


def test_fcnet_gives_one_of_the_packages_own_repeats():
    table, instance = HPOLib("parkinsons_telemonitoring", seed=0), PROBLEMS["fcnet"].instance(0)
    settings = {name: options[-2] for name, options in table.search_space.items()}
    repeats = {table(settings)["val_loss"] for _ in range(50)}
    assert min(abs(instance.call({"train": settings})[0] + np.log(loss)) for loss in repeats) < 1e-9


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ackley", [0] * 6),
        ("ackmat", [0] * 7),
        ("chain", [3.14159, 2.275, 0.114614, 0.555649, 0.852547, 0.3, 0.8]),
        ("heavy", [3, 0.5, 0.114614, 0.555649, 0.852547, 3.14159, 2.275]),
        ("alpine", [7.917053] * 4),
        ("drop-wave", [0, 0]),
        ("rosenbrock", [1] * 5),
        ("corner", [0.75, 0.55]),
        ("single", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
    ],
)
def test_a_published_optimum_scores_zero(name, values):
    instance = PROBLEMS[name].instance(0)
    configuration = to_configuration(instance.space, dict(zip(instance.space.columns, values, strict=True)))
    assert instance.true_score(configuration) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in PROBLEMS
        if PROBLEMS[name].group in ("outside", "pipelines", "paper") and not re.search(r"freesolv|-1-|0$", name)
    ],
)
def test_every_problem_gives_a_score_and_charges_only_what_is_not_cached(name):
    instance, cache = PROBLEMS[name].instance(0), {}
    design = instance.space.sample(1, np.random.default_rng(0))[0]
    configuration = to_configuration(instance.space, instance.space.point(design))
    value, cost = instance.call(configuration, cache)
    assert np.isfinite(value)
    assert (cost, instance.call(configuration, cache)) == (sum(PROBLEMS[name].costs), (value, 0))
