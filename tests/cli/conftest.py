"""The fixture that runs a command line."""

import pytest

from samples import field, write_zarr
from teraeof.cli.commands import COMMANDS
from teraeof.cli.main import main


@pytest.fixture
def run(_processes, capsys, tmp_path, monkeypatch):
    """Call a command in this process, against one shared cluster, in a folder with a.zarr."""
    monkeypatch.chdir(tmp_path)

    def run_line(line, status=0):
        """Check the exit status, and return what was printed. "@" stands for the folder."""
        words = line.replace("@", f"{tmp_path}/").split()
        command = words[0]
        takes_scheduler = command not in COMMANDS or "scheduler" in COMMANDS[command].flags
        if takes_scheduler and command != "plan" and "--scheduler" not in words:
            words += ["--scheduler", _processes.scheduler_address]
        assert main(words) == status, capsys.readouterr().err
        return capsys.readouterr()

    write_zarr(field(), "a.zarr", {"time": 16})
    return run_line
