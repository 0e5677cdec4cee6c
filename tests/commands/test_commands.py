"""Programs as stages: what they get, what they give, and when they run again."""

import json
import sys
import tomllib
from functools import partial, reduce
from operator import getitem

import pytest
import yaml
from support import counts, study_of

import flowbo
from flowbo import Each, Fidelity, Float, Int, PipelineError, StageError, node

PREPARE = """
import json, pathlib, sys
from helper import shift
size = json.load(open("params.json"))["prepare"]["size"]
pathlib.Path("data/prepared").mkdir(parents=True)
pathlib.Path("data/prepared/number").write_text(str(size + shift() + int(open("data/raw").read())))
"""
TRAIN = """
import json
params = json.load(open("params.json"))
number = int(open("data/prepared/number").read())
open("model", "w").write(json.dumps(params))
json.dump({"test": {"score": number + params["train"]["rate"], "name": "text"}}, open("metrics.json", "w"))
"""
PARAMS = {"title": "Waves", "prepare": {"size": 1}, "train": {"rate": 0.5, "seed": 7}}


@pytest.fixture
def command(project):
    return partial(flowbo.command, root=project.folder, cost=1)


@pytest.fixture
def scripts(project, command, tmp_path):
    """Builds a study of prepare.py and train.py, which have fixed file names."""
    (project.folder / "data").mkdir()
    files = {"prepare.py": PREPARE, "train.py": TRAIN, "helper.py": "def shift():\n    return 0\n", "data/raw": "100"}
    for name, text in (files | {"params.json": json.dumps(PARAMS)}).items():
        project.write(name, text)

    def build(path=tmp_path / "study", **settings):
        prepare = command(
            [sys.executable, "-S", "prepare.py"], name="prepare", cost=10, config="params.json",
            params={"prepare.size": Int(1, 4)}, deps=["prepare.py", "data/raw"], outs=["data/prepared"],
        )  # fmt: skip
        train = command(
            f"{sys.executable} -S train.py", name="train", config="params.json", metrics="metrics.json",
            params={"train.rate": (0, 1), "train.seed": None}, deps=["train.py", "data/prepared/number"], outs="model",
        )  # fmt: skip
        return study_of([train, prepare], objective="train.test.score", path=path, **settings)

    return build


def setting(size=2, rate=0.25):
    return {"prepare": {"prepare.size": size}, "train": {"train.rate": rate}}


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("workers", [1, 2])
def test_scripts_with_fixed_names_are_tuned_and_each_is_repeated_only_once(scripts, project, workers):
    before, study = contents(project.folder), scripts()
    best = study.optimize(50, workers=workers, progress=False)
    assert contents(project.folder) == before
    assert len({(run.node, repr(run.params)) for run in study.runs}) == len(study.runs) - 2
    assert counts(study.runs)["train"] > counts(study.runs)["prepare"] > 1
    for run in (run for run in study.runs if run.node == "train"):
        wanted = 100 + run.params["prepare"]["prepare.size"] + run.params["train"]["train.rate"]
        assert run.metrics == {"test.score": wanted}
    seen = json.loads((best.folder("train") / "model").read_text())
    assert seen["prepare"]["size"] == best.params["prepare"]["prepare.size"]
    assert seen["train"] == {"rate": best.params["train"]["train.rate"], "seed": 7}
    assert flowbo.load(study.path).best.folder("train") == best.folder("train")


def test_the_first_run_is_the_projects_own_config(scripts):
    study = scripts()
    study.optimize(max_runs=2, progress=False)
    assert study.best.params == setting(1, 0.5)


@pytest.mark.parametrize(
    ("file", "old", "new", "rerun", "value"),
    [
        ("prepare.py", "import json", "# Why.\nimport   json", [], 102.25),
        ("helper.py", "return 0", "return 0  # Why.", [], 102.25),
        ("helper.py", "return 0", "return 10", ["prepare", "train"], 112.25),
        ("data/raw", "100", "200", ["prepare", "train"], 202.25),
        ("train.py", "number +", "number -", ["train"], 101.75),
        ("params.json", '"seed": 7', '"seed": 8', ["train"], 102.25),
        ("params.json", '"rate": 0.5', '"rate": 0.9', [], 102.25),
        ("params.json", ", ", ",\n", [], 102.25),
    ],
)
def test_an_edit_reruns_what_it_reaches(scripts, project, file, old, new, rerun, value):
    assert scripts().evaluate(setting()) == 102.25
    project.edit(file, old, new)
    study = scripts()
    kept = len(study.runs)
    assert study.evaluate(setting()) == value
    assert [run.node for run in study.runs[kept:]] == rerun


def test_a_key_that_no_command_names_is_checked_and_a_file_that_none_read_is_not(scripts, project, caplog):
    project.write("plugin.sh", "echo 1")
    scripts().evaluate(setting())
    project.edit("plugin.sh", "1", "2")
    project.write("best.json", "{}")
    assert not scripts().best.unchecked and not caplog.text
    project.edit("params.json", "Waves", "Bursts")
    study = scripts()
    assert study.best.unchecked and "the key 'title' of params.json changed" in caplog.text
    assert (study.evaluate(setting()), len(study.runs), study.best.unchecked) == (102.25, 2, False)


def test_a_key_that_is_edited_for_a_while_during_a_study_leaves_no_false_best(project, command, tmp_path):
    def write(shift):
        project.write("p.yaml", f"n: 1\nshift: {shift}\n")

    write(0)
    line = "echo v: $(awk '{ sum += $2 } END { print sum }' p.yaml) > m.yaml"
    stage = command(line, name="sum", config="p.yaml", params={"n": Int(1, 4)}, metrics="m.yaml")
    study = study_of([stage], objective="sum.v", strategy="random")
    best = study.optimize(3, callbacks=[lambda _, run: write(100 * (run.id == 1))], progress=False)
    assert best.value == best.params["sum"]["n"]


@pytest.mark.parametrize("place", ["extra.bin", "many/deep/extra.bin"])
def test_a_large_file_is_copied_only_once_a_run_reaches_for_it(project, command, place):
    for name in (place, "unused/other.bin"):
        (project.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (project.folder / name).write_bytes(bytes(20_000_000))
    line = f"echo v: $(cat $(echo {place[::-1]} | rev) | wc -c) > m.yaml; echo more >> {place}"
    study = study_of([command(line, name="size", metrics="m.yaml")], objective="size.v")
    assert study.evaluate({}) == (project.folder / place).stat().st_size == 20_000_000
    assert [file.is_symlink() for file in study.path.glob("views/*/*/unused/*")] == [True]


def test_a_package_that_was_installed_as_editable_finds_the_runs_config(project, command, tmp_path, monkeypatch):
    (project.folder / "src").mkdir()
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.path.append({str(project.folder / 'src')!r})")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    project.write("src/paths.py", "from pathlib import Path\nROOT = Path(__file__).parents[1]")
    project.write("p.json", '{"size": 7}')
    text = "(ROOT / 'p.json').read_text().replace('size', 'seen')"
    project.write("train.py", f"from paths import ROOT\nopen('m.json', 'w').write({text})")
    stage = command(f"{sys.executable} train.py", name="train", config="p.json", params={"size": [3]}, metrics="m.json")
    assert study_of([stage], objective="train.seen").evaluate({"train": {"size": 3}}) == 3


def test_an_absolute_path_to_a_tuned_config_stops_the_study_and_is_named(project, command):
    project.write("p.json", '{"size": 7}')
    line = f"cp {project.folder}/p.json m.json"
    stage = command(line, name="train", config="p.json", params={"size": [3]}, metrics="m.json")
    with pytest.raises(StageError, match=r"p\.json by its absolute path"):
        study_of([stage], objective="train.seen").evaluate({"train": {"size": 3}})


def test_an_edit_while_tuning_gives_no_run_under_the_old_fingerprint(scripts, project):
    study = scripts()
    with pytest.raises(flowbo.FlowboError, match=r"train\.py.* was edited"):
        study.optimize(50, callbacks=[lambda *_: project.write("train.py", TRAIN, "print(1)")], progress=False)
    assert [run.node for run in study.runs] == ["prepare"]
    assert scripts().optimize(max_runs=1, progress=False).value == 101.5


def test_a_project_that_moves_or_holds_its_study_reruns_nothing(scripts, project, command, tmp_path):
    def build(root):
        stage = flowbo.command("cp data/raw n.json", name="copy", cost=1, deps=".", outs="n.json", root=root)
        return study_of([stage, node(name="read", cost=1)(lambda copy: 1.0)], path=root / "runs" / "first")

    with pytest.raises(PipelineError, match="circle"):
        study_of([command("true", name="copy", deps="n.json", outs="n.json")])
    build(project.folder).evaluate({})
    assert len(build(project.folder.rename(tmp_path / "moved")).runs) == 2


def test_a_script_harms_neither_the_project_nor_its_parents_outs(project, command):
    project.write("data", "kept")
    project.write("linked", "kept")
    (project.folder / "link").symlink_to("linked")
    before = contents(project.folder)
    first = command("mkdir made; cat data > made/file", name="first", deps="data", outs="made")
    line = """test "$(cat data made/file link)" = keptkeptkept && test ! -e junk && echo '{"v": {n}}' > m.json
        echo x >> data; echo y > made/file; echo z > link; touch junk; chmod 500 made; rm linked"""
    second = command(line, name="second", params={"n": Int(1, 4)}, deps=["made", "data"], metrics="m.json")
    study = study_of([first, second], objective="second.v")
    assert study.optimize(progress=False).value == 4
    assert [run.status for run in study.runs] == ["ok"] * 6
    assert (study.best.folder("first") / "made" / "file").read_text() == "kept"
    assert contents(project.folder) == before


def test_an_earlier_commands_files_are_there_unasked_as_they_would_be_by_hand(project, command):
    project.write("table", "0")
    first = command("echo {n} > a; echo {n} > table", name="first", params={"n": [5]}, outs="a")
    second = command("touch b", name="second", deps="a", outs="b")
    third = command('echo "v: $(cat a)$(cat table)" > m.yaml', name="third", deps="b", metrics="m.yaml")
    assert study_of([first, second, third], objective="third.v").evaluate({"first": {"n": 5}}) == 55
    assert (project.folder / "table").read_text() == "0"


def test_a_dep_and_a_parents_out_are_copied_once_for_many_runs(project, command):
    project.write("big", "data")
    first = command("cp big made", name="first", deps="big", outs="made")
    line = """echo "{\\"v\\": {n}, \\"dep\\": $(stat -c %.9W big), \\"out\\": $(stat -c %.9W made)}" > m.json"""
    second = command(line, name="second", params={"n": Int(1, 4)}, deps=["big", "made"], metrics="m.json", noisy=False)
    study = study_of([first, second], objective="second.v")
    study.optimize(progress=False)
    assert len(study.runs) == 5
    assert len({(run.metrics["dep"], run.metrics["out"]) for run in study.runs[1:]}) == 1


AWKWARD = ["two words", "a;touch x", "it's", 'say "$HOME" `id`', "", "-n", "*", "new\nline", "{n}", "ü\\"]


@pytest.mark.parametrize(
    "line",
    [
        "printf '[%s]' {text} > out",
        "printf '[%s]' \"{text}\" > out",
        "printf '[%s]' '{text}' > out",
        ["sh", "-c", "printf '[%s]' \"$@\" > out", "sh", "{text}"],
    ],
)
def test_a_value_reaches_the_program_as_one_word_of_text(command, line):
    stage = command(line, name="echo", params={"text": AWKWARD}, outs="out")
    same = node(name="same", cost=1)(lambda echo, text: float((echo / "out").read_text() == f"[{text}]"))
    study = study_of([stage, same])
    assert [study.evaluate({"echo": {"text": text}}) for text in AWKWARD] == [1] * len(AWKWARD)


@pytest.mark.parametrize(
    ("line", "wanted"),
    [
        ("cat > out <<E\nx = {x} {word}\nE", "x = 3 a-b"),
        ("cat > out <<-'E'\n\t<k>{x}</k> it's\n\tE\necho {text} >> out", "<k>3</k> it's\na  b"),
        ("# don't\necho {x} {text} > out", "3 a  b"),
        ("echo $(({x} * 2)) $((({x}<4) + 1)) {text} > out", "6 2 a  b"),
        ("echo {x}>out", "3"),
        ('A=1; echo $A{x} "$A{x}" "$(echo {text})" "`echo {text}`" > out', "13 13 a  b a  b"),
        ("echo {x:03d} {x:.1e} {{x:.1e}} {x:5} {y:.1e} > out", "003 3.0e+00 {x:.1e} {x:5} {y:.1e}"),
        ("cp deck out", "[ 3.000e+00|a-b  ]"),
    ],
)
def test_a_value_arrives_as_itself_anywhere_and_in_its_format(project, command, line, wanted):
    project.write("deck", "[{{x:10.3e}}|{{ word:<5 }}]")
    params = {"x": [3], "word": ["a-b"], "text": ["a  b"]}
    stage = command(f": {{flags}}\n{line}", name="echo", params=params, outs="out", templates="deck")
    best = study_of([stage, node(name="one", cost=1)(lambda echo: 1)]).optimize(progress=False)
    assert (best.folder("echo") / "out").read_text().strip() == wanted


ARGPARSE = """
import argparse, json
parser = argparse.ArgumentParser()
for name in ('--rate', '--momentum', '--placed'): parser.add_argument(name, type=float)
for name in ('--on', '--off'): parser.add_argument(name, action='store_true')
for name in ('--kind', '--text', '--nothing'): parser.add_argument(name, default='unset')
parser.add_argument('--widths', nargs='*', type=int)
json.dump(vars(parser.parse_args()), open('out', 'w'))
"""


@pytest.mark.parametrize("as_list", [False, True])
def test_flags_are_what_argparse_takes(project, command, as_list):
    project.write("p.json", '{"keyed": 0}')
    project.write("train.py", ARGPARSE)
    given = {
        "rate": -1e-5,
        "on": True,
        "off": False,
        "text": "-it's $A",
        "nothing": None,
        "widths": (8, 4),
        "kind": "a b",
    }
    params = {name: [value] for name, value in given.items()} | {"placed": [2], "keyed": [1], "kind": ["a b", "sgd"]}
    line = f"{sys.executable} -S train.py --placed {{placed}} {{flags}}"
    params["momentum"] = Float(0, 1, when={"kind": "sgd"})
    stage = command(line.split() if as_list else line, name="fit", params=params, outs="out", config="p.json")
    study = study_of([stage, node(name="one", cost=1)(lambda fit: 1)])
    study.evaluate({"fit": given | {"placed": 2, "keyed": 1}})
    seen = json.loads((study.best.folder("fit") / "out").read_text())
    assert seen == given | {"placed": 2, "momentum": None, "nothing": "unset", "widths": [8, 4]}


def test_a_parameter_called_flags_keeps_its_meaning(command):
    stage = command("echo v={flags}", name="fit", params={"flags": [4]}, log=r"v=(?P<v>.*)")
    assert study_of([stage], objective="fit.v").optimize(progress=False).value == 4


def test_other_braces_stay(command, monkeypatch):
    monkeypatch.setenv("PLACE", "here")
    stage = command("echo {{n}} ${PLACE} {1..2 {a.b} | awk '{print $0}' > out", name="echo", outs="out")
    study = study_of([stage, node(name="one", cost=1)(lambda echo: 1)])
    assert (study.optimize(progress=False).folder("echo") / "out").read_text() == "{n} here {1..2 {a.b}\n"


@pytest.mark.parametrize(
    ("name", "text", "load"),
    [
        ("c.yaml", "# Why.\nsmall: 1.0e-3\nanswer: 'no'\nrate: 1\nword: x\nlist: [1, 2]\non: true\n", yaml.safe_load),
        ("c.json", '{"small": 1e-3, "answer": "no", "rate": 1, "word": "x", "list": [1, 2]}', json.loads),
        ("c.toml", '# Why.\nsmall = 1e-3\nanswer = "no"\nrate = 1\nword = "x"\nlist = [1, 2]\n', tomllib.loads),
    ],
)
def test_a_config_keeps_its_other_keys_and_the_types_of_all(project, command, name, text, load):
    project.write(name, text)
    params = {"rate": [1e-5, 2, True], "word": ["no", "1e3", "a: 'b' # c"], "list.1": Int(0, 9)}
    stage = command(f"cp {name} seen", name="read", config=name, params=params, outs="seen")
    study = study_of([stage, node(name="one", cost=1)(lambda read: 1)])
    for rate, word in zip(params["rate"], params["word"], strict=True):
        study.discard("read")
        study.evaluate({"read": {"rate": rate, "word": word, "list.1": 5}})
        seen = (study.best.folder("read") / "seen").read_text()
        assert repr(load(seen)) == repr(load(text) | {"rate": rate, "word": word, "list": [1, 5]})
        assert ("# Why." in seen) == ("# Why." in text)


def test_untuned_yaml_keeps_its_spelling_and_an_alias_is_not_set_with_its_anchor(project, command):
    project.write("c.yaml", "small: 1e-3\nanswer: no\nfirst: &both {rate: 1}\nsecond: *both\n")
    stage = command("cp c.yaml seen", name="read", config="c.yaml", params={"second.rate": [2]}, outs="seen")
    best = study_of([stage, node(name="one", cost=1)(lambda read: 1)]).optimize(progress=False)
    seen = (best.folder("read") / "seen").read_text()
    assert seen.startswith("small: 1e-3\nanswer: no\n")
    assert [yaml.safe_load(seen)[key]["rate"] for key in ("first", "second")] == [1, 2]


ODD_YAML = """\
%YAML 1.1
---
tagged: !!float 3.0e4  # Why.
start: 2024-03-04T10:00:00+02:00
octal: 010
empty:
text: |
  two
  lines

items:
- first
-
- {inner: 1, none: }
block:
  deep: {er: [1, 2]}
  last:
base: &base
  adam: {rate: 1}
  since: 2024-03-04T10:00:00+02:00
  word: &word é, yes
train: {<<: *base}
fine:
  <<: [*base]
  word: *word
"""


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_any_key_of_a_yaml_file_can_be_set_and_no_other_changes(project, command, ending):
    def places(value, way=()):
        inner = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        return [found for key, item in inner for found in [(*way, key), *places(item, (*way, key))]]

    project.write("c.yaml", ODD_YAML.replace("\n", ending))
    document = json.dumps(yaml.safe_load(ODD_YAML), default=str)
    for *way, last in places(json.loads(document)):
        key, wanted = ".".join(map(str, [*way, last])), json.loads(document)
        stage = command(
            "cp c.yaml seen", name="read", config="c.yaml", params={key: [{"a": ["no", 1e-5]}]}, outs="seen"
        )
        best = study_of([stage, node(name="one", cost=1)(lambda read: 1)]).optimize(progress=False)
        reduce(getitem, way, wanted)[last] = {"a": ["no", 1e-5]}
        seen = yaml.safe_load((best.folder("read") / "seen").read_text())
        assert json.loads(json.dumps(seen, default=str)) == wanted, key


def test_python_nodes_templates_items_and_levels_reach_a_command(project, command):
    @node(cost=1, params={"a": Int(1, 3)})
    def double(a):
        return 2 * a

    @node(cost=1)
    def total(solve):
        return sum(map(float, (solve / "out").read_text().split()))

    (project.folder / "deck").write_bytes(b"{{double}} {{ fold }}\r\n")
    params = {"fold": Each([10, 20]), "mesh": Fidelity([0.25, 1])}
    solve = command(
        "cat deck > out; echo {mesh} >> out", name="solve", params=params, cost=lambda mesh: 8 * mesh,
        templates="deck", outs="out",
    )  # fmt: skip
    best = study_of([double, solve, total]).optimize(120, progress=False)
    assert (best.value, best.params["solve"]["mesh"]) == (6 + 15 + 1, 1)
    assert [(folder / "out").read_bytes() for folder in best.folder("solve")] == [b"6 10\r\n1\n", b"6 20\r\n1\n"]


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("echo partial > out; echo boom {n} >&2; exit 3", "ended with the status 3"),
        ("echo boom {n}", "did not write 'out'"),
        ("echo boom {n}; touch out; echo '{' > m.json", r"m\.json cannot be read"),
    ],
)
def test_a_failure_shows_the_line_the_cause_the_output_and_the_folder(command, line, problem):
    study = study_of([command(line, name="fail", params={"n": [7]}, outs="out", metrics="m.json")], objective="fail.v")
    with pytest.raises(RuntimeError, match=problem):
        study.evaluate({"fail": {"n": 7}})
    (run,), (log,) = study.runs, (study.path / "failed").rglob("*.log")
    assert run.status == "failed"
    assert line.replace("{n}", "7") in run.error and "boom 7\n" in run.error and str(log.parent) in run.error


@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("m.json", '\ufeff{\r\n\t"a": {"b": 1e-3}, "loss": NaN, "ok": true}'.encode()),
        ("m.json", '{"a": {"b": "0.001", "é": "best"}}'.encode("utf-16")),
        ("scores", b'{"a.b": 0.001}'),
        ("m.yml", b"---\r\na:\r\n  b: 1e-3  # Why.\r\n"),
    ],
)
def test_metrics_are_read_as_people_save_them(project, command, name, data):
    (project.folder / "saved").write_bytes(data)
    stage = command(f"cp saved {name}", name="fit", metrics=name)
    assert study_of([stage], objective="fit.a.b").evaluate({}) == 0.001


def test_a_metric_that_is_never_written_is_named_with_those_that_are(command):
    stage = command("""echo '{"test": {"auc": {n}}}' > m.json""", name="fit", params={"n": [1]}, metrics="m.json")
    with pytest.raises(StageError, match=r"test\.auc"):
        study_of([stage], objective="fit.test.acc").evaluate({"fit": {"n": 1}})


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"deps": "absent.py"}, {}, "needs 'absent.py'"),
        ({"line": "echo {rat}", "params": {"rate": (0, 1)}}, {}, "Did you mean 'rate'"),
        ({"config": "c.yaml", "params": {"train.rat": (0, 1)}}, {}, "Did you mean 'train.rate'"),
        ({"config": "c.yaml", "params": {"seed": None}}, {}, "c.yaml has no such key"),
        ({"params": {"seed": None}}, {}, "no range for 'seed'"),
        ({"params": {"idle": (0, 1)}}, {}, "not in its line"),
        ({"templates": "deck"}, {}, "{width}, which is no parameter"),
        ({"outs": "data"}, {"outs": "data/part"}, "both write 'data/part'"),
        ({"outs": "../beside"}, {}, "not inside its root"),
        ({"deps": "/etc/hostname"}, {}, "not inside its root"),
        ({"deps": "b", "outs": "a"}, {"deps": "a", "outs": "b"}, "circle|cycle"),
        ({"config": "deck"}, {}, "Give a YAML, JSON or TOML file"),
        ({"config": "broken.yaml"}, {}, "broken.yaml cannot be read"),
        ({"known": True}, {}, "cannot have known="),
        ({"steps": 3}, {}, "has steps= and no log="),
        ({"log": "loss=(.*)"}, {}, "no group for a metric"),
        ({"log": "(?P<loss"}, {}, "needs a regular expression"),
        ({"log": "(?P<loss>.*)", "steps": 3, "outs": "a", "resume": "--go"}, {}, "a log with the group"),
        ({"line": "echo {m}", "params": {"k": [1, 2], "m": Int(1, 2, when={"k": 1})}}, {}, "Write {flags}"),
        ({"line": "echo {m:d}", "params": {"m": (0, 1)}}, {}, "format 'd' does not suit"),
        ({"line": "cat <<E\n{m}\nE", "params": {"m": ["a", "a b"]}}, {}, "here-document.*'a b'"),
        ({"line": "sh -c 'echo {flags}'", "params": {"m": ["a b"]}}, {}, "would not stay one word"),
    ],
)
def test_a_mistake_is_refused_when_the_study_is_built(project, command, tmp_path, first, second, message):
    for name, text in {"c.yaml": "train: {rate: 1}", "deck": "{{width}}", "broken.yaml": "a: [1"}.items():
        project.write(name, text)
    with pytest.raises(PipelineError, match=message):
        stages = [command(**{"line": "true", "name": name, **own}) for name, own in (("a", first), ("b", second))]
        study_of(stages, objective="a.score", path=tmp_path / "study")
    assert not (tmp_path / "study").exists()


def test_another_study_takes_a_commands_outs_from_a_shared_cache(scripts, tmp_path):
    scripts(cache=tmp_path / "cache").evaluate(setting())
    other = scripts(tmp_path / "other", cache=tmp_path / "cache")
    assert other.evaluate(setting(rate=0.75)) == 102.75
    assert [run.node for run in other.runs] == ["train"]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("c.yaml", "a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 10}]\n" for n in range(9)), "aliases"),
        ("c.json", '{"k":' * 600 + "1" + "}" * 600, "nested over 100 deep"),
        ("c.yaml", "k: " + "[" * 600 + "]" * 600, "nested over 100 deep"),
        ("c.yaml", "k: 1\n" * 300_000, "over 1 MB"),
        ("c.toml", "k = 'é'", "not UTF-8"),
    ],
    ids=["aliases", "deep JSON", "deep YAML", "large", "Latin-1"],
)
def test_a_config_past_a_limit_is_refused_when_the_study_is_built(project, command, name, data, cause):
    (project.folder / name).write_text(data, encoding="latin-1")
    with pytest.raises(PipelineError, match=f"{name} cannot be read: .*{cause}"):
        study_of([command("true", name="fit", config=name)], objective="fit.score")
