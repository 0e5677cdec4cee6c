"""Using an object is no edit of it."""

import argparse
import uuid

import numpy as np
import pytest
import torch
from sklearn.linear_model import SGDRegressor
from support import study_of

from flowbo import PipelineError, node


class Encoder(torch.nn.Sequential):
    def __init__(self):
        torch.manual_seed(0)
        super().__init__(torch.nn.Linear(1, 1), torch.nn.Dropout(1.0))

    def encode(self, x):
        self.eval()
        return self(torch.tensor([x])).item()


def build(model, role, path, use=lambda model, x: model.encode(x), **settings):
    stage = node(1, {"x": (0, 1)}, name="score", **settings)
    if role == "input":
        return study_of([stage(lambda model, x: use(model, x))], inputs={"model": model}, path=path)
    return study_of([stage(lambda x: use(model, x))], path=path)


@pytest.mark.parametrize("timeout", [None, 60])
@pytest.mark.parametrize("role", ["input", "global"])
def test_the_state_in_which_a_run_left_a_model_stands_for_the_one_it_received(role, timeout, tmp_path):
    build(Encoder(), role, tmp_path, timeout=timeout).evaluate({"score": {"x": 0.5}})
    model = Encoder()
    model.encode(0.1)
    assert len(build(model, role, tmp_path, timeout=timeout).runs) == 1
    with torch.no_grad():
        model[0].weight += 1
    assert not build(model, role, tmp_path, timeout=timeout).runs


@pytest.mark.parametrize("role", ["input", "global"])
def test_an_eval_that_the_stage_gets_to_see_reruns_it(role, tmp_path, caplog):
    model = Encoder()
    study = build(model, role, tmp_path, use=lambda model, x: model(torch.tensor([x])).item())
    assert study.evaluate({"score": {"x": 0.5}}) == 0
    model.eval()
    assert study.evaluate({"score": {"x": 0.5}}) == model.encode(0.5) != 0
    assert ".training" in caplog.text


def test_what_a_model_learned_is_never_taken_for_use(tmp_path):
    def learn(model, x):
        return model.partial_fit([[1.0]], [x]).coef_[0]

    model = SGDRegressor(random_state=0)
    study = build(model, "input", tmp_path, use=learn)
    for _ in range(3):
        assert study.evaluate({"score": {"x": 0.5}}) == learn(model, 0.5)


class Retriever:
    def __init__(self):
        self.vectors, self._norms, self.words, self._mean = {}, None, {}, None

    def encode(self, x):
        if self._norms is None:
            self._norms = np.ones(3)
        if x not in self.vectors:
            self.vectors[x] = x * self._norms
        return self.vectors[x].sum()

    def learn_word(self, word):
        if word not in self.words:
            self.words[word] = len(self.words)

    def centre(self, data):
        if self._mean is None:
            self._mean = np.mean(data)


@pytest.mark.parametrize(
    ("call", "is_kept"),
    [(lambda r: r.encode(0.9), True), (lambda r: r.learn_word("a"), False), (lambda r: r.centre([1]), False)],
)
def test_caches_never_count_and_what_was_learned_on_demand_does(call, is_kept, tmp_path):
    build(Retriever(), "input", tmp_path).evaluate({"score": {"x": 0.5}})
    call(retriever := Retriever())
    assert bool(build(retriever, "input", tmp_path).runs) == is_kept


def test_an_input_that_differs_from_its_own_copy_is_pointed_out(tmp_path, caplog):
    class Client:
        def __getstate__(self):
            return {"session": uuid.uuid4().hex}

    build({"client": Client()}, "input", tmp_path)
    assert "differs from its own copy, in model['client'].session" in caplog.text


def test_a_path_that_a_stage_is_to_make_counts_by_name(tmp_path):
    def write(settings, x):
        settings.out.mkdir(exist_ok=True)
        return (settings.out / f"{x}.txt").write_text("a")

    for x in (0.1, 0.2, 0.3):
        study = build(argparse.Namespace(out=tmp_path / "out"), "input", tmp_path / "study", use=write)
        study.evaluate({"score": {"x": x}})
    assert len(study.runs) == 3


@pytest.mark.parametrize("role", ["input", "global"])
def test_whatever_cannot_be_hashed_gives_flowbos_own_error(role, tmp_path):
    class Broken(dict):
        def items(self):
            raise OSError("closed")

    with pytest.raises(PipelineError, match=r"(input 'model'|score\(\)).*closed.*version"):
        build(Broken(), role, tmp_path)


def test_a_vectorised_stage_works():
    study = study_of([node(1, {"x": (0, 1)})(np.vectorize(lambda x: 2 * x))], objective="<lambda>")
    assert study.evaluate({"<lambda>": {"x": 0.25}}) == 0.5


def test_calling_a_vectorised_helper_is_no_edit_of_it(tmp_path):
    def nodes(helper):
        return [node(1, name="score")(lambda: float(helper(1.0)))]

    def third(x):
        return x / 3

    used = np.vectorize(third, otypes="f")
    used(1.0)
    study_of(nodes(used), path=tmp_path).evaluate({})
    assert len(study_of(nodes(np.vectorize(third, otypes="f")), path=tmp_path).runs) == 1
    assert not study_of(nodes(np.vectorize(third, otypes="d")), path=tmp_path).runs


def test_a_library_in_a_target_folder_is_named_and_the_users_files_beside_it_are_followed(project):
    (project.folder / "lib-1.0.dist-info").mkdir()
    project.write("lib-1.0.dist-info/RECORD", "lib.py,,\n")
    project.write("lib.py", "import os\nPID = os.getpid()\ndef one(): return PID // PID")
    project.write("mine.py", "def two(): return 2")
    project.write(
        "main.py",
        """
        import lib, mine
        from flowbo import Study, node
        study = Study([node(1, name="f")(lambda: lib.one() + mine.two())], direction="minimize", path="study")
        print([len(study.runs), study.evaluate({})])
        """,
    )
    assert [project.run(), project.run()] == [[0, 3], [1, 3]]
    project.edit("mine.py", "2", "3")
    assert project.run() == [0, 4]
