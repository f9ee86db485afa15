"""Showing progress: a line for each step on a terminal, and a live bar in a notebook."""

import html
import sys
import time
from collections.abc import Callable
from typing import Any

from teraeof.errors import InputError
from teraeof.graph.cluster import active_client, dashboard_link
from teraeof.graph.progress import Progress
from teraeof.planning.resources import size_text

_QUIET_SECONDS = 1.0  # unless asked to, a notebook shows nothing for a run shorter than this
_REFRESH_SECONDS = 0.2  # between two updates of a notebook's bar
_MIN_SECONDS = 1e-9  # avoids dividing by zero, for a step that has only just begun
_CLEAR_LINE = "\r\x1b[K"  # moves a terminal's cursor to the start of its line, and erases that


def listener_for(progress: object) -> Callable[[Progress], None] | None:
    """Return the function to call with each event, given the user's ``progress=``; or None.

    None shows a bar in notebooks only, True shows progress anywhere, and False nowhere. A function
    of the user's own is returned as it is.
    """
    if callable(progress):
        return progress
    if not isinstance(progress, bool | None):
        raise InputError(f"progress is True, False or a function, not {progress!r}.")

    if progress is False:
        return None
    if _is_in_notebook():
        return _NotebookBar(quiet_seconds=0 if progress else _QUIET_SECONDS)
    if progress:
        return show_on_terminal
    return None


def show_on_terminal(event: Progress) -> None:
    """Print a line to stderr for a finished step. On a terminal, also show a pass under way."""
    if sys.stderr.isatty():
        end = "\n" if event.done else ""  # an unfinished line is overwritten by the next
        print(_CLEAR_LINE + _describe(event), end=end, file=sys.stderr, flush=True)
    elif event.done:
        print(_describe(event), file=sys.stderr, flush=True)


class _NotebookBar:
    """A progress bar that appears only once a run has lasted ``quiet_seconds``."""

    def __init__(self, quiet_seconds: float) -> None:
        self._next_update_time = time.monotonic() + quiet_seconds
        self._display: Any = None  # IPython's handle, once the bar is shown

    def __call__(self, event: Progress) -> None:
        """Show an event if an update is due. A visible bar always shows the end of a step."""
        is_due = time.monotonic() >= self._next_update_time
        ends_visible_step = event.done and self._display is not None
        if not (is_due or ends_visible_step):
            return
        from IPython.display import HTML, display

        self._next_update_time = time.monotonic() + _REFRESH_SECONDS
        bar = HTML(_bar_html(event))
        if self._display is None:
            self._display = display(bar, display_id=True)
        else:
            self._display.update(bar)


def _is_in_notebook() -> bool:
    """Return whether this process is a Jupyter kernel."""
    if "IPython" not in sys.modules:
        return False
    return hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _bar_html(event: Progress) -> str:
    """Return HTML for a bar, the event's description, and a link to Dask's dashboard if any."""
    text = f'<progress value="{event.fraction:.3f}"></progress> '
    text += f"<code>{html.escape(_describe(event))}</code>"

    client = active_client()
    link = None if client is None else dashboard_link(client)
    if link:
        text += f' <a href="{html.escape(link)}" target="_blank">dashboard</a>'
    return text


def _describe(event: Progress) -> str:
    """Return one line about a step that is over, or else about the pass that is under way.

    A pass goes once over the data. A step, such as an iteration of the solver, is one pass or more.
    The event's ``passes`` counts the finished passes. Its ``seconds`` and ``bytes_read`` are the
    step's, and bytes from the cache do not count.
    """
    pace = "from the cache"
    if event.bytes_read:
        bytes_per_second = event.bytes_read / max(event.seconds, _MIN_SECONDS)
        pace = f"{size_text(bytes_per_second)}/s"
    if event.seconds_left is not None and event.seconds_left >= 1:
        pace += f", {_format_duration(event.seconds_left)} left"

    if not event.done:
        expected = f" of about {event.expected_passes}" if event.expected_passes else ""
        return f"pass {event.passes + 1}{expected}, {event.stage}: {event.fraction:.0%}, {pace}"

    residual = "" if event.residual is None else f"residual {event.residual:.1e}"
    step = f"pass {event.passes:>3}  {event.stage:<16}  {residual:<16}"
    return f"{step}  {event.seconds:6.1f} s  {pace}"


def _format_duration(seconds: float) -> str:
    """Return a duration as text, in seconds or minutes while those take two digits, or in hours."""
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"
