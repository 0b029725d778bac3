"""The map's web server. It listens on loopback, and answers only its own page.

Any page in the user's browser can send requests to loopback. So the API needs a secret token in a
header, which a foreign page can neither know nor send; Host must be loopback, which stops DNS
rebinding; Origin must be our own; and the page refuses to be framed.
"""

import hmac
import math
import re
import secrets
import sys
import threading
import time
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, Literal
from urllib.parse import parse_qsl

import msgspec

from emulation.errors import InputError, LabError
from emulation.lab.remote import LabGone
from emulation.view.live import LiveLab

MAX_BODY = 1024
MAX_CONNECTIONS = 32
PAGE_PATIENCE = 15.0  # seconds of silence after which a page counts as closed, however slow
OTHER_PAGES = 1.5  # seconds for further pages to learn of the end, once one has
STATIC = Path(__file__).with_name("static")
MEDIA_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}
# Any port, because an SSH tunnel may have another at its near end.
LOOPBACK_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:[0-9]{1,5})?")


class SetLink(msgspec.Struct, forbid_unknown_fields=True):
    index: int
    state: Literal["up", "down", "blackhole"]


class SetTraffic(msgspec.Struct, forbid_unknown_fields=True):
    load: float


class Refused(Exception):
    def __init__(self, status: HTTPStatus, text: str) -> None:
        super().__init__(text)
        self.status = status


class MapServer(ThreadingHTTPServer):
    request_queue_size = MAX_CONNECTIONS
    timeout = 0.2  # of `handle_request`

    def __init__(self, live: LiveLab, port: int = 0) -> None:
        self.live = live
        self.token = secrets.token_urlsafe(18)
        self.files = {f"/{path.name}": path for path in STATIC.iterdir()}
        self.files["/"] = STATIC / "index.html"
        self.end_seen = threading.Event()  # a page has confirmed that it shows the lab as stopped
        self._slots = threading.BoundedSemaphore(MAX_CONNECTIONS)
        try:
            super().__init__(("127.0.0.1", port), Handler)
        except OSError as error:
            raise LabError(f"cannot listen on port {port}: {error.strerror}") from None

    def serve_until_ended(self) -> None:
        """Serve until the watching ends, and raise what ended it, as when the lab goes down."""
        self._serve_until(math.inf, self.live.ended)
        if self.live.failure:
            self._serve_until(self.live.last_asked + PAGE_PATIENCE, self.end_seen)
            if self.end_seen.is_set():
                self._serve_until(time.monotonic() + OTHER_PAGES)
            raise self.live.failure

    def _serve_until(self, deadline: float, event: threading.Event | None = None) -> None:
        while time.monotonic() < deadline and not (event and event.is_set()):
            self.handle_request()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_port}/#{self.token}"

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def process_request_thread(self, request: Any, client_address: Any) -> None:
        try:
            super().process_request_thread(request, client_address)
        finally:
            self._slots.release()

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a closed tab is no error
            super().handle_error(request, client_address)


class Handler(BaseHTTPRequestHandler):
    server: MapServer
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        try:
            self._check_origin()
            if self.command == "GET" and (file := self.server.files.get(path)):
                self._send(HTTPStatus.OK, file.read_bytes(), MEDIA_TYPES[file.suffix])
                return
            self._check_token()
            status, answer = HTTPStatus.OK, self._call(path, dict(parse_qsl(query)))
        except Refused as error:
            status, answer = error.status, {"error": str(error)}
        except (InputError, msgspec.DecodeError, UnicodeError, RecursionError) as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"error": str(error)}
        except LabGone as error:
            status, answer = HTTPStatus.GONE, {"error": str(error)}
        except (LabError, OSError) as error:
            status, answer = HTTPStatus.SERVICE_UNAVAILABLE, {"error": str(error)}
        self._send(status, msgspec.json.encode(answer), "application/json")

    do_POST = do_GET

    def _call(self, path: str, query: dict[str, str]) -> object:
        live = self.server.live
        match self.command, path:
            case "GET", "/api/network":
                return live.network
            case "GET", "/api/state":
                return live.state(query.get("source"), query.get("destination"))
            case "POST", "/api/link":
                link = msgspec.json.decode(self._body(), type=SetLink)
                live.set_link(link.index, link.state)
            case "POST", "/api/traffic":
                live.set_traffic(msgspec.json.decode(self._body(), type=SetTraffic).load)
            case "POST", "/api/end-seen":
                self._body()
                self.server.end_seen.set()
            case _:
                raise Refused(HTTPStatus.NOT_FOUND, "there is nothing at this address")
        return {}

    def _check_origin(self) -> None:
        host = self.headers.get("Host", "")
        if not LOOPBACK_HOST.fullmatch(host):
            raise Refused(HTTPStatus.FORBIDDEN, "the map answers only as 127.0.0.1 or localhost")
        if self.headers.get("Origin") not in (None, f"http://{host}"):
            raise Refused(HTTPStatus.FORBIDDEN, "the map answers only its own page")

    def _check_token(self) -> None:
        given = self.headers.get("Authorization", "").encode(errors="replace")
        if not hmac.compare_digest(given, f"Bearer {self.server.token}".encode()):
            advice = "Open the whole address that routerlab view printed, with its part after #."
            raise Refused(HTTPStatus.FORBIDDEN, advice)

    def _body(self) -> bytes:
        length = self.headers.get("Content-Length", "")
        if not re.fullmatch("[0-9]{1,9}", length) or int(length) > MAX_BODY:
            raise InputError(f"expected a body of at most {MAX_BODY} bytes")
        return self.rfile.read(int(length))

    def _send(self, status: HTTPStatus, body: bytes, media_type: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", media_type)
        self.send_header("Content-Length", str(len(body)))
        for name, value in HEADERS.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Two lines a second would bury the address that the user needs."""
