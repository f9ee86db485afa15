"""Races for an output's lock, and the locks of runs that have ended."""

import json
import os
import threading
import time

import pytest

import teraeof as te
from samples import field
from teraeof.cli.main import main
from teraeof.storage import locks


def test_a_lock_that_changes_hands_while_we_ask_for_it_is_left_alone(tmp_path, monkeypatch):
    first, ours, third = (locks._LockFile(tmp_path / "r.nc", None) for _ in range(3))
    first.acquire()

    def read_between_owners(path):
        monkeypatch.undo()
        first.release()
        content = ours.read(path)
        third.acquire()
        return content

    monkeypatch.setattr(ours, "read", read_between_owners)
    with pytest.raises(te.InputError, match="Another run is writing"):
        ours.acquire()
    third.confirm()


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Return a command whose output has a lock from another host, which lapses in a second."""
    monkeypatch.setattr(locks, "_EXPIRY_SECONDS", 1)
    monkeypatch.setattr(locks, "_RENEW_SECONDS", 0.1)
    field(24).to_netcdf(tmp_path / "a.nc")
    words = ["eof", f"{tmp_path}/a.nc", "--out", f"{tmp_path}/r.nc"]

    lock = tmp_path / f"r.nc{locks.LOCK_SUFFIX}"
    lock.write_text(json.dumps({"host": "another pod"}))
    os.utime(lock, (time.time() + 3600,) * 2)  # and the store's clock is an hour ahead
    return words, lock


def test_a_command_waits_for_a_dead_pods_lock_to_lapse(command, capsys):
    words, lock = command
    assert main(words) == 0
    assert "is locked. Waiting up to 1 s" in capsys.readouterr().err
    assert not lock.exists()


def test_a_command_exits_1_if_the_lock_is_renewed(command, capsys):
    words, lock = command
    stopped = threading.Event()

    def renew():
        while not stopped.wait(0.05):
            os.utime(lock)

    threading.Thread(target=renew).start()
    try:
        assert main(words) == 1
    finally:
        stopped.set()
    assert "Another run is writing" in capsys.readouterr().err


def test_a_lock_that_a_live_process_left_behind_lapses(tmp_path):
    left_behind = locks._LockFile(tmp_path / "r.nc", None)
    left_behind.acquire()
    os.utime(left_behind.path, (0, 0))
    te.eof(field(24), 1).save(tmp_path / "r.nc")
    assert os.listdir(tmp_path) == ["r.nc"]
