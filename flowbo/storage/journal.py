"""The study's history in SQLite, as plain SQL and JSON.

What varies between kinds of run is in the JSON, where a field that is absent has its default. So a new kind of run or
output needs no new format.
"""

from __future__ import annotations

import json
import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import asdict
from enum import IntEnum
from typing import Any, NamedTuple

from flowbo.errors import StorageError
from flowbo.history.doubts import Doubt
from flowbo.history.records import Call, Curve, PlanRecord, PlanState, Progress, Reason, Receipt, Record
from flowbo.history.runs import without_collecting
from flowbo.storage.disk import sync
from flowbo.storage.folder import Folder
from flowbo.storage.journal_file import connect, undo_file

FORMAT_VERSION = 4
_APPLICATION_ID = 0x464C4F57

_OPTIONAL = (
    "entries", "is_retried", "log", "last_step", "items", "is_shared", "signs", "verdict", "repeats", "std", "table",
    "bill",
)  # fmt: skip

_FILES_TABLE = "CREATE TABLE files (scope TEXT, name TEXT, entry TEXT NOT NULL, PRIMARY KEY (scope, name))"
_INDEXES = (
    "CREATE INDEX IF NOT EXISTS plan_states ON plans (state)",
    "CREATE INDEX IF NOT EXISTS told_jobs ON jobs (told)",
)
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, node TEXT NOT NULL, call TEXT NOT NULL, repeat INTEGER NOT NULL,
    status TEXT NOT NULL, source TEXT NOT NULL, plan INTEGER, result TEXT NOT NULL, cost REAL NOT NULL,
    seconds REAL NOT NULL, finished REAL NOT NULL, content TEXT, discarded INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE outputs (key TEXT PRIMARY KEY, receipt TEXT NOT NULL);
CREATE TABLE plans (id INTEGER PRIMARY KEY, state TEXT NOT NULL, body TEXT NOT NULL);
CREATE TABLE requests (id INTEGER PRIMARY KEY, configuration TEXT NOT NULL, code TEXT NOT NULL, plan INTEGER);
CREATE TABLE jobs (id INTEGER PRIMARY KEY, plan INTEGER NOT NULL, call TEXT NOT NULL, cost REAL NOT NULL,
    asked REAL NOT NULL, told INTEGER NOT NULL DEFAULT 0);
{";".join([_FILES_TABLE, *_INDEXES])};
INSERT INTO facts VALUES ('revision', '0');
COMMIT;
"""


class RequestRow(NamedTuple):
    id: int
    configuration: dict[str, dict[str, Any]]
    code: str
    state: PlanState | None


class JobState(IntEnum):
    OPEN, TOLD, CANCELLED = 0, 1, 2


class JobRow(NamedTuple):
    id: int
    plan: int
    call: Call
    cost: float
    asked: float
    state: int = JobState.OPEN


class Journal:
    """Connects only while it is in use, so it holds no file open. Any thread but the writer reads a copy."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._connection: sqlite3.Connection | None = None

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    def create(self, python: str) -> None:
        """Build the journal under another name first, so that a crash leaves a whole one or none."""
        draft = self.folder.lease.home / "new"
        with self.folder.writing():
            undo_file(draft).unlink(missing_ok=True)
            draft.write_bytes(b"")
            with closing(connect(draft)) as connection:
                connection.executescript(_SCHEMA)
                connection.execute("INSERT INTO facts VALUES ('python', ?)", [json.dumps(python)])
            os.replace(draft, self.folder.journal)
            sync(self.folder.path)

    def check_format(self) -> None:
        if not self.folder.journal.is_file():
            raise StorageError(f"There is no flowbo study in {self.folder.path}. Give the path of its folder.")
        application, version = (self._rows(f"PRAGMA {name}")[0][0] for name in ("application_id", "user_version"))
        if application != _APPLICATION_ID:
            raise StorageError(f"{self.folder.journal} is no flowbo journal. Choose another folder.")
        if version > FORMAT_VERSION:
            raise StorageError(
                f"The study in {self.folder.path} has the newer format {version}, and this flowbo reads up to "
                f"format {FORMAT_VERSION}. Upgrade flowbo. Nothing was changed."
            )

    def format(self) -> int:
        return int(self._rows("PRAGMA user_version")[0][0])

    def upgrade(self) -> None:
        """Give a journal of an earlier format today's tables and indexes. Its table of files starts empty."""
        with self.writing() as connection:
            connection.execute("DROP TABLE IF EXISTS files")
            for statement in (_FILES_TABLE, *_INDEXES):
                connection.execute(statement)
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """One consistent view, however many queries are made inside."""
        with self._transaction("BEGIN") as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sqlite3.Connection]:
        """All that is written inside is synced together, or not at all."""
        is_outermost = not self.is_open
        with self.folder.writing(), self._transaction("BEGIN IMMEDIATE") as connection:
            yield connection
            if is_outermost:
                connection.execute("UPDATE facts SET value = value + 1 WHERE name = 'revision'")

    def fact(self, name: str) -> Any:
        rows = self._rows("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def set_fact(self, name: str, value: object) -> None:
        self._write("INSERT OR REPLACE INTO facts VALUES (?, ?)", name, json.dumps(value))

    def doubts(self) -> dict[str, Doubt]:
        """By version of a node, the change that its older runs have yet to be checked against."""
        return {scope: Doubt(**fields) for scope, fields in (self.fact("unchecked") or {}).items()}

    @without_collecting()
    def records(self) -> list[Record]:
        """Every run that was not discarded, oldest first, whatever code made it."""
        rows = self._rows(
            "SELECT id, repeat, status, source, plan, cost, seconds, finished, content, call, result "
            "FROM runs WHERE NOT discarded ORDER BY id"
        )
        calls, results = (_parse_all(row[column] for row in rows) for column in (-2, -1))
        return [
            Record(
                id=id, call=Call(**call), repeat=repeat, status=status, source=source, plan=plan, cost=cost,
                seconds=seconds, finished=finished, content=content, **parse_result(result),
            )
            for (id, repeat, status, source, plan, cost, seconds, finished, content, *_), call, result in zip(
                rows, calls, results, strict=True
            )
        ]  # fmt: skip

    def next_record_id(self) -> int:
        return int(self._rows("SELECT coalesce(max(id), 0) + 1 FROM runs")[0][0])

    def add_record(self, record: Record) -> None:
        self._write(
            "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, 0)",
            record.id, record.node, json.dumps(asdict(record.call)), record.repeat, record.status, record.source,
            record.plan, json.dumps(result_fields(record)), record.cost, record.seconds, record.finished,
            record.content,
        )  # fmt: skip

    def replace_record(self, record: Record) -> int:
        """Store a record in the place of the one with its id, which is kept as discarded. Returns that one's new id."""
        with self.writing():
            moved = self.next_record_id()
            self._write("UPDATE runs SET id = ?, discarded = 1 WHERE id = ?", moved, record.id)
            self.add_record(record)
        return moved

    def add_to_records(self, name: str, values: Mapping[int, object]) -> None:
        """Give stored records, by id, a value for one of their optional fields."""
        rows = [(f"$.{name}", value, id) for id, value in values.items()]
        with self.writing() as connection:
            connection.executemany("UPDATE runs SET result = json_set(result, ?, ?) WHERE id = ?", rows)

    def refund(self, ids: Iterable[int]) -> None:
        with self.writing() as connection:
            connection.executemany("UPDATE runs SET cost = 0 WHERE id = ?", [(id,) for id in ids])

    def rewrite_records(self, records: Iterable[Record]) -> None:
        """Store the calls and the results of records in the place of those with their ids."""
        rows = [
            (json.dumps(asdict(run.call)), run.repeat, json.dumps(result_fields(run)), run.content, run.id)
            for run in records
        ]
        with self.writing() as connection:
            connection.executemany("UPDATE runs SET call = ?, repeat = ?, result = ?, content = ? WHERE id = ?", rows)

    def replace_configurations(self, translate: Callable[[Any], Any]) -> None:
        """Rewrite the tokens of every plan and request, and of the best."""
        with self.writing():
            for id, body in self._rows("SELECT id, body FROM plans"):
                plan = json.loads(body)
                if (tokens := translate(plan["configuration"])) != plan["configuration"]:
                    self._write(
                        "UPDATE plans SET body = ? WHERE id = ?", json.dumps(plan | {"configuration": tokens}), id
                    )
            for row in self.requests():
                self._write(
                    "UPDATE requests SET configuration = ? WHERE id = ?",
                    json.dumps(translate(row.configuration)),
                    row.id,
                )
            if best := self.fact("best"):
                first, *others = (
                    item | {"configuration": translate(item["configuration"])}
                    for item in (best, *best.get("others", ()))
                )
                self.set_fact("best", first | {"others": others})

    def discard_records(self, ids: Iterable[int]) -> None:
        with self.writing() as connection:
            connection.executemany("UPDATE runs SET discarded = 1 WHERE id = ?", [(id,) for id in ids])

    def receipts(self) -> dict[str, Receipt]:
        rows = self._rows("SELECT key, receipt FROM outputs ORDER BY rowid")
        fields = _parse_all(row[1] for row in rows)
        python = {"python": self.fact("python")}  # Format 1 had one version for all outputs.
        return {row[0]: Receipt(**python | receipt) for row, receipt in zip(rows, fields, strict=True)}

    def set_receipt(self, key: str, receipt: Receipt | None) -> None:
        if receipt is None:
            self._write("DELETE FROM outputs WHERE key = ?", key)
        else:
            self._write("INSERT OR REPLACE INTO outputs VALUES (?, ?)", key, json.dumps(asdict(receipt)))

    def plan_ids(self, kind: str) -> set[int]:
        return {id for (id,) in self._rows("SELECT id FROM plans WHERE json_extract(body, '$.reason.kind') = ?", kind)}

    def plans(self, state: PlanState | None = None, latest: int = -1) -> list[PlanRecord]:
        """Oldest first. All of them, or only so many of the `latest`."""
        query = f"SELECT id, state, body FROM plans WHERE state {'=' if state else 'IS NOT'} ? ORDER BY id DESC LIMIT ?"
        rows = self._rows(query, state, latest)[::-1]
        return [
            PlanRecord(row[0], row[1], **{**body, "reason": Reason(**body["reason"])})
            for row, body in zip(rows, _parse_all(row[2] for row in rows), strict=True)
        ]

    def next_plan_id(self) -> int:
        return int(self._rows("SELECT coalesce(max(id), 0) + 1 FROM plans")[0][0])

    def add_plan(self, plan: PlanRecord) -> None:
        body = {name: value for name, value in asdict(plan).items() if name not in ("id", "state")}
        self._write("INSERT INTO plans VALUES (?, ?, ?)", plan.id, plan.state, json.dumps(body))

    def set_plan_state(self, plan: int, state: PlanState) -> None:
        self._write("UPDATE plans SET state = ? WHERE id = ?", state, plan)

    def requests(self) -> list[RequestRow]:
        """Enqueued configurations, with the state of the plan made from each, or None while it waits."""
        rows = self._rows(
            "SELECT requests.id, configuration, code, state FROM requests "
            "LEFT JOIN plans ON plans.id = requests.plan ORDER BY requests.id"
        )
        return [RequestRow(id, json.loads(tokens), code, state) for id, tokens, code, state in rows]

    def add_request(self, configuration: object, code: str) -> int:
        return self._write("INSERT INTO requests VALUES (NULL, ?, ?, NULL)", json.dumps(configuration), code)

    def assign_request(self, request: int, plan: int, code: str) -> None:
        self._write("UPDATE requests SET plan = ?, code = ? WHERE id = ?", plan, code, request)

    def replace_request_code(self, old: str, new: str) -> None:
        self._write("UPDATE requests SET code = ? WHERE code = ?", new, old)

    def remove_request(self, request: int) -> None:
        self._write("DELETE FROM requests WHERE id = ?", request)

    def jobs(self) -> list[JobRow]:
        """The jobs that were handed out and are still open, oldest first."""
        return list(map(_job_row, self._rows("SELECT * FROM jobs WHERE told = 0 ORDER BY id")))

    def job(self, id: int) -> JobRow | None:
        return next(map(_job_row, self._rows("SELECT * FROM jobs WHERE id = ?", id) if abs(id) < 2**63 else ()), None)

    def add_job(self, plan: int, call: Call, cost: float, asked: float) -> JobRow:
        id = self._write("INSERT INTO jobs VALUES (NULL, ?, ?, ?, ?, 0)", plan, json.dumps(asdict(call)), cost, asked)
        return JobRow(id, plan, call, cost, asked)

    def save_job(self, job: JobRow) -> None:
        values = job.id, job.plan, json.dumps(asdict(job.call)), job.cost, job.asked, int(job.state)
        self._write("INSERT OR REPLACE INTO jobs VALUES (?, ?, ?, ?, ?, ?)", *values)

    def replace_job_call(self, job: int, call: Call) -> None:
        self._write("UPDATE jobs SET call = ? WHERE id = ?", json.dumps(asdict(call)), job)

    def files(self) -> list[tuple[str, Any, Any]]:
        """The rows of the traces and of what is known of files, oldest first."""
        rows = self._rows("SELECT scope, name, entry FROM files ORDER BY rowid") if self.format() > 1 else []
        names, entries = (_parse_all(row[column] for row in rows) for column in (1, 2))
        return [(row[0], name, entry) for row, name, entry in zip(rows, names, entries, strict=True)]

    def files_mark(self) -> int:
        """A number that changes whenever `set_files` does anything."""
        return int(self.fact("files") or 0)

    def set_files(self, rows: Iterable[tuple[str, object, object]]) -> None:
        """Store entries by scope and name. An entry of None deletes its row."""
        # A name is JSON too, since it need not be UTF-8.
        texts = [(scope, json.dumps(name), json.dumps(entry)) for scope, name, entry in rows]
        with self.writing() as connection:
            connection.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?)", texts)
            deleted = [(scope, name) for scope, name, entry in texts if entry == "null"]
            connection.executemany("DELETE FROM files WHERE scope = ? AND name = ?", deleted)
            self.set_fact("files", self.files_mark() + 1)

    def _rows(self, query: str, *values: object) -> list[Any]:
        with self.reading() as connection:
            return connection.execute(query, values).fetchall()

    def _write(self, statement: str, *values: object) -> int:
        with self.writing() as connection:
            return connection.execute(statement, values).lastrowid or 0

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[sqlite3.Connection]:
        if self._connection is not None:
            yield self._connection
            return
        try:
            if begin == "BEGIN" and not self.folder.is_writer:
                self._connection = self.folder.journal_copy.current()
                yield self._connection
                return
            with self.folder.writing():
                file = self.folder.live_journal()
            with closing(connect(file)) as connection:
                connection.execute(begin)
                self._connection = connection
                yield connection
                self.folder.lease.check()
                connection.execute("COMMIT")
            self.folder.lease.check()
        except sqlite3.DatabaseError as error:
            if self.folder.is_writer:
                self.folder.lease.check()
            if begin != "BEGIN" and isinstance(error, sqlite3.OperationalError):
                raise
            raise StorageError(
                f"{self.folder.journal} cannot be read as a flowbo journal: {error}. "
                "Restore it from a backup, or choose another folder."
            ) from error
        finally:
            self._connection = None


def result_fields(record: Record) -> dict[str, object]:
    """What a record holds beside its columns, as JSON."""
    result = {name: getattr(record, name) for name in ("numbers", "metrics", "error", "started")}
    result |= {name: value for name in _OPTIONAL if (value := getattr(record, name))}
    if record.progress is not None:
        result["progress"] = {**vars(record.progress), "curve": vars(record.progress.curve)}
    return result


def parse_result(result: Mapping[str, Any]) -> dict[str, Any]:
    fields = {name: result[name] for name in ("metrics", "error", "started", *_OPTIONAL) if name in result}
    return fields | {"numbers": _numbers(result["numbers"]), "progress": _progress(result.get("progress"))}


def _job_row(row: Any) -> JobRow:
    id, plan, call, *rest = row
    return JobRow(id, plan, Call(**json.loads(call)), *rest)


def _parse_all(texts: Iterable[str]) -> list[Any]:
    """Parse many JSON texts.

    One call to the parser is several times quicker than one for each row.
    """
    return list(json.loads(f"[{','.join(texts)}]"))


def _progress(parsed: Any) -> Progress | None:
    return None if parsed is None else Progress(**parsed | {"curve": Curve(**parsed["curve"])})


def _numbers(parsed: Any) -> Any:
    return tuple(parsed) if type(parsed) is list else parsed
