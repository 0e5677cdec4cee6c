"""Logs a study's runs to MLflow. It needs the extra `flowbo[mlflow]`."""

from __future__ import annotations

import json
import logging
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

from flowbo import FlowboError, Run, Study, UsageError

try:
    import mlflow
    from mlflow.entities import Metric, Param, RunTag
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("flowbo.mlflow needs MLflow. Install the extra flowbo[mlflow].", name="mlflow") from error

__all__ = ["MlflowCallback"]

logger = logging.getLogger(__name__)

_PARENTS = "mlflow.json"
_RUN_TAG = "flowbo.run"
_LONGEST_KEY, _LONGEST_VALUE = 250, 500


class MlflowCallback:
    """For `optimize(callbacks=[...])`. Each run becomes a child of one MLflow run for the study.

    Runs that MLflow lacks, because they came earlier or it could not be reached, are logged with the next one.

    Args:
        experiment: Its name. It is made if it is absent. By default it is `MLFLOW_EXPERIMENT_NAME`, or "flowbo".
        tracking_uri: By default MLflow's own.
    """

    def __init__(self, experiment: str | None = None, tracking_uri: str | os.PathLike[str] | None = None) -> None:
        if not isinstance(experiment, str | None):
            raise UsageError(f"experiment must be the name of one, not {experiment!r}.")
        self._client = mlflow.MlflowClient(None if tracking_uri is None else os.fspath(tracking_uri))
        name = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME", "flowbo")
        found = self._client.get_experiment_by_name(name)
        if found is not None and found.lifecycle_stage != "active":
            raise UsageError(f"The MLflow experiment {name!r} was deleted. Restore it, or choose another name.")
        self._experiment: str = found.experiment_id if found else self._client.create_experiment(name)
        self._study: Study | None = None
        self._parent = ""
        self._logged: set[int] = set()

    def __call__(self, study: Study, run: Run) -> None:
        try:
            runs = [run] if study is self._study else self._attach(study)
            for missing in (item for item in runs if item.id not in self._logged):
                self._log(missing)
            self._study = study
            self._log_standing(study)
        except Exception as error:  # A study of many days must outlive a tracking server's bad minute.
            logger.warning("MLflow could not log run %d, and will be tried again after the next: %s", run.id, error)
            self._study = None

    def _attach(self, study: Study) -> list[Run]:
        """Find or make the parent. Its id is kept in the study's folder, so that it moves with the study."""
        file, parents = study.path / _PARENTS, []
        with suppress(OSError, ValueError):
            parents = json.loads(file.read_text())
        for parent in parents:
            if self._is_ours(parent):
                break
        else:
            parent = self._client.create_run(self._experiment, run_name=study.path.name).info.run_id
            file.with_suffix(".new").write_text(json.dumps([*parents, parent]))
            os.replace(file.with_suffix(".new"), file)
        self._parent, self._logged, token = parent, set(), None
        while True:
            query = f"tags.mlflow.parentRunId = '{parent}'"
            page = self._client.search_runs([self._experiment], query, page_token=token)
            for child in (child for child in page if _RUN_TAG in child.data.tags):
                if child.info.status == "RUNNING":  # It was cut short while it was being logged.
                    self._client.delete_run(child.info.run_id)
                else:
                    self._logged.add(int(child.data.tags[_RUN_TAG]))
            if not (token := page.token):
                return study.runs

    def _is_ours(self, parent: str) -> bool:
        try:
            info = self._client.get_run(parent).info
        except mlflow.exceptions.MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False
        return bool(info.experiment_id == self._experiment and info.lifecycle_stage == "active")

    def _log(self, run: Run) -> None:
        now = int(1000 * time.time())
        tags = {"mlflow.parentRunId": self._parent, _RUN_TAG: str(run.id), "flowbo.node": run.node}
        tags |= {"flowbo.error": run.error[-4 * _LONGEST_VALUE :]} if run.error else {}
        child = self._client.create_run(self._experiment, now - int(1000 * run.seconds), tags, f"{run.node} {run.id}")
        numbers = {**_numbers(run.value), **run.metrics, "cost": run.cost, "seconds": run.seconds}
        metrics = [
            Metric("value", value, now, step)
            for step, value in run.curve.items()
            if step != run.step or value != run.value
        ]
        metrics += [Metric(_key(name), number, now, run.step or 0) for name, number in numbers.items()]
        self._log_batches(child.info.run_id, metrics, [Param(*item) for item in _texts(run.params).items()], [])
        self._client.set_terminated(child.info.run_id, "FINISHED" if run.status == "ok" else "FAILED")
        self._logged.add(run.id)

    def _log_standing(self, study: Study) -> None:
        numbers, tags = {"spent": study.spent}, {}
        with suppress(FlowboError):
            best = study.best
            numbers |= {f"best.{name}": number for name, number in (best.values | best.metrics).items()}
            tags = {f"best.{name}"[:_LONGEST_KEY]: text for name, text in _texts(best.params).items()}
        now, step = int(1000 * time.time()), len(self._logged)
        metrics = [Metric(_key(name), number, now, step) for name, number in numbers.items()]
        self._log_batches(self._parent, metrics, [], [RunTag(*item) for item in tags.items()])
        # A callback is not told when the study ends.
        self._client.set_terminated(self._parent)

    def _log_batches(self, run: str, metrics: list[Any], params: list[Any], tags: list[Any]) -> None:
        """Within the most that a tracking server takes in one request."""
        sources = [(iter(metrics), 800), (iter(params), 100), (iter(tags), 100)]
        while any(batch := [list(islice(source, size)) for source, size in sources]):
            self._client.log_batch(run, metrics=batch[0], params=batch[1], tags=batch[2])


def _numbers(value: Any) -> dict[str, float]:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return {f"value.{index}": number for index, number in enumerate(value)}
    return {} if value is None else {"value": value}


def _texts(configuration: Mapping[str, Mapping[str, object]]) -> dict[str, str]:
    return {
        _key(f"{node}.{name}"): str(getattr(value, "__name__", value))[:_LONGEST_VALUE]
        for node, values in configuration.items()
        for name, value in values.items()
    }


def _key(name: str) -> str:
    """MLflow takes only names that could be a file's."""
    return re.sub(r"[^\w\-. ]|^\.|\.(?=\.)", "_", name)[:_LONGEST_KEY] or "_"
