"""The ``teraeof`` command: dispatch, signals, and one line for whatever goes wrong."""

import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from teraeof import errors
from teraeof.cli.commands import COMMANDS
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.cli.jobs import read_job
from teraeof.cli.parser import parse

DONE, FAILED, BAD_INPUT, NOT_CONVERGED = 0, 1, 2, 3


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    console, given = Console("--json" in words), dict[str, Any]()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± and ×
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for category in (errors.DataWarning, errors.ConvergenceWarning):
                warnings.simplefilter("always", category)
            warnings.showwarning = console.warn
            name, given = parse(words)
            if name == "run":
                name, from_file = read_job(given["job"])
                given = from_file | given
            settings = Settings(COMMANDS[name].flags, given)
            console.as_json = settings.json
            for pairs in (settings.storage_option, settings.out_storage_option):
                console.conceal((pairs or {}).items())
            return _dispatch(name, settings, console)
    except KeyboardInterrupt:
        advice = " Run the same command again to resume." * ("checkpoint" in given)
        return _fail(console, FAILED, f"Interrupted.{advice}")
    except (errors.InputError, errors.MissingExtraError) as error:
        return _fail(console, BAD_INPUT, str(error))
    except Exception as error:
        if os.environ.get("TERAEOF_DEBUG"):
            raise
        from teraeof.sources.locations import redact

        expected = isinstance(error, OSError | RuntimeError) and str(error)
        unexpected = f"{type(error).__name__}: {error}. Set TERAEOF_DEBUG=1 to see where."
        return _fail(console, FAILED, redact(expected or unexpected))


def _dispatch(name: str, settings: Settings, console: Console) -> int:
    import_module("teraeof.cli.arguments").validate(name, settings)
    if settings.check:
        console.result(f"{settings.job} is a valid {name} job.", {"status": "valid"})
        return DONE
    module, handler = COMMANDS[name].handler.split(".")
    converged = getattr(import_module(f"teraeof.cli.{module}"), handler)(name, settings, console)
    return NOT_CONVERGED if converged is False else DONE


def _fail(console: Console, status: int, message: str) -> int:
    console.say("error", message, exit_status=status)
    if console.as_json:
        console.result("", {"status": "error", "exit_status": status})
    return status
