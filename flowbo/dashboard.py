"""A live, read-only page of a study, or of a folder of studies."""

from __future__ import annotations

import json
import re
import threading
import uuid
from collections.abc import Callable
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from markupsafe import Markup
from plotly.offline import get_plotlyjs

from flowbo.errors import FlowboError, StorageError, UsageError
from flowbo.history.outlook import version_of
from flowbo.report import page, summary
from flowbo.report.data import ReportData
from flowbo.report.figures import KINDS
from flowbo.storage.folder import Folder
from flowbo.storage.under_way import running_stages
from flowbo.study.reading import SavedStudy

_ADDRESS = "127.0.0.1"
# Any other name may be one that a web page has pointed at this machine. A tunnel may have any port.
_HOSTS = (_ADDRESS, "localhost", "[::1]")
# Plotly compiles code to draw parallel coordinates.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:; "
    "connect-src 'self'; frame-ancestors 'none'"
)


# What a page can ask for apart, so that the quick parts never wait for the slow ones.
_GROUPS: dict[str, Callable[[ReportData], dict[str, Any]]] = {
    "cards": lambda data: {"parts": {"cards": page.cards(data)}},
    "findings": lambda data: {"parts": page.findings(data)},
    "figures": lambda data: {"figures": page.figures(data)},
}


class _Revision:
    """A study as it was at one moment, and what has been drawn of it.

    `version` tells this moment from any other, and `edition` changes only with the pipeline.
    """

    def __init__(self, data: ReportData) -> None:
        self.data, self.version, self.edition = data, uuid.uuid4().hex, version_of(data.outline)
        self._locks = {group: threading.Lock() for group in _GROUPS}
        self._drawn: dict[str, dict[str, Any]] = {}
        data.whole_runs, data.scores()  # These are cached now, before several threads ask for them.

    def drawn(self, group: str) -> dict[str, Any]:
        """Return what one of `_GROUPS` gives for this revision, which is worked out only once."""
        with self._locks[group]:
            if group not in self._drawn:
                self._drawn[group] = _GROUPS[group](self.data)
        return self._drawn[group]


class Dashboard(ThreadingHTTPServer):
    """The server of `flowbo dashboard`. It listens on this machine only, and port 0 means any that is free.

    Raises:
        StorageError: The path is no folder.
        UsageError: The port cannot be used.
    """

    daemon_threads = True

    def __init__(self, path: Path, port: int) -> None:
        if not path.is_dir():
            raise StorageError(f"There is no folder {path}. Give that of a study, or one that holds some.")
        self._path, self._lock = path, threading.Lock()
        self._studies: dict[Path, SavedStudy] = {}
        self._revisions: dict[Path, _Revision] = {}
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except (OSError, OverflowError) as error:
            raise UsageError(f"Cannot listen on port {port}: {error}. Choose another, or --port 0 for any.") from error

    @property
    def address(self) -> str:
        return f"http://{_ADDRESS}:{self.server_port}/"

    def page(self, name: str | None) -> str:
        """Return the empty page. A study and a folder of them have the same, as an empty folder may become either."""
        title, parts = (self._folder(name) or self._path).name, dict.fromkeys(page.PARTS, "")
        return page.render("page.html", name=title, parts=parts, kinds=KINDS, figures={}, scripts=[], is_listed=name)

    def state(self, name: str | None, seen: str | None, only: str | None) -> dict[str, Any]:
        """Return what a page lacks that has `seen` some version of a study, of all groups or of `only` one."""
        groups = list(_GROUPS) if only is None else [only]
        state: dict[str, Any] = {"version": "", "edition": "", "parts": {}, "figures": {}}
        if (folder := self._folder(name)) is None:
            if "cards" in groups:
                state["parts"] = self._list()
            return state
        revision = self._read(folder)
        state |= {"version": revision.version, "edition": revision.edition}
        if "cards" in groups:
            state["parts"]["heading"] = page.heading(revision.data)
        if seen != revision.version:
            for group in groups:
                for kind, contents in revision.drawn(group).items():
                    state[kind] |= contents
        return state

    def _folder(self, name: str | None) -> Path | None:
        """Return the folder of the study that a page shows, or None for the list of studies.

        A name is only ever looked up, and never made into a path. One that is unknown raises KeyError.
        """
        if name is not None:
            return self._folders()[name]
        return self._path if Folder(self._path).journal.is_file() else None

    def _folders(self) -> dict[str, Path]:
        journal = Folder(self._path).journal.name
        found = [file.parent for pattern in (f"*/{journal}", f"*/*/{journal}") for file in self._path.glob(pattern)]
        names = [folder.relative_to(self._path).as_posix().encode(errors="replace").decode() for folder in found]
        return dict(sorted(zip(names, found, strict=True)))

    def _read(self, folder: Path) -> _Revision:
        with self._lock:
            try:
                if folder not in self._studies:
                    self._studies[folder] = SavedStudy(folder)
                data = self._studies[folder]._displayed()._report_data()
                if folder not in self._revisions or self._revisions[folder].data is not data:
                    self._revisions[folder] = _Revision(data)
            except (LookupError, TypeError, ValueError) as error:
                raise StorageError(f"The journal of the study in {folder} is damaged ({error!r}).") from error
            return self._revisions[folder]

    def _list(self) -> dict[str, str]:
        studies = [(name, *self._in_brief(folder)) for name, folder in self._folders().items()]
        table = page.render("list.html", studies=studies, aim=summary.aim)
        return {"heading": Markup("<h1>{}</h1>").format(self._path.name), "cards": table}

    def _in_brief(self, folder: Path) -> tuple[ReportData | None, str]:
        """Return a study with a word for its state, or else None with the reason why it cannot be read."""
        try:
            data = self._read(folder).data
            if running_stages(data.folder) is not None:
                return data, "tuning"
            if data.is_unfinished:
                return data, "interrupted"
            return data, "stopped" if data.stop_reason else "idle"
        except FlowboError as error:
            return None, str(error)


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard

    def do_GET(self) -> None:
        host = re.sub(r":\d+\Z", "", self.headers.get("Host", "").lower())
        if host not in _HOSTS:
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"Open {self.server.address} instead.")
            return
        address = urlsplit(self.path)
        name, seen, only = (parse_qs(address.query).get(key, [None])[0] for key in ("study", "seen", "only"))
        routes = {
            "/": ("text/html", lambda: self.server.page(name)),
            "/state": ("application/json", lambda: json.dumps(self.server.state(name, seen, only))),
            "/plotly.js": ("text/javascript", get_plotlyjs),
            "/draw.js": ("text/javascript", lambda: page.script("draw.js")),
            "/live.js": ("text/javascript", lambda: page.script("live.js")),
        }
        try:
            kind, make = routes[address.path]
            self._send(HTTPStatus.OK, kind, make())
        except KeyError:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", "There is no such page or study.")
        except FlowboError as error:
            self._send(HTTPStatus.SERVICE_UNAVAILABLE, "text/plain", str(error))

    def log_message(self, *_: object) -> None:
        """Print nothing, since a request a second would fill the terminal."""

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode(errors="backslashreplace")
        headers = {
            "Content-Type": f"{kind}; charset=utf-8",
            "Content-Length": str(len(body)),
            "Content-Security-Policy": _POLICY,
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-store",
        }
        with suppress(ConnectionError):  # The page was closed.
            self.send_response(status)
            for header, value in headers.items():
                self.send_header(header, value)
            self.end_headers()
            self.wfile.write(body)
