"""Packs stages and inputs into files that another process can load."""

from __future__ import annotations

import pickle
import sys
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import CodeType
from typing import Any

import cloudpickle

from flowbo.errors import refuse
from flowbo.hashing.traversal import unversioned
from flowbo.runners.protocol import Stage
from flowbo.storage.pickling import ValuePickler, write_pickle
from flowbo.storage.run_files import OutputPlace


@dataclass(frozen=True)
class Shipment:
    """A stage as a worker gets it. Each input is a file of its own, shared by the stages that take it."""

    node: str
    code: OutputPlace
    inputs: Mapping[str, OutputPlace]
    timeout: float | None

    @property
    def places(self) -> list[OutputPlace]:
        return [self.code, *self.inputs.values()]


class _CodePickler(ValuePickler):
    """cloudpickle drops the name of a function's file, without which a traceback cannot say where it failed."""

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CodeType):
            return _code_from, (*self.dispatch_table[CodeType](value), value.co_filename)
        return super().reducer_override(value)


def _code_from(make: Callable[..., CodeType], fields: tuple[object, ...], file: str) -> CodeType:
    return make(*fields).replace(co_filename=file)


def pack(stages: Mapping[str, Stage], own_modules: Iterable[str], spool: Path) -> dict[str, Shipment]:
    """Write each stage and input to a file. Raises PipelineError with every one that cannot be sent."""
    problems: list[str] = []
    inputs: dict[str, OutputPlace] = {}
    shipments = {}
    own_modules = list(own_modules)
    for stage in stages.values():
        code = _new_place(spool)
        try:
            _pack_code(replace(stage, inputs={}), own_modules, code.payload)
        except OSError:
            raise
        except Exception as error:
            problems.append(
                f"{stage.name}() cannot be sent to a worker ({error}). Create locks, connections and open "
                "files inside the stage, not in a global or a closure."
            )
        for name in stage.inputs.keys() - inputs.keys():
            inputs[name] = _new_place(spool)
            try:
                inputs[name] = _pack_input(stage.inputs[name], inputs[name], stage)
            except OSError:
                raise
            except Exception as error:
                problems.append(
                    f"The input {name!r} cannot be sent to a worker ({error}). Pass what is needed to open "
                    "it, such as a name, and open it inside the stage."
                )
        shipments[stage.name] = Shipment(stage.name, code, {name: inputs[name] for name in stage.inputs}, stage.timeout)
    refuse(problems)
    return shipments


def _new_place(spool: Path) -> OutputPlace:
    name = uuid.uuid4().hex
    return OutputPlace(spool / name, spool / f"{name}.files")


def _pack_input(value: object, place: OutputPlace, stage: Stage) -> OutputPlace:
    if isinstance(value, Path):
        # As the place's folder, a file or folder can travel to a worker that does not see this disk.
        value = value.absolute()
        place = OutputPlace(place.payload, value)
    write_pickle(unversioned(value), place, stage.classes)
    return place


def _pack_code(stage: Stage, own_modules: list[str], file: Path) -> None:
    """The user's modules go by value, so that a worker runs the code that was fingerprinted.

    A worker that imported them would see edits made since, or would not find them. That is the last resort,
    for a module that holds a lock or the like.
    """
    unwatched = replace(stage, watched={label: item for label, item in stage.watched.items() if not item.is_captured})
    for modules, packed in ((own_modules, stage), (own_modules, unwatched), ([], unwatched)):
        try:
            with _by_value(modules), file.open("wb") as stream:
                _CodePickler(stream, protocol=5).dump(packed)
            return
        except (TypeError, pickle.PicklingError, RecursionError):
            if not modules:
                raise


@contextmanager
def _by_value(names: Iterable[str]) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names if name in sys.modules and name not in already]
    modules = [module for module in modules if module.__name__ in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
