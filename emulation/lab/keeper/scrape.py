"""Lets a Prometheus on the host scrape routers, whose metrics are on their own loopbacks.

The listening socket was opened on the host's loopback, so the host needs no interface or route.
"""

import http.client
import socket
import threading
from collections.abc import Mapping
from contextlib import closing
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from emulation.lab import system
from emulation.lab.daemons import METRICS_PORT

TIMEOUT = 10.0


def serve_metrics(listener: socket.socket, pids: Mapping[str, int]) -> None:
    """Answer GET of each path with the metrics of the router in which that process lives."""

    class Relay(BaseHTTPRequestHandler):
        timeout = TIMEOUT

        def do_GET(self) -> None:
            pid = pids.get(self.path.partition("?")[0])
            if pid is None:
                self.send_error(HTTPStatus.NOT_FOUND, "expected /ROUTER/metrics")
                return
            try:
                status, content_type, body = _fetch(pid)
            except (OSError, http.client.HTTPException):
                self.send_error(HTTPStatus.BAD_GATEWAY, "the router's daemon does not answer")
                return
            self.send_response(status)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *arguments: object) -> None:
            """A line for each scrape would fill the disk."""

    server = ThreadingHTTPServer(listener.getsockname(), Relay, bind_and_activate=False)
    server.socket.close()
    server.socket = listener
    threading.Thread(target=server.serve_forever, args=(3600,), daemon=True).start()


def _fetch(pid: int) -> tuple[int, str, bytes]:
    with closing(http.client.HTTPConnection("127.0.0.1", METRICS_PORT, TIMEOUT)) as connection:
        with system.network_of(pid):
            connection.connect()
        connection.request("GET", "/metrics")
        response = connection.getresponse()
        return response.status, response.getheader("Content-Type", "text/plain"), response.read()
