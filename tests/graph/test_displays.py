"""What a terminal and a notebook show of a run."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import pytest

from teraeof.graph.displays import listener_for
from teraeof.graph.progress import Progress

UNDER_WAY = Progress("survey", 0, 0.25, False, None, 0, 2.0, expected_passes=5, seconds_left=150)
DONE = replace(UNDER_WAY, passes=1, fraction=1.0, done=True, seconds_left=None)


@pytest.fixture
def notebook(monkeypatch):
    """Stands for IPython in a Jupyter kernel. It is the list of all that was shown."""
    shown = []

    def display(text, display_id):
        shown.append(text)
        return SimpleNamespace(update=shown.append)

    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=None))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(HTML=str, display=display))
    return shown


def test_a_terminal_overwrites_the_line_of_a_pass_under_way(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    listener_for(True)(UNDER_WAY)
    line = "pass 1 of about 5, survey: 25%, from the cache, 2 min left"
    assert capsys.readouterr().err == "\r\x1b[K" + line


def test_a_log_file_gets_only_the_finished_steps(capsys):
    show = listener_for(True)
    show(UNDER_WAY)
    show(DONE)
    words = capsys.readouterr().err.split()
    assert words == ["pass", "1", "survey", "2.0", "s", "from", "the", "cache"]


def test_a_notebook_shows_nothing_of_a_short_run_unless_asked(notebook):
    assert listener_for(False) is None
    listener_for(None)(DONE)
    assert notebook == []

    show = listener_for(True)
    show(UNDER_WAY)
    show(DONE)
    assert [text.split('"')[1] for text in notebook] == ["0.250", "1.000"]
