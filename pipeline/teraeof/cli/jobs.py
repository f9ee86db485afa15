"""Read job files: a command and its flags in TOML, checked in full before any data are read.

A flag's *key* is its name with underscores. Its ``count`` says how many values it takes: a number
(0 for a switch), "+" or "repeat" for a list of any length, or "pairs" for a dictionary.
"""

import codecs
import datetime
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from teraeof.cli.commands import COMMANDS
from teraeof.cli.flags import Flag
from teraeof.errors import InputError, check_choice, describe_unknown

_JOB_COMMANDS = [name for name in COMMANDS if name not in ("run", "demo", "samples")]
_TYPE_NAMES = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}


def read_job(location: str) -> tuple[str, dict[str, Any]]:
    """Return the name of a job file's command, and the values of its flags by key.

    The values are as the command line would give them. Paths in the file are taken to be relative
    to the file's own folder.
    """
    path = Path(location)
    try:
        table = tomllib.loads(_decode(path.read_bytes()))
        name = _pop_command(table)
        return name, _read_flags(name, table, folder=path.parent)
    except OSError as error:
        raise InputError(f"Cannot read the job file {location}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{location} is not UTF-8. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{location} is not valid TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _decode(content: bytes) -> str:
    """Return a UTF-8 or UTF-16 file as text, with Unix line ends and no byte-order mark."""
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    return re.sub(r"\r\n?", "\n", text)


def _pop_command(table: dict[str, Any]) -> str:
    """Remove the command's name from a job's table, check it, and return it."""
    if "command" not in table:
        raise InputError('it names no command. Begin with a line such as command = "eof".')
    name = table.pop("command")
    check_choice("command", name, _JOB_COMMANDS)
    return name


def _read_flags(name: str, table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Check a job's table against the flags of the command ``name``, and return their values."""
    command = COMMANDS[name]
    flags = command.flags

    values = {}
    for written_key, written_value in table.items():
        key = written_key.replace("-", "_")
        if key not in flags:
            description = describe_unknown("key", written_key, flags)
            raise InputError(f"{description} The keys are the options of `teraeof {name} --help`.")
        if key in values:
            raise InputError(f"{written_key} is given twice.")

        flag = flags[key]
        value = _convert_value(key, flag, written_value)
        if flag.is_path and flag.count == "+":
            value = [_resolve_path(path, flag, folder) for path in value]
        elif flag.is_path:
            value = _resolve_path(value, flag, folder)
        values[key] = value

    for key, flag in command.arguments.items():  # the positional ones, which are required
        if key not in values:
            raise InputError(f"it lacks {key}: {flag.help}.")

    # A switch that is false is the same as one that is left out.
    return {key: value for key, value in values.items() if value is not False}


def _resolve_path(value: str, flag: Flag, folder: Path) -> str:
    """Return a path as seen from the job's folder. A URL or a variable's name is left as it is."""
    if "://" in value:
        return value
    path = os.path.join(folder, os.path.expanduser(value))
    # A flag for an array, such as mask, takes VAR (a variable of the source), FILE or FILE:VAR.
    is_variable_name = flag.is_array and ":" not in value and not os.path.exists(path)
    return value if is_variable_name else path


def _convert_value(key: str, flag: Flag, value: Any) -> Any:
    """Check a TOML value, and return it as the flag takes it: a scalar, a list or a dictionary."""
    if flag.count == "pairs":
        if not isinstance(value, dict):
            raise InputError(f"{key} must be a table, like {key} = {{ key = 'value' }}.")
        return value

    if flag.count in (0, 1):
        return _convert_scalar(key, flag, value)

    items = value if isinstance(value, list) else [value]
    if isinstance(flag.count, int) and len(items) != flag.count:
        raise InputError(f"{key} takes a list of {flag.count} values.")
    if not items:
        raise InputError(f"{key} takes a list of one or more values.")
    return [_convert_scalar(key, flag, item) for item in items]


def _convert_scalar(key: str, flag: Flag, value: Any) -> Any:
    """Return one TOML value in the flag's type. Raise if its type or its value is not allowed."""
    # Dates and numbers need no quotes where text is wanted, as in time = [2000, 2020-01-01].
    # Types are compared exactly, since to isinstance a bool is an int.
    is_number = type(value) in (int, float)
    stands_for_text = isinstance(value, datetime.date) or (is_number and not flag.is_path)
    if flag.value_type is str and stands_for_text:
        value = str(value)
    elif flag.value_type is float and is_number:
        value = float(value)

    if type(value) is not flag.value_type:
        raise InputError(f"{key} must be {_TYPE_NAMES[flag.value_type]}, not {value!r}.")
    if flag.choices:
        check_choice(key, value, flag.choices)
    return value
