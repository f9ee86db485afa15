"""The exceptions and warnings of teraeof, and helpers that raise or handle them."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import TypeVar

from teraeof.muting import is_muted

T = TypeVar("T")

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """The data or the options cannot be analysed as given. The message says what to change."""


class UnavailableError(InputError, ConnectionError):
    """A store, a scheduler or an output is out of reach for now. The same call may work later.

    A command exits with 1 for it, and not with the 2 of bad input. It is an InputError all the
    same, since programs catch it as that.
    """


class ReadError(OSError):
    """A chunk could not be read or decoded, even after retries."""


class StartAgainError(RuntimeError):
    """An analysis cannot go on, but will work if it begins again."""


class LostValuesError(StartAgainError):
    """A worker was lost with values that Dask cannot make again."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency."""


class DataWarning(UserWarning):
    """The analysis went ahead, but something about the data bears on its meaning."""


class ConvergenceWarning(UserWarning):
    """The iteration stopped before it reached the tolerance."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Issue a warning that points at the user's own line, however deep the cause lies."""
    if is_muted(category):
        return
    listener = _listener.get()
    if listener is not None:
        listener(message)
        return

    stacklevel = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("teraeof."):
        stacklevel += 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=stacklevel)


@contextmanager
def sending_warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Have ``warn`` pass the block's messages to a function, and not to Python's warnings."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def rerun_on_lost_values(
    action: Callable[[], T], reruns: int, recover: Callable[[], None] | None = None
) -> T:
    """Run an action, and rerun it up to ``reruns`` times if a worker is lost with its values.

    ``recover`` is called before each rerun. The last run's error is not caught.
    """
    for _ in range(reruns):
        try:
            return action()
        except LostValuesError:
            if recover is not None:
                recover()
    return action()


def with_context(context: str, error: InputError) -> InputError:
    """Return an error with some words before its message. It stays unavailable if it was that."""
    kind = UnavailableError if isinstance(error, UnavailableError) else InputError
    return kind(f"{context}: {error}")


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise MissingExtraError(
            f"This needs {package}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the teraeof checkout.'
        ) from error


def describe_unknown(what: str, name: object, choices: Iterable[object]) -> str:
    """Return a text like "Unknown option 'mdoes'. Did you mean 'modes'?".

    ``what`` is the kind of thing that was named. The question is left out if no choice is close.
    """
    spellings = _by_lower_case(choices)
    message = f"Unknown {what} {name!r}."
    close_matches = difflib.get_close_matches(str(name).lower(), spellings, n=1)
    if close_matches:
        message += f" Did you mean {spellings[close_matches[0]]!r}?"
    return message


def unknown_name_error(what: str, name: object, choices: Iterable[object]) -> InputError:
    """Return the error for an unknown name. It suggests the nearest choice, and lists them all."""
    spellings = _by_lower_case(choices).values()
    description = describe_unknown(what, name, spellings)
    return InputError(f"{description} Choose from: {', '.join(spellings)}.")


def _by_lower_case(choices: Iterable[object]) -> dict[str, str]:
    """Return each choice as text, under its lower-case spelling."""
    return {str(choice).lower(): str(choice) for choice in choices}


def check_choice(what: str, name: object, choices: Iterable[object]) -> None:
    """Raise an InputError unless ``name`` is a string or None, and is among the choices."""
    choices = list(choices)
    if not isinstance(name, str | None) or name not in choices:
        raise unknown_name_error(what, name, choices)
