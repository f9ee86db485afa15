"""The entry point of ``teraeof``: run a command, and report whatever goes wrong in one line.

Modules that load NumPy, xarray or Dask are imported only once the command line has been parsed,
so that ``--help`` answers at once.
"""

import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from teraeof import errors
from teraeof.cli.commands import COMMANDS
from teraeof.cli.console import Console, ConsoleHandler
from teraeof.cli.jobs import read_job
from teraeof.cli.parser import parse_command_line
from teraeof.cli.settings import Settings
from teraeof.muting import muting_libraries

# The exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2
NOT_CONVERGED = 3


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return the exit status.

    Given ``arguments``, it is a guest in another program, whose settings it leaves as they are.
    """
    owns_process = arguments is None
    words = sys.argv[1:] if arguments is None else list(arguments)
    # --json is looked for before parsing, so that an error in the command line is JSON too.
    console = Console(as_json="--json" in words)
    if owns_process:
        _prepare_process(console)

    with _interrupting_on_sigterm(), muting_libraries(), errors.sending_warnings_to(console.warn):
        status = _run_and_report(words, console, owns_process)
    if owns_process:
        logging.disable()  # Dask logs tracebacks about a scheduler that is gone, up to the exit
    return status


def _run_and_report(words: list[str], console: Console, owns_process: bool) -> int:
    """Run a command line, print any failure, and return the exit status."""
    provided: dict[str, Any] = {}  # the values of the flags that the user set, by name
    try:
        name, provided = parse_command_line(words)
        if name == "run":
            name, from_job_file = read_job(provided["job"])
            provided = from_job_file | provided
        settings = Settings(COMMANDS[name].flags, provided)
        return _run_command(name, settings, console, owns_process)
    except KeyboardInterrupt:
        message = "Interrupted."
        if "checkpoint" in provided:
            message += " Run the same command again to resume."
        return _report_failure(console, FAILED, message)
    except errors.UnavailableError as error:  # which the same command may get past later
        return _report_failure(console, FAILED, str(error))
    except (errors.InputError, errors.MissingExtraError) as error:
        return _report_failure(console, BAD_INPUT, str(error))
    except PermissionError as error:  # which lasts until somebody grants access
        return _report_failure(console, BAD_INPUT, _describe_error(error))
    except Exception as error:
        if os.environ.get("TERAEOF_DEBUG"):
            raise
        return _report_failure(console, FAILED, _describe_error(error))


def _prepare_process(console: Console) -> None:
    """Have nothing but the console's lines printed, by any thread and on any terminal."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # not every terminal has ± and ×

    warnings.simplefilter("ignore")
    for category in (errors.DataWarning, errors.ConvergenceWarning):
        warnings.simplefilter("always", category)
    warnings.showwarning = console.warn

    # This handler takes what no other does, such as why an analysis begins again.
    logging.lastResort = ConsoleHandler(console)
    if not os.environ.get("TERAEOF_DEBUG"):  # libraries' requests that a failure has abandoned
        sys.unraisablehook = lambda _: None


@contextmanager
def _interrupting_on_sigterm() -> Iterator[None]:
    """Have SIGTERM act as Ctrl-C does during the block, unless the program handles it itself."""
    is_main_thread = threading.current_thread() is threading.main_thread()  # no other may
    if not is_main_thread or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield
        return

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


@contextmanager
def _exempt_from_garbage_collection() -> Iterator[None]:
    """Keep the garbage collector away from all that exists at the end of this block, for good.

    Imports make many objects that last as long as the process. To search them for garbage, as they
    are made and again at the exit, takes a good part of a small command's time.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _run_command(name: str, settings: Settings, console: Console, owns_process: bool) -> int:
    """Check the settings, call the command's handler, and return the exit status.

    ``owns_process`` is False if another program has passed ``main`` a command line. That program's
    garbage collector is left alone.
    """
    console.as_json = settings.json  # a job file can ask for it too
    console.conceal_secrets(settings.storage_option or {})
    console.conceal_secrets(settings.out_storage_option or {})

    importing = _exempt_from_garbage_collection if owns_process else nullcontext
    with importing():
        from teraeof.cli.validation import validate_settings

    validate_settings(name, settings)
    if settings.check:
        console.print_result(f"{settings.job} is a valid {name} job.", {"status": "valid"})
        return DONE

    module_name, function_name = COMMANDS[name].handler.split(".")  # such as "fits.fit"
    with importing():
        handler = getattr(import_module(f"teraeof.cli.{module_name}"), function_name)

    converged = handler(name, settings, console)  # None from a command that has no solver
    return NOT_CONVERGED if converged is False else DONE


def _describe_error(error: Exception) -> str:
    """Return one line, without credentials, for an error that is not the user's mistake."""
    from teraeof.sources.locations import redact

    # Failures of storage and of the cluster explain themselves. Anything else may be a bug.
    if isinstance(error, OSError | RuntimeError) and str(error):
        return redact(str(error))
    return redact(f"{type(error).__name__}: {error}. Set TERAEOF_DEBUG=1 to see where.")


def _report_failure(console: Console, status: int, message: str) -> int:
    """Print an error, with a JSON summary if that was asked for, and return the exit status."""
    console.print_message("error", message, exit_status=status)
    if console.as_json:
        console.print_result("", {"status": "error", "exit_status": status})
    return status
