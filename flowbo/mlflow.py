"""Logs a study's runs to MLflow. It needs the extra `flowbo[mlflow]`."""

from __future__ import annotations

import atexit
import json
import logging
import os
import re
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, islice
from typing import Any, TypeVar
from urllib.parse import urlsplit

from flowbo import FlowboError, Run, Study, UsageError
from flowbo.errors import needing

with needing("mlflow"):
    import mlflow
    from mlflow.entities import Metric, Param, RunTag
    from mlflow.environment_variables import MLFLOW_HTTP_REQUEST_MAX_RETRIES, MLFLOW_HTTP_REQUEST_TIMEOUT

__all__ = ["MlflowCallback"]

logger = logging.getLogger(__name__)

_PARENTS = "mlflow.json"
_RUN_TAG = "flowbo.run"
_LONGEST_KEY, _LONGEST_VALUE = 250, 500
_FIRST_TIMEOUT, _LAST_TIMEOUT = 4, 120
# Once an outage has wasted the seconds of grace, each try is followed by a rest of so many times its length.
_GRACE_SECONDS, _REST = 10, 20
_MOST_REFUSALS = 3
_T = TypeVar("_T")


class MlflowCallback:
    """For `optimize(callbacks=[...])`. Each run becomes a child of one MLflow run for the study.

    Runs that MLflow lacks, because they came earlier or it could not be reached, are logged with a later one.

    Args:
        experiment: Its name. It is made if it is absent. By default it is `MLFLOW_EXPERIMENT_NAME`, or "flowbo".
        tracking_uri: By default MLflow's own.
    """

    def __init__(self, experiment: str | None = None, tracking_uri: str | os.PathLike[str] | None = None) -> None:
        if not isinstance(experiment, str | None):
            raise UsageError(f"experiment must be the name of one, not {experiment!r}.")
        self._uri = os.fspath(tracking_uri or mlflow.get_tracking_uri())
        self._name = experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME", "flowbo")
        self._experiment = self._parent = ""
        self._study: Study | None = None
        self._logged: set[int] = set()
        self._refused: dict[int, Run] = {}
        self._refusals: Counter[int] = Counter()
        self._users_names: set[str] = set()
        self._timeout, self._answered, self._rests_until = _FIRST_TIMEOUT, time.monotonic(), 0.0
        self._is_down, self._wasted = False, 0.0
        try:
            with _impatience(self._uri, self._timeout):
                self._connect()
        except Exception as error:
            if not _is_outage(self._uri, error):
                raise
            self._note_outage(error)

    def __call__(self, study: Study, run: Run) -> None:
        atexit.unregister(self._send)
        if time.monotonic() >= self._rests_until:
            self._send(study, run)
        if self._is_down:  # A callback is not told when the study ends, so no run may follow this one.
            atexit.register(self._send, study, run)

    def _send(self, study: Study, run: Run) -> None:
        self._answered = time.monotonic()
        try:
            with _impatience(self._uri, self._timeout):
                if not self._experiment:
                    self._connect()
                runs = [*self._refused.values(), run] if study is self._study else self._attach(study)
                self._study = study
                self._users_names.update(name for item in runs for name, _ in _results(item))
                for item in runs:
                    if item.id not in self._logged and self._refusals[item.id] < _MOST_REFUSALS:
                        self._try_to_log(study, item)
                        self._answered = time.monotonic()
                self._log_standing(study)
            self._is_down, self._wasted = False, 0.0
        except Exception as error:  # A study of many days must outlive a tracking server's bad minute.
            self._note_outage(error)

    def _note_outage(self, error: Exception) -> None:
        if not self._is_down:
            logger.warning("MLflow could not log. The study goes on, and its runs follow when it can: %s", error)
        self._is_down, self._experiment, self._study = True, "", None
        wasted = time.monotonic() - self._answered
        self._wasted += wasted
        if self._wasted > _GRACE_SECONDS:
            self._rests_until = time.monotonic() + _REST * wasted
        if wasted >= self._timeout:  # The server may only be slow.
            self._timeout = min(2 * self._timeout, _LAST_TIMEOUT)

    def _connect(self) -> None:
        self._client = mlflow.MlflowClient(self._uri)
        found = self._client.get_experiment_by_name(self._name)
        if found is not None and found.lifecycle_stage != "active":
            raise UsageError(f"The MLflow experiment {self._name!r} was deleted. Restore it, or choose another name.")
        self._experiment = found.experiment_id if found else self._client.create_experiment(self._name)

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
        if parent != self._parent:
            self._refusals, self._users_names = Counter(), set()
        self._parent, self._logged, self._refused, token = parent, set(), {}, None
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

    def _try_to_log(self, study: Study, run: Run) -> None:
        """A run that MLflow refuses, while it takes other things, holds up no other."""
        self._refused.pop(run.id, None)
        try:
            self._log(run)
        except Exception as error:
            self._log_metrics_of_study([("spent", study.spent)])  # This raises if the fault is not the run's.
            self._refused[run.id] = run
            self._refusals[run.id] += 1
            if self._refusals[run.id] == 1:
                logger.warning(
                    "MLflow could not log run %d, of %s, and goes on without it: %s", run.id, run.node, error
                )

    def _log(self, run: Run) -> None:
        now = _now()
        tags = {"mlflow.parentRunId": self._parent, _RUN_TAG: str(run.id), "flowbo.node": run.node}
        tags |= {"flowbo.error": _storable(run.error[-4 * _LONGEST_VALUE :])} if run.error else {}
        value = "flowbo.value" if "value" in self._users_names else "value"
        own = {"cost": run.cost, "seconds": run.seconds}
        numbers = _results(run) + [(f"flowbo.{name}", number) for name, number in own.items()]
        numbers += [(name, number) for name, number in own.items() if name not in self._users_names]
        if isinstance(run.value, tuple):
            numbers += [(f"value.{index}", number) for index, number in enumerate(run.value)]
        elif not isinstance(run.value, Mapping | None):
            numbers.append((value, run.value))
        metrics = [
            Metric(value, number, now, step)
            for step, number in run.curve.items()
            if step != run.step or number != run.value
        ]
        metrics += [Metric(key, number, now, run.step or 0) for key, number in _keyed(numbers)]
        began, name = now - int(1000 * run.seconds), f"{run.node} {run.id}"
        child = self._client.create_run(self._experiment, began, tags, name).info.run_id
        try:
            self._log_batches(child, metrics, [Param(*item) for item in _keyed(_texts(run.params))], [])
            self._client.set_terminated(child, "FINISHED" if run.status == "ok" else "FAILED")
        except Exception:
            with suppress(Exception):
                self._client.delete_run(child)
            raise
        self._logged.add(run.id)

    def _log_standing(self, study: Study) -> None:
        numbers, texts = [("spent", study.spent)], []
        with suppress(FlowboError):
            best = study.best
            numbers += [(f"best.{name}", number) for name, number in (best.values | best.metrics).items()]
            texts = [(f"best.{name}", text) for name, text in _texts(best.params)]
        self._log_metrics_of_study(numbers, [RunTag(*item) for item in _keyed(texts)])
        self._client.set_terminated(self._parent)

    def _log_metrics_of_study(self, numbers: list[tuple[str, float]], tags: Iterable[Any] = ()) -> None:
        metrics = [Metric(key, number, _now(), len(self._logged)) for key, number in _keyed(numbers)]
        self._log_batches(self._parent, metrics, [], list(tags))

    def _log_batches(self, run: str, metrics: list[Any], params: list[Any], tags: list[Any]) -> None:
        """Within the most that a tracking server takes in one request."""
        sources = [(iter(metrics), 800), (iter(params), 100), (iter(tags), 100)]
        while any(batch := [list(islice(source, size)) for source, size in sources]):
            self._client.log_batch(run, metrics=batch[0], params=batch[1], tags=batch[2])


@contextmanager
def _impatience(uri: str, timeout: int) -> Iterator[None]:
    """MLflow retries for minutes, and no client has a setting for that.

    Its defaults are changed and not the environment, which a worker could inherit. So a user's own setting wins.
    """
    settings: list[tuple[Any, str, int]] = [
        (MLFLOW_HTTP_REQUEST_MAX_RETRIES, "default", 0),
        (MLFLOW_HTTP_REQUEST_TIMEOUT, "default", timeout),
    ]
    if urlsplit(uri).scheme.startswith(("postgresql", "mysql", "mssql")):
        from mlflow.store.db import utils

        settings.append((utils, "MAX_RETRY_COUNT", 1))
    with ExitStack() as stack:
        for owner, name, value in settings:
            stack.callback(setattr, owner, name, getattr(owner, name, value))
            setattr(owner, name, value)
        yield


def _is_outage(uri: str, error: Exception) -> bool:
    """Whether waiting may mend an error, as it does not mend a wrong address, password or package."""
    is_local = uri.startswith(("file:", "sqlite")) or not ("://" in uri or uri == "databricks")
    if isinstance(error, FlowboError | ImportError) or is_local:
        return False
    status = error.get_http_status_code() if isinstance(error, mlflow.exceptions.MlflowException) else 500
    return status >= 500 or status in (408, 429)


def _now() -> int:
    return int(1000 * time.time())


def _results(run: Run) -> list[tuple[str, float]]:
    """The numbers that the user has named."""
    entries = run.value.items() if isinstance(run.value, Mapping) else ()
    return list(dict.fromkeys([*run.metrics.items(), *entries]))


def _texts(configuration: Mapping[str, Mapping[str, object]]) -> list[tuple[str, str]]:
    return [
        (f"{node}.{name}", _storable(str(getattr(value, "__name__", value))[:_LONGEST_VALUE]))
        for node, values in configuration.items()
        for name, value in values.items()
    ]


def _storable(text: str) -> str:
    """Databases refuse a NUL, and what is no Unicode, as some file names are not."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _keyed(entries: list[tuple[str, _T]]) -> list[tuple[str, _T]]:
    """Each entry under a key of its own. A name that MLflow takes as it is has the first claim."""
    found: dict[str, _T] = {}
    for name, entry in sorted(entries, key=lambda item: _key(item[0]) != item[0]):
        keys = (_key(name) if turn == 1 else f"{_key(name)[: _LONGEST_KEY - 6]}_{turn}" for turn in count(1))
        found[next(key for key in keys if key not in found)] = entry
    return list(found.items())


def _key(name: str) -> str:
    """MLflow takes only names that could be a file's relative path."""
    name = re.sub(r"[^\w\-. /]" if os.name == "nt" else r"[^\w\-. /:]", "_", name)[:_LONGEST_KEY]
    return re.sub(r"^/|/(?=/|$)|^\.(?=\.)|(?<![^/])\.(?=\.?(/|$))", "_", name) or "_"
