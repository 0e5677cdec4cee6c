"""Reading a study: what a live `Study` and one opened with `load` have in common."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from flowbo.errors import FlowboError, StorageError, UsageError
from flowbo.history.fits import FitSummary
from flowbo.history.outlook import Outlook
from flowbo.history.records import BestRecord, Record, Result, Run
from flowbo.history.results import Results, noted_front
from flowbo.history.runs import History
from flowbo.pipeline.bindings import Feed
from flowbo.pipeline.outline import Outline
from flowbo.pipeline.returns import ReadOutput
from flowbo.pipeline.tokens import shown_value
from flowbo.report import summary
from flowbo.report.data import ReportData, require
from flowbo.report.decisions import Decision, decisions
from flowbo.report.fits import Uncertainty, uncertainty
from flowbo.report.text import headline
from flowbo.report.trust import standard_error
from flowbo.storage.folder import Folder
from flowbo.storage.journal import Journal
from flowbo.storage.under_way import Job, job_of, running_stages
from flowbo.storage.versions import Version, earlier_versions, stored_versions

if TYPE_CHECKING:
    import pandas
    import plotly.graph_objects


logger = logging.getLogger(__name__)

Part: TypeAlias = Literal["value", "artifact", "folder", "whole"]
# An output, after the run that gave it. If the output was lost, that is the run that made it again.
Loaded: TypeAlias = tuple[Record, Any]


@dataclass(frozen=True)
class Best:
    """The best measured configuration, or one on the front.

    Attributes:
        value: The objective there, or the first of several. It is the mean over items and noisy measurements.
        stop_reason: Why the last `optimize` stopped: "budget", "exhausted", "target", "patience", "timeout",
            "max_runs" or "stopped".
        steps: The step of each stepped node in it.
        values: Every objective by result name.
        metrics: Every metric of its stages, and every number in a last node's dict, by result name.
        unchecked: Something has changed since it was measured that may matter, and no check has been run yet.

    Example:
        >>> study.best.params, study.best.value
        ({'loss': {'rate': 0.25}}, 0.0625)
    """

    params: dict[str, dict[str, Any]]
    value: float
    stop_reason: str | None = field(compare=False)
    _origin: tuple[StudyView, Result] = field(repr=False, compare=False)
    steps: dict[str, int] = field(default_factory=dict)
    values: dict[str, float] = field(default_factory=dict)
    metrics: dict[str, float] = field(default_factory=dict)
    unchecked: bool = field(default=False, compare=False)

    @property
    def std(self) -> float:
        """The standard error of `value` under noise or over an `Each`, and otherwise 0."""
        return standard_error(self._origin[0]._report_data(), self._origin[1])

    def output(self, name: str) -> Any:
        """Load what a stage returned for this configuration. A node that the objective does not need is run now.

        For a stage that runs on each item of an `Each`, this and `artifact` give a list.

        Args:
            name: The node's name.

        Raises:
            UsageError: The study has no such node.
            StorageError: The output is gone, and cannot be computed again.

        Example:
            >>> study.best.output("loss")
            0.0625
        """
        return self._load(name, "value")

    def artifact(self, name: str) -> Any:
        """Load the object that a stage kept beside its value, with `Output(value, artifact=...)` or `checkpoint`.

        Args:
            name: The node's name.

        Raises:
            UsageError: The stage kept no artifact.
            StorageError: The output is gone, and cannot be computed again.

        Example:
            >>> study.best.artifact("train")  # doctest: +SKIP
            SGDClassifier(alpha=0.001)
        """
        return self._load(name, "artifact")

    def folder(self, name: str) -> Any:
        """The path of a stage's `run_folder()`, or of the folder that holds a command's outs. Copy what you change.

        Args:
            name: The node's name.

        Raises:
            UsageError: The stage kept no folder.
            StorageError: The output is gone, and cannot be computed again.

        Example:
            >>> sorted(os.listdir(study.best.folder("train")))  # doctest: +SKIP
            ['model.pt']
        """
        return self._load(name, "folder")

    def config(self, name: str) -> Any:
        """A copy of the study's input of this name, with its tuned keys set.

        Args:
            name: The input's name.

        Raises:
            UsageError: The study has no such input, or was opened with `load`, which has no inputs.

        Example:
            >>> study.best.config("cfg")  # doctest: +SKIP
            {'model': {'rate': 0.01}}
        """
        return self._origin[0]._config(self, name)

    def run(self, inputs: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Run this configuration afresh, on the study's inputs updated with these. Nothing is recorded.

        It stops at `steps`, and returns an `Output` by node, or a list of them for a stage that runs on each item.

        Args:
            inputs: New values for some of the study's inputs, such as the full data set.

        Raises:
            UsageError: An input is unknown, or the study was opened with `load`, which has no code.

        Example:
            >>> study.best.run()["loss"].value
            0.0625
        """
        return self._origin[0]._run_afresh(self, inputs)

    def _load(self, name: str, part: Part) -> Any:
        return self._origin[0]._load(self._origin[1], name, part)

    def _repr_html_(self) -> str:
        return summary.best_html(self.values | self.metrics, self.params)


class StudyView:
    """A study's history, as it stands whenever it is asked for."""

    @property
    def path(self) -> Path:
        """The study's folder."""
        return self._report_data().folder.path

    @property
    def runs(self) -> list[Run]:
        """One record for each execution of a stage, oldest first."""
        return self._report_data().runs()

    @property
    def spent(self) -> float:
        """The sum of the runs' costs."""
        return self._report_data().history.spent

    @property
    def stop_reason(self) -> str | None:
        """Why the last `optimize` stopped, or None if it has not."""
        return self._report_data().stop_reason

    @property
    def decisions(self) -> list[Decision]:
        """Every choice of what to run, oldest first. Printing one gives its reason in plain words."""
        return decisions(self._report_data())

    @property
    def best(self) -> Best:
        """The best measured configuration. Raises a FlowboError that says why if there is none."""
        data = self._report_data()
        best = data.best()
        if best is None:
            raise FlowboError(summary.why_no_best(data))
        return self._best_of(data, best, data.stop_reason)

    @property
    def pareto(self) -> list[Best]:
        """The measured configurations within the bounds that nothing dominates, best first by the first objective."""
        data = self._report_data()
        stop_reason = data.stop_reason
        return [self._best_of(data, member, stop_reason) for member in data.front()]

    @property
    def earlier(self) -> list[SavedStudy]:
        """The study as it was before each edit that set a result aside, newest first. They are read-only."""
        data = self._report_data()
        if data.version is not None:
            return []
        found = earlier_versions(stored_versions(Journal(data.folder)), data.history)
        return [_EarlierStudy(self, _version_data(data.folder, *pair)) for pair in found]

    def uncertainty(self) -> Uncertainty:
        """The standard errors and correlations of the best `Fit`'s continuous parameters. Nothing is run.

        They come from the slopes of the fit there, which are learned from the runs nearby.

        Raises:
            FlowboError: The objective is no `Fit`, or the runs near the best do not fix the slopes yet. The message
                then says how many more are needed.

        Example:
            >>> study.uncertainty().std  # doctest: +SKIP
            {'simulate': {'rate': 0.012, 'size': 0.04}}
        """
        data = self._report_data()
        if data.best() is None:
            raise FlowboError(summary.why_no_best(data))
        return uncertainty(data)

    def output(self, run: Run | int) -> Any:
        """Load what one run returned.

        Args:
            run: One of `runs`, or its id.

        Raises:
            UsageError: The study has no such run, or that run failed.
            StorageError: The output is gone, and cannot be computed again.

        Example:
            >>> study.output(study.runs[0])
            0.0625
        """
        record = self._record_of(run, "output takes")
        if record.status != "ok":
            raise UsageError(f"Run {record.id} has no output, because it failed: {headline(record.error)}")
        if record.is_imported and record.content is None:
            return self._report_data().run(record).value
        return self._output(record, with_artifact=False)[1]

    def to_dataframe(self, view: Literal["runs", "configurations", "jobs"] = "runs") -> pandas.DataFrame:
        """One row for each run, each whole configuration that reached the objective, or each pending job.

        Args:
            view: "runs", "configurations" or "jobs". The last is a sheet with an empty column for the result, which
                `add_results` takes back filled in.

        Raises:
            FlowboError: The view is unknown, or pandas is not installed.

        Example:
            >>> study.to_dataframe("configurations")["loss.rate"].tolist()
            [0.25]
        """
        from flowbo.report import tables

        builders = {"runs": tables.run_rows, "configurations": tables.configuration_rows, "jobs": tables.job_rows}
        if view not in builders:
            raise UsageError(f"view must be 'runs', 'configurations' or 'jobs', not {view!r}.")
        table = builders[view](self._report_data())
        frame: pandas.DataFrame = require("pandas").DataFrame(table.rows, columns=table.columns)
        return frame

    def plot(self, kind: str = "progress") -> plotly.graph_objects.Figure:
        """Draw one of the report's figures, and return it as a Plotly figure.

        Args:
            kind: "progress", "fit", "pareto", "curves", "parallel", "parameters", "slices", "validation",
                "importance", "pipeline", "reuse" or "timeline".

        Raises:
            FlowboError: The kind is unknown, or Plotly is not installed.

        Example:
            >>> figure = study.plot("progress")
        """
        require("plotly")
        from flowbo.report.figures import draw

        return draw(self._report_data(), kind)

    def report(self, file: str | os.PathLike[str]) -> Path:
        """Write one HTML page that works offline, and return its path.

        Args:
            file: Where to write it.

        Raises:
            FlowboError: The extra `flowbo[report]` is not installed.

        Example:
            >>> study.report("report.html").name
            'report.html'
        """
        require("plotly"), require("jinja2")
        from flowbo.report.page import write_report

        return write_report(self._displayed()._report_data(), Path(file))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {summary.one_line(self._report_data())}>"

    def _repr_html_(self) -> str:
        return summary.study_html(self._report_data())

    def _report_data(self) -> ReportData:
        raise NotImplementedError

    def _record_of(self, run: object, taker: str) -> Record:
        """The record of a `Run` or of its id. An error begins with the words of `taker`."""
        id = run.id if isinstance(run, Run) else run
        if isinstance(id, bool) or not isinstance(id, Integral):
            raise UsageError(f"{taker} one of study.runs, or its id, not {run!r:.80}.")
        for record in self._report_data().whole_runs:
            if record.id == id and (not isinstance(run, Run) or (run.node, run.cost) == (record.node, record.cost)):
                return record
        raise UsageError(f"This study has no such run {id}. See study.runs.")

    def _displayed(self) -> StudyView:
        """The version that the command, the report and the dashboard show."""
        return self

    def _output(self, record: Record, *, with_artifact: bool) -> Loaded:
        raise NotImplementedError

    def _unused_outputs(self, name: str, best: Result, *, with_artifact: bool) -> list[Loaded]:
        """The outputs of a node that no goal needs: one, or one for each item."""
        raise NotImplementedError

    def _config(self, best: Best, name: str) -> Any:
        raise UsageError("best.config needs the study's inputs. Build the Study, or use `flowbo best --overrides`.")

    def _run_afresh(self, best: Best, inputs: Mapping[str, Any] | None) -> dict[str, Any]:
        raise UsageError("best.run needs the study's code. Build the Study, and take its best.")

    def _load(self, result: Result, name: str, part: Part) -> Any:
        """A part of what a node gave for a result. It is a list for one that runs on each item."""
        history, has_artifact = self._report_data().history, part in ("artifact", "whole")
        members = history.members(result)
        for owner, node in history.outline.nodes.items():
            if name in (owner, *node.outputs) and owner not in members and owner in history.outline.needed:
                return None  # It does not run at this setting.
            if name in node.outputs and part == "value":
                whole, take = self._load(result, owner, part), Feed(owner, name, tuple(node.outputs)).take
                return take(whole) if history.item(members[owner][0]) is None else list(map(take, whole))
        if (records := members.get(name)) is None:
            found = self._unused_outputs(name, result, with_artifact=has_artifact)
        elif any(record.is_imported and record.content is None for record in records):
            raise FlowboError(
                "The best result came from add_results, so it has no outputs. Call study.evaluate(best.params)."
            )
        else:
            found = [self._output(record, with_artifact=has_artifact) for record in records]
        if not found:
            return None
        records, loaded = [run for run, _ in found], [output for _, output in found]
        is_itemwise = self._report_data().history.item(records[0]) is not None
        if part == "folder":
            loaded = list(map(self._folder, records))
        elif part == "whole":
            loaded = [
                ReadOutput(value, dict(run.metrics), kept) for (value, kept), run in zip(loaded, records, strict=True)
            ]
        elif part == "artifact":
            loaded = [artifact for _, artifact in loaded]
            if all(artifact is None for artifact in loaded):
                raise UsageError(f"{name}() kept no artifact. Give it one: Output(value, artifact=model).")
        return loaded if is_itemwise else loaded[0]

    def _folder(self, record: Record) -> Path:
        data = self._report_data()
        receipt = Journal(data.folder).receipts().get(record.key)
        if receipt is None or receipt.folder is None:
            raise UsageError(
                f"{record.node}() kept no folder. Write its files to flowbo.run_folder(), and return a path in it."
            )
        return data.folder.files / receipt.name

    def _best_of(self, data: ReportData, result: BestRecord, stop_reason: str | None) -> Best:
        history = data.history
        values = {goal.name: result.values[goal.name] for goal in data.outline.objectives}
        params, steps = data.outline.configuration(result.tokens, data.value_of), history.steps(*result.records)
        metrics, is_unchecked = data.metrics(result), bool(data.changes_since([result]))
        return Best(params, result.value, stop_reason, (self, result), steps, values, metrics, is_unchecked)


class SavedStudy(StudyView):
    """A study opened with `load`. It never writes, and needs neither the user's code nor torch.

    Args:
        path: The study's folder.

    Raises:
        StorageError: The folder holds no study, or one of a newer format.

    Example:
        >>> import flowbo
        >>> flowbo.SavedStudy(study.path).best.value
        0.0625
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._journal = Journal(Folder(Path(path).expanduser().absolute()))
        self._journal.check_format()
        self._latest: tuple[object, ReportData] | None = None
        self._report_data()

    @property
    def pending(self) -> list[Job]:
        """The jobs that were handed out and not yet told, oldest first. They lack their inputs and checkpoints."""
        with self._journal.reading():
            history, rows = self._report_data().history, self._journal.jobs()
        return [job_of(row, history, shown_value) for row in rows if history.is_current(row.call)]

    @property
    def best(self) -> Best:
        """The best measured configuration, of the last version that has one. A warning says if that is not today's."""
        data = self._report_data()
        if not data.results.all() and (earlier := self.earlier):
            logger.warning("%s", summary.caveats(earlier[0]._report_data())[0])
            return earlier[0].best
        return super().best

    def _displayed(self) -> SavedStudy:
        """The last version that has a result, if the study has only been built since with other code or data."""
        data = self._report_data()
        if data.results.all() or running_stages(data.folder) is not None or not (earlier := self.earlier):
            return self
        known = {run.id for run in earlier[0]._report_data().history.records}
        return earlier[0] if all(run.id in known for run in data.history.records) else self

    def _report_data(self) -> ReportData:
        journal = self._journal
        with journal.reading():
            # A study that was deleted and made again may come to the same revision.
            revision = journal.fact("revision"), journal.fact("best")
            if self._latest is None or self._latest[0] != revision:
                if (outline := journal.fact("outline")) is None:
                    raise StorageError(f"The study in {journal.folder.path} has not started yet. Run its script first.")
                history = History(Outline.from_json(outline), journal.records(), {})
                front, results = noted_front(journal.fact("best"), history), Results(history)
                outlook = Outlook.stored(journal.fact("outlook"), history.outline)
                fit = FitSummary.stored(journal.fact("fit"), history.outline, next(iter(front), None))
                data = ReportData(journal.folder, history, results, lambda: front, shown_value, lambda: outlook)
                self._latest = revision, replace(data, doubts=journal.doubts(), fit=lambda: fit)
        return self._latest[1]

    def _unused_outputs(self, name: str, best: Result, *, with_artifact: bool) -> list[Loaded]:
        history = self._report_data().history
        records = history.extras_on(best, name)
        is_itemwise = any(history.item(record) is not None for record in records)
        if len(records) < (len(history.outline.items) if is_itemwise else 1):
            raise UsageError(
                f"{name!r} is no stage of the best configuration. Choose from {sorted(history.members(best))}, or "
                "build the Study with its code, and best.output will run a node that the objective does not need."
            )
        return [self._output(record, with_artifact=with_artifact) for record in records]

    def _output(self, record: Record, *, with_artifact: bool) -> Loaded:
        from flowbo.storage.outputs import LostOutput, OutputStore

        folder, receipt = self._journal.folder, self._journal.receipts().get(record.key)
        try:
            return record, OutputStore(folder).load(record.node, receipt, {}, with_artifact=with_artifact)
        except LostOutput as problem:
            raise StorageError(
                f"The output of {record.node} {problem}. Build the Study with its code, and best.output will "
                "load it or compute it again."
            ) from None


class _EarlierStudy(SavedStudy):
    def __init__(self, study: StudyView, data: ReportData) -> None:
        # A temporary study's folder lasts as long as it does.
        self._study, self._journal, self._data = study, Journal(data.folder), data

    def _report_data(self) -> ReportData:
        return self._data


def _version_data(folder: Folder, version: Version, history: History) -> ReportData:
    front = version.front(history)
    return ReportData(folder, history, Results(history), lambda: front, shown_value, version=version)


def load(path: str | os.PathLike[str]) -> SavedStudy:
    """Open a study read-only, also while another process is tuning it.

    Args:
        path: The study's folder.

    Raises:
        StorageError: The folder holds no study, or one of a newer format.

    Example:
        >>> import flowbo
        >>> flowbo.load(study.path).best.value
        0.0625
    """
    return SavedStudy(path)
