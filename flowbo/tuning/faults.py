"""What runs can show to be wrong with a pipeline, which building it could not."""

from __future__ import annotations

import logging

from flowbo.errors import StageError, suggestion
from flowbo.history.records import Record
from flowbo.pipeline.goals import Goal, Reading
from flowbo.pipeline.programs import Program
from flowbo.runners.stepped_run import never_checkpointed
from flowbo.session.state import Session

logger = logging.getLogger(__name__)

# So many settings of a node must go wrong, and none right, before the study stops.
MOST_FAILURES = 5
_SMALL_BYTES = 300
_LISTED = 12


def has_given(session: Session, goal: Goal) -> bool:
    return any(goal.read(run.reading) is not None for run in _own_successes(session, goal))


def check_goals(session: Session, record: Record | None = None) -> None:
    """Stop if a node has succeeded and never given one of its goals. With a `record`, look only at that run's node."""
    for goal in session.snapshot.pipeline.goals:
        runs = _own_successes(session, goal)[:1] if record is None else [record]
        for run in (run for run in runs if run.node == goal.node and run.status == "ok"):
            if goal.key in run.metrics and goal.key in run.reading.named:
                raise StageError(
                    f"{goal.name!r} is ambiguous: {goal.node}() gives a metric and a key of that name. Rename one."
                )
            if twins := [f"{goal.node}.{key}" for key in run.metrics if key.endswith(f":{goal.key}")]:
                raise StageError(f"{goal.name!r} is ambiguous, since several files have it. Name one of {twins}.")
            is_due = session.history.is_usable(run) or not session.snapshot.outline.nodes[goal.node].final_only
            if is_due and goal.read(run.reading) is None and not has_given(session, goal):
                raise StageError(f"{missing_result(session, goal, run.reading)} The run is kept.")


def check_steps_are_taken(session: Session, record: Record) -> None:
    """Some settings may do without steps. Stop if many have, every option among them, and none has taken one."""
    history = session.history
    if not record.is_stepless or not all(
        run.is_stepless for run in history.by_node[record.node] if run.status == "ok" and not run.is_imported
    ):
        return
    space, runs = session.snapshot.space, session.observations.settings(record.node)
    designs, mask = session.observations.designs(runs), space.masks[record.node] & space.is_setting
    choices = [index for index, axis in enumerate(space.axes) if axis.is_choice and mask[index]]
    if len(runs) >= MOST_FAILURES and all({*designs[:, at]} >= {*space.axes[at].values()} for at in choices):
        raise StageError(f"{never_checkpointed(record.node)} Its runs are kept, each as a whole one.")


def missing_result(session: Session, goal: Goal, reading: Reading) -> str:
    node, role = goal.node, "objective" if goal.sign else "bound"
    names = [f"{node}.{key}" for key in (*reading.named, *reading.metrics)]
    names = [node] * isinstance(reading.numbers, float) + names
    given = f" It gave {', '.join(map(repr, names[:_LISTED]))}." if names else ""
    if isinstance(program := session.snapshot.pipeline.nodes[node].function, Program):
        remedy = suggestion(goal.name, names) or f" {program.remedy_for_missing(goal.key)}"
        return f"The {role} {goal.name!r} is no number that the command {node!r} gives.{given}{remedy}"
    if goal.key is None:
        return (
            f"{node}() is the {role} and must return one real number.{given} Return a number or Output(number, "
            f"metrics), or name one key of a dict or one metric: objective={next(iter(names), f'{node}.key')!r}."
        )
    when = " at every checkpoint" if session.snapshot.outline.nodes[node].steps else ""
    remedy = suggestion(goal.name, names) or f" Report it{when}: Output(value, metrics={{{goal.key!r}: number}})."
    return f"The {role} {goal.name!r} is no metric or key that {node}() reports.{given}{remedy}"


def _own_successes(session: Session, goal: Goal) -> list[Record]:
    return [run for run in session.history.by_node[goal.node] if run.status == "ok" and not run.is_imported]


def warn_of_equal_outputs(session: Session, record: Record) -> None:
    """Warn if a run's node seems to hand its work on in a fixed file.

    A stage that gives the same small thing for two settings must be passing its work on some other way.
    """
    runs = [
        run for run in session.history.by_node.get(record.node, [])[:20] if run.status == "ok" and run.source == "stage"
    ]
    if (
        record.call.step
        or session.snapshot.pipeline.is_pooled(record.node)
        or len(runs) < 2
        or runs[-1] is not record
        or not session.snapshot.pipeline.descendants[record.node]
    ):
        return
    receipt, settings = session.history.receipts[record.key], [run.call.arguments for run in runs]
    is_first_other = settings.index(settings[-1]) == len(runs) - 1 and settings.count(settings[0]) == len(runs) - 1
    if is_first_other and len({run.content for run in runs}) == 1 and 0 < receipt.size < _SMALL_BYTES:
        logger.warning(
            "%s returned the same thing for different settings. If it hands its work on in a file, later stages may "
            "get another setting's. Write to flowbo.run_folder() and return the path.",
            record.node,
        )
