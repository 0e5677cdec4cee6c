"""The stages of a DVC pipeline as commands. It needs the extra `flowbo[dvc]`."""

from __future__ import annotations

import os
import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from flowbo.commands.declaration import Command, Key, lies_in
from flowbo.commands.documents import SUFFIXES, Unreadable, leaves, read_document, value_at, write_document
from flowbo.commands.lines import Line, Name
from flowbo.commands.project import Project
from flowbo.errors import PipelineError, needing, refuse, suggestion

with needing("dvc"):
    from dvc.dvcfile import load_file
    from dvc.repo import Repo

__all__ = ["nodes"]

_MARK = re.compile(r"FLOWBO(\d+)X")
_LARGEST_SETTINGS = 1 << 20


class _Stage(NamedTuple):
    """As DVC resolved it. Paths are relative to the root."""

    script: str
    folder: str
    deps: list[str]
    outs: list[str]
    metrics: list[str]
    keys: list[Key]
    unsupported: list[str]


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
    stages, loose = _resolved(root, path, {})
    marked, _ = _resolved(root, path, {key: f"FLOWBO{place}X" for place, key in enumerate(keys.values())})
    refuse([*_problems(stages, marked, keys, root), *_cost_problems(costs, stages)])
    commands, owned = [], set[str]()
    for name in _in_order(stages):
        stage = marked[name]
        line = [
            Name(list(keys)[int(piece)]) if place % 2 else piece
            for place, piece in enumerate(_MARK.split(stage.script))
        ]
        own = [
            key
            for key in keys
            if key not in owned and (key in line[1::2] or any(item.holds(keys[key]) for item in stage.keys))
        ]
        owned.update(own)
        commands.append(
            Command(
                name, Line([line], shutil.which("bash") or "/bin/sh"), root, {key: params[key] for key in own},
                {"cost": costs.get(name, costs.get(name.partition("@")[0]))}, stage.deps, stage.outs,
                stage.metrics + [item for item in loose if any(lies_in(item, out) for out in stage.outs)],
                named=stage.keys, keys={key: keys[key] for key in own}, optional=_unowned(stages, loose),
                folder=stage.folder, variables={"DVC_ROOT": "\0", "DVC_STAGE": name}, text=_text,
            )
        )  # fmt: skip
    refuse([f"No stage of {path.name} reads {key!r}. List it in a stage's params." for key in keys if key not in owned])
    return [*commands]


def _key(name: str, folder: Path, root: Path) -> Key:
    file, _, key = name.rpartition(":")
    path = folder / (file or "params.yaml")
    if path.suffix not in SUFFIXES:
        raise PipelineError(f"{name!r} is in a Python file, which is not supported. Move it to a YAML file.")
    try:
        value_at(document := read_document(path), key)
    except Unreadable as error:
        raise PipelineError(f"{name!r} cannot be tuned, because {error}") from None
    except KeyError:
        near = suggestion(key, [key for key, _ in leaves(document)])
        raise PipelineError(f"{path.name} has no key {key!r}.{near}") from None
    return Key(os.path.relpath(path, root), key)


def _resolved(root: Path, file: Path, values: Mapping[Key, str]) -> tuple[dict[str, _Stage], list[str]]:
    """The stages, and the metrics at the top level. DVC reads a copy of the settings, with these values in them."""
    listing = Project(root, []).listing()
    with TemporaryDirectory() as scratch:
        copy, own = Path(scratch).resolve() / "project", os.path.relpath(file, root)
        for name in sorted({"", *listing.folders}):
            (copy / name).mkdir()
        for name, (_, _, size, *_) in listing.files.items():
            if name.endswith((*SUFFIXES, ".py")) and size <= _LARGEST_SETTINGS and not name.endswith("dvc.yaml"):
                shutil.copy(root / name, copy / name)
        shutil.copy(file, target := (copy / own).with_name("dvc.yaml"))
        for name in {key.file for key in values}:
            write_document(
                root / name, copy / name, {key.key: value for key, value in values.items() if key.file == name}
            )
        try:
            with Repo(
                str(copy), uninitialized=True, config={"core": {"no_scm": True, "site_cache_dir": scratch}}
            ) as repo:
                stages = {stage.name: _stage(stage, copy) for stage in repo.stage.load_all(str(target))}
                loose = load_file(repo, str(target)).metrics
        except Exception as error:
            cause = "A tuned key decides its stages or paths, which is not supported: " if values else ""
            reasons = " ".join(str(part) for part in (error, error.__cause__) if part).replace(str(copy), str(root))
            raise PipelineError(f"DVC cannot read {file}. {cause}{reasons}") from None
    return stages, [os.path.relpath(file.parent / name, root) for name in loose]


def _stage(stage: Any, root: Path) -> _Stage:
    def path(item: Any) -> str:
        return os.path.relpath(item.fs_path, root)

    lines = list(filter(str.strip, stage.cmd.splitlines())) if isinstance(stage.cmd, str) else stage.cmd
    local = [item for item in stage.deps if item.protocol == "local"]
    settings = [item for item in stage.params if path(item).endswith(SUFFIXES)]
    keys = [Key(path(item), key) for item in settings for key in item.params or [""]]
    for file, used in stage.tracked_vars.items():
        keys += [
            Key(os.path.relpath(root / file, root), key)
            for key in used
            if file.endswith(SUFFIXES) and (root / file).is_file()
        ]
    unsupported = [name for name in ("frozen", "always_changed") if getattr(stage, name)]
    unsupported += [f"persist on {out.def_path}" for out in stage.outs if out.persist]
    unsupported += [
        f"the remote path {item.def_path}" for item in (*stage.deps, *stage.outs) if item.protocol != "local"
    ]
    return _Stage(
        lines[0] if len(lines) == 1 else " && ".join(f"(\n{line}\n)" for line in lines),
        os.path.relpath(stage.wdir, root),
        [path(item) for item in local if item not in settings],
        list(map(path, stage.outs)),
        [path(out) for out in stage.outs if out.metric],
        keys,
        unsupported,
    )


def _problems(stages: dict[str, _Stage], marked: dict[str, _Stage], keys: dict[str, Key], root: Path) -> Iterator[str]:
    values = [_text(value_at(read_document(root / file), key)) for file, key in keys.values()]
    for name, stage in stages.items():
        yield from (
            f"The stage {name!r} has {feature}, which is not supported. Remove it." for feature in stage.unsupported
        )
        twin = marked.get(name)
        if twin is None or len(marked) != len(stages) or twin[1:4] != stage[1:4]:
            yield f"A tuned key decides the name or the paths of {name!r}, which is not supported. Do not tune it."
        elif _words(_MARK.sub(lambda match: values[int(match[1])], twin.script)) != _words(stage.script):
            yield f"The stage {name!r} turns a tuned key into a flag or a list, which is not supported. Write ${{key}}."


def _cost_problems(costs: Mapping[str, Any], stages: Mapping[str, _Stage]) -> Iterator[str]:
    names = [*stages, *[name.partition("@")[0] for name in stages]]
    return (f"costs has {name!r}, which is no stage.{suggestion(name, names)}" for name in costs if name not in names)


def _parents(stage: _Stage, stages: Mapping[str, _Stage]) -> list[str]:
    pairs = ((name, out, dep) for name, other in stages.items() for out in other.outs for dep in stage.deps)
    return [name for name, out, dep in pairs if stages[name] is not stage and (lies_in(dep, out) or lies_in(out, dep))]


def _in_order(stages: Mapping[str, _Stage]) -> list[str]:
    try:
        return list(TopologicalSorter({name: _parents(stage, stages) for name, stage in stages.items()}).static_order())
    except CycleError:
        return list(stages)  # The study names the circle.


def _unowned(stages: Mapping[str, _Stage], loose: list[str]) -> list[str]:
    """A metrics file in no stage's outs belongs to whichever stage turns out to write it."""
    return [
        item
        for item in loose
        if not any(lies_in(item, out) or lies_in(out, item) for stage in stages.values() for out in stage.outs)
    ]


def _text(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _words(script: str) -> list[str]:
    return re.sub(r"['\"]", "", script).split()
