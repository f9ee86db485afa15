"""All that a command prints: messages on standard error, and its result on standard output."""

import json
import logging
import math
import sys
import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any, TextIO

if TYPE_CHECKING:
    from teraeof.graph.progress import Progress

# A storage option is taken for a secret if its name holds one of these words.
_SECRET_WORDS = ("key", "secret", "token", "password", "credential", "connection", "auth", "sas")
_MIN_SECRET_LENGTH = 4  # hiding a shorter value would garble ordinary words and numbers


class Console:
    """Prints a command's output as text or as JSON lines, hiding secrets in its messages."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._secrets: list[str] = []
        self._shown_warnings: set[str] = set()

    def conceal_secrets(self, storage_options: Mapping[str, Any]) -> None:
        """Hide the credentials among these options in all later messages.

        Libraries quote their arguments in errors, and those errors are printed.
        """
        for key, value in storage_options.items():
            if isinstance(value, dict):
                self.conceal_secrets(value)
                continue
            is_secret = any(word in key.lower() for word in _SECRET_WORDS)
            if is_secret and len(str(value)) >= _MIN_SECRET_LENGTH:
                self._secrets.append(str(value))

    def print_message(self, event: str, message: str, **json_fields: Any) -> None:
        """Print one line on standard error. ``event`` is its kind, such as "note" or "error"."""
        for secret in self._secrets:
            message = message.replace(secret, "***")

        if self.as_json:
            _print_json_event(event, message=message, **json_fields)
            return

        line = message.replace("\n", " ")
        if event in ("error", "warning"):
            line = f"{event}: {line}"
        _print_text(line, sys.stderr)

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        """Print a warning, unless it was printed before. This replaces ``warnings.showwarning``."""
        text = str(message)
        if text not in self._shown_warnings:
            self._shown_warnings.add(text)
            self.print_message("warning", text)

    def show_progress(self, progress: "Progress") -> None:
        """Show the progress of a pass over the data. JSON gets a line only when a pass ends."""
        from teraeof.graph.displays import show_on_terminal

        if not self.as_json:
            show_on_terminal(progress)
        elif progress.done:
            fields = asdict(progress)
            del fields["done"], fields["fraction"]
            _print_json_event("pass", **fields)

    def print_result(self, text: str, summary: dict[str, Any]) -> None:
        """Print the command's outcome on standard output: the text, or else the summary as JSON."""
        if self.as_json:
            print(json.dumps(_replace_non_finite(summary)), flush=True)
        else:
            _print_text(text, sys.stdout)


class ConsoleHandler(logging.Handler):
    """Prints teraeof's logged warnings as notes, and drops those of other libraries."""

    def __init__(self, console: Console) -> None:
        super().__init__(logging.WARNING)
        self._console = console
        self.addFilter(logging.Filter("teraeof"))

    def emit(self, record: logging.LogRecord) -> None:
        """Print one record."""
        self._console.print_message("note", record.getMessage())


def _print_json_event(event: str, **fields: Any) -> None:
    """Print one JSON line on standard error, with the time in UTC."""
    now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
    entry = {"time": now, "event": event, **fields}
    print(json.dumps(_replace_non_finite(entry)), file=sys.stderr, flush=True)


def _print_text(text: str, stream: TextIO) -> None:
    """Print a text harmlessly, with "?" for any character that the stream cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    encodable = _escape_control_codes(text).encode(encoding, "replace").decode(encoding)
    print(encodable, file=stream, flush=True)


def _escape_control_codes(text: str) -> str:
    """Return the text with unprintable characters, except newlines, written as Python escapes.

    Names that come from a file could hold codes that a terminal would obey.
    """
    characters = []
    for character in text:
        if character.isprintable() or character == "\n":
            characters.append(character)
        else:
            characters.append(repr(character).strip("'"))
    return "".join(characters)


def _replace_non_finite(value: Any) -> Any:
    """Return nested dictionaries and lists with None for NaN and infinity, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_replace_non_finite(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value
