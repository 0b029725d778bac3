"""Plain network namespaces for tests that need no lab. They vanish with their last user."""

import contextlib
import ctypes
import json
import os
import socket
import subprocess

import pytest

_NEW_NETWORK = 0x40000000
_libc = ctypes.CDLL(None, use_errno=True)


def _current():
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _enter(descriptor):
    if _libc.setns(descriptor, _NEW_NETWORK):
        raise OSError(ctypes.get_errno(), "setns")


class Namespace:
    """Sockets and processes made under `entered()` belong to the namespace."""

    def __init__(self):
        home = _current()
        try:
            if _libc.unshare(_NEW_NETWORK):
                refuse = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
                refuse("needs root, or `unshare -Urn pytest`")
            self._descriptor = _current()
            _enter(home)
        finally:
            os.close(home)
        self.path = f"/proc/{os.getpid()}/fd/{self._descriptor}"

    def close(self):
        os.close(self._descriptor)

    @contextlib.contextmanager
    def entered(self):
        home = _current()
        _enter(self._descriptor)
        try:
            yield
        finally:
            _enter(home)
            os.close(home)

    def run(self, *argv, check=True, **options):
        with self.entered():
            done = subprocess.run(argv, capture_output=True, text=True, **options)
        assert not (check and done.returncode), f"{argv}: {done.stderr}"
        return done

    def ip(self, *commands):
        self.run("ip", "-batch", "-", input="\n".join(commands) + "\n")

    def tc(self, *commands):
        self.run("tc", "-batch", "-", input="\n".join(commands) + "\n")

    def show(self, command):
        return json.loads(self.run("ip", "-json", *command.split()).stdout or "[]")

    def sysctl(self, key, value=None):
        with self.entered(), open(f"/proc/sys/net/{key}", "r" if value is None else "w") as file:
            return file.read().strip() if value is None else file.write(str(value))

    def socket(self, family=socket.AF_INET, kind=socket.SOCK_DGRAM):
        with self.entered():
            return socket.socket(family, kind)

    def index(self, interface):
        with self.entered():
            return socket.if_nametoindex(interface)

    def connect(self, interface, other, other_interface):
        """A veth pair, with both ends up."""
        # Linux delays the carrier events of a pair whose ends have the same index.
        Namespace._last_index += 2
        index = Namespace._last_index
        self.ip(
            f"link add name {interface} index {index} up type veth"
            f" peer name {other_interface} index {index + 1} netns {other.path}"
        )
        other.ip(f"link set dev {other_interface} up")

    _last_index = 1000
