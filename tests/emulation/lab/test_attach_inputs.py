"""What `routerlab attach` refuses. A script stands for podman."""

import os

import pytest

from emulation.cli import main
from emulation.errors import InputError, LabError
from emulation.lab import inventory, manifest
from emulation.lab.containers import engine

SPLIT = "containerlab --machines 192.0.2.1,192.0.2.2"
RUNS_ALL = """case $1 in ps) echo clab-line-2-r0 clab-line-2-r1;; *) %s;; esac"""


@pytest.mark.parametrize(
    ("export", "flags", "podman", "code", "message"),
    [
        (None, "", "", 2, "has no routerlab.json"),
        ("kathara", "", "", 2, "no fixed names"),
        (SPLIT, "--connect 192.0.2.1=local", "", 2, "--connect 192.0.2.2=ssh://root@192.0.2.2"),
        (SPLIT, "--connect 192.0.2.9=local", "", 2, "no machine '192.0.2.9'"),
        ("compose", "--connect a --connect b", "", 2, "one connection for each machine"),
        ("containerlab", "", "echo clab-line-2-r0", 1, "does not run clab-line-2-r1"),
        ("containerlab", "--connect far", 'echo "no $1" >&2; false', 1, "no --connection=far"),
        ("containerlab", "", RUNS_ALL % "echo it is paused >&2; false", 1, "it is paused"),
        ("containerlab", "", "sleep 60", 1, "does not answer within"),
        ("containerlab", "", RUNS_ALL % "sleep 60", 1, "does not answer within"),
    ],
)
def test_a_refusal_gives_its_reason_and_leaves_no_lab(
    tmp_path, monkeypatch, capsys, export, flags, podman, code, message
):
    (tmp_path / "podman").write_text(f"#!/bin/sh\n{podman}\n")
    (tmp_path / "podman").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    if "sleep" in podman:
        monkeypatch.setattr(engine, "PATIENCE", 0.5)
    if export:
        assert main(f"export {export} line:2 --out {tmp_path}/lab".split()) == 0
    name = f"refused-{os.getpid()}"
    assert main(f"attach {tmp_path}/lab --lab {name} --engine podman {flags}".split()) == code
    assert message in capsys.readouterr().err
    assert not (manifest.home() / name).exists()


@pytest.mark.parametrize(
    ("kind", "name"),
    [(inventory.Inventory, inventory.INVENTORY), (manifest.Manifest, manifest.MANIFEST)],
)
def test_a_file_of_another_version_is_told_from_a_damaged_one(tmp_path, kind, name):
    (tmp_path / name).write_text('{"version": 2}')
    with pytest.raises(LabError, match="another version of routerlab"):
        kind.read(tmp_path)
    for damaged in (b'{"version": 1}', b'{"a": "\xff"}', b'{"a":' * 100_000, b""):
        (tmp_path / name).write_bytes(damaged)
        with pytest.raises((InputError, LabError), match=r"cannot be read|is damaged"):
            kind.read(tmp_path)
