"""All that a command says: progress and warnings on standard error, results on standard output."""

import json
import math
import sys
import time
from collections.abc import Iterable
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from teraeof.graph.progress import Progress

_SECRET_WORDS = ("key", "secret", "token", "password", "credential", "connection", "auth", "sas")


class Console:
    """A command's voice, in text or in JSON lines. It hides secrets and repeats no warning."""

    def __init__(self, as_json: bool) -> None:
        self.as_json = as_json
        self._secrets: list[str] = []
        self._warned: set[str] = set()

    def conceal(self, options: Iterable[tuple[str, Any]]) -> None:
        """Libraries quote their arguments in errors; these values must not come through."""
        for key, value in options:
            if isinstance(value, dict):
                self.conceal(value.items())
            elif any(word in key.lower() for word in _SECRET_WORDS) and len(str(value)) > 3:
                self._secrets.append(str(value))

    def say(self, event: str, message: str, **more: Any) -> None:
        for secret in self._secrets:
            message = message.replace(secret, "***")
        if self.as_json:
            self._log(event, message=message, **more)
        else:
            prefix = f"{event}: " * (event in ("error", "warning"))
            print(_printable(prefix + " ".join(message.split("\n"))), file=sys.stderr, flush=True)

    def warn(self, message: object, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            self.say("warning", str(message))

    def _log(self, event: str, **fields: Any) -> None:
        now = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime())
        line = json.dumps(_finite({"time": now, "event": event, **fields}))
        print(line, file=sys.stderr, flush=True)

    def progress(self, event: "Progress") -> None:
        from teraeof.graph.displays import on_terminal

        if not self.as_json:
            on_terminal(event)
        elif event.done:
            shown = {k: v for k, v in asdict(event).items() if k not in ("done", "fraction")}
            self._log("pass", **shown)

    def result(self, text: str, summary: dict[str, Any]) -> None:
        print(json.dumps(_finite(summary)) if self.as_json else _printable(text), flush=True)


def _printable(text: str) -> str:
    """Names from a file could hold a terminal's control codes."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
