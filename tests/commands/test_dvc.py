"""DVC pipelines, held against what DVC itself makes of them."""

import json
import os
import shutil
import sys

import pytest
from support import ROOT, counts, study_of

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
