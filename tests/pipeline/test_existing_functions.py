"""Functions that were written without flowbo in mind."""

import logging
from collections import namedtuple
from dataclasses import dataclass
from types import MappingProxyType, SimpleNamespace

import numpy as np
import pydantic
import pytest
from omegaconf import OmegaConf
from scipy import stats
from support import counts, study_of

import flowbo
from flowbo import Float, FlowboWarning, Int, PipelineError, StageError, UsageError, node


def split_data(data, options):
    cut = options["cut"]
    return data[:cut], data[cut:]


def train_model(rows, options):
    return {"weight": sum(rows) * options["depth"] + options["bias"], "notes": "text"}


def evaluate_model(weight, rows):
    return weight - sum(rows), "report"


def project_nodes(halves=("head", "tail"), train_on="head"):
    return [
        node(cost=5, outputs=halves, inputs={"data": "table", "options": "config.split"})(split_data),
        node(2, {"options.depth": Int(1, 4)}, outputs=["weight"], inputs={"rows": train_on, "options": "config.model"})(
            train_model
        ),
        node(cost=1, outputs=["error", "text"], inputs={"rows": "split_data.tail"})(evaluate_model),
    ]


def project_study(path, nodes=None, title="A", depth=9, bias=0):
    config = {"title": title, "split": {"cut": 2}, "model": {"depth": depth, "bias": bias}}
    return study_of(
        nodes or project_nodes(), path=path, objective="error", inputs={"table": [1, 2, 3, 4], "config": config}
    )


DEPTH = {"train_model": {"options.depth": 2}}


@pytest.mark.parametrize("workers", [1, 2])
def test_plain_functions_are_wired_by_their_outputs_and_a_nested_config(tmp_path, workers):
    study = project_study(tmp_path)
    best = study.optimize(100, workers=workers, progress=False)
    assert (best.value, best.params) == (5, {"train_model": {"options.depth": 4}})
    assert counts(study.runs) == {"split_data": 1, "train_model": 4, "evaluate_model": 4}
    assert flowbo.load(tmp_path).best.output("tail") == [3, 4]
    assert best.output("split_data") == ([1, 2], [3, 4])
    assert project_study(None).add_results(study.to_dataframe("configurations")) == 4


def test_only_an_edit_of_what_a_node_receives_sets_its_runs_aside(tmp_path, caplog):
    assert project_study(tmp_path).evaluate(DEPTH) == -1
    assert len(project_study(tmp_path, title="B", depth=2).runs) == 3
    with caplog.at_level(logging.WARNING):
        assert counts(project_study(tmp_path, bias=1).runs) == {"split_data": 1}
    assert "'config.model'" in caplog.text
    assert project_study(tmp_path, project_nodes(train_on="tail")).evaluate(DEPTH) == 7
    assert project_study(tmp_path, project_nodes(halves=("tail", "head"))).evaluate(DEPTH) == 11


def test_a_job_gets_its_inputs_by_argument(tmp_path):
    study = project_study(tmp_path)
    job = study.ask()
    with pytest.raises(UsageError, match="has the outputs"):
        study.tell(job, (1, 2, 3))
    study.tell(job, ([1], [2]))
    assert study.ask().inputs == {"rows": [1]}


@dataclass(frozen=True)
class Frozen:
    inner: object
    other: int = 7


class Model(pydantic.BaseModel, frozen=True):
    inner: object
    other: int = 7


Pair = namedtuple("Pair", "inner other", defaults=[7])
CONFIGS = {
    "dataclass": Frozen,
    "pydantic": lambda inner: Model(inner=inner),
    "namedtuple": Pair,
    "namespace": lambda inner: SimpleNamespace(inner=inner, other=7),
    "omegaconf": lambda inner: OmegaConf.create({"inner": inner, "other": 7}),
}


@pytest.mark.parametrize("kind", CONFIGS)
def test_a_key_is_tuned_in_a_copy_of_any_config(kind, tmp_path):
    def build(other):
        config = {"model": CONFIGS[kind](CONFIGS[kind](0)), "title": other}
        config = OmegaConf.create(config) if kind == "omegaconf" else SimpleNamespace(**config)
        stage = node(1, {"options.inner.inner": [1, 2]}, name="fit", inputs={"options": "config.model"})(
            lambda options: options.inner.inner + options.other + options.inner.other
        )
        return config, study_of([stage], inputs={"config": config}, path=tmp_path)

    config, study = build("a")
    assert study.evaluate({"fit": {"options.inner.inner": 2}}) == 16
    assert config.model.inner.inner == 0
    assert len(build("b")[1].runs) == 1


def test_keys_are_tuned_in_defaults_lists_and_read_only_mappings():
    params = {"a.x": [1], "b.1": [2], "c.y": [3], "c.z": Int(4, 5, when={"a.x": 1})}

    @node(cost=1, params=params)
    def fit(c, a=None, b=(0, 0)):
        return float(f"{a['x']}{b[1]}{c['y']}{c['z']}{c['kept']}")

    study = study_of([fit], inputs={"c": flowbo.Versioned(MappingProxyType({"kept": 6}), "1")})
    assert study.optimize(5, progress=False).value == 12356


def test_a_known_formula_takes_named_outputs():
    pair = node(1, {"x": (0, 1)}, name="pair", outputs=["gain", "loss"])(lambda x: (x, x * x))
    net = node(known=True, name="net", inputs={"plus": "gain"})(lambda plus, loss: plus - loss)
    assert study_of([pair, net]).optimize(10, progress=False).value == pytest.approx(0.25, abs=1e-3)


def test_outputs_that_do_not_fit_stop_the_study_and_mending_them_reruns_nothing(tmp_path):
    study = project_study(tmp_path, project_nodes(halves=("head", "tail", "rest")))
    with pytest.raises(StageError, match="returned a tuple of 2"):
        study.optimize(100, progress=False)
    study = project_study(tmp_path)
    study.evaluate(DEPTH)
    assert counts(study.runs)["split_data"] == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"inputs": {"options": "config.modle"}}, "Did you mean 'model'"),
        ({"inputs": {"options": "confg"}}, "Did you mean 'config'"),
        ({"inputs": {"option": "config"}}, "takes no such argument"),
        ({"inputs": ["config"]}, "dict of names"),
        ({"inputs": {"options": "config"}, "params": {"options": [1]}}, "both"),
        ({"inputs": {"options": "config.model"}, "params": {"options.iner": [1]}}, "Did you mean 'inner'"),
        ({"inputs": {"options": "config"}, "outputs": ["a", "a"]}, "different names"),
        ({"inputs": {"options": "config"}, "outputs": ["config"]}, "an output and an input"),
        ({"inputs": {"options": "config"}, "outputs": ["fit"]}, "and a node"),
    ],
)
def test_wrong_wiring_names_its_cause(settings, message):
    with pytest.raises(PipelineError, match=message):
        study_of([node(1, name="fit", **settings)(lambda options: 0)], inputs={"config": {"model": Frozen(0)}})


def test_a_key_that_looks_misspelt_gets_a_warning():
    with pytest.warns(FlowboWarning, match="Did you mean 'depth'"):
        study_of([node(1, {"options.dept": [1]}, name="fit")(lambda options: 0)], inputs={"options": {"depth": 3}})


@pytest.mark.parametrize(
    ("given", "inside", "outside"),
    [
        (np.logspace(0, 2, 3), 10.0, 5.0),
        (("relu", None), None, "tanh"),
        ((True, False), False, 2),
        (((8, 8), (16,)), (16,), (8,)),
        (stats.uniform(2, 3), 5.0, 5.1),
        (stats.loguniform(1e-3, 1), 1e-3, 1e-4),
        (stats.randint(2, 5), 4, 5),
    ],
)
def test_other_libraries_ranges_are_understood(given, inside, outside):
    study = study_of([node(1, {"x": given}, name="fit")(lambda x: float(type(x) is type(inside) and x == inside))])
    assert study.evaluate({"fit": {"x": inside}}) == 1
    with pytest.raises(UsageError, match="outside"):
        study.evaluate({"fit": {"x": outside}})


@pytest.mark.parametrize("given", [(1, 10, 2), stats.norm(), stats.loguniform(1, 10, loc=5), np.float64(3)])
def test_what_is_no_range_is_refused(given):
    with pytest.raises(PipelineError, match="no range"):
        study_of([node(1, {"x": given}, name="fit")(lambda x: x)])


def test_parameters_for_each_layer_depend_on_their_number():
    widths = {f"width{index}": Int(1, 9, when={"layers": range(index + 1, 99)}) for index in range(3)}

    @node(cost=1, params={"layers": Int(1, 3), "drop": Float(0, 1, when={"layers": [2, 3]}), **widths})
    def fit(layers, drop, **widths):
        assert (drop is None) == (layers == 1)
        return sum(widths[f"width{index}"] for index in range(layers))

    study = study_of([fit])
    assert study.optimize(14, progress=False).params["fit"]["layers"] == 3
    for run in study.runs:
        assert run.status == "ok"
        assert sum(name.startswith("width") for name in run.params["fit"]) == run.params["fit"]["layers"]
