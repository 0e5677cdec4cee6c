"""What a framework's callback is built on: saving on demand, a final step, and the number of steps."""

import pytest
from support import study_of

from flowbo import StageError, checkpoint, node, resume, run_folder, total_steps


def stage_of(saves, end=None, is_told=False):
    def count():
        def save():
            saves.write_text(f"{saves.read_text()} {step}")
            (file := run_folder() / "state").write_text(str(step))
            return file

        done, last = resume()
        assert done == (int(last.artifact.read_text()) if last else 0)
        for step in range(done + 1, (end or total_steps()) + 1):
            checkpoint(step, save=save, final=is_told and step == end)

    saves.touch()
    return node(cost=1, steps=2000, version="1")(count)


def test_only_the_steps_that_are_kept_are_saved(tmp_path):
    study = study_of([stage_of(saves := tmp_path / "saves")])
    assert [study.evaluate({}, steps={"count": step}) for step in (700, 2000)] == [700, 2000]
    saved = list(map(int, saves.read_text().split()))
    assert {700, 2000} <= set(saved) and len(set(saved)) == len(saved) < 100
    assert study.best.artifact("count").read_text() == "2000"


@pytest.mark.parametrize("is_told", [False, True])
def test_the_step_at_which_a_stage_ends_is_saved(tmp_path, is_told):
    study = study_of([stage_of(tmp_path / "saves", 500, is_told)])
    assert study.evaluate({}) == 500
    assert study.best.artifact("count").read_text() == "500"


def test_a_final_step_is_not_paused_and_no_step_may_follow_it():
    def stage(more):
        checkpoint(1, final=True)
        return checkpoint(2) if more else 7

    study = study_of([node(cost=1, steps=5, params={"more": [False, True]})(stage)])
    assert study.evaluate({"stage": {"more": False}}, steps={"stage": 1}) == 7
    with pytest.raises(StageError, match="more than"):
        study.evaluate({"stage": {"more": True}})


def test_an_error_in_saving_fails_the_run():
    study = study_of([node(cost=1, steps=1, name="stage")(lambda: checkpoint(1, save=lambda: 1 / 0))])
    with pytest.raises(ZeroDivisionError):
        study.evaluate({})
    assert [run.status for run in study.runs] == ["failed"]


def test_the_number_of_steps_is_known_in_a_direct_call_too():
    def helper():
        return total_steps()

    stage = node(cost=1, steps=12, name="stage")(lambda: helper())
    assert (study_of([stage]).evaluate({}), stage(), helper()) == (12, 12, None)
    with pytest.raises(StageError, match="has no steps"):
        study_of([node(cost=1, name="plain")(lambda: helper())]).evaluate({})
