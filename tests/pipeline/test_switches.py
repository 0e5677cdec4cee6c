"""`@node(when=...)`."""

import pytest
from support import counts, study_of

import flowbo
from flowbo import Each, PipelineError, node

DENSE = {"retriever": ["dense", "hybrid"]}


def pipeline(when=DENSE):
    @node(cost=2, params={"size": [1, 2]})
    def chunk(size):
        return [size]

    @node(cost=lambda width: 5 * width, params={"width": [1, 2]}, when=when, outputs=["vectors", "norm"])
    def embed(chunk, width):
        return [chunk[0] * width], 1

    @node(cost=1, params={"retriever": ["words", "dense", "hybrid"]})
    def answer(vectors, retriever):
        return 3.5 if retriever == "words" else vectors[0] + 0.1 * (retriever == "hybrid")

    return [chunk, embed, answer]


def test_a_node_that_is_off_costs_nothing_and_neither_does_a_parent_that_only_it_needs(tmp_path):
    study = study_of(pipeline(), path=tmp_path)
    assert study.evaluate({"retriever": "words"}) == 3.5 and (study.spent, counts(study.runs)) == (1, {"answer": 1})
    for best in (study.best, flowbo.load(tmp_path).best):
        assert best.params == {"answer": {"retriever": "words"}}
        assert [best.output(name) for name in ("chunk", "embed", "vectors")] == [None] * 3
    best = study.optimize(progress=False)
    assert (best.value, best.stop_reason) == (4.1, "exhausted")
    # Two retrievers share each embedding.
    assert counts(study.runs) == {"chunk": 2, "embed": 4, "answer": 9}
    study.prune()
    assert best.output("vectors") == [4] and study.report(tmp_path.parent / "report.html")


def test_adding_a_when_reruns_no_node_that_still_runs(tmp_path):
    before = study_of(pipeline(None), path=tmp_path)
    before.optimize(progress=False)
    study = study_of(pipeline(), path=tmp_path)
    spent = study.spent
    assert study.optimize(progress=False).value == 4.1 and study.spent == spent + 1


def test_jobs_and_tables_leave_out_a_node_that_is_off():
    study = study_of(pipeline())
    study.enqueue({"retriever": "words"})
    job = study.ask()
    assert (job.node, job.inputs) == ("answer", {"vectors": None})
    study.tell(job, 3.5)
    other = study_of(pipeline())
    assert other.add_results(study.to_dataframe("configurations")) == 1 and other.best.params == study.best.params
    other.enqueue({"width": 2})
    assert other.ask().node == "chunk"


def test_the_search_learns_that_a_dear_branch_is_not_worth_it():
    embed = node(20, {"size": (0, 1)}, name="embed", when={"retriever": "dense"})(lambda size: size)

    @node(cost=1, params={"retriever": ["words", "dense"], "k": (0, 1)})
    def answer(embed, retriever, k):
        return (embed / 2 if retriever == "dense" else 1) - (k - 0.3) ** 2

    best = study_of([embed, answer]).optimize(90, progress=False)
    assert best.params.keys() == {"answer"} and best.value > 0.999


@pytest.mark.parametrize(
    ("when", "params", "message"),
    [
        ({"retriver": "a"}, {}, "names 'retriver', which is no parameter. Did you mean 'retriever'"),
        ({"retriever": "c"}, {}, "needs retriever='c', but its options are"),
        ({"k": 0}, {}, "depends on 'k', which must be a Choice or an Int"),
        ("dense", {}, "needs a dict as its when"),
        ({"own": 1}, {"own": [1, 2]}, "embed.own decides whether the only nodes that take it are run"),
        ({"retriever": "a"}, {"own": Each([1, 2])}, "Only nodes with a when= take embed.own"),
    ],
)
def test_a_when_that_cannot_work_is_refused(when, params, message):
    embed = node(1, params, name="embed", when=when)(lambda own=0: own)
    answer = node(1, {"retriever": ["a", "b"], "k": (0, 1)}, name="answer")(lambda embed, retriever, k: k)
    with pytest.raises(PipelineError, match=message):
        study_of([embed, answer])


def test_a_node_with_a_goal_must_always_run():
    with pytest.raises(PipelineError, match="gives an objective or a bound, so it must always run"):
        study_of(pipeline(), constraints={"embed.norm": (0, None)})
