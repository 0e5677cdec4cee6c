"""Ctrl-C stops a study, whatever the code that it lands in does with it."""

import contextlib
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import POINT, counts, history, study_of, three_stages

from flowbo import node


def caught():
    with contextlib.suppress(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)


def turned_into_an_error():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


def turned_into_an_exit():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        sys.exit(1)


def dropped_by_a_finaliser():
    class Handle:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Handle()


PRESSES = []


def press_if_due():
    if PRESSES:
        PRESSES.pop()()
    return "data"


class PressesWhenLoaded:
    def __reduce__(self):
        return press_if_due, ()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("press", [caught, turned_into_an_error, turned_into_an_exit, dropped_by_a_finaliser])
def test_a_stage_that_hides_ctrl_c_is_neither_cached_nor_charged(press):
    presses = [press]

    @node(cost=2, version="1")
    def train(prep):
        if presses:
            presses.pop()()
            return 0.5
        return 1.0

    study = study_of([node(cost=1, name="prep")(lambda: "data"), train])
    with pytest.raises(KeyboardInterrupt):
        study.optimize(10, progress=False)
    assert study.spent == 1
    assert study.optimize(10, progress=False).value == 1.0
    assert counts(study.runs) == {"prep": 1, "train": 1}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("press", [caught, turned_into_an_error])
def test_ctrl_c_while_loading_an_output_keeps_it_and_starts_nothing(press):
    calls = []
    prep = node(cost=1, name="prep", version="1")(lambda: PressesWhenLoaded())
    study = study_of([prep, node(cost=1, name="score", version="1")(lambda prep: calls.append(prep) or 0)])
    study.optimize(max_runs=1, progress=False)
    PRESSES.append(press)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(10, progress=False)
    assert calls == []
    study.optimize(10, progress=False)
    assert counts(study.runs) == {"prep": 1, "score": 1}


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_hidden_between_runs_starts_no_more(workers):
    study = study_of(three_stages())
    with pytest.raises(KeyboardInterrupt):
        study.optimize(100, workers=workers, callbacks=[lambda *_: caught()], progress=False)
    assert set(counts(study.runs)) == {"prep"}
    assert len(study.runs) <= workers


def test_a_decision_that_ctrl_c_spoiled_is_not_recorded():
    presses = []

    def allowed(a):
        if presses:
            presses.pop()()
        return True

    def build():
        return study_of([node(cost=1, params={"a": (0, 1)}, where=allowed, name="score", version="1")(lambda a: a)])

    whole, broken = build(), build()
    whole.optimize(12, progress=False)
    with pytest.raises(KeyboardInterrupt):
        broken.optimize(12, callbacks=[lambda *_: presses.append(caught)], progress=False)
    assert len(broken.decisions) == len(broken.runs) == 1
    broken.optimize(12, progress=False)
    assert history(broken) == history(whole)


@pytest.mark.parametrize("moment", ["torch.nn", "_sobol_direction_numbers.npz"])
def test_ctrl_c_while_the_libraries_load_leaves_the_process_fit_to_resume(project, moment):
    project.write(
        "main.py",
        """
        import json, signal, sys
        from flowbo import Study, node

        due = sys.argv[1:]

        def press(event, arguments):
            if due and event in ("import", "open") and str(arguments[0]).endswith(due[0]):
                due.clear()
                signal.raise_signal(signal.SIGINT)

        study = Study([node(1, {"a": (0, 1), "b": (0, 1)}, name="score")(lambda a, b: a * b)], direction="maximize")
        sys.addaudithook(press)
        stops = 0
        try:
            study.optimize(10, progress=False)
        except KeyboardInterrupt:
            stops += 1
        study.optimize(10, progress=False)
        print(json.dumps([stops, [run.params for run in study.runs]]))
        """,
    )
    assert project.run("main.py", moment) == [1, project.run()[1]]


def test_a_handler_of_the_users_that_does_not_raise_is_obeyed():
    stage = node(cost=1, params={"x": range(5)}, name="stage")(lambda x: signal.raise_signal(signal.SIGINT) or x)
    study = study_of([stage])
    previous = signal.signal(signal.SIGINT, handler := lambda *_: study.stop())
    try:
        study.optimize(5, progress=False)
    finally:
        assert signal.signal(signal.SIGINT, previous) is handler
    assert (study.stop_reason, [run.status for run in study.runs]) == ("stopped", ["ok"])


def test_a_study_runs_in_a_thread_where_no_handler_can_be_set():
    with ThreadPoolExecutor(1) as threads:
        assert threads.submit(study_of(three_stages()).evaluate, POINT).result() == pytest.approx(-0.015)
