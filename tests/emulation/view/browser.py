"""Headless Chromium, driven through its DevTools pipe, so that tests need no driver."""

import base64
import contextlib
import json
import os
import select
import signal
import socket
import subprocess

from tests.polling import eventually

FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--remote-debugging-pipe",
]
SHIFT = 8


class Browser:
    """One tab. `requests` and `errors` collect what its pages fetched and complained of."""

    def __init__(self, profile, width=1360, height=820, scale=1):
        self.requests, self.errors = [], []
        self._pipe, theirs = socket.socketpair()
        self._buffer, self._number, self._session = b"", 0, {}
        argv = ["chromium", *FLAGS, f"--user-data-dir={profile}"]
        if os.geteuid() == 0:
            argv.append("--no-sandbox")  # Chromium does not start as root with its sandbox
        with theirs:
            self._process = subprocess.Popen(
                ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null', "sh", *argv],
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Network", "Runtime", "Log"):
            self.call(f"{domain}.enable")
        self.resize(width, height, scale)

    def close(self):
        os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        self._pipe.close()

    @contextlib.contextmanager
    def frozen(self):
        os.killpg(self._process.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self._process.pid, signal.SIGCONT)

    def call(self, method, **params):
        self._number += 1
        request = {"id": self._number, "method": method, "params": params, **self._session}
        self._pipe.sendall(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != self._number:
            event, details = message.get("method"), message.get("params")
            if event == "Network.requestWillBeSent":
                self.requests.append(details["request"]["url"])
            elif event in ("Runtime.exceptionThrown", "Log.entryAdded"):
                self.errors.append(details)
        assert "error" not in message, message
        return message["result"]

    def _receive(self):
        while b"\0" not in self._buffer:
            if not select.select([self._pipe], [], [], 60)[0]:
                raise TimeoutError("Chromium does not answer")
            if not (data := self._pipe.recv(1 << 20)):
                raise EOFError("Chromium has quit")
            self._buffer += data
        message, _, self._buffer = self._buffer.partition(b"\0")
        return json.loads(message)

    def resize(self, width, height, scale=1):
        size = {"width": width, "height": height, "deviceScaleFactor": scale}
        self.call("Emulation.setDeviceMetricsOverride", mobile=False, **size)

    def open(self, url):
        self.call("Page.navigate", url="about:blank")  # a new fragment alone would load nothing
        self.requests, self.errors = [], []
        self.call("Page.navigate", url=url)
        eventually(lambda: self.run("location.host && document.readyState == 'complete'"))

    def run(self, script):
        answer = self.call(
            "Runtime.evaluate", expression=script, returnByValue=True, awaitPromise=True
        )
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def each(self, selector, expression="e.textContent"):
        found = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.run(f"{found}.map((e) => {expression})")

    def mouse(self, kind, selector, across=0.5, **params):
        boxes = eventually(lambda: self.each(selector, "e.getBoundingClientRect().toJSON()"))
        x, y = boxes[0]["x"] + boxes[0]["width"] * across, boxes[0]["y"] + boxes[0]["height"] / 2
        self.call("Input.dispatchMouseEvent", type=kind, x=x, y=y, **params)

    def click(self, selector, across=0.5, modifiers=0):
        for kind in ("mousePressed", "mouseReleased"):
            self.mouse(kind, selector, across, button="left", clickCount=1, modifiers=modifiers)

    def tap(self, selector):
        box = self.each(selector, "e.getBoundingClientRect().toJSON()")[0]
        point = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        self.call("Input.dispatchTouchEvent", type="touchStart", touchPoints=[point])
        self.call("Input.dispatchTouchEvent", type="touchEnd", touchPoints=[])

    def key(self, name, code):
        for kind in ("keyDown", "keyUp"):
            self.call("Input.dispatchKeyEvent", type=kind, key=name, windowsVirtualKeyCode=code)

    def screenshot(self):
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])
