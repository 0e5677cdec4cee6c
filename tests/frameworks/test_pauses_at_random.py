"""Whatever its options, a seeded training that is paused, or interrupted at its end, ends as an unbroken one does."""

import random
import sys

import pytest
from support import ROOT, cases, study_of

from flowbo import node

pytestmark = pytest.mark.filterwarnings("ignore")
CASES = cases(12)


@pytest.fixture
def drawn(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "tests" / "frameworks")
    monkeypatch.setattr(sys, "interrupts", [], raising=False)
    monkeypatch.setattr(sys, "endings", [], raising=False)
    return __import__("drawn_trainings")


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "lightning", "transformers"])
def test_a_paused_training_ends_as_an_unbroken_one(drawn, library):
    resumed = 0
    for seed in CASES:
        steps, options, train = getattr(drawn, library)(seed)
        rng, endings = random.Random(seed), []

        @node(cost=steps, steps=steps, version="1", noisy=False)
        def fit():
            numbers = [float(number) for number in train()]  # noqa: B023
            if sys.interrupts:
                raise sys.interrupts.pop()
            sys.endings.append(numbers)

        sys.endings, whole, paused = endings, study_of([fit]), study_of([fit])
        whole.evaluate({})
        for step in sorted(rng.sample(range(1, steps), 2)):
            paused.evaluate({}, steps={"fit": step})
        if len(endings) == 1 and rng.random() < 0.3:
            sys.interrupts.append(KeyboardInterrupt())
            with pytest.raises(KeyboardInterrupt):
                paused.evaluate({})
        paused.evaluate({})
        curves = [{step: value for run in study.runs for step, value in run.curve.items()} for study in (whole, paused)]
        assert endings[1] == pytest.approx(endings[0], rel=1e-9), (seed, options)
        assert curves[1] == pytest.approx(curves[0], rel=1e-9), (seed, options)
        resumed += paused.spent == pytest.approx(whole.spent)
    print(f"{library}: {resumed} of {len(CASES)} repeated no step")
    assert resumed >= len(CASES) // 6
