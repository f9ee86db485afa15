"""Races for an output's lock."""

import pytest

import teraeof as te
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
