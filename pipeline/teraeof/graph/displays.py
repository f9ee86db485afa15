"""Showing progress: a line per pass on a terminal, a live bar in a notebook."""

import html
import sys
import time
from collections.abc import Callable

from teraeof.errors import InputError
from teraeof.graph.cluster import active_client, dashboard_link
from teraeof.graph.progress import Progress
from teraeof.planning.resources import size_text

_QUIET_SECONDS = 1.0  # a notebook shows nothing for runs shorter than this


def _as_line(event: Progress) -> str:
    """Describe a step that is over, or else the pass that is under way."""
    left = ""
    if event.seconds_left is not None and event.seconds_left >= 1:
        left = f", {_duration(event.seconds_left)} left"
    rate = "from the cache"
    if event.bytes_read:
        rate = f"{size_text(event.bytes_read / max(event.seconds, 1e-9))}/s"

    if not event.done:
        expected = f" of about {event.expected_passes}" if event.expected_passes else ""
        return (
            f"pass {event.passes + 1}{expected}, {event.stage}: {event.fraction:.0%}, {rate}{left}"
        )

    residual = "" if event.residual is None else f"residual {event.residual:.1e}"
    step = f"pass {event.passes:>3}  {event.stage:<16}  {residual:<16}"
    return f"{step}  {event.seconds:6.1f} s  {rate}{left}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    if seconds < 100 * 60:
        return f"{seconds / 60:.0f} min"
    return f"{seconds / 3600:.1f} h"


def on_terminal(event: Progress) -> None:
    live = sys.stderr.isatty()
    if event.done:
        print("\r\x1b[K" * live + _as_line(event), file=sys.stderr, flush=True)
    elif live:
        print(f"\r\x1b[K{_as_line(event)}", end="", file=sys.stderr, flush=True)


class _InNotebook:
    """A progress bar that appears only once a run has lasted ``quiet_seconds``."""

    def __init__(self, quiet_seconds: float) -> None:
        self._next, self._handle = time.monotonic() + quiet_seconds, None

    def __call__(self, event: Progress) -> None:
        if time.monotonic() < self._next and not (event.done and self._handle):
            return
        from IPython.display import HTML, display

        self._next = time.monotonic() + 0.2
        text = f'<progress value="{event.fraction:.3f}"></progress> '
        text += f"<code>{html.escape(_as_line(event))}</code>"
        client = active_client()
        if client is not None and (link := dashboard_link(client)):
            text += f' <a href="{html.escape(link)}" target="_blank">dashboard</a>'
        if self._handle is None:
            self._handle = display(HTML(text), display_id=True)
        else:
            self._handle.update(HTML(text))


def listener_for(progress: object) -> Callable[[Progress], None] | None:
    """None shows a bar in notebooks only, True shows progress anywhere, False nowhere."""
    if callable(progress):
        return progress
    if not isinstance(progress, bool | None):
        raise InputError(f"progress is True, False or a function, not {progress!r}.")
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if progress is not False and hasattr(shell, "kernel"):
        return _InNotebook(0 if progress else _QUIET_SECONDS)
    return on_terminal if progress else None
