"""Names the extra that a missing library comes with."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(extra: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        message = f"flowbo.integrations.{extra} needs {error.name}. Install the extra flowbo[{extra}]."
        raise ModuleNotFoundError(message, name=error.name) from None
