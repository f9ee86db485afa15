"""What teraeof raises and warns."""

import difflib
import importlib
import inspect
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """The data or the options cannot be analysed as given. The message says what to change."""


class ReadError(OSError):
    """A chunk could not be read or decoded, even after retries."""


class LostValuesError(RuntimeError):
    """A worker was lost with values that Dask cannot make again."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency."""


class DataWarning(UserWarning):
    """The analysis went ahead, but something about the data bears on its meaning."""


class ConvergenceWarning(UserWarning):
    """The iteration stopped before it reached the tolerance."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line, however deep the cause lies."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("teraeof."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def despite_losses(
    action: Callable[[], T], reruns: int, recover: Callable[[LostValuesError], None] | None = None
) -> T:
    """Run an action, and rerun it up to that many times if a worker is lost with its values."""
    for _ in range(reruns):
        try:
            return action()
        except LostValuesError as error:
            if recover is not None:
                recover(error)
    return action()


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.split('.')[0]}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the teraeof checkout.'
        ) from error


def unknown(what: str, name: object, choices: Iterable[object]) -> InputError:
    """The error for a name that is not among the choices, with the nearest one suggested."""
    names = {str(choice).lower(): str(choice) for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    hint = f" Did you mean {names[close[0]]!r}?" if close else ""
    return InputError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(names.values())}.")


def check_choice(what: str, name: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if not isinstance(name, str | None) or name not in choices:
        raise unknown(what, name, choices)
