"""The stages that are running, as the writer tells any reader."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flowbo.pipeline.tokens import Token
from flowbo.storage.folder import Folder
from flowbo.storage.lease import Lease
from flowbo.storage.records import Call


class RunningStage(NamedTuple):
    """`tokens` are its own parameters, and `step` the one that it runs to."""

    node: str
    tokens: Mapping[str, Token]
    step: int | None
    started: float

    @classmethod
    def of(cls, call: Call, started: float = 0.0) -> RunningStage:
        return cls(call.node, {name: call.arguments[name] for name in call.tuned}, call.step, started)


def announce(folder: Folder, stages: Iterable[RunningStage]) -> None:
    folder.lease.announce(json.dumps(list(stages)))


def running_stages(folder: Folder) -> list[RunningStage] | None:
    """None unless the study is being tuned."""
    text = Lease(folder.path).announced()
    return None if text is None else [RunningStage(*stage) for stage in json.loads(text)]
