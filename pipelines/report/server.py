"""Serving the page on loopback while a live job adds to its results."""

import json
import os
import uuid
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Lock
from typing import Any
from urllib.parse import parse_qs, urlsplit

from pointsketch.pipelines.formats.writers import promised_by
from pointsketch.pipelines.report.contents import Contents
from pointsketch.pipelines.report.page import render
from pointsketch.pipelines.runtime import monitor
from pointsketch.sketches import InputError

_HOST = "127.0.0.1"


class Follower:
    """A file's results so far. JSON Lines are read as they are added, and other formats anew."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._lock = Lock()
        self._stamp: tuple[int, int, int] | None = None
        self._version = uuid.uuid4().hex
        self._note = f"Waiting for {os.path.basename(path)}."
        self._start_over()

    def news(self, after: str | None = None) -> dict[str, Any] | None:
        """The page's data, or None if its version is still `after`."""
        with self._lock:
            self._catch_up()
            if after == self._version:
                return None
            return self._contents.as_dict() | {"version": self._version, "note": self._note}

    def _start_over(self) -> None:
        self._contents = Contents()
        self._lines = self._offset = 0
        self._last_line = b""

    def _catch_up(self) -> None:
        try:
            status = os.stat(self.path)
        except FileNotFoundError:
            return
        if (stamp := (status.st_ino, status.st_size, status.st_mtime_ns)) == self._stamp:
            return
        self._stamp = stamp
        self._version = uuid.uuid4().hex
        self._note = "This page updates as results are written."
        try:
            if promised_by(self.path) in ((None, None), ("jsonl", None)):
                self._read_new_lines()
            else:
                self._contents = Contents.read(self.path)
        except (InputError, OSError) as error:
            self._note = f"The results can be read no further: {error}"

    def _read_new_lines(self) -> None:
        with open(self.path, "rb") as file:
            file.seek(self._offset - len(self._last_line))
            if file.read(len(self._last_line)) != self._last_line:  # the file was replaced
                self._start_over()
                file.seek(0)
            for line in file:
                if not line.endswith(b"\n"):  # it is still being written
                    break
                if line.strip():
                    self._contents.add(self._lines + 1, line.decode(errors="replace"))
                self._lines += 1
                self._offset += len(line)
                self._last_line = line


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, follower: Follower, *arguments: Any) -> None:
        self._follower = follower
        super().__init__(*arguments)

    def do_GET(self) -> None:
        request = urlsplit(self.path)
        # A page from elsewhere could reach loopback through a name of its own, but not as these.
        if self.headers.get("Host", "").partition(":")[0] not in (_HOST, "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif request.path == "/":
            title = os.path.basename(self._follower.path)
            self._send("text/html", render(self._follower.news() or {}, title))
        elif request.path != "/data":
            self.send_error(HTTPStatus.NOT_FOUND)
        elif news := self._follower.news(parse_qs(request.query).get("after", [""])[0]):
            self._send("application/json", json.dumps(news))
        else:
            self.send_response(HTTPStatus.NO_CONTENT)
            self.end_headers()

    def log_message(self, *_: Any) -> None:
        """A request a second is no news."""

    def _send(self, kind: str, text: str) -> None:
        body = text.encode()
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)


def serve(path: str, port: int) -> None:
    """Serve until interrupted. Port 0 takes any that is free."""
    try:
        server = ThreadingHTTPServer((_HOST, port), partial(_Handler, Follower(path)))
    except (OSError, OverflowError) as error:
        raise InputError(f"--port {port}: {error}") from None
    with server:
        monitor.tell(f"following {path} at http://{_HOST}:{server.server_port}/ ; Ctrl-C stops")
        try:
            server.serve_forever()
        except KeyboardInterrupt:
            monitor.tell("stopped")
