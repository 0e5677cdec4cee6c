import re

import pytest
from support import history, study_of

import flowbo
from flowbo import FlowboWarning, UsageError, checkpoint, node, resume


def bench():
    mix = node(cost=5, params={"grams": (0, 10)}, name="mix")(lambda grams: grams)
    bake = node(cost=2, params={"heat": (100, 200)}, name="bake")(lambda mix, heat: 0.0)
    return [mix, bake]


def oven():
    return [node(cost=1, params={"x": (0, 1)}, name="oven")(lambda x: 0.0)]


def taste(job):
    return -((job.params["oven"]["x"] - 0.3) ** 2)


def test_a_cancelled_job_costs_nothing_and_an_enqueued_setting_comes_again(tmp_path):
    study = study_of(oven(), path=tmp_path)
    study.enqueue({"oven": {"x": 0.125}})
    job = study.ask()
    assert flowbo.load(tmp_path).pending == [job]
    study.cancel(job)
    assert (study.spent, study.runs, study.pending, flowbo.load(tmp_path).pending) == (0, [], [], [])
    with pytest.raises(UsageError, match="was cancelled"):
        study.tell(job, 1.0)
    again = study.ask()
    assert (again.params, again.id != job.id) == (job.params, True)
    study.tell(again, 1.0)
    with pytest.raises(UsageError, match="discard"):
        study.cancel(again)


def test_a_cancelled_job_gives_its_share_of_the_budget_back():
    study = study_of(oven())
    job = study.ask(1)
    assert study.ask(1) is None
    study.cancel(job.id)
    assert study.ask(1) is not None


def test_a_job_is_recorded_as_it_was_really_run_and_its_child_follows():
    study = study_of(bench())
    study.enqueue({"mix": {"grams": 2}, "bake": {"heat": 150}})
    first = study.ask()
    for wrong, problem in (({"mix": {"grams": 11}}, "outside"), ({"gram": 2}, "Did you mean 'grams'")):
        with pytest.raises(UsageError, match=problem):
            study.tell(first, 2.0, params=wrong)
    study.tell(first, 2.5, params={"mix": {"grams": 2.5}})
    second = study.ask()
    assert (second.params, second.inputs) == ({"mix": {"grams": 2.5}, "bake": {"heat": 150}}, {"mix": 2.5})
    assert second.parents == (study.runs[0].id,)
    with pytest.raises(UsageError, match=r"did not choose mix\.grams"):
        study.tell(second, 1.0, params={"mix": {"grams": 3}})
    study.tell(second, 1.0, params={"bake": {"heat": 160}})
    assert study.best.params == {"mix": {"grams": 2.5}, "bake": {"heat": 160}}
    assert study.evaluate(study.best.params) == 1.0
    assert len(study.runs) == 2


@pytest.mark.parametrize("slip", [{"value": 82.0}, {"error": "dropped it"}])
def test_a_correction_leaves_the_study_as_if_the_slip_had_never_been_made(tmp_path, slip):
    careful, careless = (study_of(oven(), path=tmp_path / name) for name in "ab")
    for study in (careful, careless):
        for x in (0.0, 0.2, 0.45, 0.6, 0.8, 1.0):
            study.enqueue({"oven": {"x": x}})
        jobs = [study.ask() for _ in range(6)]
        for job in jobs:
            study.tell(job, **slip) if study is careless and job is jobs[2] else study.tell(job, taste(job))
    careless.cancel(careless.ask())
    with pytest.raises(UsageError, match="replace=True"):
        careless.tell(jobs[2], 0.0)
    careless.tell(jobs[2], taste(jobs[2]), replace=True)
    careless = study_of(oven(), path=tmp_path / "b")
    assert history(careless) == history(careful) == history(flowbo.load(tmp_path / "b"))
    assert flowbo.load(tmp_path / "b").best == careful.best
    assert careless.predict({"oven": {"x": 0.33}}) == careful.predict({"oven": {"x": 0.33}})


def test_correcting_a_parent_sets_its_children_aside_and_keeps_its_cost(caplog):
    study = study_of(bench())
    study.tell(first := study.ask(), 82.0, cost=7)
    study.tell(study.ask(), 1.0)
    study.tell(first, 0.82, replace=True)
    assert [(run.id, run.value, run.cost) for run in study.runs] == [(1, 0.82, 7)]
    assert "run 2 of bake (1)" in caplog.text
    assert study.ask().inputs == {"mix": 0.82}


def test_a_formula_is_worked_out_again_from_a_corrected_value():
    study = study_of([*oven(), node(known=True, name="profit")(lambda oven: 2 * oven)])
    study.tell(job := study.ask(), 82.0)
    study.tell(job, 0.5, replace=True)
    assert study.best.value == 1.0


def test_a_curve_can_be_corrected():
    @node(cost=3, steps=3, params={"x": (0, 1)})
    def train(x):
        checkpoint(x)

    study = study_of([train])
    study.enqueue({"train": {"x": 0.5}})
    job = study.ask()
    study.tell(job, 3.0, {1: 1.0, 2: 20.0})
    assert study.best.value == 20
    study.tell(job, 3.0, {1: 1.0, 2: 2.0}, replace=True)
    assert (study.best.value, dict(study.runs[0].curve), study.spent) == (3, {1: 1, 2: 2, 3: 3}, 3)


def test_a_correction_survives_a_kill(project):
    project.write(
        "main.py",
        """
        import os
        from flowbo import Study, node
        study = Study([node(cost=1, params={"x": (0, 1)}, name="oven")(lambda x: 0)], direction="maximize", path="s")
        study.tell(job := study.ask(), 82)
        study.tell(job, 0.82, replace=True)
        os.kill(os.getpid(), 9)
        """,
    )
    project.run(code=-9)
    assert flowbo.load(project.folder / "s").best.value == 0.82


def test_one_run_is_discarded_with_what_was_made_from_it():
    study = study_of(bench())
    for grams, heat in ((1, 100), (1, 110), (2, 100)):
        study.evaluate({"mix": {"grams": grams}, "bake": {"heat": heat}})
    assert study.discard(study.runs[0]) == 3
    assert [run.id for run in study.runs] == [4, 5]
    assert study.discard(5) == 1
    for wrong in (5, 1.5, True):
        with pytest.raises(UsageError, match=r"study\.runs"):
            study.discard(wrong)
    study.evaluate({"mix": {"grams": 2}, "bake": {"heat": 100}})
    assert [run.node for run in study.runs] == ["mix", "bake"]


@pytest.mark.parametrize("resumes", [False, True])
def test_discarding_a_failed_attempt_takes_its_retry_only_if_that_went_on_from_it(resumes):
    faults = [ConnectionError("lost")]

    @node(cost=9, steps=9, params={"x": (0, 1)}, retries=1, version="1")
    def train(x):
        for step in range(resume()[0] + 1 if resumes else 1, 10):
            if step == 5 and faults:
                raise faults.pop()
            checkpoint(x * step, artifact=None if resumes else step)  # A failure loses an unsaved artifact.
        return 100.0

    study = study_of([train, node(cost=1, name="score")(lambda train: train)])
    study.evaluate({"train": {"x": 0.5}})
    failed, *others = study.runs
    assert (failed.status, [run.cost for run in others]) == ("failed", [5 if resumes else 9, 1])
    assert study.discard(failed) == (3 if resumes else 1)
    assert study.runs == flowbo.load(study.path).runs == ([] if resumes else others)
    assert study.evaluate({"train": {"x": 0.5}}) == 100
    assert study.spent == 10


def test_discarding_a_run_takes_the_later_steps_of_its_training_and_leaves_the_earlier():
    @node(cost=27, steps=27, params={"x": (0, 1)})
    def train(x):
        for step in range(resume()[0] + 1, 28):
            checkpoint(step * (1 - (x - 0.7) ** 2), artifact=step)

    study = study_of([train])
    study.optimize(150, progress=False)
    trainings = [[other for other in study.runs if other.params == run.params] for run in study.runs]
    first, second, *later = max(trainings, key=len)
    kept = [run for run in study.runs if run not in (second, *later)]
    assert later and study.discard(second) == 1 + len(later)
    assert study.runs == kept and first in kept


def test_a_second_value_from_another_table_is_reported_with_the_call_that_corrects_it():
    study = study_of(oven())
    study.add_results([{"oven.x": 0.1, "oven": 0.7}, {"oven.x": 0.2, "oven": 82}])
    mended = [{"oven.x": 0.2, "oven": 0.82}]
    with pytest.warns(FlowboWarning, match="imported as 82") as caught:
        study.add_results(mended)
    eval(re.search(r"study\.discard\(\d+\)", str(caught[0].message))[0])
    assert (study.best.value, study.best.std) == (flowbo.load(study.path).best.value, 0) == (0.82, 0)
    assert study.add_results(mended) == 0


@pytest.mark.parametrize("is_first", [True, False])
def test_text_is_refused_for_a_stage_that_gives_numbers(is_first):
    study = study_of(bench())
    if not is_first:
        study.evaluate({"mix": {"grams": 1}, "bake": {"heat": 100}})
    study.enqueue({"mix": {"grams": 2}})
    job = study.ask()
    with pytest.raises(UsageError, match="is text"):
        study.tell(job, "0,82")
    assert study.pending == [job]


def test_patience_counts_the_spend_since_the_last_better_result():
    study = study_of([node(cost=2, params={"x": (0, 1)}, name="flat")(lambda x: float(x == 0.5))], strategy="random")
    for x in (0.1, 0.2, 0.5):
        study.enqueue({"flat": {"x": x}})
    assert study.optimize(100, patience=7, progress=False).stop_reason == "patience"
    assert study.spent == 6 + 8
    study.optimize(100, patience=7, progress=False)
    assert study.spent == 14
    with pytest.raises(UsageError, match="patience"):
        study.optimize(patience=0)
