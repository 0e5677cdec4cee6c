import atexit
import contextlib
import io
import os
import socket
import threading
from wsgiref.simple_server import WSGIRequestHandler, make_server

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

import mlflow
import pytest
from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
from support import study_of

from flowbo import Output, UsageError, checkpoint, node, resume
from flowbo.mlflow import MlflowCallback


@node(cost=1, params={"kind": ["a", "fails"]}, name="pre(p)", version="1")
def prep(kind):
    return Output(kind[1:] and 1 / 0, {"size [MB]": 3})


@node(cost=6, steps=6, params={"rate": (0, 1)}, inputs={"data": "pre(p)"}, version="1")
def train(data, rate):
    for step in range(resume()[0] + 1, 7):
        checkpoint(rate * step, {"loss": 1 / step})


@node(cost=1, params={"x": range(50)}, version="1")
def score(x):
    return x


@pytest.fixture
def uri(tmp_path_factory, tmp_path, monkeypatch):
    """One store for all tests, since making one takes seconds."""
    monkeypatch.chdir(tmp_path)
    return f"sqlite:///{tmp_path_factory.getbasetemp()}/mlflow.db"


class Server:
    """MLflow's own, on a port of 127.0.0.1. It gives an error to each request that `is_refused` by its body."""

    def __init__(self):
        quiet = type("Quiet", (WSGIRequestHandler,), {"log_message": lambda *_: None})
        self.is_refused, self.refusals, self._http = (
            lambda body: False,
            0,
            make_server("127.0.0.1", 0, self, handler_class=quiet),
        )
        self.address = f"http://127.0.0.1:{self._http.server_port}"
        threading.Thread(target=self._http.serve_forever, daemon=True).start()

    def __call__(self, request, respond):
        from mlflow.server import app

        body = request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        if not self.is_refused(body):
            return app(request | {"wsgi.input": io.BytesIO(body)}, respond)
        self.refusals += 1
        respond("503 Service Unavailable", [])
        return [b""]

    def close(self):
        self._http.shutdown()
        self._http.server_close()


@pytest.fixture
def server(uri, monkeypatch):
    from mlflow.server import handlers

    monkeypatch.setattr(handlers, "_tracking_store", SqlAlchemyStore(uri, os.getcwd()))
    with contextlib.closing(Server()) as server:
        yield server


def children_in(uri, experiment):
    client = mlflow.MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name(experiment).experiment_id], order_by=["start_time"])
    return [run for run in runs if "flowbo.run" in run.data.tags]


def test_every_run_is_logged_once_under_one_parent_also_after_a_resume_and_an_outage(uri, monkeypatch, caplog):
    study = study_of([prep, train], path="study")
    study.evaluate({"pre(p)": {"kind": "a"}, "train": {"rate": 0.5}})
    study.enqueue({"pre(p)": {"kind": "fails"}})
    study.optimize(max_runs=2, callbacks=[MlflowCallback("tuning", uri)], progress=False)
    os.rename("study", "moved")
    study, callback = study_of([prep, train], path="moved"), MlflowCallback("tuning", uri)
    with monkeypatch.context() as patch:
        patch.setattr(mlflow.MlflowClient, "log_batch", None)
        study.optimize(max_runs=1, callbacks=[callback], progress=False)
    assert "MLflow could not log" in caplog.text
    study.optimize(max_runs=2, callbacks=[callback], progress=False)

    client = mlflow.MlflowClient(uri)
    logged = client.search_runs([client.get_experiment_by_name("tuning").experiment_id])
    (parent,) = [run for run in logged if "mlflow.parentRunId" not in run.data.tags]
    children = {int(run.data.tags["flowbo.run"]): run for run in logged if run is not parent}
    assert len(logged) == len(children) + 1 == len(study.runs) + 1
    assert (parent.data.metrics["best.train"], parent.data.metrics["spent"]) == (study.best.value, study.spent)
    for run in study.runs:
        child = children[run.id]
        assert child.data.tags["mlflow.parentRunId"] == parent.info.run_id
        assert child.info.status == {"ok": "FINISHED", "failed": "FAILED"}[run.status]
        assert (child.data.metrics["flowbo.cost"], child.data.metrics.get("value")) == (run.cost, run.value)
        assert child.data.params["pre_p_.kind"] == run.params["pre(p)"]["kind"]
        assert {item.step: item.value for item in client.get_metric_history(child.info.run_id, "value")} == run.curve
    assert children[1].data.metrics["size _MB_"] == 3
    assert any(run.status == "failed" for run in study.runs)


def test_the_users_names_and_numbers_arrive(uri):
    kept = ["cost", "seconds", "value", "val/loss", "a..b", ".a", "a_0_"]
    names = ["a[0]", "a(0)", "/a", "a//b/", "a/../b", "..", "./a", "x" * 300, "x" * 301, *kept]
    given = {name: 100.0 + index for index, name in enumerate(names)}

    @node(cost=1, params={"x": [0, 1, 2]}, version="1")
    def answer(x):
        if x == 2:
            raise ValueError("no file \udce9")
        return Output(0.5, {name: given[name] for name in (names[:8] if x else names[8:])})

    study = study_of([answer])
    for x in (0, 1):
        study.enqueue({"answer": {"x": x}})
    study.optimize(callbacks=[MlflowCallback("names", uri)], progress=False)
    good, odd, failed = (run.data.metrics for run in children_in(uri, "names"))
    assert [good[name] for name in kept] == [given[name] for name in kept]
    assert set(given.values()) <= {*good.values(), *odd.values()}
    assert (good["flowbo.value"], good["flowbo.cost"], failed["flowbo.cost"]) == (0.5, 1, 1)
    assert "cost" not in failed


def test_a_server_that_is_down_is_asked_once_for_each_run_and_later_gets_them_all(server, uri, caplog):
    server.is_refused = lambda body: True
    study, callback = study_of([score]), MlflowCallback("outage", server.address)
    study.optimize(3, callbacks=[callback], progress=False)
    assert server.refusals <= 4
    assert caplog.text.count("MLflow could not log") == 1
    assert mlflow.environment_variables.MLFLOW_HTTP_REQUEST_MAX_RETRIES.get() > 0
    server.is_refused = lambda body: False
    study.optimize(4, callbacks=[callback], progress=False)
    assert sorted(run.data.metrics["value"] for run in children_in(uri, "outage")) == sorted(
        r.value for r in study.runs
    )


def test_a_run_that_is_refused_holds_up_no_other(server, uri, caplog):
    server.is_refused = lambda body: b'"score.x"' in body and b'"0"' in body
    study = study_of([score])
    study.evaluate({"score": {"x": 0}})
    study.optimize(6, callbacks=[MlflowCallback("refusal", server.address)], progress=False)
    assert sorted(int(run.data.tags["flowbo.run"]) for run in children_in(uri, "refusal")) == [2, 3, 4, 5, 6]
    assert (server.refusals, caplog.text.count("could not log run 1")) == (3, 1)


def test_a_server_that_never_answers_is_left_alone_for_a_while(monkeypatch, caplog):
    monkeypatch.setattr("flowbo.mlflow._FIRST_TIMEOUT", 2)
    monkeypatch.setattr("flowbo.mlflow._GRACE_SECONDS", 1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        callback = MlflowCallback("silence", f"http://127.0.0.1:{silent.getsockname()[1]}")
        study_of([score]).optimize(3, callbacks=[callback], progress=False)
        atexit.unregister(callback._send)
        silent.setblocking(False)
        silent.accept()[0].close()
        with pytest.raises(BlockingIOError):
            silent.accept()
    assert "timed out" in caplog.text


def test_a_mistake_is_still_raised_at_once(uri):
    client = mlflow.MlflowClient(uri)
    client.delete_experiment(client.create_experiment("gone"))
    with pytest.raises(UsageError, match="was deleted"):
        MlflowCallback("gone", uri)
    with pytest.raises(mlflow.exceptions.MlflowException, match="htp"):
        MlflowCallback("typo", "htp://127.0.0.1")
