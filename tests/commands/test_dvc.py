"""DVC pipelines, held against what DVC itself makes of them."""

import json
import os
import random
import shutil
import subprocess
import sys

import pytest
from support import ROOT, cases, counts, study_of

import flowbo
from flowbo import Int, PipelineError
from flowbo.integrations.dvc import nodes

PIPELINE = """
vars:
  - more.json
  - greeting: hello
stages:
  part:
    foreach: [left, right]
    do:
      wdir: parts
      cmd:
        - echo ${size} ${offset} > ${item}.txt
        - cd .. && test ${greeting} = hello
        - cat ${item}.in >> ${item}.txt
      deps: ["${item}.in"]
      outs: ["${item}.txt"]
  scale:
    matrix: {side: [left, right], factor: [1, 10]}
    cmd: awk '{for (i = 1; i <= NF; i++) print $i * ${item.factor}}' parts/${item.side}.txt > ${key}.out
    deps: ["parts/${item.side}.txt"]
    outs: ["${key}.out"]
  sum:
    cmd: python sum.py ${flags}
    deps: [sum.py, left-1.out, left-10.out, right-1.out, right-10.out]
    params: [sum, {other.toml: [bonus]}]
metrics: [scores.json]
"""
SUM = """
import glob, json, sys, tomllib, yaml
assert sys.argv[1:] == ["--mode", "fast"]
settings, bonus = yaml.safe_load(open("params.yaml"))["sum"], tomllib.load(open("other.toml", "rb"))["bonus"]
total = sum(float(word) for file in glob.glob("*.out") for word in open(file))
json.dump({"total": total * settings["weight"] + bonus + len(settings["word"])}, open("scores.json", "w"))
"""
RANGES = {"size": Int(1, 5), "sum.weight": (1e-3, 1e-2), "sum.word": ["no", "it's a, b"], "other.toml:bonus": [3, 4]}


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable), prepend=os.pathsep)
    monkeypatch.setenv("DVC_SITE_CACHE_DIR", str(tmp_path / "site"))


@pytest.fixture
def pipeline(project):
    (project.folder / "parts").mkdir()
    files = {
        "dvc.yaml": PIPELINE,
        "params.yaml": "size: 2\nsum: {weight: 1, word: x}\nflags: {mode: fast}\nunread: 1\n",
        "more.json": '{"offset": 100}',
        "other.toml": "bonus = 0",
        "sum.py": SUM,
        "parts/left.in": "1000",
        "parts/right.in": "2000",
    }
    for name, text in files.items():
        project.write(name, text)
    return project.folder / "dvc.yaml"


def reproduced(project, study):
    """What DVC leaves in the project, given the lines of `flowbo best --overrides`."""
    project.run("-m", "flowbo", "best", study.path, "--overrides")
    settings = [word for line in project.output.splitlines() for word in ("-S", line)]
    project.write("commit.sh", "git init -q && dvc init -q && git add . && git commit -qm First")
    author = {f"GIT_{who}_{what}": "tests" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
    project.run("-c", "import subprocess; subprocess.run(['sh', 'commit.sh'], check=True)", **author)
    project.run("-m", "dvc", "exp", "run", *settings, **author)
    project.run("-m", "dvc", "repro", "--force")


def test_a_pipeline_with_every_form_gives_the_metric_that_dvc_gives(pipeline, project):
    before = sorted(project.folder.rglob("*"))
    stages = nodes(pipeline, params=RANGES, costs={"part": 10, "scale": 1, "sum": 1})
    study = study_of(stages, objective="sum.total")
    best = study.optimize(60, progress=False)
    assert sorted(project.folder.rglob("*")) == before
    assert len(counts(study.runs)) == 7 and {run.status for run in study.runs} == {"ok"}
    reproduced(project, study)
    assert json.loads((project.folder / "scores.json").read_text()) == {"total": best.value}


@pytest.mark.parametrize(
    ("file", "old", "new", "kept"),
    [
        ("more.json", "100", "101", 0),
        ("dvc.yaml", "stages:", "stages:  # Why.", 7),
        ("parts/left.in", "1000", "1001", 3),
        ("params.yaml", "word: x", "word: y", 6),
        ("other.toml", "0", "1", 6),
        ("params.yaml", "unread: 1", "unread: 2", 7),
    ],
)
def test_an_edit_keeps_the_stages_that_it_does_not_reach(pipeline, project, tmp_path, file, old, new, kept):
    def build():
        return study_of(nodes(pipeline, params={"size": Int(1, 5)}), objective="sum.total", path=tmp_path / "study")

    build().optimize(max_runs=7, progress=False)
    project.edit(file, old, new)
    assert len(build().runs) == kept


@pytest.mark.parametrize(
    ("old", "new", "settings", "message"),
    [
        ("  sum:\n", "  sum:\n    frozen: true\n", {}, "'sum' has frozen"),
        ("  sum:\n", "  sum:\n    always_changed: true\n", {}, "always_changed"),
        ("  sum:\n", "  sum:\n    outs: [{model: {persist: true}}]\n", {}, "persist on model"),
        ("[sum.py,", "[sum.py, 'ssh://127.0.0.1/data',", {}, "ssh"),
        ("  sum:\n", "  sum:\n    outs: ['model-${size}']\n", {}, "decides the name or the paths"),
        ("${flags}", "${absent}", {}, "DVC cannot read.*absent"),
        ("", "", {"params": {"sum.weigh": (0, 1)}}, "Did you mean 'sum.weight'"),
        ("", "", {"params": {"unread": (0, 1)}}, "No stage of dvc.yaml reads 'unread'"),
        ("", "", {"costs": {"summ": 1}}, "Did you mean 'sum'"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(pipeline, project, old, new, settings, message):
    project.edit("dvc.yaml", old, new)
    with pytest.raises(PipelineError, match=message):
        nodes(pipeline, **{"params": {"size": Int(1, 5)}, **settings})


def test_the_example_is_tuned_and_dvc_reproduces_its_best(project, tmp_path):
    shutil.copytree(ROOT / "examples" / "waves", project.folder, dirs_exist_ok=True)
    project.edit("params.yaml", "kernels: 300", "kernels: 20")
    project.run("tune.py", 0.001)
    project.run("tune.py", 4 + 4 * flowbo.load(project.folder / "runs" / "waves").spent)
    study = flowbo.load((project.folder / "runs").rename(tmp_path / "runs") / "waves")
    assert counts(study.runs)["record"] == 1
    reproduced(project, study)
    assert json.loads((project.folder / "evaluation/scores.json").read_text())["test"]["error"] == study.best.value


STAGE = """
import json, pathlib, sys, yaml, zlib
out, how, *words = sys.argv[1:]
if how == "api":
    import dvc.api
    words.append(dvc.api.params_show("params.yaml")["train"]["rate"])
elif how == "file":
    words.append(yaml.safe_load(open("params.yaml"))["train"]["rate"])
words += [pathlib.Path(word).read_text() for word in words if str(word).endswith(".json")]
pathlib.Path(out).parent.mkdir(parents=True, exist_ok=True)
json.dump({"sum": zlib.crc32(repr(words).encode())}, open(out, "w"))
"""
OPTIONS = {
    "train.rate": [0.25, 3],
    "text": ["", "--a 'b c'", "word"],
    "flags.quick": [True, False],
    "flags.sizes": [[1, 2], [3]],
    "flags.name": ["a b", "it's"],
    "more.cfg:depth": [4, 5],
}


def drawn_project(rng, folder):
    """Write a chain of stages, which may start in another dvc.yaml. Returns the keys read, and the last file."""
    styles = rng.choice(["store_true", "boolean_optional"]), rng.choice(["nargs", "append"])
    settings = {"train": {"rate": 1}, "text": "x", "flags": {"quick": True, "sizes": [9], "name": "n"}}
    files = {
        "params.yaml": json.dumps(settings),
        "more.cfg": "depth: 1",
        "stage.py": STAGE,
        "first/params.yaml": "n: 7",
    }
    forms = [
        ("api", {"params": ["train.rate"]}, ["train.rate"]),
        ("file", {"params": ["train"]}, ["train.rate"]),
        ("file", {"deps": ["params.yaml"]}, list(OPTIONS)[:-1]),
        ("none ${text} ${train.rate}", {}, ["text", "train.rate"]),
        ("none ${flags}", {}, list(OPTIONS)[2:5]),
        ("none $(cat more.cfg)", {"params": [{"more.cfg": ["depth"]}]}, ["more.cfg:depth"]),
    ]
    stages, keys, earlier = {}, [], []
    if rng.random() < 0.4:
        first = {"cmd": "python ../stage.py n.json none ${n}", "outs": ["n.json"]}
        files["first/dvc.yaml"], earlier = json.dumps({"stages": {rng.choice(["first", "a"]): first}}), ["first/n.json"]
    for name in "ab":
        words, more, read = rng.choice(forms)
        out = rng.choice([f"{name}.json", f"{name}/deep/m.json"])
        stages[name] = {"cmd": f"python stage.py {out} {words} {' '.join(earlier)}", "metrics": [out.partition("/")[0]]}
        stages[name] |= more | {"deps": [*earlier, *more.get("deps", ())]}
        keys, earlier = [*keys, *read], [out]
    files |= {
        "dvc.yaml": json.dumps({"stages": stages}),
        ".dvc/config": "[parsing]\nbool = {}\nlist = {}".format(*styles),
    }
    for name, text in (files | {".dvc/.gitignore": "/tmp\n/cache", ".gitignore": "runs"}).items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)
    return list(dict.fromkeys(keys)), earlier[0]


@pytest.mark.parametrize("seed", cases(4))
def test_a_drawn_project_gives_the_value_that_dvc_gives(project, seed):
    keys, metrics = drawn_project(rng := random.Random(seed), project.folder)
    stages = nodes(project.folder / "dvc.yaml", params={key: [rng.choice(OPTIONS[key])] for key in keys})
    study = study_of(stages, objective="b.sum", path=project.folder / "runs")
    best = study.optimize(max_runs=len(stages), progress=False)
    project.run("-m", "flowbo", "best", study.path, "--overrides")
    settings = [word for line in project.output.splitlines() for word in ("-S", line)]
    author = {f"GIT_{who}_{what}": "tests" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}
    subprocess.run(
        "git init -q; git add .; git commit -qm First", shell=True, cwd=project.folder, env=os.environ | author
    )
    project.run("-m", "dvc", "exp", "run", *settings, **author)
    assert json.loads((project.folder / metrics).read_text()) == {"sum": best.value}


def test_metrics_that_clash_are_named_by_their_files_and_dvc_does_not_see_the_study(project):
    project.write("params.yaml", "n: 1")
    line = "'echo acc: ${n} > test.yaml; echo acc: 9 > train.yaml; cp test.yaml best.yaml'"
    later = "{cmd: cp best.yaml m.yaml, params: [best.yaml: [acc]], metrics: [m.yaml]}"
    first = f"{{cmd: {line}, metrics: [test.yaml, train.yaml], outs: [best.yaml]}}"
    project.write("dvc.yaml", f"stages: {{fit: {first}, later: {later}}}")
    stages, path = nodes(project.folder / "dvc.yaml", params={"n": [3]}), project.folder / "runs"
    with pytest.raises(flowbo.StageError, match=r"ambiguous.*'fit\.test\.yaml:acc', 'fit\.train\.yaml:acc'"):
        study_of(stages, objective="fit.acc").optimize(progress=False)
    aim = {"fit.test.yaml:acc": "maximize", "later.acc": "maximize"}
    assert set(study_of(stages, direction=aim, path=path).optimize(progress=False).values.values()) == {3}
    project.run("-m", "dvc", "init", "--no-scm")
    project.run("-m", "dvc", "stage", "list", "--all", "--name-only")
    assert project.output.split() == ["fit", "later"]
