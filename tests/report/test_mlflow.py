import os

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

import mlflow
from support import study_of

from flowbo import Output, checkpoint, node, resume
from flowbo.mlflow import MlflowCallback


@node(cost=1, params={"kind": ["a", "fails"]}, name="pre(p)", version="1")
def prep(kind):
    return Output(kind[1:] and 1 / 0, {"size [MB]": 3})


@node(cost=6, steps=6, params={"rate": (0, 1)}, inputs={"data": "pre(p)"}, version="1")
def train(data, rate):
    for step in range(resume()[0] + 1, 7):
        checkpoint(rate * step, {"loss": 1 / step})


def test_every_run_is_logged_once_under_one_parent_also_after_a_resume_and_an_outage(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    uri = f"sqlite:///{tmp_path}/mlflow.db"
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
        assert (child.data.metrics["cost"], child.data.metrics.get("value")) == (run.cost, run.value)
        assert child.data.params["pre_p_.kind"] == run.params["pre(p)"]["kind"]
        assert {item.step: item.value for item in client.get_metric_history(child.info.run_id, "value")} == run.curve
    assert children[1].data.metrics["size _MB_"] == 3
    assert any(run.status == "failed" for run in study.runs)
