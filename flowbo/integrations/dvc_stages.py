"""Has DVC itself work out the stages of a project, in a copy of its settings."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from dvc.config import Config
from dvc.dvcfile import load_file
from dvc.repo import Repo

from flowbo.commands.declaration import Key, lies_in
from flowbo.commands.documents import SUFFIXES, write_document
from flowbo.commands.project import Project
from flowbo.errors import PipelineError

_LARGEST_SETTINGS = 1 << 20
_PIPELINE = "dvc.yaml"


class Address(NamedTuple):
    """A stage's pipeline file, relative to the root, and its name there."""

    file: str
    name: str


class Stage(NamedTuple):
    """As DVC resolved it. Paths are relative to the root, and `keys` are those of its params and its `${}`."""

    script: str
    folder: str
    deps: list[str]
    outs: list[str]
    metrics: list[str]
    keys: list[Key]
    unsupported: list[str]

    def needs(self, other: Stage) -> bool:
        paths = [*self.deps, *[key.file for key in self.keys]]
        return any(lies_in(path, out) or lies_in(out, path) for path in paths for out in other.outs)


@dataclass(frozen=True)
class Settings:
    """What DVC needs of a project to resolve its stages, as it was when this was made.

    Attributes:
        own: The pipeline's file. It and the names in `files` are relative to `root`.
        config: The text of a `.dvc/config` that makes a copy a project of its own, with the real one's cache.
    """

    root: Path
    own: str
    files: dict[str, bytes]
    folders: list[str]
    config: str

    @classmethod
    def read(cls, root: Path, file: Path, tuned: list[str]) -> Settings:
        """Read a project's small files of settings, its pipeline `file` and the `tuned` files."""
        listing, own = Project(root, []).listing(), os.path.relpath(file, root)
        small = [name for name, (_, _, size, *_) in listing.files.items() if size <= _LARGEST_SETTINGS]
        names = [*[name for name in small if name.endswith((*SUFFIXES, ".py"))], *tuned]
        files = {name: (root / name).read_bytes() for name in names}
        own = os.path.join(os.path.dirname(own), _PIPELINE)
        found = Config(str(root / ".dvc")) if (root / ".dvc").is_dir() else {}
        parsing = "".join(f"{key} = {value}\n" for key, value in found.get("parsing", {}).items())
        cache = found.get("cache", {}).get("dir") or root / ".dvc" / "cache"
        config = f"[core]\nno_scm = true\nanalytics = false\n[cache]\ndir = '''{cache}'''\n[parsing]\n{parsing}"
        return cls(root, own, files | {own: file.read_bytes()}, sorted(listing.folders), config)

    def only(self, names: set[str]) -> Settings:
        """These settings without the files that no `${}` can need, given the names of those that stages use."""
        texts = b"".join(text for name, text in self.files.items() if name in names and name.endswith(_PIPELINE))
        wanted = (name for name in self.files if name in names or os.path.basename(name).encode() in texts)
        return replace(self, files={name: self.files[name] for name in wanted})

    def stages(self, values: Mapping[Key, object], file: str | None = None) -> tuple[dict[Address, Stage], list[str]]:
        """The stages of one pipeline file with these values set, and the metrics at its top level.

        Without a `file` they are the pipeline's own, and those of other files that `dvc repro` would run before them.
        """
        with TemporaryDirectory() as scratch:
            copy = Path(scratch).resolve() / "project"
            for name in (".dvc", *self.folders):
                (copy / name).mkdir(parents=True, exist_ok=True)
            for name, text in {**self.files, ".dvc/config": self.config.encode()}.items():
                (copy / name).write_bytes(text)
            for name in {key.file for key in values}:
                write_document(copy / name, copy / name, {key.key: values[key] for key in values if key.file == name})
            try:
                with Repo(str(copy), config={"core": {"site_cache_dir": scratch}}) as repo:
                    stages, loose = _load(repo, copy, file or self.own)
                    return stages if file else self._with_earlier(repo, copy, stages), loose
            except Exception as error:
                reasons = " ".join(str(part) for part in (error, error.__cause__) if part)
                cause = reasons.replace(str(copy), str(self.root))
                raise PipelineError(f"DVC cannot read {self.root / self.own}. {cause}") from None

    def _with_earlier(self, repo: Any, copy: Path, stages: dict[Address, Stage]) -> dict[Address, Stage]:
        others: dict[Address, Stage] = {}
        is_project = (self.root / ".dvc").is_dir()
        for file in (name for name in self.files if is_project and os.path.basename(name) == _PIPELINE):
            is_nested = any((self.root / folder / ".dvc").is_dir() for folder in Path(file).parents[:-1])
            if file != self.own and not is_nested and not _is_ignored(self.root, file):
                others |= _load(repo, copy, file)[0]
        waiting = list(stages.values())
        for stage in waiting:
            # DVC does not run a frozen stage, so its outs are data like any other.
            earlier = {
                at: item for at, item in others.items() if stage.needs(item) and "frozen" not in item.unsupported
            }
            waiting += [item for at, item in earlier.items() if at not in stages]
            stages |= earlier
        return stages


def _is_ignored(root: Path, file: str) -> bool:
    from dvc.fs import localfs
    from dvc.ignore import DvcIgnoreFilter

    return bool(DvcIgnoreFilter(localfs, str(root)).is_ignored_file(str(root / file)))


def _load(repo: Any, root: Path, file: str) -> tuple[dict[Address, Stage], list[str]]:
    stages = {Address(file, stage.name): _stage(stage, root) for stage in repo.stage.load_all(str(root / file))}
    loose = load_file(repo, str(root / file)).metrics
    return stages, [os.path.normpath(os.path.join(os.path.dirname(file), name)) for name in loose]


def _stage(stage: Any, root: Path) -> Stage:
    def path(item: Any) -> str:
        return os.path.relpath(item.fs_path, root)

    lines = list(filter(str.strip, stage.cmd.splitlines())) if isinstance(stage.cmd, str) else stage.cmd
    keys = [Key(path(item), key) for item in stage.params for key in item.params or [""]]
    for file, used in stage.tracked_vars.items():
        is_file = (root / file).is_file() and not file.endswith(".py")
        keys += [Key(os.path.relpath(root / file, root), key) for key in used if is_file]
    unsupported = [name for name in ("frozen", "always_changed") if getattr(stage, name)]
    unsupported += [f"persist on {out.def_path}" for out in stage.outs if out.persist]
    unsupported += [
        f"the remote path {item.def_path}" for item in (*stage.deps, *stage.outs) if item.protocol != "local"
    ]
    return Stage(
        lines[0] if len(lines) == 1 else " && ".join(f"(\n{line}\n)" for line in lines),
        os.path.relpath(stage.wdir, root),
        [path(item) for item in stage.deps if item.protocol == "local" and item not in stage.params],
        list(map(path, stage.outs)),
        [path(out) for out in stage.outs if out.metric],
        keys,
        unsupported,
    )
