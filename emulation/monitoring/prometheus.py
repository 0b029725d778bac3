"""A Prometheus server on loopback that scrapes a lab."""

import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from emulation.errors import LabError
from emulation.monitoring import write_config

START_TIMEOUT = 60.0


class Prometheus:
    """Ready when constructed; `close` ends it and deletes its data. Port 0 picks a free port."""

    def __init__(self, targets: Path, port: int = 0) -> None:
        if not (program := shutil.which("prometheus")):
            raise LabError("prometheus is not installed; try: sudo apt-get install prometheus")
        address = f"127.0.0.1:{_free_port(port)}"
        self.url = f"http://{address}"
        with ExitStack() as stack:
            directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="prometheus-")))
            self._log = directory / "log"
            argv = [
                *("setpriv", "--pdeathsig", "KILL"),  # it ends with us, even after kill -9
                program,
                f"--config.file={write_config(directory, targets.absolute())}",
                f"--storage.tsdb.path={directory / 'data'}",
                "--storage.tsdb.retention.size=1GB",
                f"--web.listen-address={address}",
            ]
            with self._log.open("wb") as log:
                self._process = subprocess.Popen(
                    argv, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
                )
            stack.callback(self._process.wait)
            stack.callback(self._process.kill)
            self._wait_until_ready()
            self.close = stack.pop_all().close

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def check(self) -> None:
        """Raise if the server has ended."""
        if self._process.poll() is not None:
            last_words = self._log.read_text(errors="replace").strip().rpartition("\n")[2]
            raise LabError(f"prometheus has ended: {last_words}")

    def get(self, path: str) -> bytes:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(self.url + path, timeout=30) as response:
            return bytes(response.read())

    def _wait_until_ready(self) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError):
                self.get("/-/ready")
                return
            time.sleep(0.1)
        raise LabError(f"prometheus was not ready after {START_TIMEOUT:g} s")


def _free_port(port: int) -> int:
    """Checked here, or another server on that port would pass for ours."""
    try:
        with socket.create_server(("127.0.0.1", port)) as trial:
            return int(trial.getsockname()[1])
    except OSError:
        raise LabError(f"cannot listen on port {port}; choose another with --port") from None
