"""The object that users hold."""

from __future__ import annotations

import atexit
import logging
import os
import tempfile
import warnings
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from datetime import timedelta
from functools import partial
from numbers import Integral
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, overload

from flowbo.commands.linking import linked
from flowbo.errors import FlowboWarning, UsageError, suggestion
from flowbo.history.outlook import Outlook
from flowbo.history.records import BestRecord, Record, Result, Run
from flowbo.imports.tables import read_table
from flowbo.interrupts import InterruptWatch
from flowbo.model.isolation import beside_stages
from flowbo.pipeline.graph import Point
from flowbo.pipeline.space import Space
from flowbo.pipeline.space.configurations import to_configuration, to_point
from flowbo.pipeline.wiring import build_pipeline, listed_nodes
from flowbo.report.data import ReportData
from flowbo.report.lead import defaults_result
from flowbo.report.progress import progress_display
from flowbo.report.summary import why_no_best
from flowbo.runners.routing import Placement
from flowbo.search.settings import PKGFN
from flowbo.search.strategies import check_suits, checked_strategy
from flowbo.session.edits import keep
from flowbo.session.state import Session
from flowbo.storage.folder import Folder, remove_temporary
from flowbo.storage.outputs import LostOutput
from flowbo.storage.pruning import discard, prune, records_of_run
from flowbo.storage.under_way import Job
from flowbo.study.fits import fit_summary
from flowbo.study.opening import locked, open_session, settle_noisy_best
from flowbo.study.predictions import Prediction, outlook, predict
from flowbo.study.reading import Best, Loaded, StudyView
from flowbo.study.recommend import Recommendation, choose_noisy_best, recommend
from flowbo.study.sheets import add_table
from flowbo.study.winner import Outputs, tuned_config, updated_inputs
from flowbo.tuning import jobs
from flowbo.tuning.comparing import compare
from flowbo.tuning.dispatch import Dispatcher
from flowbo.tuning.faults import check_goals
from flowbo.tuning.limits import Limits, amount, check_budget
from flowbo.tuning.loop import Loop
from flowbo.tuning.plan_queue import PlanQueue
from flowbo.tuning.sharing import sharing_of
from flowbo.tuning.single_plan import compute_unused, evaluate, restore
from flowbo.tuning.stored_plans import enqueue
from flowbo.tuning.telling import NOT_GIVEN, Told, tell

if TYPE_CHECKING:
    import diskcache
    import distributed

Direction: TypeAlias = Literal["minimize", "maximize"]

logger = logging.getLogger(__name__)

_HERE, _ELSEWHERE = Placement(), Placement(known_only=True)


class Study(StudyView):
    """A tuning job that can be stopped and resumed.

    Args:
        nodes: Functions decorated with `@node`, in any order, or a module that holds them.
        direction: Whether to "minimize" or "maximize" the objective, or a dict of that for up to four result names.
        path: The study's folder, made if absent and resumed if present. With None it is temporary.
        inputs: Fixed values that nodes take by name.
        objective: The result to optimise: a node, or a metric or dict key of one, as in "evaluate.r2". By default it
            is the one node that nothing consumes.
        constraints: `(low, high)` by result name, with None for an open end. Only what is within them can be the best.
        strategy: "pkgfn", a baseline ("eifn", "kgfn", "tsfn", "ei", "kg" or "random"), or a `PKGFN`.
        seed: With declared costs and one worker, the same seed gives the same runs.
        cache_limit: The most bytes of outputs to keep. By default nothing is evicted.
        learn_from: Results from elsewhere that guide the search, as those of the study's earlier versions do: a
            study or its path, an Optuna study, a table, or a list of those. False switches all such hints off.
        cache: A folder or a `diskcache.Cache` through which several studies share their outputs.

    Raises:
        PipelineError: The nodes, their parameters, the inputs or the objective do not fit together.
        UsageError: Another argument is of the wrong kind.
        StorageError: The folder holds something else, or a study of a newer format.

    Example:
        >>> from flowbo import Study, node
        >>> @node(cost=1, params={"rate": (0, 1)})
        ... def loss(rate):
        ...     return (rate - 0.5) ** 2
        >>> study = Study([loss], direction="minimize")
        >>> study.evaluate({"loss": {"rate": 0.25}})
        0.0625
    """

    def __init__(
        self,
        nodes: Iterable[Callable[..., Any]] | ModuleType,
        *,
        direction: Direction | Mapping[str, Direction],
        path: str | os.PathLike[str] | None = None,
        inputs: Mapping[str, Any] | None = None,
        objective: str | Callable[..., Any] | None = None,
        constraints: Mapping[str, tuple[float | None, float | None]] | None = None,
        strategy: str | PKGFN = "pkgfn",
        seed: int = 0,
        cache_limit: float | None = None,
        learn_from: object = None,
        cache: str | os.PathLike[str] | diskcache.Cache | None = None,
    ) -> None:
        if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
            raise UsageError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
        if not isinstance(inputs, Mapping | None):
            raise UsageError(f"inputs must be a dict of values by argument name, not a {type(inputs).__name__}.")
        limit = None if cache_limit is None else int(min(amount("cache_limit", cache_limit), 2**63))
        chosen = checked_strategy(strategy)
        self._nodes: list[Callable[..., Any]] = listed_nodes(nodes)
        self._inputs: dict[str, Any] = dict(inputs or {})
        self._aim: dict[str, Any] = {"objective": objective, "direction": direction, "constraints": constraints}
        self._space: Space = Space(build_pipeline(linked(self._nodes), self._inputs, **self._aim))
        self._space.check_constraints()
        check_suits(chosen, self._space.pipeline)
        self._is_temporary: bool = path is None
        if path is None:
            path = tempfile.mkdtemp(prefix="flowbo-")
            weakref.finalize(self, remove_temporary, path, os.getpid())
        folder = Folder(Path(path).expanduser().absolute())
        self._session: Session = open_session(
            folder, self._space, chosen, int(seed), limit, learn_from=learn_from, cache=cache
        )
        self._loop: Loop | None = None
        self._is_running: bool = False
        self._enqueued: Counter[str] = Counter()

    def optimize(
        self,
        budget: float | timedelta | None = None,
        *,
        max_runs: int | None = None,
        timeout: float | timedelta | None = None,
        target: float | Mapping[str, float] | None = None,
        patience: float | timedelta | None = None,
        confirm: bool = True,
        workers: int = 1,
        threads: int = 1,
        executor: distributed.Client | None = None,
        gpus: Sequence[int | str] | None = None,
        callbacks: Iterable[Callable[[Study, Run], object]] = (),
        progress: bool | None = None,
    ) -> Best | None:
        """Tune until a limit is reached. Returns `best`, or None if no configuration has been measured.

        Args:
            budget: The study's total cost, earlier calls included. Declared costs never exceed it. Charges can, by
                what the runs under way cost beyond their prediction.
            max_runs: The most stage runs in this call.
            timeout: Seconds after which this call starts no more stages.
            target: Stop once the objective is at least this good. For several objectives, give a dict by name.
            patience: Stop once this much has been spent with no better result, earlier calls included.
            confirm: Keep back enough of the budget to measure the recommendation, to measure a noisy best again, or
                with an `Each` to finish a leading setting. It has no effect with steps alone.
            workers: How many local processes run stages. With an `executor`, how many stages to keep submitted.
            threads: How many runs are under way at once in this process, or in each worker. It suits stages that wait.
            executor: A Dask `Client` to run stages on.
            gpus: Entries for `CUDA_VISIBLE_DEVICES`, which the local workers take in turn.
            callbacks: Each is called with the study and the run after every run, and may call `stop`.
            progress: False hides the progress display.

        Raises:
            UsageError: A limit is of the wrong kind, or the budget cannot buy one result.
            StageError: A stage never succeeds, or cannot be run or checked as it is. Every finished run is kept.
            StorageError: Another process is writing to the study, or the disk is full.

        Example:
            >>> study.optimize(budget=3, progress=False).stop_reason
            'budget'
        """
        limits = Limits.checked(budget, max_runs, timeout, target, patience, self._session.snapshot.outline.objectives)
        placement = Placement.checked(workers, threads, executor, gpus)
        listeners = list(callbacks) if isinstance(callbacks, Iterable) else [callbacks]
        if not all(map(callable, listeners)):
            raise UsageError("callbacks must be a list of functions that take (study, run).")
        with self._running(placement, limits.budget, confirm=confirm) as (queue, dispatcher):
            session = self._session
            check_goals(session)
            check_budget(session, limits.budget)
            session.note_stop(None, limits.budget)
            with progress_display(self._report_data, limits.budget, progress) as display:

                def on_run(record: Record) -> None:
                    display.finished(record)
                    if record.node in session.snapshot.pipeline.ends and any(
                        record is item.record for item in session.front()[:1]
                    ):
                        self._note_fit()
                    for listener in listeners:
                        listener(self, self._report_data().run(record))

                def front() -> list[Result]:
                    choose_noisy_best(session)
                    return session.front()

                self._loop = Loop(session, queue, dispatcher, limits, display.running, on_run, front)
                reason = self._loop.run()
                session.note_stop(reason, limits.budget)
                self._loop = None
                if not self._is_temporary:
                    choose_noisy_best(session)
                    session.note_outlook(outlook(session))
                display.stopped(reason)
        if self._session.front():
            return self.best
        if reason != "stopped":
            logger.warning("%s", why_no_best(self._report_data(), reason))
        return None

    def stop(self) -> None:
        """End `optimize` once the stages now running have finished. Call it from a callback or a thread.

        Example:
            >>> study.optimize(callbacks=[lambda study, run: study.stop()], progress=False).stop_reason
            'stopped'
        """
        if self._loop is not None:
            self._loop.is_stopped = True

    def recommend(self) -> Recommendation:
        """The configuration with the best posterior mean, whether or not it has been measured.

        With several objectives it is that for the first. It is one that is likely to be within the bounds, or else
        the nearest miss, with a warning.

        Raises:
            FlowboError: The objective has not been measured yet.

        Example:
            >>> list(study.recommend().params["loss"])
            ['rate']
        """
        return recommend(self._session.current())

    @overload
    def predict(self, params: Mapping[str, Mapping[str, Any]], result: str | None = None) -> Prediction: ...
    @overload
    def predict(self, params: Iterable[Mapping[str, Any]], result: str | None = None) -> list[Prediction]: ...
    def predict(self, params: Any, result: str | None = None) -> Prediction | list[Prediction]:
        """What a configuration would give, with a 90% interval. Nothing is run.

        Args:
            params: A whole configuration, or a list of them. One that was measured without noise gives its measurement.
            result: The name of an objective, of a bounded result, or of a node that gives a curve. By default it is
                the first objective.

        Raises:
            UsageError: A parameter is missing or out of range, or no such result is modelled.

        Example:
            >>> study.predict({"loss": {"rate": 0.25}}).value
            0.0625
        """
        is_list = isinstance(params, Iterable) and not isinstance(params, Mapping | str)
        found = predict(self._session.current(), list(params) if is_list else [params], result)
        return found if is_list else found[0]

    def evaluate(self, params: Mapping[str, Mapping[str, Any]], steps: Mapping[str, int] | None = None) -> Any:
        """Run one whole configuration now, reusing what is cached, and return the objective as a float.

        With several objectives it returns a dict of them by name. It runs every stage, whatever the bounds.

        Args:
            params: A value for every parameter, by node and name.
            steps: The step to run a node to, such as `{"train": 17}`. By default it is the last.

        Raises:
            UsageError: A parameter is missing or out of range.
            Exception: Whatever a stage raised. Its run is recorded as failed.

        Example:
            >>> study.evaluate({"loss": {"rate": 0.75}})
            0.0625
        """
        values = dict(self._evaluated(params, steps).values)
        return values if len(values) > 1 else next(iter(values.values()))

    def compare(self, first: Mapping[str, Any] | str, second: Mapping[str, Any] | str, repeats: int = 5) -> Prediction:
        """Measure the first configuration's objective minus the second's, with a 90% interval.

        Noisy stages are run afresh, so the luck that made a winner does not count. The items of an `Each` are compared
        in pairs. What it runs is charged, whatever the budget. With several objectives it compares the first.

        Args:
            first: A configuration, "best", or "defaults" for the values that your own code gives the parameters.
            second: Another of those.
            repeats: How often to run each of the two under noise. It is at least 2.

        Raises:
            UsageError: A configuration is not valid, or a parameter has no default.
            FlowboError: There is no best yet.
            Exception: Whatever a stage raised. Its run is recorded as failed.

        Example:
            >>> study.compare({"loss": {"rate": 1.0}}, "best")
            Prediction(value=0.1875, low=0.1875, high=0.1875)
        """
        if isinstance(repeats, bool) or not isinstance(repeats, Integral) or repeats < 1:
            raise UsageError(f"repeats must be a whole number of 1 or more, not {repeats!r}.")
        one, other = map(self._point_named, (first, second))
        with self._running() as (queue, dispatcher):
            lead, reach = compare(self._session, queue, dispatcher, one, other, int(repeats))
        return Prediction(lead, lead - reach, lead + reach)

    def enqueue(self, params: Mapping[str, Mapping[str, Any]]) -> None:
        """Try this configuration next. The study chooses the parameters that it leaves out.

        Under noise each call is one more measurement. A script that is run again adds none.

        Args:
            params: Values for some or all parameters, by node and name.

        Raises:
            UsageError: A parameter is unknown or out of range.

        Example:
            >>> study.enqueue({"loss": {"rate": 0.5}})
            >>> study.optimize(max_runs=1, progress=False).value
            0.0
        """
        point = to_point(self._space, params, partial=True)
        with locked(self._session) as session:
            enqueue(session, point, self._enqueued)

    def add_results(self, rows: Any) -> int:
        """Learn from results obtained elsewhere, and return how many were new.

        Args:
            rows: A DataFrame or a list of dicts, with a `node.param` column for each parameter and a column
                for each measured node. An Optuna study's `trials_dataframe()` works too. So does a filled-in
                `to_dataframe("jobs")`, whose jobs are then told. A table that repeats an earlier one but for a few
                values corrects it. The column of a stage before a known node may hold its curves.

        Raises:
            UsageError: A column fits no parameter, or a cell cannot be read. Nothing is added then.

        Example:
            >>> study.add_results([{"loss.rate": 0.4, "loss": 0.01}])
            1
        """
        has_jobs = self._session.journal.job(1) is not None
        headers, table = read_table(self._space, rows, "add_results", is_strict=True, has_jobs=has_jobs)
        if headers.job is not None:
            self._check_idle()
        with locked(self._session) as session:
            count, notes = add_table(session, headers, table)
            if count and (headers.job is not None or (session.history.imported_outputs and not self._is_running)):
                with self._running(_ELSEWHERE) as (queue, dispatcher):
                    jobs.score_imported(session, queue, dispatcher)
        for note in notes:
            warnings.warn(note, FlowboWarning, stacklevel=2)
        return count

    def ask(self, budget: float | timedelta | None = None) -> Job | None:
        """The next stage to run elsewhere, or None if nothing can be handed out within the study's `budget`.

        Args:
            budget: The study's total cost, with the pending jobs. By default there is no limit.

        Raises:
            UsageError: The budget cannot buy one result.

        Example:
            >>> job = study.ask()
            >>> study.tell(job, (job.params["loss"]["rate"] - 0.5) ** 2)
        """
        total = amount("budget", budget)
        with self._running(_ELSEWHERE, total, confirm=True) as (queue, dispatcher):
            check_budget(self._session, total)
            return jobs.ask(self._session, queue, dispatcher)

    def tell(
        self,
        job: Job | int,
        value: Any = NOT_GIVEN,
        curve: Mapping[int, Any] | None = None,
        *,
        std: float | None = None,
        cost: float | timedelta | None = None,
        error: str | None = None,
        params: Mapping[str, Mapping[str, Any]] | None = None,
        replace: bool = False,
    ) -> None:
        """Record a job's value, or with `error` its failure.

        Args:
            job: A job from `ask` or `pending`, or its id.
            value: What the stage would have returned.
            curve: For a job with steps, a number for any step before its last. `value` is that of the last.
            std: The known standard error of this measurement. It tells flowbo that the stage is noisy.
            cost: What to charge in place of the declared or elapsed cost.
            error: Why the job failed, in place of a value.
            params: Those of the job's own parameters that were not used as asked, as a configuration.
            replace: Correct what was told for this job before. The runs that were made from that are set aside.

        Raises:
            UsageError: The job is not pending, or the value does not suit its stage. The job then stays as it was.

        Example:
            >>> study.tell(study.ask(), error="The sample was dropped.")
            >>> study.runs[-1].status
            'failed'
        """
        self._check_idle()
        with locked(self._session) as session:
            tell(session, job, Told(value, curve, cost, error, params, replace, std))
            with self._running(_ELSEWHERE) as (queue, dispatcher):
                jobs.run_known(session, queue, dispatcher)

    def cancel(self, job: Job | int) -> None:
        """Take back a job that was never run. Nothing is charged or learned, and its setting may be offered again.

        Args:
            job: A job from `ask` or `pending`, or its id.

        Raises:
            UsageError: The job is not this study's, or has been told.

        Example:
            >>> study.cancel(study.ask())
            >>> study.pending
            []
        """
        self._check_idle()
        with locked(self._session) as session:
            jobs.cancel(session, PlanQueue(session), job)

    @property
    def pending(self) -> list[Job]:
        """The jobs that were handed out and not yet told, oldest first."""
        return jobs.pending(self._session.current())

    def keep(self, node: str, change: str) -> int:
        """Declare one change of a node harmless, and return how many runs that brings back.

        The warning about runs that were set aside gives the call to make. Left in a script, it covers no later edit.

        Args:
            node: The node's name.
            change: The short name of the change, as the warning gives it. A change that awaits a check then needs none.

        Raises:
            UsageError: The node has had other changes, and none of this name.

        Example:
            >>> study.keep("train", "3f9a2c")  # doctest: +SKIP
            31
        """
        self._check_node(node)
        self._check_idle()
        with locked(self._session) as session:
            return keep(session, node, change)

    def discard(self, node: str | Run | int) -> int:
        """Forget some runs and all that were made from them, for good. Returns how many there were.

        Args:
            node: A node's name, for all of its runs. Or one `Run`, or its id.

        Raises:
            UsageError: The study has no such node or run.

        Example:
            >>> study.discard("loss")
            1
        """
        self._check_idle()
        with locked(self._session) as session:
            history = session.history
            if isinstance(node, str):
                self._check_node(node)
                # Runs that an edit set aside go too, or undoing the edit would bring back what the user distrusts.
                ids = {id for id, record in history.by_id.items() if record.node == node}
            else:
                ids = records_of_run(history, self._record_of(node, "discard takes a node's name,"))
            if sharing := sharing_of(session):
                sharing.withdraw(node if isinstance(node, str) else ids)
            count = discard(session.journal, session.store, history, ids)
            session.reload()
        return count

    def prune(self) -> int:
        """Delete the outputs that the best configuration of no version needs, and return the bytes freed.

        Raises:
            StorageError: Another process is writing to the study.

        Example:
            >>> study.prune()
            0
        """
        self._check_idle()
        with locked(self._session) as session:
            freed = prune(session.journal, session.store)
            session.reload()
        return freed

    @contextmanager
    def _running(
        self, placement: Placement = _HERE, budget: float = float("inf"), *, confirm: bool = False
    ) -> Iterator[tuple[PlanQueue, Dispatcher]]:
        self._check_idle()
        beside = beside_stages() if placement.threads > 1 else nullcontext()
        with InterruptWatch() as interrupts, beside, locked(self._session) as session:
            self._is_running = True
            try:
                queue = PlanQueue(session, budget, confirm)
                with Dispatcher(session, queue, interrupts, placement) as dispatcher:
                    yield queue, dispatcher
                self._note_fit()
            finally:
                self._is_running, self._loop = False, None

    def _note_fit(self) -> None:
        """Store the summary of the best fit for readers, unless the study is a temporary one, which has none."""
        if not self._is_temporary:
            self._session.note_fit(fit_summary(self._session))

    def _evaluated(self, params: Mapping[str, Mapping[str, Any]], steps: Mapping[str, int] | None) -> Result:
        point = to_point(self._space, params, steps)
        with self._running() as (queue, dispatcher):
            return evaluate(self._session, queue, dispatcher, point, "evaluate", self._space.pipeline.noisy)

    def _point_named(self, given: Mapping[str, Any] | str) -> Point:
        if not isinstance(given, str):
            return to_point(self._space, given)
        if given == "best":
            return to_point(self._space, (best := self.best).params, best.steps)
        if given != "defaults":
            raise UsageError(f'compare takes a configuration, "best" or "defaults", not {given!r}.')
        snapshot, data = self._session.snapshot, self._report_data()
        tried = defaults_result(data)
        point = (snapshot.from_tokens(data.tokens(tried)) if tried else {}) | snapshot.default_point()
        try:
            return to_point(self._space, to_configuration(self._space, point))
        except UsageError as error:
            raise UsageError(
                f"Not every parameter has a default within its range, so give a configuration. {error}"
            ) from None

    def _run_afresh(self, best: Best, inputs: Mapping[str, Any] | None) -> dict[str, Any]:
        """Run a configuration in a study of its own. Outputs may be paths, so that lasts until the program ends."""
        path = tempfile.mkdtemp(prefix="flowbo-")
        atexit.register(remove_temporary, path, os.getpid())
        study = Study(self._nodes, path=path, inputs=updated_inputs(self._inputs, inputs), **self._aim)
        # On the same inputs, a stage that ended by itself does so again, and may then return a final output.
        runs = () if inputs else self._session.history.members(best._origin[1]).values()
        ended = {records[0].node for records in runs if any(record.is_end for record in records)}
        result = study._evaluated(best.params, {name: step for name, step in best.steps.items() if name not in ended})
        return Outputs(list(self._space.pipeline.nodes), lambda name: study._load(result, name, "whole"))

    def _config(self, best: Best, name: str) -> Any:
        return tuned_config(self._space.pipeline, name, best.params)

    def _check_node(self, node: str) -> None:
        nodes = self._space.pipeline.nodes
        if node not in nodes:
            raise UsageError(f"{node!r} is no node.{suggestion(node, nodes) or f' Choose from {list(nodes)}.'}")

    def _check_idle(self) -> None:
        if self._is_running:
            raise UsageError("The study is already running. A callback may read it, enqueue, add_results or stop.")

    def _report_data(self) -> ReportData:
        session = self._session.current()

        def front() -> list[BestRecord]:
            if self._loop is None:
                settle_noisy_best(session)
            return session.best_records()

        def latest() -> Outlook | None:
            is_tuning = self._loop is not None
            return Outlook.stored(session.journal.fact("outlook"), history.outline) if is_tuning else outlook(session)

        history = session.history
        results, doubts = session.observations.results, session.ledger.traces.doubts
        value_of, fit = session.snapshot.value, partial(fit_summary, session)
        return ReportData(session.folder, history, results, front, value_of, latest, doubts=doubts, fit=fit)

    def _output(self, record: Record, *, with_artifact: bool) -> Loaded:
        try:
            return record, self._session.current().load(record, with_artifact=with_artifact)
        except LostOutput as problem:
            with self._session.without_eviction(), self._running() as (queue, dispatcher):
                again = restore(self._session, queue, dispatcher, record, str(problem))
                return again, self._session.load(again, with_artifact=with_artifact)

    def _unused_outputs(self, name: str, best: Result, *, with_artifact: bool) -> list[Loaded]:
        pipeline = self._space.pipeline
        if name not in pipeline.unused:
            raise UsageError(f"{name!r} is no node. Choose from {sorted([*pipeline.nodes, *pipeline.unused])}.")
        self._check_idle()
        with (
            self._session.without_eviction(),
            locked(self._session) as session,
            session.including(name),
            self._running() as (queue, dispatcher),
        ):
            records, outputs = compute_unused(session, queue, dispatcher, name, best), []
            for index, record in enumerate(records):
                try:
                    outputs.append((record, session.load(record, with_artifact=with_artifact)))
                except LostOutput as problem:
                    session.lose_output(record, str(problem))
                    again = compute_unused(session, queue, dispatcher, name, best)[index]
                    outputs.append((again, session.load(again, with_artifact=with_artifact)))
            return outputs
