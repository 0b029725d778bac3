"""What `routerd check` and the other commands say of good and bad input."""

import json
import logging
import os

import pytest

from routerd import logs
from routerd.cli import main
from routerd.config import toml_files
from routerd.config.loading import Source


@pytest.fixture
def config(tmp_path):
    return tmp_path / "routerd.toml"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('interface = ["eth*"]', "did you mean 'interfaces'"),
        ('interfaces = "eth*"', "interfaces: expected a list"),
        ('algorithm = "qrouting"', "did you mean 'q-routing'"),
        ('announce = ["10.0.0.1/24"]', "did you mean 10.0.0.0/24 or 10.0.0.1/32"),
        ('announce = ["127.0.0.1/32"]', "loopback"),
        ('router_id = "255.0.0.1"', "router_id: expected a dotted quad"),
        ('metrics = "9464"', "HOST:PORT"),
        ("version = 2", "version"),
        ("[timers]\nhello = 50", "timers.hello"),
        ('[timers]\nhello = "1ms"', "at least 10ms"),
        ('[timers]\nidle_hello = "10ms"', "no shorter than hello"),
        (
            '[timers.interfaces."wwan*"]\nidle_hello = "90s"',
            "interfaces.wwan*: expected idle_hello",
        ),
        ('[capacity]\n"eth*" = "fast"', "capacity.eth*"),
        ("[kernel]\ntable = 255", "kernel's own"),
        ('[filters]\nimport = ["block 10.0.0.0/8"]', "'allow PREFIX' or 'deny PREFIX'"),
        ("[learner]\nnothing = 1", "learner: unknown key 'nothing'"),
        ("[limits]\nneighbours = 1", "did you mean 'neighbors'"),
        ("[timers", "not valid TOML"),
        ('state_file = "/dev/null"', "not a regular file"),
        ('checks = [{ prefix = "::/0" }]', "checks[0]: expected `ping`, `tcp` or `command`"),
        ('checks = [{ prefix = "::/0", pign = [] }]', "did you mean 'ping'"),
        ('checks = [{ prefix = "::/0", ping = ["192.0.2.1"] }]', "same IP version"),
        ('checks = [{ prefix = "::/0", ping = ["example.org"] }]', "expected an address"),
        ('checks = [{ prefix = "::/0", tcp = ["2001:db8::1:443"] }]', "[2001:db8::1]:443"),
        pytest.param("".join(f"a{n}.b.c=1\n" for n in range(9999)), "20000 keys", id="many keys"),
        pytest.param(f"announce = [{'1,' * 10**5}]", "20000 keys", id="many numbers"),
        pytest.param("announce = [" + "''," * 10**6 + "]", "400000 texts", id="many texts"),
        pytest.param("k" * 10**6 + "=1", "unknown key 'kkk", id="long key"),
        pytest.param(f"['{'k ' * 10**5}']\n" * 2, "twice", id="long table"),
        pytest.param(f"cost.{'k' * 10**6} = 0", "expected a number", id="long glob"),
        pytest.param(f"name = '{'k.' * 10**6}'", "name: expected", id="long value"),
    ],
)
def test_a_bad_config_gets_one_line_with_file_and_cause(config, capsys, text, expected):
    config.write_text(text)
    assert main(["check", str(config)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(config) in line
    assert expected in line
    assert len(line) < 1000


def test_a_long_list_of_prefixes_with_comments_is_within_the_limits(config):
    lines = (f'  "10.{n >> 8}.{n % 256}.0/24", # a.b = [c]\n' for n in range(21_000))
    config.write_text(f"announce = [\n{''.join(lines)}]")
    assert len(Source(config).load().config.announce) == 21_000


def test_a_pipe_that_nobody_writes_to_is_refused(config, capsys, monkeypatch):
    monkeypatch.setattr(toml_files, "_PIPE_PATIENCE", 0)
    os.mkfifo(config)
    assert main(["check", str(config)]) == 2
    assert "nothing was written" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_keys_are_the_same_however_the_file_was_saved(config, encoding):
    config.write_text('key_file = "keys"')
    text = "# in use\r\n the-first-of-two-keys \r\n\r\nthe-second-of-two-keys"
    config.with_name("keys").write_bytes(text.encode(encoding))
    keys = Source(config).load().settings.keys
    assert keys == (b"the-first-of-two-keys", b"the-second-of-two-keys")


@pytest.mark.parametrize(
    ("text", "expected"),
    [("", "found 0"), ("# one\nhunter2", "line 2"), ("hunter2-hunter2-hunter2\n" * 5, "found 5")],
)
def test_a_bad_key_file_is_refused_without_showing_it(config, capsys, text, expected):
    config.write_text('key_file = "keys"')
    config.with_name("keys").write_text(text)
    assert main(["check", str(config)]) == 2
    error = capsys.readouterr().err
    assert expected in error
    assert "hunter2" not in error


def test_a_flag_replaces_the_value_in_the_file(config):
    config.write_text('interfaces = ["eth*"]\nalgorithm = "q-routing"')
    loaded = Source(config, {"interfaces": ("wg0",)}).load().config
    assert (loaded.interfaces, loaded.algorithm) == (("wg0",), "q-routing")


def test_algorithms_as_json(capsys):
    assert main(["algorithms", "--json"]) == 0
    names = {each["name"] for each in json.loads(capsys.readouterr().out)}
    assert names >= {"adaptive", "q-routing", "shortest-path"}


def test_show_without_a_daemon(tmp_path, capsys):
    assert main(["show", "status", "--socket", str(tmp_path / "s")]) == 1
    assert "is routerd running?" in capsys.readouterr().err


def test_a_flood_of_one_warning_is_counted_and_hides_no_other(monkeypatch):
    def passes(text):
        record = logging.makeLogRecord({"msg": text, "levelno": logging.WARNING})
        return record.getMessage() if limit.filter(record) else None

    limit = logs.RateLimit()
    assert sum(bool(passes("again")) for _ in range(100)) == logs.WARNING_BURST
    assert passes("another") == "another"
    monkeypatch.setattr(logs, "REFILL", -1)
    assert "97 more like it" in passes("again")
