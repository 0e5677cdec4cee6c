"""Failures that are no fault of their settings."""

import random
import sys
from copy import copy
from types import SimpleNamespace

import pytest
from support import study_of

from flowbo import Each, FlowboError, StageError, StorageError, command, node


@pytest.fixture
def service(monkeypatch):
    """It fails its calls with numbers in `down`. flowbo cannot see it."""
    monkeypatch.setattr(sys, "service", SimpleNamespace(calls=0, down=(), error=ConnectionError("429")), raising=False)
    return sys.service


def serve(value):
    sys.service.calls += 1
    if sys.service.calls in sys.service.down:
        raise copy(sys.service.error)
    return value


def answering(**settings):
    settings = {"cost": 1, "params": {"x": (0, 1)}, "name": "answer", "version": "1", **settings}
    return node(**settings)(lambda x, **_: serve(-((x - 0.3) ** 2)))


def failed(study):
    return [run for run in study.runs if run.status != "ok"]


@pytest.mark.parametrize("retries", [0, 2])
@pytest.mark.parametrize(("error", "most"), [(ConnectionError("429"), 5), (RuntimeError("no licence"), 8)])
def test_an_outage_stops_the_study_early_and_the_next_call_carries_on(service, error, most, retries, tmp_path):
    service.down, service.error = range(9, 1000), error
    for _ in range(2):
        before = max(service.calls, 8)
        with pytest.raises(StageError, match=f"outage: {type(error).__name__}: {error}"):
            study_of([answering(retries=retries)], path=tmp_path).optimize(30, progress=False)
        study = study_of([answering(retries=retries)], path=tmp_path)
        assert study.spent == 8 and service.calls - before <= most * (retries + 1)
    service.down, interrupted = (), {repr(run.params) for run in failed(study)}
    assert study.optimize(30, progress=False).value > -1e-3
    assert len(study.runs) - len(failed(study)) == study.spent == 30
    assert interrupted <= {repr(run.params) for run in study.runs if run.status == "ok"}


@pytest.mark.parametrize("has_judge", [False, True])
def test_an_outage_during_the_search_for_noise_is_free_and_hides_no_noise(service, has_judge):
    @node(cost=1, params={"x": (0, 1)}, version="1")
    def answer(x):
        value = x + random.SystemRandom().random()
        return [value] if has_judge else serve(value)

    @node(cost=1, version="1")
    def judge(answer):
        return serve(answer[0])

    study, service.down = study_of([answer, judge] if has_judge else [answer]), range(4, 1000)
    with pytest.raises(StageError, match="outage"):
        study.optimize(40, progress=False)
    assert "noise" in {decision.kind for decision in study.decisions}
    assert not any(run.cost for run in failed(study))
    service.down = ()
    assert study.optimize(40, progress=False).std > 0


@pytest.mark.parametrize("workers", [1, 2])
def test_a_real_service_that_goes_down_for_a_command(tmp_path, workers):
    (root := tmp_path / "root").mkdir()
    line = f'test -e {tmp_path}/u"p" || {{ echo "curl: (7) Connection refused"; exit 7; }}; echo "e: {{x}}" > m.yaml'
    study = study_of(
        [command(line, name="ask", cost=1, params={"x": (0, 1)}, metrics="m.yaml", root=root)],
        objective="ask.e",
    )
    (tmp_path / "up").touch()
    study.optimize(6, workers=workers, progress=False)
    (tmp_path / "up").unlink()
    with pytest.raises(StageError, match=r"outage.*Connection refused"):
        study.optimize(50, workers=workers, progress=False)
    assert study.spent == 6 and len(failed(study)) < 6


@pytest.mark.parametrize("error", [ConnectionError("refused"), RuntimeError("no licence")])
@pytest.mark.parametrize("down", [range(1, 99), range(2, 99)], ids=["from the start", "after one run"])
def test_after_an_outage_a_grid_is_tried_whole(service, down, error):
    service.down, service.error = down, error
    study = study_of([answering(params={"x": [0.0, 0.1, 0.2, 0.3, 0.5, 0.9, 1.0]})])
    with pytest.raises(StageError):
        study.optimize(7, progress=False)
    service.down = ()
    best = study.optimize(7, progress=False)
    assert (best.value, study.spent, len(study.runs) - len(failed(study))) == (0, 7, 7)


@pytest.mark.parametrize("down", [range(9, 12), range(19, 21)], ids=["over before it is noticed", "at the very end"])
def test_a_short_outage_costs_nothing(service, down):
    service.down = down
    study = study_of([answering()])
    study.optimize(20, progress=False)
    assert len(failed(study)) == len(down) and len(study.runs) == 20 + len(down) and study.spent == 20


def test_what_was_enqueued_during_an_outage_is_still_run(service):
    study = study_of([answering()])
    study.optimize(8, progress=False)
    service.down = range(99)
    study.enqueue({"x": 0.875})
    with pytest.raises(StageError, match="outage"):
        study.optimize(20, progress=False)
    service.down = ()
    study.optimize(9, progress=False)
    assert (study.runs[-1].params, study.runs[-1].status) == ({"answer": {"x": 0.875}}, "ok")


def test_a_region_that_really_fails_is_held_against_its_settings_and_avoided(service):
    @node(cost=1, params={"x": (0, 1)}, version="1")
    def answer(x):
        if serve(x) > 0.6:
            raise ConnectionError("the server gave up")
        return x

    study = study_of([answer])
    study.optimize(5, progress=False)
    for x in (0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 1.0):
        study.enqueue({"x": x})
    study.optimize(30, progress=False)
    assert study.spent == len(study.runs) == 30 < service.calls <= 36
    assert all(run.params["answer"]["x"] < 0.7 for run in study.runs[12:])
    calls = service.calls
    study.optimize(30, progress=False)
    assert service.calls == calls


def test_measured_seconds_stay_spent(service):
    service.down = range(9, 99)
    study = study_of([answering(cost=None)])
    with pytest.raises(StageError, match="outage"):
        study.optimize(max_runs=30, progress=False)
    assert all(run.cost for run in failed(study))


def test_a_command_that_meets_a_full_disk_stops_the_study_uncharged(tmp_path):
    stage = command(
        "cp /dev/zero /dev/full # {x}", name="fit", cost=1, params={"x": (0, 1)}, metrics="m.yaml", root=tmp_path
    )
    study = study_of([stage], objective="fit.e")
    with pytest.raises(StorageError, match="No space left"):
        study.optimize(5, progress=False)
    assert not study.runs


@pytest.mark.parametrize("error", [ConnectionError("429"), ValueError("empty reply")])
def test_an_item_that_fails_once_is_run_again(service, error):
    service.down, service.error = [7], error
    study = study_of([answering(params={"x": (0, 1), "question": Each(range(10))})])
    study.enqueue({"x": 0.3})
    assert study.optimize(11, progress=False).value == 0 and len(failed(study)) == 1


def test_a_message_about_no_result_names_the_failed_items(service):
    service.down, service.error = [9, 10], ValueError("empty reply")
    study = study_of([answering(params={"x": (0, 1), "question": Each(range(10))})])
    study.enqueue({"x": 0.3})
    assert study.optimize(11, progress=False) is None
    with pytest.raises(FlowboError, match=r"2 runs failed.*empty reply"):
        _ = study.best
