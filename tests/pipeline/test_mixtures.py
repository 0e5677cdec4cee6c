import io
import json
import sys

import pandas as pd
import pytest
from support import study_of

import flowbo
from flowbo import Config, Mixture, PipelineError, UsageError, command, node
from flowbo.cli import main

PARTS = ["water", "oil", "soap"]
BOUNDS = {"water": (0.2, 0.7), "soap": (0.05, 0.3)}
IDEAL = {"water": 0.5, "oil": 0.3, "soap": 0.2}


def cream(parts=PARTS, bounds=BOUNDS, **settings):
    @node(**{"cost": 1, **settings}, params={"blend": Mixture(parts, bounds)})
    def mix(blend):
        assert list(blend) == parts
        return -sum((share - IDEAL.get(part, 0)) ** 2 for part, share in blend.items())

    return mix


def assert_is_mixture(blend, bounds=BOUNDS):
    assert sum(blend.values()) == pytest.approx(1, abs=1e-9)
    assert all(bounds.get(part, (0, 1))[0] <= share <= bounds.get(part, (0, 1))[1] for part, share in blend.items())


def test_the_search_keeps_to_the_mixture_and_finds_its_best(tmp_path):
    study = study_of([cream()], path=tmp_path)
    best = study.optimize(18, progress=False)
    for params in (*[run.params for run in study.runs], study.recommend().params, study.decisions[-1].params):
        assert_is_mixture(params["mix"]["blend"])
    assert best.params["mix"]["blend"] == pytest.approx(IDEAL, abs=0.04)
    assert list(flowbo.load(tmp_path).best.params["mix"]["blend"]) == PARTS
    assert study.evaluate(best.params) == best.value == study.predict(best.params).value
    assert len(study.runs) == 18
    assert {"mix.blend.oil", "mix.blend.soap"} < set(study.to_dataframe().columns)
    assert all(study.plot(kind).data for kind in ("parallel", "parameters", "slices", "importance"))


def test_costs_rules_defaults_and_other_nodes_take_the_whole_dict():
    @node(
        cost=lambda blend: 1 + blend["oil"],
        where=lambda blend: blend["oil"] > blend["soap"],
        params={"blend": Mixture(PARTS)},
    )
    def mix(blend=IDEAL):
        return blend["water"]

    study = study_of([mix, node(known=True, name="price")(lambda mix, blend: mix - blend["oil"])], strategy="random")
    study.optimize(12, progress=False)
    assert study.runs[0].params == {"mix": {"blend": IDEAL}}
    for run in study.runs:
        blend = run.params["mix"]["blend"]
        assert blend["oil"] > blend["soap"]
        assert (run.value, run.cost) in ((blend["water"], 1 + blend["oil"]), (blend["water"] - blend["oil"], 0))


def test_shares_that_a_user_gives_are_checked_completed_and_scaled():
    study = study_of([cream()])
    for blend, problem in (
        ({"water": 0.5, "oil": 0.5, "soap": 0.2}, "sum to 1.2"),
        ({"water": 0.8, "oil": 0.1, "soap": 0.1}, "outside"),
        ({"water": 0.5, "oil": 0.3}, "soap is missing"),
        (IDEAL | {"oyl": 0}, "Did you mean"),
        (0.5, "dict of the shares"),
    ):
        with pytest.raises(UsageError, match=problem):
            study.evaluate({"mix": {"blend": blend}})
    study.enqueue({"mix": {"blend": {"oil": 0.25}}})
    job = study.ask()
    assert job.params["mix"]["blend"]["oil"] == 0.25
    assert_is_mixture(job.params["mix"]["blend"])
    study.tell(job, 1.0, params={"mix": {"blend": {"water": 0.44, "oil": 0.33, "soap": 0.22}}})
    assert study.best.params["mix"]["blend"] == pytest.approx({"water": 4 / 9, "oil": 3 / 9, "soap": 2 / 9})


@pytest.mark.parametrize(
    "text",
    [
        "mix.blend.water,mix.blend.oil,mix.blend.soap,mix\n0.5,0.3,0.2,7",
        "Water,Oil,Soap,mix\n0.5,0.3,0.2,7",
        f'mix.blend,mix\n"{IDEAL}",7',
    ],
)
def test_tables_have_a_column_for_each_share_or_one_for_all(text):
    table = pd.read_csv(io.StringIO(text))
    study = study_of([cream()])
    assert study.add_results(table) == 1
    assert study.best.params == {"mix": {"blend": IDEAL}}
    assert study.add_results(study.to_dataframe("configurations")) == 0
    assert study_of([cream()], learn_from=table).ask().params == {"mix": {"blend": IDEAL}}
    with pytest.raises(UsageError, match=r"row 0: the shares of mix\.blend sum to 0\.9"):
        study.add_results([{"mix.blend": IDEAL | {"oil": 0.2}, "mix": 1}])


def test_a_new_part_starts_from_the_old_best(tmp_path):
    study_of([cream()], path=tmp_path).evaluate({"mix": {"blend": IDEAL}})
    study = study_of([cream([*PARTS, "salt"])], path=tmp_path)
    study.optimize(6, progress=False)
    assert study.runs[0].params == {"mix": {"blend": IDEAL | {"salt": 0}}}
    assert study.runs[1].params != study.runs[0].params


def test_it_may_be_a_key_of_a_config(tmp_path, capsys):
    stage = node(cost=1, name="mix")(lambda cfg: cfg["data"]["blend"]["oil"] + cfg["other"])
    config = Config({"data": {"blend": IDEAL}, "other": 1}, params={"data.blend": Mixture(PARTS)})
    study = study_of([stage], inputs={"cfg": config}, path=tmp_path, strategy="random")
    best = study.optimize(4, progress=False)
    assert study.runs[0].params == {"mix": {"data.blend": IDEAL}}
    assert stage(best.config("cfg")) == best.value
    main(["best", str(tmp_path), "--overrides"])
    assert f"data.blend.oil={best.params['mix']['data.blend']['oil']}" in capsys.readouterr().out


def test_a_command_gets_it_in_its_config_and_share_by_share(tmp_path):
    (tmp_path / "params.json").write_text(json.dumps({"blend": IDEAL}))
    code = "import json, sys; a = json.load(open('params.json'))['blend']['oil'] + float(sys.argv[1])"
    line = [sys.executable, "-c", f"{code}; json.dump(dict(a=a), open('m.json', 'w'))", "{blend.soap}"]
    params = {"blend": Mixture(PARTS)}
    stage = command(line, name="mix", cost=1, params=params, config="params.json", metrics="m.json", root=tmp_path)
    study = study_of([stage], objective="mix.a")
    assert study.evaluate({"mix": {"blend": {"water": 0.25, "oil": 0.25, "soap": 0.5}}}) == 0.75


@pytest.mark.parametrize(
    ("parts", "bounds", "problem"),
    [
        ("water", None, "different names"),
        (["a"], None, "different names"),
        (["a", "a"], None, "different names"),
        (["a.b", "c"], None, "without dots"),
        (PARTS, {"oyl": (0, 1)}, "not one of its parts"),
        (PARTS, {"oil": (0, 50)}, "from 0 to 1"),
        (PARTS, {"oil": (0.6, 1), "soap": (0.6, 1)}, "cannot sum to 1"),
        (PARTS, [(0, 1)], "dict as its bounds"),
    ],
)
def test_a_wrong_mixture_is_refused(parts, bounds, problem):
    with pytest.raises(PipelineError, match=problem):
        study_of([cream(parts, bounds)])
