import pickle
import types
from functools import partial

import pytest
from support import counts, study_of, three_stages

from flowbo import Choice, Float, FlowboError, FlowboWarning, Int, PipelineError, Study, UsageError, node


@node(cost=1, params={"x": (0, 1)})
def plain(x):
    return x


def test_a_node_is_still_the_function():
    def function(x):
        return 2 * x

    assert node(cost=1, params={"x": (0, 1)})(function) is function
    assert function(2) == 4
    assert pickle.loads(pickle.dumps(plain)) is plain


def test_one_function_can_be_two_nodes():
    def draw(x):
        return x

    left, right = (node(cost=1, params={"x": (0, 1)}, name=name)(draw) for name in ("left", "right"))
    both = node(lambda left, right: left - right)
    assert study_of([left, right, both]).evaluate({"left": {"x": 0.75}, "right": {"x": 0.25}}) == 0.5


def test_a_diamond_with_two_roots_a_shared_parameter_and_an_input():
    @node(cost=1, params={"scale": (1, 3)})
    def source(data, scale):
        return [scale * item for item in data]

    @node(cost=1, params={"rate": (0, 1)})
    def left(source, rate):
        return rate * sum(source)

    @node(cost=1, params={"rate": (0, 1)})
    def right(source, rate, scale):
        return rate * len(source) / scale

    @node(cost=1)
    def constant():
        return 100

    @node(cost=1)
    def total(left, right, constant, offset=1000):
        return left + right + constant + offset

    module = types.ModuleType("stages")
    vars(module).update(total=total, right=right, source=source, left=left, constant=constant, alias=left)
    study = study_of(module, inputs={"data": list(range(10))})
    configuration = {"source": {"scale": 2}, "left": {"rate": 1}, "right": {"rate": 0.5}}
    assert study.evaluate(configuration) == 90 + 2.5 + 1100
    assert study.best.params == configuration
    study.evaluate({**configuration, "left": {"rate": 0}})
    assert counts(study.runs) == {"source": 1, "constant": 1, "right": 1, "left": 2, "total": 2}


def test_the_objective_can_be_named_and_other_ends_are_not_run():
    @node(cost=1, params={"y": (0, 1)})
    def chart(plain, y):
        raise AssertionError

    study = study_of([plain, chart], objective="plain")
    assert study.optimize(6, progress=False).value > 0.5
    assert set(counts(study.runs)) == {"plain"}


def test_every_mistake_is_in_one_message_and_nothing_is_made(tmp_path):
    @node(cost=-1, params={"rate": (2, 1), "depth": Float(0, 1, log=True), "ghost": [1]})
    def features(rate, depth): ...

    @node
    def train(featurs): ...

    @node
    def hen(egg): ...

    @node
    def egg(hen): ...

    twin = node(name="train")(lambda featurs: 0)
    with pytest.raises(PipelineError) as caught:
        study_of([features, train, hen, egg, twin], inputs={"spare": 1}, path=tmp_path / "study")
    message = str(caught.value)
    for part in (
        "Did you mean 'features'?",
        "cycle",
        "hen",
        "Duplicate",
        "'ghost'",
        "'spare' is unused",
        "empty range",
        "includes 0",
        "negative",
        "objective=",
    ):
        assert part in message
    assert isinstance(caught.value, ValueError)
    assert isinstance(caught.value, FlowboError)
    assert not (tmp_path / "study").exists()


def one(**settings):
    return [node(name="stage", **settings)(lambda x: 0)]


@pytest.mark.parametrize(
    ("nodes", "inputs", "message"),
    [
        ([], {}, "at least one"),
        ([len], {}, "Put @node"),
        (plain, {}, "must be a list"),
        ([plain], {"plain": 1}, "ambiguous"),
        (
            [plain, node(name="b", params={"x": (0, 1)})(lambda x, plain: 0), node(name="c")(lambda b, x: 0)],
            {},
            "ambiguous",
        ),
        (one(params={"x": []}), {}, "empty"),
        (one(params={"x": range(0)}), {}, "empty"),
        (one(params={"x": (1, 2, 3)}), {}, "no range"),
        (one(params={"x": Choice("abc")}), {}, "list of options"),
        (one(params={"x": [1, 1]}), {}, "twice"),
        (one(params={"x": Int(0.5, 3)}), {}, "whole numbers"),
        (one(params={"x": Float(0, float("inf"))}), {}, "finite"),
        (one(params={"x": Float(0, 1, step=0)}), {}, "step"),
        (one(params={"x": Float(0, 1, when={"y": 1})}), {}, "must be a Choice"),
        (one(params={"x": Choice([1, 2], when={"x": 1})}), {}, "cycle"),
        (one(params={"x": (0, 1)}, cost=lambda y: y), {}, "cost that takes 'y'"),
        (one(params={"x": (0, 1)}, cost=float("nan")), {}, "cost"),
        (one(params={"x": (0, 1)}, where=lambda x: x > 2), {}, "Nothing satisfies"),
        (one(params={"x": (0, 1)}, where=lambda x: x.missing), {}, "where of stage"),
        (one(params={"x": (0, 1)}, free={"x": (0, 1)}), {}, "not one of its parents"),
        (one(params={"x": (0, 1)}, known=True, cost=2), {}, "known"),
        (one(params={"x": (0, 1)}, timeout=0), {}, "timeout"),
    ],
)
def test_a_mistake_is_named(nodes, inputs, message):
    with pytest.raises(PipelineError, match=message):
        study_of(nodes, inputs=inputs)


@pytest.mark.parametrize(("argument", "message"), [("x", "tunes a parameter"), ("labls", "Did you mean 'labels'")])
def test_a_doubtful_default_gives_a_warning(argument, message):
    first = node(name="first", params={"x": (0, 1)})(lambda x, labels: x)
    second = node(name="second")(
        partial(lambda first, x=1, labls=1: 0) if argument == "x" else lambda first, labls=1: 0
    )
    with pytest.warns(FlowboWarning) as warned:
        study_of([first, second], inputs={"labels": 1})
    assert message in str(warned[0].message)


def test_limits_on_size_are_stated():
    with pytest.raises(PipelineError, match="200 nodes"):
        study_of(node(name=f"n{index}")(lambda: 0) for index in range(10**9))
    with pytest.raises(PipelineError, match="limit is 500"):
        study_of([node(params={f"x{index}": (0, 1) for index in range(501)})(lambda **x: 0)])


@pytest.mark.parametrize(
    "settings", [{"direction": "max"}, {"strategy": "best"}, {"seed": -1}, {"inputs": [1]}, {"cache_limit": "1 GB"}]
)
def test_a_bad_setting_is_named(settings):
    with pytest.raises(UsageError, match=next(iter(settings))):
        Study(three_stages(), **{"direction": "maximize", **settings})
