import pytest
from support import counts, study_of, three_stages

import flowbo
from flowbo import Output, UsageError, node


def lab(path=None):
    def never(*_):
        raise AssertionError("a job must not be run by the study")

    screen = node(cost=1, params={"ph": (5, 9)}, name="screen")(lambda ph: never())
    assay = node(cost=10, params={"dose": (0, 1)}, name="assay")(lambda screen, dose: never())
    return study_of([screen, assay, node(known=True, name="profit")(lambda assay: 2 * assay)], path=path)


def bench(job):
    if job.node == "screen":
        return -((job.params["screen"]["ph"] - 7) ** 2)
    assert job.inputs == {"screen": -((job.params["screen"]["ph"] - 7) ** 2)}
    return job.inputs["screen"] - (job.params["assay"]["dose"] - 0.5) ** 2


def test_several_jobs_at_once_reach_the_optimum_within_the_budget():
    study = lab()
    while study.ask(150) or study.pending:
        if len(study.pending) == 3 or not study.ask(150):
            job = study.pending[-1]
            study.tell(job, bench(job))
        while len(study.pending) > 2:
            study.tell(study.pending[0], bench(study.pending[0]))
    assert study.best.value > -0.05
    assert 139 < study.spent <= 150
    assert counts(study.runs)["profit"] == counts(study.runs)["assay"]


def test_jobs_stay_pending_across_restarts(tmp_path):
    jobs = [lab(tmp_path).ask() for _ in range(3)]
    assert len({job.params["screen"]["ph"] for job in jobs}) == 3
    assert lab(tmp_path).pending == jobs
    lab(tmp_path).tell(jobs[1].id, -1.0, cost=2.5)
    lab(tmp_path).tell(jobs[0], error="spilled")
    study = lab(tmp_path)
    assert study.pending == [jobs[2]]
    assert [(run.status, run.cost, run.error) for run in study.runs] == [("ok", 2.5, None), ("failed", 1, "spilled")]
    follow_up = study.ask()
    assert (follow_up.node, follow_up.inputs, follow_up.params["screen"]) == (
        "assay",
        {"screen": -1},
        jobs[1].params["screen"],
    )
    assert lab(tmp_path).pending[-1].inputs == {"screen": -1}


def test_a_bad_tell_changes_nothing():
    study = study_of([node(cost=1, params={"x": (0, 1)}, name="stage")(lambda x: x)])
    job, stranger = study.ask(), lab().ask()
    for arguments, keywords, message in [
        ((job,), {}, "needs the stage's value"),
        ((job, 1), {"error": "both"}, "not both"),
        ((job, "0.5"), {}, "one real number"),
        ((job, 1), {"cost": -1}, "cost"),
        ((stranger, 1), {}, "not handed out"),
        ((99, 1), {}, "not handed out"),
        (("job", 1), {}, "takes a job"),
    ]:
        with pytest.raises(UsageError, match=message):
            study.tell(*arguments, **keywords)
    assert (study.pending, study.runs) == ([job], [])
    study.tell(job, Output(1, {"extra": 2}))
    with pytest.raises(UsageError, match="already told"):
        study.tell(job, 2)
    assert [(run.value, run.metrics) for run in study.runs] == [(1, {"extra": 2})]


def test_ask_returns_none_when_nothing_can_be_handed_out():
    study = study_of(
        [node(cost=1, name="load")(lambda: 0), node(cost=1, params={"x": [1, 2]}, name="use")(lambda load, x: x)]
    )
    job = study.ask()
    assert study.ask() is None
    study.tell(job, {"any": "object"})
    assert [study.ask().inputs, study.ask().inputs, study.ask()] == [{"load": {"any": "object"}}] * 2 + [None]


def test_optimize_leaves_a_pending_job_alone_and_counts_its_cost():
    study = study_of(three_stages())
    job = study.ask()
    study.optimize(125, progress=False)
    assert study.pending == [job]
    assert study.spent <= 105
    assert job.params["prep"] not in [run.params["prep"] for run in study.runs]


def test_prune_keeps_outputs_that_were_told(tmp_path):
    study = study_of(three_stages(), path=tmp_path)
    study.tell(study.ask(), ["by", "hand"])
    assert study.prune() == 0
    assert study.ask().inputs == {"prep": ["by", "hand"]}
    assert flowbo.load(tmp_path).spent == 20
