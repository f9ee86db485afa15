"""Job files: a command and its options in TOML, checked in full before anything is read."""

import codecs
import datetime
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from teraeof.cli.commands import COMMANDS
from teraeof.cli.flags import Flag
from teraeof.errors import InputError, check_choice, unknown

_RUNNABLE = [name for name in COMMANDS if name not in ("run", "demo", "samples")]
_KINDS = {str: "text", int: "a whole number", float: "a number", bool: "true or false"}


def read_job(location: str) -> tuple[str, dict[str, Any]]:
    """Paths in the file are relative to its own folder."""
    try:
        raw = Path(location).read_bytes()
        wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        return _validated(tomllib.loads(re.sub(r"\r\n?", "\n", text)), Path(location).parent)
    except OSError as error:
        raise InputError(f"Cannot read the job file {location}: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"{location} is not UTF-8. Save it in that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{location} is not valid TOML: {error}.") from None
    except InputError as error:
        raise InputError(f"{location}: {error}") from None


def _validated(table: dict[str, Any], folder: Path) -> tuple[str, dict[str, Any]]:
    if "command" not in table:
        raise InputError('it names no command. Begin with a line such as command = "eof".')
    name = table.pop("command")
    check_choice("command", name, _RUNNABLE)
    flags, settings = COMMANDS[name].flags, {}
    for written, value in table.items():
        key = written.replace("-", "_")
        if key not in flags:
            suggestion = str(unknown("key", written, flags)).partition(" Choose")[0]
            raise InputError(f"{suggestion} The keys are the options of `teraeof {name} --help`.")
        if key in settings:
            raise InputError(f"{written} is given twice.")
        settings[key] = _value(key, flags[key], value)
        if flags[key].is_path and flags[key].count == "+":
            settings[key] = [_beside(folder, one, flags[key]) for one in settings[key]]
        elif flags[key].is_path:
            settings[key] = _beside(folder, settings[key], flags[key])
    for key, flag in COMMANDS[name].arguments.items():
        if key not in settings:
            raise InputError(f"it lacks {key}: {flag.help}.")
    return name, {key: value for key, value in settings.items() if value is not False}


def _beside(folder: Path, value: str, flag: Flag) -> str:
    joined = os.path.join(folder, os.path.expanduser(value))
    names_a_variable = flag.names_array and ":" not in value and not os.path.exists(joined)
    return value if "://" in value or names_a_variable else joined


def _value(key: str, flag: Flag, value: Any) -> Any:
    if flag.count == "pairs":
        if not isinstance(value, dict):
            raise InputError(f"{key} must be a table, like {key} = {{ key = 'value' }}.")
        return value
    if flag.count in (0, 1):
        return _single(key, flag, value)
    values = value if isinstance(value, list) else [value]
    if not values or (isinstance(flag.count, int) and len(values) != flag.count):
        count = flag.count if isinstance(flag.count, int) else "one or more"
        raise InputError(f"{key} takes a list of {count} values.")
    return [_single(key, flag, one) for one in values]


def _single(key: str, flag: Flag, value: Any) -> Any:
    as_text = isinstance(value, datetime.date) or (type(value) in (int, float) and not flag.is_path)
    if (flag.kind is str and as_text) or (flag.kind is float and type(value) is int):
        value = flag.kind(value)
    if type(value) is not flag.kind:
        raise InputError(f"{key} must be {_KINDS[flag.kind]}, not {value!r}.")
    if flag.choices:
        check_choice(key, value, flag.choices)
    return value
