"""A live, read-only page of a study, or of a folder of studies."""

from __future__ import annotations

import json
import threading
import uuid
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qs, urlsplit

from plotly.offline import get_plotlyjs

from flowbo.errors import FlowboError, StorageError, UsageError
from flowbo.report import page, summary
from flowbo.report.data import ReportData
from flowbo.report.figures import KINDS
from flowbo.storage.folder import Folder
from flowbo.storage.running import running_stages
from flowbo.views import SavedStudy

_ADDRESS = "127.0.0.1"
# Any other name may be one that a web page has pointed at this machine. A tunnel may have any port.
_HOSTS = (_ADDRESS, "localhost", "[::1]")
# Plotly compiles code to draw parallel coordinates.
_POLICY = (
    "default-src 'none'; script-src 'self' 'unsafe-eval'; style-src 'unsafe-inline'; img-src data: blob:; "
    "connect-src 'self'; frame-ancestors 'none'"
)


class _Drawn(NamedTuple):
    data: ReportData
    version: str
    content: dict[str, Any]


class Dashboard(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self, path: Path, port: int) -> None:
        if not path.is_dir():
            raise StorageError(f"There is no folder {path}. Give that of a study, or one that holds some.")
        self._path, self._lock = path, threading.Lock()
        self._studies: dict[Path, SavedStudy] = {}
        self._drawn: dict[Path, _Drawn] = {}
        try:
            super().__init__((_ADDRESS, port), _Handler)
        except (OSError, OverflowError) as error:
            raise UsageError(f"Cannot listen on port {port}: {error}. Choose another, or --port 0 for any.") from error

    @property
    def address(self) -> str:
        return f"http://{_ADDRESS}:{self.server_port}/"

    def page(self, name: str | None) -> str:
        if (folder := self._folder(name)) is None:
            return page.render("studies.html", name=self._path.name)
        parts = dict.fromkeys(("heading", "findings", "details"), "")
        return page.render("page.html", name=folder.name, parts=parts, kinds=KINDS, figures={}, plotly=None)

    def state(self, name: str | None, seen: str | None) -> dict[str, Any]:
        """What a page that has `seen` a version lacks."""
        with self._lock:
            if (folder := self._folder(name)) is None:
                studies = [(name, *self._in_brief(folder)) for name, folder in self._folders().items()]
                return {"version": "", "parts": {"findings": page.render("list.html", studies=studies)}, "figures": {}}
            data = self._data(folder)
            if folder not in self._drawn or self._drawn[folder].data is not data:
                self._drawn[folder] = _Drawn(
                    data, uuid.uuid4().hex, {"parts": page.parts(data), "figures": page.figures(data)}
                )
            drawn = self._drawn[folder]
            content = {"parts": {}, "figures": {}} if seen == drawn.version else drawn.content
            return content | {"version": drawn.version, "parts": {"heading": page.heading(data), **content["parts"]}}

    def _folder(self, name: str | None) -> Path | None:
        """Raises KeyError. A name is only ever looked up, and never made into a path."""
        if name is not None:
            return self._folders()[name]
        return self._path if Folder(self._path).journal.is_file() else None

    def _folders(self) -> dict[str, Path]:
        journal = Folder(self._path).journal.name
        found = [file.parent for pattern in (f"*/{journal}", f"*/*/{journal}") for file in self._path.glob(pattern)]
        names = [folder.relative_to(self._path).as_posix().encode(errors="replace").decode() for folder in found]
        return dict(sorted(zip(names, found, strict=True)))

    def _data(self, folder: Path) -> ReportData:
        if folder not in self._studies:
            self._studies[folder] = SavedStudy(folder)
        return self._studies[folder]._report_data()

    def _in_brief(self, folder: Path) -> tuple[str, bool]:
        try:
            return summary.one_line(data := self._data(folder)), running_stages(data.folder) is not None
        except FlowboError as error:
            return str(error), False


class _Handler(BaseHTTPRequestHandler):
    server: Dashboard

    def do_GET(self) -> None:
        host, _, port = self.headers.get("Host", "").lower().rpartition(":")
        if (host if host and port.isdecimal() else self.headers.get("Host", "").lower()) not in _HOSTS:
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"Open {self.server.address} instead.")
            return
        address = urlsplit(self.path)
        name, seen = (parse_qs(address.query).get(key, [None])[0] for key in ("study", "seen"))
        routes = {
            "/": ("text/html", lambda: self.server.page(name)),
            "/state": ("application/json", lambda: json.dumps(self.server.state(name, seen))),
            "/plotly.js": ("text/javascript", get_plotlyjs),
            "/live.js": ("text/javascript", (files("flowbo.report") / "templates" / "live.js").read_text),
        }
        try:
            kind, make = routes[address.path]
            self._send(HTTPStatus.OK, kind, make())
        except KeyError:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", "There is no such page.")
        except FlowboError as error:
            self._send(HTTPStatus.SERVICE_UNAVAILABLE, "text/plain", str(error))

    def log_message(self, *_: object) -> None:
        """A request a second would fill the terminal."""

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
