"""Keys that are tuned for a whole study, interpolations, and code that a config names."""

import dataclasses
import shutil
import warnings

import optuna
import pydantic
import pytest
from omegaconf import OmegaConf
from support import counts, study_of

import flowbo
from flowbo import Config, Float, FlowboWarning, PipelineError, UsageError, node

TREE = {"data": {"length": 8, "name": "a"}, "model": {"rate": 0.1}, "paths": {"logs": "one"}}


@dataclasses.dataclass(frozen=True)
class Part:
    length: int = 8
    rate: float = 0.1
    logs: str = "one"


@dataclasses.dataclass(frozen=True)
class Frozen:
    data: Part = Part()
    model: Part = Part()
    paths: Part = Part()


class Checked(pydantic.BaseModel):
    length: int = 8
    rate: float = 0.1
    logs: str = "one"


class Model(pydantic.BaseModel):
    data: Checked = Checked()
    model: Checked = Checked()
    paths: Checked = Checked()


KINDS = {
    "dict": lambda logs: TREE | {"paths": {"logs": logs}},
    "omegaconf": lambda logs: OmegaConf.create(TREE | {"paths": {"logs": logs}}),
    "dataclass": lambda logs: Frozen(paths=Part(logs=logs)),
    "pydantic": lambda logs: Model(paths=Checked(logs=logs)),
}


def read(cfg, *path):
    for part in path:
        cfg = cfg[part] if isinstance(cfg, dict) else getattr(cfg, part)
    return cfg


@node(cost=10, inputs={"data": "cfg.data"})
def tokenise(data):
    return "x" * read(data, "length")


@node(cost=1)
def fit(tokenise, cfg):
    return 100 * len(tokenise) + read(cfg, "data", "length") + read(cfg, "model", "rate")


def tuned(cfg, **settings):
    config = Config(cfg, params={"data.length": [8, 16], "model.rate": (0, 1)}, ignore=["paths"])
    return study_of([tokenise, fit], inputs={"cfg": config}, **settings)


def at(length, rate):
    return {"tokenise": {"data.length": length}, "fit": {"model.rate": rate}}


@pytest.mark.parametrize("kind", KINDS)
def test_a_key_is_tuned_for_every_node_and_an_ignored_one_reruns_nothing(kind, tmp_path):
    cfg = KINDS[kind]("one")
    study = tuned(cfg, path=tmp_path)
    assert [study.evaluate(at(16, rate)) for rate in (0.25, 0.5)] == [1616.25, 1616.5]
    assert counts(study.runs) == {"tokenise": 1, "fit": 2}
    assert study.best.params == flowbo.load(tmp_path).best.params == at(16, 0.5)
    assert cfg == KINDS[kind]("one")
    assert tuned(KINDS[kind]("two"), path=tmp_path).runs == study.runs


def test_only_keys_that_reach_a_stage_count(tmp_path):
    tuned(TREE, path=tmp_path).evaluate(at(16, 0.5))
    assert len(tuned(TREE | {"model": {"rate": 0.9}}, path=tmp_path).runs) == 2
    assert counts(tuned(TREE | {"model": {"rate": 0.1, "depth": 2}}, path=tmp_path).runs) == {"tokenise": 1}
    assert not tuned(TREE | {"data": {"length": 8, "name": "b"}}, path=tmp_path).runs


def test_workers_get_the_tuned_and_the_ignored_keys():
    @node(cost=1)
    def loss(cfg):
        return cfg.peak + len(cfg.logs)

    cfg = OmegaConf.create({"rate": "???", "peak": "${rate}", "logs": "four"})
    study = study_of([loss], inputs={"cfg": Config(cfg, {"rate": [0.25, 0.5]}, ignore=["logs"])})
    assert study.optimize(2, workers=2, progress=False).value == 4.5


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"params": {"data.lenght": [8]}}, PipelineError, "Did you mean 'length'"),
        ({"params": {"data.length": "wide"}}, PipelineError, "data.length"),
        ({"ignore": ["path"]}, PipelineError, "Did you mean 'paths'"),
        ({"ignore": "paths"}, UsageError, "list of dotted keys"),
        ({"params": ["data.length"]}, UsageError, "range by dotted key"),
        ({"params": {"model.rate": (0, 1)}, "ignore": ["model.rate"]}, UsageError, "both tuned and ignored"),
    ],
)
def test_a_wrong_config_is_refused(settings, error, words):
    with pytest.raises(error, match=words):
        study_of([tokenise, fit], inputs={"cfg": Config(TREE, **settings)})


def test_a_key_that_no_node_receives_is_refused():
    loss = node(cost=1, name="loss", inputs={"data": "cfg.data"})(lambda data: 1.0)
    with pytest.raises(PipelineError, match="no node receives it"):
        study_of([loss], inputs={"cfg": Config(TREE, {"model.rate": (0, 1)})})


def test_optunas_distributions_are_ranges():
    ranges = optuna.distributions

    @node(cost=1, params={"depth": ranges.IntDistribution(2, 8, step=2), "kind": ranges.CategoricalDistribution("ab")})
    def loss(cfg, depth, kind):
        return cfg["model"]["rate"]

    config = Config(TREE, {"model.rate": ranges.FloatDistribution(1e-4, 1e-2, log=True)})
    study = study_of([loss], inputs={"cfg": config}, strategy="random")
    study.optimize(12, progress=False)
    seen = [run.params["loss"] for run in study.runs]
    assert all(1e-4 <= run.value == run.params["loss"]["model.rate"] <= 1e-2 for run in study.runs)
    assert {item["depth"] for item in seen} <= {2, 4, 6, 8} and {item["kind"] for item in seen} == {"a", "b"}


def test_a_conditional_key_falls_back_to_the_configs_value():
    loss = node(cost=1, name="loss")(lambda cfg: cfg["decay"])
    params = {"kind": ["plain", "decayed"], "decay": Float(0, 1, when={"kind": "decayed"})}
    study = study_of([loss], inputs={"cfg": Config({"kind": "plain", "decay": 7.0}, params)})
    assert study.evaluate({"loss": {"kind": "plain"}}) == 7
    assert study.evaluate({"loss": {"kind": "decayed", "decay": 0.5}}) == 0.5


@pytest.mark.parametrize(
    "text", ["${model.rate}", "${..rate}", "${oc.select:model.rate}", "${oc.select:model.rate,'}'}", "${alias}"]
)
@pytest.mark.parametrize("rate", [0.1, "???"])
def test_an_interpolation_follows_a_key_that_is_tuned_in_a_branch(text, rate):
    @node(cost=1, params={"model.rate": (0, 1)}, inputs={"model": "cfg.model"})
    def train(model):
        return model.scheduler.peak

    cfg = OmegaConf.create({"alias": "${model.rate}", "model": {"rate": rate, "scheduler": {"peak": text}}})
    assert study_of([train], inputs={"cfg": cfg}).evaluate({"train": {"model.rate": 0.5}}) == 0.5


def test_a_branch_that_only_refers_to_a_key_depends_on_it():
    @node(cost=1, inputs={"scheduler": "cfg.scheduler"})
    def train(scheduler):
        return scheduler.peak

    cfg = OmegaConf.create({"model": {"rate": 0.1}, "scheduler": {"peak": "${model.rate}"}})
    study = study_of([train], inputs={"cfg": Config(cfg, {"model.rate": (0, 1)})})
    assert [study.evaluate({"train": {"model.rate": rate}}) for rate in (0.25, 0.5)] == [0.25, 0.5]


def test_a_key_that_a_later_stage_gets_untuned_is_warned_of():
    first = node(cost=1, name="first", params={"cfg.data.length": [8, 16]})(lambda cfg: 1.0)
    whole = node(cost=1, name="second")(lambda first, cfg: 1.0)
    apart = node(cost=1, name="second", inputs={"model": "cfg.model"})(lambda first, model: 1.0)
    with pytest.warns(FlowboWarning, match=r"second\(\) will receive the untuned.*flowbo.Config"):
        study_of([first, whole], inputs={"cfg": TREE})
    with warnings.catch_warnings():
        warnings.simplefilter("error", FlowboWarning)
        study_of([first, apart], inputs={"cfg": TREE})


MODELS = """
    def offset():
        return 0

    class Net:
        def loss(self):
            return 1.0 + offset()

    class Unused:
        size = 1
"""
NAMED = """
    import pkgutil
    from flowbo import Study, node

    @node(cost=1, params=%s)
    def fit(%s):
        return pkgutil.resolve_name(%s)().loss()

    study = Study([fit], direction="minimize", path="study", inputs=%s)
    kept = len(study.runs)
    print([kept, study.evaluate(%s)])
"""
PLACES = {
    "a config": (None, "cfg", "cfg['model']['_target_']", {"cfg": {"model": {"_target_": "models.Net"}}}, {}),
    "an input": (None, "name", "name", {"name": "models:Net"}, {}),
    "an option": ({"name": ["models.Net", "other"]}, "name", "name", {}, {"fit": {"name": "models.Net"}}),
    "the code": (None, "", "'models.Net'", {}, {}),
}


@pytest.mark.parametrize("place", PLACES)
def test_a_class_that_is_named_in_a_string_counts_as_code(project, place):
    project.write("models.py", MODELS)
    project.write("main.py", NAMED % PLACES[place])
    assert project.run() == [0, 1]
    project.edit("models.py", "size = 1", "size = 2  # Nothing uses it.")
    assert project.run() == [1, 1]
    project.edit("models.py", "return 0", "return 100")
    assert project.run() == [0, 101]


@pytest.mark.slow
def test_a_hydra_program_resumes_in_a_new_output_folder(project):
    project.write("config.yaml", "rate: 0.1\nlogs: ${hydra:runtime.output_dir}/logs\nname: run-${now:%f}\nsize: 1\n")
    project.write(
        "main.py",
        """
        import hydra
        from flowbo import Config, Study, node

        @node(cost=1)
        def fit(cfg):
            return cfg.rate + cfg.size

        @hydra.main(version_base="1.3", config_path=".", config_name="config")
        def main(cfg):
            study = Study([fit], direction="minimize", path="study", inputs={"cfg": Config(cfg, {"rate": (0, 1)})})
            kept = len(study.runs)
            print([kept, study.evaluate({"fit": {"rate": 0.5}})])

        main()
        """,
    )
    assert project.run("main.py", "hydra.run.dir=first") == [0, 1.5]
    assert project.run("main.py", "hydra.run.dir=second") == [1, 1.5]
    assert project.run("main.py", "size=2") == [0, 2.5]


@pytest.mark.slow
def test_a_dataset_counts_by_its_rows(tmp_path):
    import datasets

    @node(cost=1)
    def letters(texts):
        return float(sum(map(len, texts["text"])))

    def build(texts):
        return study_of([letters], path=tmp_path / "study", inputs={"texts": texts})

    def made(*words):
        return datasets.Dataset.from_dict({"text": list(words)})

    made("one", "three").save_to_disk(tmp_path / "first")
    assert build(datasets.load_from_disk(tmp_path / "first")).evaluate({}) == 8
    shutil.move(tmp_path / "first", tmp_path / "second")
    assert build(datasets.load_from_disk(tmp_path / "second")).spent == 1
    assert build(made("one", "two", "three").select([0, 2]).map(dict, new_fingerprint="other")).spent == 1
    assert build(made("three", "one")).spent == 0
