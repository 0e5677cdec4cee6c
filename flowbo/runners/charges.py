"""`charge`, with which a stage says what its run has cost."""

from __future__ import annotations

import math
import threading

from flowbo.pipeline.returns import as_real
from flowbo.runners.checkpoints import Misuse
from flowbo.runners.running import current_run, is_stage_running
from flowbo.storage.bills import add_to_bill


def charge(amount: float) -> None:
    """Add to what the running stage's run costs, in the budget's unit. Outside a study it does nothing.

    A run that calls it costs the sum of its charges, also if it then fails. The node's `cost` is only the first guess,
    and flowbo learns how the charges depend on the parameters.

    Args:
        amount: A finite number of 0 or more, such as the dollars for one call of a service.

    Raises:
        UsageError: The amount is no such number. Or several runs are under way, and it was called in a thread that one
            of them started.

    Example:
        >>> from flowbo import Study, charge, node
        >>> @node(cost=0.01, params={"words": range(1, 100)})
        ... def answer(words):
        ...     charge(words * 0.005)
        ...     return words / 100
        >>> study = Study([answer], direction="maximize")
        >>> study.evaluate({"answer": {"words": 50}}), study.spent
        (0.5, 0.25)
    """
    if (run := current_run()) is None:
        if is_stage_running() and threading.current_thread() is not threading.main_thread():
            raise Misuse(
                "charge() cannot tell which run this thread works for. Call it in the stage itself, or start the "
                "thread's function with contextvars.copy_context().run."
            )
        return
    number = None if isinstance(amount, bool) else as_real(amount)
    if number is None or not 0 <= number < math.inf:
        raise Misuse(f"{run.task.node}() charged {amount!r:.80}. A charge must be a finite number of 0 or more.")
    add_to_bill(run.task.destination.payload, run.task.call, number)
