"""Running as an ordinary user, with the capabilities of the systemd unit or with too few."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.polling import eventually
from tests.routerd.live.network import ROUTERD, start, wait_until_routed

pytestmark = pytest.mark.lab

UNIT = Path(__file__).parents[3] / "examples" / "routerd.service"
USER, OTHER_USER = 65534, 65533


def granted():
    line = re.search(r"^AmbientCapabilities=(.*)", UNIT.read_text(), re.MULTILINE)[1]
    return re.findall(r"cap_(\w+)", line.lower())


def as_user(user, *capabilities):
    identity = ["setpriv", f"--reuid={user}", f"--regid={user}", "--clear-groups"]
    if subprocess.run([*identity, "true"], capture_output=True).returncode:
        pytest.skip("this user namespace has only one user")
    if subprocess.run([*identity, *ROUTERD, "--version"], capture_output=True).returncode:
        capabilities += ("dac_read_search",)  # the checkout is in a private directory
    names = ",".join(["-all", *(f"+{name}" for name in capabilities)])
    sets = [f"--{kind}={names}" for kind in ("inh-caps", "ambient-caps", "bounding-set")]
    return [*identity, *sets, "--no-new-privs", "--pdeathsig=KILL"]


@pytest.mark.parametrize("algorithm", ["adaptive", "q-routing"])
def test_an_ordinary_user_with_only_the_needed_capabilities(network, algorithm):
    capabilities = granted()
    a, b, c = network.line(3)
    b.sysctl("ipv4/ip_forward", 0)
    os.chown(b.directory, USER, USER)
    b.start([*as_user(USER, *capabilities), *ROUTERD], algorithm=algorithm)
    start(a, c, algorithm=algorithm)
    wait_until_routed(a, b, c)
    assert Path(f"/proc/{b.process.pid}/status").read_text().count(f"\t{USER}") >= 8
    assert not b.warns(": set ")
    b.stop()
    assert (b.routes(), b.sysctl("ipv4/ip_forward")) == ({}, "0")


def test_a_missing_capability_is_named(network):
    (a,) = network.line(1)
    os.chown(a.directory, USER, USER)
    a.configure(algorithm="q-routing")
    for capabilities, missing in [((), "CAP_NET_ADMIN"), (("net_admin",), "CAP_NET_RAW")]:
        command = [*as_user(USER, *capabilities), *ROUTERD, "run", "--config", a.config_path]
        done = a.run(*command, check=False, timeout=30)
        assert done.returncode == 1
        assert missing in done.stderr
        assert len(done.stderr.splitlines()) == 1
        assert a.sysctl("ipv4/fib_multipath_hash_policy") == "0"


def test_the_control_socket_is_closed_to_other_users(network):
    (a,) = network.line(1)
    a.start()
    eventually(a.ask)
    command = [*as_user(OTHER_USER), sys.executable, "-m", "routerd", "show", "status"]
    done = a.run(*command, "--socket", a.client.path, check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "Permission denied" in done.stderr


@pytest.mark.parametrize("is_whole", [True, False])
def test_the_unit_may_make_every_check_and_less_than_it_says_what_it_cannot(network, is_whole):
    a, b = network.add(), network.add()
    a.connect("wan", b, "wan")
    a.ip("address add 192.0.2.1/24 dev wan", "route add default via 192.0.2.2")
    b.ip("address add 192.0.2.2/24 dev wan")
    a.run("iptables-legacy", "-P", "FORWARD", "DROP")
    a.run("iptables-legacy", "-A", "INPUT", "-i", "wg0", "-j", "DROP")
    os.chown(a.directory, USER, USER)
    peer = f"peer {'A' * 42}E= endpoint 198.51.100.1:5000 allowed-ips 0.0.0.0/0"
    script = f"""mount -t tmpfs none /run
        setpriv --pdeathsig TERM wireguard-go -f wg0 >/dev/null 2>&1 &
        until wg set wg0 {peer} 2>/dev/null; do sleep 0.05; done
        ip link set wg0 up && exec "$@" """
    identity = as_user(USER, *(granted() if is_whole else ["net_admin"]))
    checks = [{"prefix": "0.0.0.0/0", "ping": ["192.0.2.2"], "timeout": "1s"}]
    secret = a.directory / "secret"
    secret.touch(mode=0o600)
    checks += [{"prefix": "::/0", "command": f"! echo > {secret}"}]
    command = ["unshare", "-m", "sh", "-c", script, "sh", *identity, *ROUTERD]
    a.start(command, interfaces=["wg0"], announce=["0.0.0.0/0"], checks=checks)
    obstacles = ["WireGuard's settings for wg0", "rules in iptables-legacy", "cannot send pings"]
    if is_whole:
        eventually(lambda: a.warns("drops hellos on wg0") and a.ask()["announced"])
        assert not any(map(a.warns, obstacles))
        eventually(lambda: a.ask("checks")[1]["state"] == "passing")
        assert not secret.read_text()
    else:
        eventually(lambda: all(map(a.warns, obstacles)) and a.ask()["announced"])


def test_the_unit_allows_the_calls_by_which_ping_gives_up_its_privileges():
    filters = re.findall(r"^SystemCallFilter=(.*)", UNIT.read_text(), re.MULTILINE)
    assert {"capset", "setuid"} <= set(filters[-1].split())  # a later line overrides ~@privileged
