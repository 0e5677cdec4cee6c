import math
import random
import signal
import threading
import time
from collections import Counter

import numpy as np
import pytest
from support import payloads, study_of, wait_until

import flowbo
from flowbo import Output, Paused, PipelineError, StageError, UsageError, checkpoint, node, resume, run_folder

X = {"train": {"x": 0.5}}


def quality(x, step):
    return (1 - (x - 0.7) ** 2) * (1 - math.exp(-step / 6))


def trainer(log, *, resumes=True, size=0, **settings):
    """Its artifact counts its own steps, so a wrong checkpoint gives a wrong value."""

    @node(**{"cost": 27, "steps": 27, "params": {"x": (0, 1)}, "version": "1"} | settings)
    def train(x):
        done, last = resume() if resumes else (0, None)
        state = last.artifact if last else {"steps": 0, "weights": np.zeros(size)}
        for step in range(done + 1, 28):
            state["steps"] += 1
            log.append((x, step))
            checkpoint(quality(x, state["steps"]), artifact=state)

    return train


def test_the_search_pauses_and_continues_and_never_repeats_a_step():
    log = []
    study = study_of([trainer(log)])
    best = study.optimize(150, progress=False)
    assert len(log) == len(set(log)) == study.spent == 150
    assert len({x for x, _ in log}) > 150 / 27 + 1
    assert best.steps == {"train": 27}
    assert best.value == quality(best.params["train"]["x"], 27) > quality(0.6, 27)
    assert best.artifact("train")["steps"] == 27
    for run in study.runs:
        assert run.status == "ok"
        assert run.curve == {step: quality(run.params["train"]["x"], step) for step in run.curve}
        assert (max(run.curve), len(run.curve)) == (run.step, run.cost)
    runs = {run.id: run for run in study.runs}
    decision = next(decision for decision in study.decisions if decision.continued and decision.kind == "gain")
    earlier, later = runs[decision.continued["train"]], runs[decision.runs[0]]
    assert earlier.params == later.params
    setting = f"x={earlier.params['train']['x']:.4g}"
    assert f"Continue train({setting}) (run {earlier.id}) from step {earlier.step} to step {later.step}" in str(
        decision
    )
    assert flowbo.load(study.path).runs == study.runs


def test_a_stage_that_cannot_resume_carries_on_unbroken_or_pays_to_start_again():
    log = []
    study = study_of([trainer(log, resumes=False)])
    study.optimize(200, progress=False)
    assert len(log) == study.spent <= 200
    assert any(min(run.curve) > 1 for run in study.runs)
    study.evaluate(X, steps={"train": 5})
    study.evaluate(X, steps={"train": 8})
    assert [run.cost for run in study.runs[-2:]] == [5, 8]


def test_evaluate_goes_on_from_the_latest_checkpoint_that_fits():
    log = []
    study = study_of([trainer(log)])
    values = [study.evaluate(X, steps=steps) for steps in ({"train": 7}, {"train": 17}, None, {"train": 12}, None)]
    assert values == [quality(0.5, step) for step in (7, 17, 27, 12, 27)]
    assert [step for _, step in log] == list(range(1, 28))
    assert [(run.step, run.cost) for run in study.runs] == [(7, 7), (17, 10), (27, 10)]
    with pytest.raises(UsageError, match="steps 1 to 27"):
        study.evaluate(X, steps={"train": 28})
    with pytest.raises(UsageError, match="Did you mean 'train'"):
        study.evaluate(X, steps={"trian": 2})


@pytest.mark.parametrize(("final_only", "step"), [(False, 4), (True, 10)])
def test_any_step_of_numbers_can_be_the_best_unless_only_the_last_counts(final_only, step):
    @node(cost=10, steps=10, params={"x": (0, 1)}, final_only=final_only)
    def train(x):
        for step in range(resume()[0] + 1, 11):
            checkpoint(x - (step - 4) ** 2)

    study = study_of([train])
    assert study.evaluate(X) == -35.5
    assert (study.best.steps, study.best.value) == ({"train": step}, 0.5 - (step - 4) ** 2)
    best = study.optimize(60, progress=False)
    assert best.steps == {"train": step}
    assert study.to_dataframe("configurations")["train"].max() == best.value == best.output("train")


def test_only_a_finished_training_is_a_result_even_on_the_smallest_budget():
    best = study_of([trainer([], final_only=True)]).optimize(27, progress=False)
    assert best.steps == {"train": 27}
    assert study_of([trainer([])]).optimize(8, progress=False).steps["train"] < 27


def test_a_stage_that_returns_early_has_finished_and_its_value_keeps_the_last_artifact():
    @node(cost=20, steps=20, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 6):
            checkpoint(x * step / 100, artifact=f"model {step}")
        return x

    study = study_of([train])
    assert [study.evaluate(X), study.evaluate(X, steps={"train": 9})] == [0.5, 0.5]
    assert [(run.step, run.cost, len(run.curve)) for run in study.runs] == [(5, 5, 5)]
    assert study.best.artifact("train") == "model 5"
    assert study.optimize(60, progress=False).value > 0.9


@pytest.mark.parametrize("resumes", [True, False])
@pytest.mark.parametrize("final_only", [True, False])
def test_a_stepped_stage_between_a_dear_one_and_a_cheap_one(resumes, final_only):
    log = []
    prep = node(cost=10, params={"a": (0, 1)}, name="prep")(lambda a: np.full(9, a))

    @node(cost=27, steps=27, params={"x": (0, 1)}, final_only=final_only, version="1")
    def train(prep, x):
        _, last = resume() if resumes else (0, None)
        random.seed(0)
        for step in range((last.value["step"] if last else 0) + 1, 28):
            log.append((prep[0], x, step))
            assert resumes or random.random() == draws[step - 1]
            merit = quality(x, step) - (prep[0] - 0.4) ** 2
            checkpoint({"step": step, "merit": merit, "name": "net"}, {"merit": merit})

    @node(cost=0.5, params={"c": (0, 1)}, version="1")
    def score(train, c):
        random.seed(1)
        assert not final_only or train["step"] == 27
        return train["merit"] - (c - 0.2) ** 2

    draws = [generator.random() for generator in [random.Random(0)] for _ in range(27)]
    study = study_of([prep, train, score])
    best = study.optimize(300, progress=False)
    assert {run.status for run in study.runs} == {"ok"}
    assert len(log) == sum(run.cost for run in study.runs if run.node == "train")
    assert len(log) == len(set(log)) or not resumes
    assert best.output("train")["step"] == best.steps["train"]
    assert best.value > 0.85
    assert final_only or any(decision.continued for decision in study.decisions)


@pytest.mark.parametrize("as_metric", [False, True])
def test_a_training_that_returns_its_model_is_judged_by_its_steps_and_paused(as_metric):
    @node(cost=27, steps=27, final_only=True, params={"x": (0, 1), "y": (0, 1)})
    def train(x, y):
        for step in range(resume()[0] + 1, 28):
            merit = quality(x, step) - (y - 0.3) ** 2
            checkpoint(*(("net", {"merit": merit}) if as_metric else (merit,)), artifact=step)
        return {"name": "net", "x": x, "y": y}

    score = node(cost=1, name="score")(lambda train: quality(train["x"], 27) - (train["y"] - 0.3) ** 2)
    study = study_of([train, score])
    best = study.optimize(300, progress=False)
    furthest = {repr(run.params): run.step for run in study.runs if run.node == "train"}
    assert sum(step < 27 for step in furthest.values()) >= 3
    assert best.steps == {"train": 27}


def test_two_stepped_stages_in_a_row():
    @node(cost=18, steps=18, params={"a": (0, 1)})
    def first(a):
        for step in range(resume()[0] + 1, 19):
            checkpoint(quality(a, step))

    @node(cost=3, steps=6, params={"b": (0, 1)})
    def second(first, b):
        for step in range(resume()[0] + 1, 7):
            checkpoint(first + quality(b, step))

    study = study_of([first, second])
    assert study.evaluate({"first": {"a": 0.1}, "second": {"b": 0.1}}) == quality(0.1, 18) + quality(0.1, 6)
    assert study.evaluate(study.best.params, {"first": 5, "second": 2}) == quality(0.1, 5) + quality(0.1, 2)
    assert study.spent == 22
    best = study.optimize(150, progress=False)
    assert best.value == study.evaluate(best.params, best.steps) > quality(0.5, 18) + quality(0.5, 6)


@pytest.mark.parametrize("fault", [math.nan, ValueError("diverged")])
def test_a_curve_that_breaks_keeps_its_earlier_steps_and_is_not_continued(fault):
    @node(cost=50, steps=50, params={"x": (0, 1)}, version="1")
    def train(x):
        for step in range(resume()[0] + 1, 51):
            if step == 30 and x >= 0.5 and isinstance(fault, Exception):
                raise fault
            checkpoint(fault if step == 30 and x >= 0.5 else quality(x, step))

    study = study_of([train])
    with pytest.raises((StageError, ValueError), match=r"At step 30|diverged"):
        study.evaluate(X)
    (run,) = study.runs
    assert (run.status, run.step, run.cost, list(run.curve)) == ("failed", 30, 30, list(range(1, 30)))
    assert (study.best.steps, study.best.value) == ({"train": 29}, quality(0.5, 29))
    study.optimize(300, progress=False)
    assert max(Counter(repr(run.params) for run in study.runs if run.status != "ok").values()) == 1


def test_a_noisy_training_is_drawn_again_by_evaluate():
    @node(cost=9, steps=9, params={"x": (0, 1)}, noisy=True)
    def train(x):
        done, last = resume()
        offset = last.artifact if last else random.SystemRandom().random() / 100
        for step in range(done + 1, 10):
            checkpoint(quality(x, step) + offset, artifact=offset)

    study = study_of([train])
    assert study.evaluate(X) != study.evaluate(X)
    assert study.spent == 18
    assert study.optimize(80, progress=False).artifact("train") < 0.01


def test_measured_costs_charge_the_time_and_learn_what_a_pause_costs():
    @node(steps=27, params={"x": (0, 1)})
    def train(x):
        time.sleep(0.2)
        for step in range(resume()[0] + 1, 28):
            time.sleep(0.01)
            checkpoint(quality(x, step))

    study = study_of([train])
    study.evaluate(X, steps={"train": 9})
    (run,) = study.runs
    assert run.cost >= run.seconds >= 0.29
    design, costs = np.array([[27.0, 0.5]]), study._session.costs
    assert costs.costs("train", design, None, 9) - costs.costs("train", design, None, 9, is_held=True) > 0.1
    study.optimize(max_runs=12, progress=False)
    assert {run.status for run in study.runs} == {"ok"}


def test_overtaken_and_beaten_checkpoints_are_deleted(tmp_path):
    study = study_of([trainer([], size=150_000)], path=tmp_path)
    for x in np.linspace(0, 1, 25):
        study.evaluate({"train": {"x": x}})
    assert len(payloads(tmp_path)) == 16
    study.optimize(study.spent + 100, progress=False)
    assert len(payloads(tmp_path)) <= 16 + len({repr(run.params) for run in study.runs if run.step < 27})
    study.prune()
    assert len(payloads(tmp_path)) == 1
    assert study.best.artifact("train")["steps"] == 27


def test_files_in_the_run_folder_belong_to_their_step():
    @node(cost=6, steps=6, params={"x": (0, 1)})
    def train(x):
        file = run_folder() / "log.txt"
        for step in range(resume()[0] + 1, 7):
            file.write_text((file.read_text() if step > 1 else "") + str(step))
            checkpoint(file)

    score = node(cost=1, name="score")(lambda train: float(train.read_text()))
    study = study_of([train, score])
    assert [study.evaluate(X, {"train": step}) for step in (2, 5, 2, 6)] == [12, 12345, 12, 123456]
    assert sum(run.cost for run in study.runs if run.node == "train") == 6


def test_a_damaged_checkpoint_is_computed_again(tmp_path):
    study = study_of([trainer([])], path=tmp_path)
    study.evaluate(X, steps={"train": 7})
    payloads(tmp_path)[0].write_bytes(b"damaged")
    assert study.evaluate(X) == quality(0.5, 27)
    payloads(tmp_path)[-1].unlink()
    assert study.best.artifact("train")["steps"] == 27


LONG_RUN = """
import os, time
from flowbo import Study, checkpoint, node, resume

@node(cost=60, steps=60, params={"x": (0, 1)}, version="1")
def train(x):
    done, last = resume()
    print("from", done, flush=True)
    total = last.artifact if last else 0
    for step in range(done + 1, 61):
        time.sleep(60 if step == 50 and not done else 0.04)
        total += step
        checkpoint(total, artifact=total)
        print("step", step, flush=True)

study = Study([train], direction="maximize", path="study")
print([study.evaluate({"train": {"x": 0.5}}), study.spent])
"""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_long_run_goes_on_from_its_last_kept_checkpoint(project, how):
    project.write("main.py", LONG_RUN)
    with project.start() as process:
        wait_until(lambda: process.stdout.readline() == "step 49\n")
        process.send_signal(how)
        process.communicate(timeout=60)
    (kept,) = flowbo.load(project.folder / "study").runs
    assert project.run() == [1830, 60]
    assert f"from {kept.step}\n" in project.output


def test_ctrl_c_keeps_every_step_of_numbers():
    @node(cost=9, steps=9, params={"x": (0, 1)})
    def train(x):
        done, _ = resume()
        for step in range(done + 1, 10):
            if step == 7 and not done:
                raise KeyboardInterrupt
            checkpoint(step)

    study = study_of([train])
    with pytest.raises(KeyboardInterrupt):
        study.evaluate(X)
    study.evaluate(X)
    assert [(run.step, run.cost) for run in study.runs] == [(6, 6), (9, 3)]


def test_a_callback_on_another_thread_can_end_a_step():
    @node(cost=9, steps=9, params={"x": (0, 1)})
    def train(x):
        def fit():
            with pytest.raises(Paused):
                for step in range(1, 10):
                    checkpoint(step)

        thread = threading.Thread(target=fit)
        thread.start()
        thread.join()

    study = study_of([train])
    assert study.evaluate(X, steps={"train": 4}) == study.spent == 4


def test_a_hundred_thousand_steps():
    @node(cost=1, steps=100_000, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 100_001):
            checkpoint(-abs(step - 77_777))

    study = study_of([train])
    study.evaluate(X)
    assert (study.best.steps, study.spent, len(study.runs[0].curve)) == ({"train": 77_777}, 1, 100_000)


def swallows(x):
    for step in range(9):
        try:  # noqa: SIM105
            checkpoint(step)
        except BaseException:
            pass


@pytest.mark.parametrize(
    ("function", "steps", "message"),
    [
        (lambda x: x, 9, "never called checkpoint"),
        (lambda x: checkpoint(x), None, r"has no steps.*@node\(steps="),
        (lambda x: [checkpoint(step) for step in range(10)], 9, "more than its 9 steps"),
        (swallows, 9, r"caught flowbo\.Paused"),
    ],
)
def test_misuse_stops_the_study_with_the_remedy(function, steps, message):
    with pytest.raises(StageError, match=message):
        study_of([node(9, {"x": (0, 1)}, name="train", steps=steps)(function)]).optimize(100, progress=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"steps": 0}, "whole number"), ({"steps": 100_001}, "limit is 100,000"), ({"final_only": True}, "has no steps")],
)
def test_bad_steps_are_refused_when_the_study_is_built(settings, message):
    with pytest.raises(PipelineError, match=message):
        study_of([node(1, name="train", **settings)(lambda: 0)])


def test_the_papers_baselines_refuse_steps_and_a_direct_call_just_runs():
    with pytest.raises(UsageError, match="has steps"):
        study_of([trainer([])], strategy="eifn")
    trainer(log := [])(0.5)
    assert len(log) == 27


def test_jobs_say_which_steps_to_run_and_take_a_curve():
    study, reached = study_of([trainer([])]), {}
    while job := study.ask(100):
        x, (done, last) = job.params["train"]["x"], job.steps
        assert done == reached.get(x, 0) == (job.checkpoint.artifact if job.checkpoint else 0)
        assert study.pending[0].steps == job.steps
        with pytest.raises(UsageError, match=f"has no {last + 1}"):
            study.tell(job, 0, curve={last + 1: 0})
        curve = {step: quality(x, step) for step in range(done + 1, last + 1)}
        study.tell(job, Output(curve[last], artifact=last), curve=curve)
        assert (study.runs[-1].curve, study.runs[-1].cost) == (curve, last - done)
        reached[x] = last
    assert study.spent == 100
    assert study.best.artifact("train") == study.best.steps["train"] == 27


def test_a_job_that_fails_part_way_pays_for_its_steps_and_keeps_them():
    study = study_of([trainer([])])
    study.enqueue(X)
    study.tell(study.ask(), error="out of memory", curve={1: 0.1, 2: 0.4})
    assert (study.spent, study.best.value, study.best.steps) == (3, 0.4, {"train": 2})


def test_the_table_of_configurations_is_read_back_with_its_steps():
    study, other = study_of([trainer([])]), study_of([trainer([])])
    study.optimize(60, progress=False)
    table = study.to_dataframe("configurations")
    assert other.add_results(table) == len(table) == len({repr(run.params) for run in study.runs})
    assert other.best == study.best
    other.add_results([{"train.x": 0.7, "train": 2}])
    assert other.optimize(30, progress=False).steps == {"train": 27}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("returns_model", [True, False])
def test_a_child_gets_what_the_stage_returns_and_never_the_loss_in_place_of_a_model(returns_model, workers):
    @node(cost=9, steps=9, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 10):
            checkpoint(x + 1 / step)
        return {"weights": x} if returns_model else x + 1 / 9

    @node(cost=1)
    def test(train):
        return train["weights"] if returns_model else train

    study = study_of([train, test], direction="minimize")
    best = study.optimize(50, workers=workers, progress=False)
    assert {run.status for run in study.runs} == {"ok"} and flowbo.load(study.path).best == best
    assert best.value < 0.3 and any(run.step == 3 for run in study.runs)
    assert returns_model != any(
        decision.steps.get("train") == (0, 3) and "test" in decision.stages for decision in study.decisions[workers:]
    )
