import numpy as np
import pytest

from flowbo.benchmarks.problems import PROBLEMS
from flowbo.benchmarks.results import Result
from flowbo.benchmarks.tables import gather, markdown
from flowbo.pipeline.configurations import to_configuration


def test_the_command_writes_a_table_and_curves_skips_what_it_lacks_and_resumes(project):
    arguments = [
        "-m",
        "flowbo.benchmarks",
        "--problems",
        "toy",
        "freesolv",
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
    assert "| toy | " in (project.folder / "benchmark-results" / "table.md").read_text()
    assert (project.folder / "benchmark-results" / "paper.png").read_bytes().startswith(b"\x89PNG")
    project.run(*arguments)
    assert "4 of 4 results are already" in project.log


def test_the_table_has_two_standard_errors_and_the_cost_to_match_the_peer(tmp_path):
    for seed, final in enumerate((2.0, 4.0)):
        Result([(100, 0), (200, 1), (500, final)], 3, 1, 1, {"a": 3}).save(
            tmp_path / "chain" / "pkgfn" / f"{seed}.json"
        )
    Result([(500, 1)], 1, 1, 1).save(tmp_path / "chain" / "optuna-gp" / "0.json")
    assert "| chain | 3.00 ± 2.00 | 1.000 ± 0.000 (1) |" in markdown(gather(tmp_path))
    assert "| 0.40 | 3 |" in markdown(gather(tmp_path))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("ackley", [0] * 6),
        ("ackmat", [0] * 7),
        ("chain", [3.14159, 2.275, 0.114614, 0.555649, 0.852547, 0.3, 0.8]),
        ("single", [0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573]),
    ],
)
def test_a_published_optimum_scores_zero(name, values):
    instance = PROBLEMS[name].instance(0)
    configuration = to_configuration(instance.space, dict(zip(instance.space.columns, values, strict=True)))
    assert instance.true_score(configuration) == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if "freesolv" not in name and "-1-" not in name])
def test_every_problem_gives_a_score_and_charges_only_what_is_not_cached(name):
    instance, cache = PROBLEMS[name].instance(0), {}
    design = instance.space.sample(1, np.random.default_rng(0))[0]
    configuration = to_configuration(instance.space, instance.space.point(design))
    value, cost = instance.call(configuration, cache)
    assert np.isfinite(value)
    assert (cost, instance.call(configuration, cache)) == (sum(PROBLEMS[name].costs), (value, 0))
