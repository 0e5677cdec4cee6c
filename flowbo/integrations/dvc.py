"""The stages of a DVC pipeline as commands. It needs the extra `flowbo[dvc]`."""

from __future__ import annotations

import os
import re
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from flowbo.commands.declaration import Command, Key, lies_in
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, read_document, value_at
from flowbo.commands.lines import Line, Place
from flowbo.commands.shell import Unplaceable
from flowbo.errors import PipelineError, needing, refuse, suggestion
from flowbo.pipeline.parameters import Choice, as_range

with needing("dvc"):
    from flowbo.integrations.dvc_stages import Address, Settings, Stage

__all__ = ["nodes"]

_MARK = re.compile(r"FLOWBO(\d+)X")


@dataclass
class _ResolvedLine(Line):
    """A stage's command. DVC writes the values into it, by its own rules for text, flags and lists.

    If it `has_odd_values`, format 3 passed some in another way.
    """

    settings: Settings
    address: Address
    keys: dict[str, Key]
    has_odd_values: bool

    @property
    def has_unusual_places(self) -> bool:
        return self.has_odd_values or super().has_unusual_places

    def check(self, values: Mapping[str, object]) -> None:
        pass

    def shown(self, values: Mapping[str, object]) -> str:
        given = {place.name: values[place.name] for place in self.places}
        if all(type(value) in (int, float) for value in given.values()):
            return self.texts(lambda place: str(given[place.name]))[0]
        try:
            stages, _ = self.settings.stages({self.keys[name]: given[name] for name in given}, self.address.file)
        except PipelineError as error:
            raise Unplaceable(str(error).removesuffix(".")) from None
        return stages[self.address].script

    def arguments(self, values: Mapping[str, object]) -> tuple[list[str], dict[str, str]]:
        return [str(self.shell), "-c", self.shown(values)], {}


def nodes(
    file: str | os.PathLike[str] = "dvc.yaml", *, params: Mapping[str, Any], costs: Mapping[str, Any] | None = None
) -> list[Callable[..., Any]]:
    """A command for each stage of a DVC pipeline. The project is only read.

    Args:
        file: The pipeline's file.
        params: A range by the keys that `dvc exp run -S` takes, such as "train.rate" or "other.yaml:train.rate".
        costs: The cost of a stage, by its name or that of its `foreach` or `matrix`. By default it is measured.

    Raises:
        PipelineError: DVC cannot read the file, a key is unknown, or the pipeline uses what is not supported.

    Example:
        >>> from flowbo import Study
        >>> from flowbo.integrations.dvc import nodes
        >>> stages = nodes("dvc.yaml", params={"train.rate": (0.001, 1)})  # doctest: +SKIP
        >>> Study(stages, direction="minimize", objective="train.error").optimize(600)  # doctest: +SKIP
    """
    path, costs = Path(file).expanduser().absolute(), costs or {}
    if not path.is_file():
        raise PipelineError(f"There is no DVC pipeline at {path}. Give the path of a dvc.yaml.")
    root = next((folder for folder in path.parents if (folder / ".dvc").is_dir()), path.parent)
    keys = {name: _key(name, path.parent, root) for name in params}
    tuned = [key.file for key in keys.values()]
    settings = Settings.read(root, path, tuned)
    found, loose = settings.stages({})
    try:
        marked, _ = settings.stages({key: f"FLOWBO{place}X" for place, key in enumerate(keys.values())})
    except PipelineError as error:
        raise PipelineError(f"A tuned key decides stages or paths, which is not supported. {error}") from None
    names = _names(list(found), settings.own)
    refuse([*_problems(found, marked), *_cost_problems(costs, list(names.values()))])
    settings = settings.only(
        {*tuned, *[at.file for at in found], *[key.file for at in found for key in found[at].keys]}
    )
    commands, owned, outs = [], set[str](), [out for stage in found.values() for out in stage.outs]
    for address in _in_order(found):
        stage, name = _with_configs(marked[address], tuned, outs), names[address]
        line = _line(stage.script, params, settings, address, keys)
        placed = [place.name for place in line.places]
        own = [key for key in keys if key in placed or any(item.holds(keys[key]) for item in stage.keys)]
        own = [key for key in own if key not in owned]
        owned.update(own)
        commands.append(
            Command(
                name, line, root, {key: params[key] for key in own},
                {"cost": costs.get(name, costs.get(name.partition("@")[0]))}, stage.deps, stage.outs,
                stage.metrics + [item for item in loose if any(lies_in(item, out) for out in stage.outs)],
                named=stage.keys, keys={key: keys[key] for key in own}, optional=_unowned(outs, loose),
                folder=stage.folder, variables={"DVC_ROOT": "\0", "DVC_STAGE": address.name},
                files={".dvc/config": settings.config},
            )
        )  # fmt: skip
    refuse([f"No stage of {path.name} reads {key!r}. List it in a stage's params." for key in keys if key not in owned])
    return [*commands]


def _key(name: str, folder: Path, root: Path) -> Key:
    file, _, key = name.rpartition(":")
    path = folder / (file or "params.yaml")
    if path.suffix == ".py":
        raise PipelineError(f"{name!r} is in a Python file, which is not supported. Move it to a YAML file.")
    try:
        value_at(document := read_document(path), key)
    except Unreadable as error:
        raise PipelineError(f"{name!r} cannot be tuned, because {error}") from None
    except KeyError:
        near = suggestion(key, [key for key, _ in leaves(document)])
        raise PipelineError(f"{path.name} has no key {key!r}.{near}") from None
    return Key(os.path.relpath(path, root), key)


def _names(addresses: list[Address], own: str) -> dict[Address, str]:
    """A stage of another file whose name is taken has its folder before it, as in "data/sample"."""
    counts = Counter(address.name for address in addresses)
    return {
        at: at.name if at.file == own or counts[at.name] == 1 else f"{os.path.dirname(at.file)}/{at.name}"
        for at in addresses
    }


def _with_configs(stage: Stage, tuned: list[str], outs: list[str]) -> Stage:
    """A stage whose `keys` are in files that count key by key, and whose `deps` are all that count whole."""

    def is_config(file: str) -> bool:
        return file in tuned or (file.endswith(SUFFIXES) and not any(lies_in(file, out) for out in outs))

    listed = [Key(file, "") for file in dict.fromkeys(tuned) if any(lies_in(file, dep) for dep in stage.deps)]
    others = [key.file for key in stage.keys if not is_config(key.file)]
    keys = [*[key for key in stage.keys if is_config(key.file)], *listed]
    return stage._replace(deps=list(dict.fromkeys([*stage.deps, *others])), keys=keys)


def _line(script: str, params: Mapping[str, Any], settings: Settings, address: Address, keys: dict[str, Key]) -> Line:
    parts = enumerate(_MARK.split(script))
    pieces: list[str | Place] = [Place(list(keys)[int(part)]) if place % 2 else part for place, part in parts]
    ranges = [as_range(params[piece.name], None) for piece in pieces if isinstance(piece, Place)]
    options = [option for values in ranges if isinstance(values, Choice) for option in values.options]
    is_odd = any(not re.fullmatch(r"[\w@%+=:,./-]+", str(option)) for option in options)
    is_odd |= "bool =" in settings.config and any(isinstance(option, bool) for option in options)
    return _ResolvedLine([pieces], shutil.which("bash") or "/bin/sh", settings, address, keys, is_odd)


def _problems(stages: dict[Address, Stage], marked: dict[Address, Stage]) -> Iterator[str]:
    for address, stage in stages.items():
        name, twin = address.name, marked.get(address)
        yield from (
            f"The stage {name!r} has {feature}, which is not supported. Remove it." for feature in stage.unsupported
        )
        if twin is None or len(marked) != len(stages) or twin[1:4] != stage[1:4]:
            yield f"A tuned key decides the name or the paths of {name!r}, which is not supported. Do not tune it."


def _cost_problems(costs: Mapping[str, Any], stages: list[str]) -> Iterator[str]:
    names = [*stages, *[name.partition("@")[0] for name in stages]]
    return (f"costs has {name!r}, which is no stage.{suggestion(name, names)}" for name in costs if name not in names)


def _in_order(stages: Mapping[Address, Stage]) -> list[Address]:
    parents = {at: [other for other in stages if other != at and stages[at].needs(stages[other])] for at in stages}
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError:
        return list(stages)  # The study names the circle.


def _unowned(outs: list[str], loose: list[str]) -> list[str]:
    """A metrics file in no stage's outs belongs to whichever stage turns out to write it."""
    return [item for item in loose if not any(lies_in(item, out) or lies_in(out, item) for out in outs)]
