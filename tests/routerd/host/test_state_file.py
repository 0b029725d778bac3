"""The state file."""

import os

import pytest

from protocol.snapshot import PAUSE, Learned, Session, Snapshot
from routerd.host import state_file

SNAPSHOT = Snapshot(1, "adaptive", [Learned(2, 3, "eth0", {"share": 0.25})])


def test_it_comes_back_as_it_was_saved(tmp_path):
    state_file.save(tmp_path / "state", {}, SNAPSHOT)
    assert state_file.load(tmp_path / "state").router == SNAPSHOT


def test_a_graceful_restart_has_promised_the_neighbours_the_rest_of_its_pause(tmp_path):
    paused = Snapshot(1, "adaptive", [], session=Session(1, [], [], []))
    state_file.save(tmp_path / "state", {}, paused, in_use=True, promise=2.15)
    assert 2.15 < state_file.load(tmp_path / "state").promise <= PAUSE


def test_damage_that_leaves_valid_json_is_noticed(tmp_path, caplog):
    path = tmp_path / "state"
    state_file.save(path, {}, SNAPSHOT)
    path.write_text(path.read_text().replace('"share":0.25', '"share":0.75'))
    assert state_file.load(path) is None
    assert "checksum is wrong" in caplog.text


def test_what_is_no_regular_file_is_neither_read_nor_replaced(tmp_path):
    os.mkfifo(path := tmp_path / "state")
    assert state_file.load(path) is None
    with pytest.raises(OSError, match="not a regular file"):
        state_file.save(path, {}, SNAPSHOT)
    assert path.is_fifo()
