import fractions
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import study_of

from flowbo import Choice, Float, FlowboWarning, Int, Mixture, PipelineError, UsageError, load, node
from flowbo.cli import main
from flowbo.pipeline.space.axes import Axis
from flowbo.pipeline.space.configurations import to_number


def tried(values, runs=40, sign=1):
    @node(cost=1, params={"x": values})
    def stage(x):
        return sign * float(np.log(x))

    study = study_of([stage])
    study.optimize(runs, progress=False)
    return [run.params["stage"]["x"] for run in study.runs]


@pytest.mark.parametrize(
    ("values", "kind", "ends"),
    [
        (Int(2, 11, step=3), int, (2, 11)),
        (Int(1, 1024, log=True), int, (1, 1024)),
        (Float(3e-5, 0.7, log=True), float, (3e-5, 0.7)),
    ],
)
def test_values_are_native_and_both_ends_are_reached(values, kind, ends):
    seen = tried(values, 8) + tried(values, 8, sign=-1)
    assert {type(value) for value in seen} == {kind}
    assert (min(seen), max(seen)) == ends


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (Int(2, 12, step=3), [2, 5, 8, 11]),
        (range(9, 0, -4), [1, 5, 9]),
        (Float(0.1, 0.5, step=0.1), [0.1, 0.2, 0.3, 0.4, 0.5]),
        (list(np.arange(1, 4)), [1, 2, 3]),
        (Float(2, 2), [2.0]),
    ],
)
def test_a_grid_is_exactly_its_values(values, expected):
    assert repr(sorted(tried(values))) == repr(expected)


def test_a_pair_is_an_int_where_the_argument_is_annotated_so():
    @node(cost=1, params={"n": (1, 3), "m": (1, 3), "x": (1, 3)})
    def stage(n: int, m: "int", x):
        return n + m + x

    best = study_of([stage]).optimize(3, progress=False)
    assert {name: type(value) for name, value in best.params["stage"].items()} == {"n": int, "m": int, "x": float}


numbers = st.floats(1e-6, 1e6)
ranges = st.one_of(
    st.builds(lambda low, width, log: Float(low, low + width, log=log), numbers, numbers, st.booleans()),
    st.builds(
        lambda low, count, step: Float(low / 100, low / 100 + count * step, step=step),
        st.integers(-999, 999),
        st.integers(0, 50),
        st.sampled_from([0.01, 0.1, 0.25, 1 / 3, 3]),
    ),
    st.builds(
        lambda low, width, step, log: Int(low, low + width, step=step, log=log),
        st.integers(1, 10**9),
        st.integers(0, 10**6),
        st.integers(1, 99),
        st.booleans(),
    ),
)


@given(ranges, st.floats(-0.5, 1.5))
def test_encoding_stays_in_range_and_returns_the_same_value(values, unit):
    axis = Axis(values)
    value = axis.native(axis.from_unit(np.array(unit)))
    assert values.low <= value <= values.high + 1e-8 * (values.step or 0)
    assert to_number(axis, value) == value
    again = axis.from_unit(axis.to_unit(np.array(float(value))))
    assert again == (value if values.step else pytest.approx(value, rel=1e-9, abs=1e-9))
    if values.step:
        steps = (value - values.low) / values.step
        assert steps == pytest.approx(round(steps), abs=1e-6)


def test_choices_keep_their_types_and_keys_across_a_resume(project):
    project.write(
        "main.py",
        """
        import json, sys
        from flowbo import Study, node
        class Model: ...
        OPTIONS = [(32, 16), None, 1, 1.0, True, "1", Model]
        @node(cost=1, params={"option": OPTIONS})
        def stage(option):
            return [option is other for other in OPTIONS].index(True)
        study = Study([stage], direction="maximize", path="study")
        before = len(study.runs)
        values = [study.evaluate({"stage": {"option": option}}) for option in OPTIONS]
        assert all(run.params["stage"]["option"] is option for run, option in zip(study.runs, OPTIONS))
        assert study.best.params["stage"]["option"] is Model
        print(json.dumps([values, before, len(study.runs)]))
        """,
    )
    assert project.run() == [list(range(7)), 0, 7]
    assert project.run() == [list(range(7)), 7, 7]


def models():
    @node(
        cost=1,
        params={
            "model": ["linear", "tree", "forest"],
            "depth": Int(1, 4, when={"model": ["tree", "forest"]}),
            "trees": Choice([10, 99], when={"model": "forest"}),
        },
    )
    def fit(model, trees, depth=-1):
        assert (trees is None) == (model != "forest")
        return -depth

    return study_of([fit])


def test_an_inactive_parameter_causes_no_run_and_is_absent():
    study = models()
    assert [study.evaluate({"fit": {"model": "linear", "depth": depth}}) for depth in (1, 3)] == [1, 1]
    assert len(study.runs) == 1
    best = study.optimize(100, progress=False)
    assert best.params == {"fit": {"model": "linear"}}
    assert (best.stop_reason, len(study.runs)) == ("exhausted", 1 + 4 + 8)
    assert all(run.status == "ok" for run in study.runs)


def test_enqueuing_a_conditional_parameter_makes_it_apply():
    study = models()
    study.enqueue({"fit": {"trees": 99}})
    study.optimize(max_runs=1, progress=False)
    assert study.runs[0].params["fit"]["trees"] == 99


def test_nothing_that_fails_where_is_run_or_recommended():
    @node(cost=1, params={"low": (0, 1), "high": (0, 1)}, where=lambda low, high: low + 0.7 < high)
    def band(low, high):
        return low - high

    study = study_of([band])
    best = study.optimize(20, progress=False)
    for params in [*[run.params for run in study.runs], study.recommend().params]:
        assert params["band"]["low"] + 0.7 < params["band"]["high"]
    assert best.value > -0.72
    for call in (study.evaluate, study.enqueue):
        with pytest.raises(UsageError, match="where"):
            call({"band": {"low": 0.5, "high": 0.6}})


@pytest.mark.parametrize("option", [(64, 32), fractions.Fraction, {1: (2,)}, float("inf"), range(3), np.tanh, b"a"])
def test_evaluate_takes_the_best_as_a_reader_without_the_code_gives_it(option, capsys):
    @node(cost=1, params={"kind": [None, option], "blend": Mixture(["a", "b"])})
    def score(kind, blend):
        return (kind is not None) + blend["a"]

    study = study_of([score])
    value = study.evaluate({"kind": option, "blend": {"a": 0.25, "b": 0.75}})
    main(["best", str(study.path), "--json"])
    for params in (json.loads(capsys.readouterr().out)["params"], load(study.path).best.params):
        assert study.evaluate(params) == value == 1.25
    assert len(study.runs) == 1


def test_a_flat_configuration_is_taken_where_its_names_are_unambiguous():
    prep = node(cost=1, params={"rate": (0, 1), "size": (0, 1)}, name="prep")(lambda rate, size: rate + size)
    study = study_of([prep, node(cost=1, params={"rate": (0, 1)}, name="fit")(lambda prep, rate: prep * rate)])
    study.enqueue({"size": 1, "prep.rate": 0.5, "fit": {"rate": 0.5}})
    assert study.optimize(2, progress=False).value == 0.75
    with pytest.raises(UsageError, match=r"'rate' could be prep\.rate or fit\.rate"):
        study.enqueue({"rate": 0.5})


def test_a_list_of_ranges_is_refused():
    train = node(cost=1, params={"rate": [Float(0, 1), Float(1, 2)]}, name="train")(lambda rate: rate)
    with pytest.raises(PipelineError, match="Give each branch a parameter"):
        study_of([train])


@pytest.mark.parametrize(("values", "advice"), [(Int(1, 5), r"range\(2, 5\)"), ([2, 3, 4], "a list of them")])
def test_a_pair_in_a_condition_says_that_it_leaves_out_the_values_between(values, advice):
    def train(when):
        return node(cost=1, params={"n": values, "x": Float(0, 1, when={"n": when})}, name="train")(lambda n, x: n)

    with pytest.warns(FlowboWarning, match=f"only when n is 2 or 4.*{advice}") as caught:
        study_of([train((2, 4))])
    assert caught[0].filename.endswith("support.py")
    study_of([train((2, 3))]), study_of([train([2, 4])])
