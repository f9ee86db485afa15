import signal

import pytest

from samples import field, write_zarr
from teraeof.cli.commands import COMMANDS
from teraeof.cli.main import main


@pytest.fixture
def run(_processes, capsys, tmp_path, monkeypatch):
    """Call a command in this process, against one shared cluster, in a folder with a.zarr."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)

    def run(line, status=0):
        words = line.split()
        may_join = words[0] not in COMMANDS or "scheduler" in COMMANDS[words[0]].flags
        joins = may_join and words[0] != "plan" and "--scheduler" not in words
        assert main(words + ["--scheduler", _processes.scheduler_address] * joins) == status, (
            capsys.readouterr().err
        )
        return capsys.readouterr()

    write_zarr(field(), "a.zarr", {"time": 16})
    yield lambda line, status=0: run(line.replace("@", f"{tmp_path}/"), status)
    signal.signal(signal.SIGTERM, handler)
