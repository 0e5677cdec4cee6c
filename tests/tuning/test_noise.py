"""Noise that nobody declared, the error of the best, and its lead over the defaults."""

import http.client
import multiprocessing
import os
import random
import subprocess
import sys
import uuid
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from statistics import fmean

import numpy as np
import pytest
import torch
from sklearn.ensemble import RandomForestRegressor
from support import counts, study_of

import flowbo
from flowbo import Each, Output, UsageError, checkpoint, command, node, resume
from flowbo.cli import main

KEPT = np.random.default_rng(5)


def hill(x):
    return -((x - 0.3) ** 2)


def stage_with(noise, **settings):
    return node(**{"cost": 1, "params": {"x": (0, 1)}, "name": "train", **settings})(lambda x: hill(x) + noise())


def repeats(study):
    """By node, how many runs had a setting that it had run before."""
    runs = Counter((run.node, repr(run.params), run.step) for run in study.runs)
    return +Counter({name: sum(count - 1 for key, count in runs.items() if key[0] == name) for name, _, _ in runs})


def status(study, capsys):
    main(["status", str(study.path)])
    return capsys.readouterr().out


def found_noisy(study, capsys):
    return {line.split()[0] for line in status(study, capsys).splitlines() if " is noisy: " in line}


def unseeded_forest():
    rows = np.arange(20.0)[:, None]
    return RandomForestRegressor(3).fit(rows, np.sin(rows[:, 0])).predict(rows).mean()


def in_a_process():
    draw = "import random; print(random.random())"
    return float(subprocess.check_output([sys.executable, "-S", "-c", draw]))


@pytest.mark.parametrize(
    "noise",
    [
        lambda: random.gauss(0, 1),
        lambda: np.random.randn(),
        lambda: torch.randn(()).item(),
        lambda: np.random.default_rng().normal(),
        lambda: random.Random().random(),
        lambda: os.urandom(8)[0] + os.urandom(8)[1] / 256,
        lambda: uuid.uuid4().int / 2**128,
        lambda: KEPT.normal(),
        unseeded_forest,
        in_a_process,
    ],
)
def test_each_sign_of_chance_leads_to_the_noise_being_found_and_said(noise, caplog, capsys, tmp_path):
    study = study_of([stage_with(noise)], path=tmp_path)
    best = study.optimize(12, progress=False)
    assert "train is noisy: runs" in caplog.text and found_noisy(study, capsys) == {"train"}
    assert best.std > 0 and flowbo.load(study.path).best.std == best.std
    assert best.value == pytest.approx(fmean(run.value for run in study.runs if run.params == best.params))
    assert study.spent == len(study.runs) == 12


class Sampler(BaseHTTPRequestHandler):
    protocol_version, draws = "HTTP/1.1", random.Random(0)

    def do_GET(self):
        body = str(self.draws.gauss(0, 0.1)).encode()
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


@pytest.mark.parametrize("kind", ["connection", "pool"])
def test_a_connection_or_a_pool_that_is_older_than_the_study_is_a_sign(kind, capsys, monkeypatch):
    server = ThreadingHTTPServer(("127.0.0.1", 0), Sampler)
    serving = multiprocessing.get_context("fork").Process(target=server.serve_forever)
    serving.start()
    client = http.client.HTTPConnection(*server.server_address)
    try:
        with multiprocessing.get_context("fork").Pool(1) as pool:

            def ask():
                if kind == "pool":
                    return pool.apply(in_a_process)
                client.request("GET", "/")
                return float(client.getresponse().read())

            ask()
            monkeypatch.setattr(sys, "outside", ask, raising=False)
            study = study_of([stage_with(lambda: sys.outside(), version="1")])
            study.optimize(8, progress=False)
    finally:
        client.close(), serving.kill(), serving.join(), server.server_close()
    assert found_noisy(study, capsys) == {"train"}


@pytest.mark.parametrize(
    ("line", "found", "repeated"), [("$(od -An -N3 -tu4 /dev/urandom)", {"fit"}, 2), ("1", set(), 1)]
)
def test_a_command_is_repeated_once_unless_it_is_random(tmp_path, capsys, line, found, repeated):
    fit = command(
        f'echo "e: {line}{{n}}" > m.yaml', name="fit", cost=1, params={"n": range(99)}, metrics="m.yaml", root=tmp_path
    )
    study = study_of([fit], objective="fit.e")
    study.optimize(12, progress=False)
    assert found_noisy(study, capsys) == found
    assert min(repeats(study)["fit"], 2) == repeated


def seeded_forest():
    rows = np.arange(20.0)[:, None]
    return RandomForestRegressor(3, random_state=0).fit(rows, np.sin(rows[:, 0])).predict(rows).mean()


def seeded_globally():
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    return random.random() + np.random.rand() + torch.rand(()).item()


@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (lambda: 0, {}),
        (lambda: np.random.default_rng(0).normal() + random.Random(0).random(), {}),
        (seeded_globally, {}),
        (seeded_forest, {}),
        (lambda: np.random.randn(), {"noisy": False}),
    ],
)
def test_a_stage_with_no_sign_or_the_users_word_is_never_repeated(noise, settings):
    study = study_of([stage_with(noise, **settings)])
    assert study.optimize(12, progress=False).std == 0
    assert not repeats(study)


@pytest.mark.parametrize("noise", [lambda: np.random.RandomState(0).rand(), lambda: 1e-7 * np.random.randn()])
def test_a_seeded_or_barely_noisy_stage_is_repeated_once_for_each_version(noise, tmp_path, capsys):
    for version, budget in (("1", 6), ("1", 12), ("2", 12)):
        study = study_of([stage_with(noise, version=version)], path=tmp_path)
        assert study.optimize(budget, progress=False).std == 0
        assert repeats(study) == {"train": 1} and not found_noisy(study, capsys)
    assert len(study.to_dataframe("configurations")) == 11


def test_an_accuracy_that_ties_by_chance_is_drawn_again(capsys):
    draws = iter([0.5, 0.6, 0.7, 0.7, 0.9, *[0.1] * 9])
    study = study_of(
        [node(cost=1, params={"x": (0, 1)}, name="train", version="1")(lambda x: next(draws) + 0 * random.random())]
    )
    study.optimize(6, progress=False)
    assert found_noisy(study, capsys) == {"train"}


def chain(prep_noise, score_noise, stamp=lambda: 0):
    @node(cost=2, params={"a": (0, 1)})
    def prep(a):
        return {"table": np.full(100, hill(a)) + prep_noise * np.random.randn(100), "stamp": stamp()}

    @node(cost=1, params={"b": (0, 1)})
    def score(prep, b):
        return prep["table"][0] + hill(b) + (score_noise and score_noise * np.random.randn())

    return [prep, score]


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    ("prep_noise", "score_noise", "found"),
    [(0.1, 0, {"prep"}), (1e-9, 0, set()), (1e-9, 0.1, {"score"}), (0.1, 0.1, {"prep", "score"})],
)
def test_the_noise_is_put_down_to_the_stages_that_have_it(prep_noise, score_noise, found, workers, capsys):
    study = study_of(chain(prep_noise, score_noise))
    study.optimize(45, workers=workers, progress=False)
    assert found_noisy(study, capsys) == found and study.spent <= 45


@pytest.mark.parametrize("score_noise", [0, 0.1])
def test_an_output_that_differs_too_little_to_matter_is_kept_and_can_be_computed_again(score_noise):
    study = study_of(chain(1e-9, score_noise), cache_limit=10**6)
    study.optimize(45, progress=False)
    assert repeats(study)["prep"] == 1
    for file in study.path.rglob("*.val"):
        file.unlink()
    assert study.best.output("prep")["table"][0] == pytest.approx(hill(study.best.params["prep"]["a"]), abs=1e-7)


def test_a_time_stamp_in_an_output_is_no_noise(capsys):
    study = study_of(chain(0, 0, lambda: uuid.uuid4().hex))
    study.optimize(30, progress=False)
    assert not found_noisy(study, capsys) and repeats(study) == {"prep": 1, "score": 1}


@pytest.mark.parametrize("size", [0, 0.1])
def test_a_training_with_steps_is_repeated_from_its_start(size, capsys):
    @node(cost=9, steps=9, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0], 9):
            checkpoint(hill(x) + step / 9 + size * np.random.randn() + 0 * np.random.rand(), artifact=[step])

    study = study_of([train])
    study.optimize(60, progress=False)
    assert bool(found_noisy(study, capsys)) == bool(size)
    assert size or [decision.kind for decision in study.decisions].count("noise") == 1


def test_answers_that_are_right_or_wrong_are_repeated_on_several_items(capsys):
    @node(cost=1, params={"question": Each(range(20)), "x": (0, 1)})
    def answer(question, x):
        return float(np.random.rand() < (0.5 if question > 4 else 1))

    study = study_of([answer])
    study.optimize(60, progress=False)
    assert found_noisy(study, capsys) == {"answer"}


def test_a_grid_with_no_budget_still_ends():
    study = study_of([stage_with(lambda: np.random.randn(), params={"x": [0.0, 1.0]})])
    best = study.optimize(progress=False)
    assert (best.stop_reason, len(study.runs)) == ("exhausted", 3) and best.std > 0


def test_seeding_a_noisy_stage_ends_the_repeats(tmp_path, capsys):
    study_of([stage_with(lambda: np.random.randn())], path=tmp_path).optimize(8, progress=False)
    study = study_of([stage_with(seeded_globally)], path=tmp_path)
    assert study.optimize(8, progress=False).std == 0 and not found_noisy(study, capsys)


def test_lucky_draws_leave_a_shared_cache_once_the_noise_is_found(tmp_path):
    stage = stage_with(lambda: np.random.randn())
    study_of([stage], cache=tmp_path).optimize(8, progress=False)
    assert not study_of([stage], cache=tmp_path).pareto


def scripted(draws, **settings):
    @node(cost=1, params={"x": (0, 1)}, version="1", noisy=True, **settings)
    def accuracy(x=0.0):
        return 0.8 + 0.2 * x + draws.pop(0)

    return accuracy


def test_two_draws_that_agree_get_the_error_of_all_repeats():
    study = study_of([scripted([0.02, -0.02, 0] * 4 + [0.02, 0.0204])])
    for x in (*[0.1] * 3, *[0.2] * 3, *[0.3] * 3, *[0.4] * 3, 1, 1):
        study.evaluate({"x": x})
    assert study.best.std == pytest.approx(0.02 / 2**0.5, rel=0.1)


@pytest.mark.parametrize(
    ("x", "words"), [(1, "Its lead is 0.2, with a 90% interval from 0.1"), (0.1, "is within noise")]
)
def test_status_and_the_report_give_the_lead_over_the_defaults(x, words, capsys, tmp_path):
    study = study_of([scripted([0.02, -0.02, 0, 0.06, 0.02, -0.02])])
    for setting in (0, 0, 0, x, x, x):
        study.evaluate({"x": setting})
    assert words in status(study, capsys)
    assert words in study.report(tmp_path / "report.html").read_text()


def test_compare_holds_the_true_lead_nine_times_in_ten():
    study = study_of([stage_with(lambda: 0.1 * np.random.randn(), noisy=True)], strategy="random")
    held = []
    for _ in range(40):
        study.discard("train")
        lead = study.compare({"x": 0.3}, {"x": 0.8}, repeats=3)
        held.append(lead.low <= 0.25 <= lead.high)
        assert study.spent == 6 and lead.high - lead.low < 2
    assert 32 <= sum(held) < 40


def test_compare_finds_noise_first_and_leaves_out_the_draws_that_were_cached():
    train = node(cost=1, params={"x": (0, 1)}, name="train")(lambda x=0.9: hill(x) + 0.1 * np.random.randn())
    study = study_of([train])
    study.evaluate({"x": 0.3})
    lead = study.compare("best", "defaults", 4)
    fresh = [run.value for run in study.runs[-8:]]
    assert lead.low < lead.value == pytest.approx(fmean(fresh[::2]) - fmean(fresh[1::2]))


def test_compare_pairs_items_and_shares_a_noisy_ancestor():
    @node(cost=5, params={"a": (0, 1)}, noisy=True)
    def prep(a):
        return Output([a, "table", 100 * np.random.randn()])

    @node(cost=1, params={"fold": Each(range(3)), "b": (0, 1)})
    def score(prep, fold, b):
        return prep[2] + 50 * fold + b * (1 + fold / 100)

    study = study_of([prep, score])
    lead = study.compare({"a": 0, "b": 1}, {"a": 0, "b": 0}, repeats=2)
    assert (lead.value, lead.high - lead.value) == pytest.approx((1.01, 2.92 * 0.01 / 3**0.5), rel=1e-3)
    assert counts(study.runs) == {"prep": 2, "score": 12}


def test_compare_without_noise_is_exact_and_reuses_what_is_cached():
    study = study_of([stage_with(lambda: 0)])
    study.evaluate({"x": 0.3})
    assert study.compare({"x": 0.8}, "best") == flowbo.Prediction(-0.25, -0.25, -0.25) and study.spent == 2
    for arguments, problem in (
        (("best", "defaults"), "train.x is missing"),
        (("worst", "best"), "not 'worst'"),
        (("best", "best", 0), "repeats"),
    ):
        with pytest.raises(UsageError, match=problem):
            study.compare(*arguments)
