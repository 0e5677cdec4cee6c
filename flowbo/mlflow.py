"""Logs a study's runs to MLflow. It needs the extra `flowbo[mlflow]`."""

from __future__ import annotations

import atexit
import json
import logging
import os
import re
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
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
    """A callback for `Study.optimize` that logs each run as a child of one MLflow run for the whole study.

    A run's cost and time are the metrics `flowbo.cost` and `flowbo.seconds`. If MLflow cannot be reached, the study
    goes on, and the runs that MLflow lacks are logged with a later one or when Python exits.

    Args:
        experiment: The name of the MLflow experiment, which is made if it is absent. By default it is the variable
            `MLFLOW_EXPERIMENT_NAME`, or "flowbo".
        tracking_uri: Where MLflow keeps its runs. By default it is MLflow's own setting.

    Raises:
        UsageError: The experiment is not a name, or names one that was deleted.
        mlflow.exceptions.MlflowException: MLflow refuses the address or the credentials.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> import mlflow
        >>> from flowbo import Study, node
        >>> from flowbo.mlflow import MlflowCallback
        >>> @node(cost=2, params={"x": (0, 1)})
        ... def score(x):
        ...     return x
        >>> with TemporaryDirectory() as folder:
        ...     uri = f"sqlite:///{folder}/mlflow.db"
        ...     callback = MlflowCallback("tuning", uri)
        ...     best = Study([score], direction="maximize").optimize(max_runs=1, callbacks=[callback], progress=False)
        ...     runs = mlflow.MlflowClient(uri).search_runs(["1"], "tags.flowbo.node = 'score'")
        >>> runs[0].data.metrics["flowbo.cost"]
        2.0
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
        """Log a run that has just ended, unless MLflow is being left alone after an outage."""
        atexit.unregister(self._send)
        if time.monotonic() >= self._rests_until:
            self._send(study, run)
        if self._is_down:  # A callback is not told when the study ends, so no run may follow this one.
            atexit.register(self._send, study, run)

    def _send(self, study: Study, run: Run) -> None:
        """Log a run, any others that MLflow lacks, and the study's spend and best. It never raises."""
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
        """Warn once for each outage, and decide how long to rest and how long to wait for the next answer."""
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
        """Find or make the study's parent run, note which runs MLflow has already, and return all runs of the study.

        The parent's id is kept in the study's folder, so that it moves with the study.
        """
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
        """Return whether an MLflow run still exists in this callback's experiment."""
        try:
            info = self._client.get_run(parent).info
        except mlflow.exceptions.MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            return False
        return bool(info.experiment_id == self._experiment and info.lifecycle_stage == "active")

    def _try_to_log(self, study: Study, run: Run) -> None:
        """Log one run. If MLflow refuses it while it takes other things, note it for another try and go on."""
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
        if run.error:
            tags["flowbo.error"] = _storable(run.error[-4 * _LONGEST_VALUE :])
        value = "flowbo.value" if "value" in self._users_names else "value"
        numbers = [*_results(run), ("flowbo.cost", run.cost), ("flowbo.seconds", run.seconds)]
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
            self._client.log_batch(child, metrics, [Param(*item) for item in _keyed(_texts(run.params))])
            self._client.set_terminated(child, "FINISHED" if run.status == "ok" else "FAILED")
        except Exception:
            with suppress(Exception):
                self._client.delete_run(child)
            raise
        self._logged.add(run.id)

    def _log_standing(self, study: Study) -> None:
        """Log the study's spend and its best result on the parent run."""
        numbers, texts = [("spent", study.spent)], []
        with suppress(FlowboError):
            best = study.best
            numbers += [(f"best.{name}", number) for name, number in (best.values | best.metrics).items()]
            texts = [(f"best.{name}", text) for name, text in _texts(best.params)]
        self._log_metrics_of_study(numbers, [RunTag(*item) for item in _keyed(texts)])
        self._client.set_terminated(self._parent)

    def _log_metrics_of_study(self, numbers: list[tuple[str, float]], tags: Sequence[RunTag] = ()) -> None:
        metrics = [Metric(key, number, _now(), len(self._logged)) for key, number in _keyed(numbers)]
        self._client.log_batch(self._parent, metrics, tags=tags)


@contextmanager
def _impatience(uri: str, timeout: int) -> Iterator[None]:
    """Make MLflow give up on a request after one try of `timeout` seconds, where it would retry for minutes.

    No client has a setting for that. MLflow's defaults are changed and not the environment, which a worker could
    inherit. So a user's own setting wins.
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
    """Return whether waiting may mend an error, as it does not mend a wrong address, password or package."""
    is_local = uri.startswith(("file:", "sqlite")) or not ("://" in uri or uri == "databricks")
    if isinstance(error, FlowboError | ImportError) or is_local:
        return False
    status = error.get_http_status_code() if isinstance(error, mlflow.exceptions.MlflowException) else 500
    return status >= 500 or status in (408, 429)


def _now() -> int:
    return int(1000 * time.time())


def _results(run: Run) -> list[tuple[str, float]]:
    """Return the numbers of a run that the user has named: its metrics, and the entries of a dict that it returned."""
    entries = run.value.items() if isinstance(run.value, Mapping) else ()
    return list(dict.fromkeys([*run.metrics.items(), *entries]))


def _texts(configuration: Mapping[str, Mapping[str, object]]) -> list[tuple[str, str]]:
    """Return the full name of each parameter of a configuration, with its value as text that MLflow can store."""
    return [
        (f"{node}.{name}", _storable(str(getattr(value, "__name__", value))[:_LONGEST_VALUE]))
        for node, values in configuration.items()
        for name, value in values.items()
    ]


def _storable(text: str) -> str:
    """Replace what databases refuse in a text: a NUL, and bytes that are no Unicode, as in some file names."""
    return text.encode(errors="replace").decode().replace("\0", "?")


def _keyed(entries: list[tuple[str, _T]]) -> list[tuple[str, _T]]:
    """Give each named entry a key of its own that MLflow takes. A name that is a valid key has the first claim."""
    found: dict[str, _T] = {}
    for name, entry in sorted(entries, key=lambda item: _key(item[0]) != item[0]):
        keys = (_key(name) if turn == 1 else f"{_key(name)[: _LONGEST_KEY - 6]}_{turn}" for turn in count(1))
        found[next(key for key in keys if key not in found)] = entry
    return list(found.items())


def _key(name: str) -> str:
    """Turn a name into one that MLflow takes, which must be possible as a file's relative path."""
    name = re.sub(r"[^\w\-. /]" if os.name == "nt" else r"[^\w\-. /:]", "_", name)[:_LONGEST_KEY]
    return re.sub(r"^/|/(?=/|$)|^\.(?=\.)|(?<![^/])\.(?=\.?(/|$))", "_", name) or "_"
