"""The command line's grammar, built from the table of flags."""

import argparse
import json
import re
from typing import Any, NoReturn

from teraeof.cli.commands import COMMANDS
from teraeof.cli.flags import Flag
from teraeof.errors import InputError, unknown
from teraeof.version import __version__


class _Parser(argparse.ArgumentParser):
    """Raises InputError instead of exiting, and leaves out what was not given."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **keywords)
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")  # -1e34 is no option

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def _dashed(key: str) -> str:
    return "--" + key.replace("_", "-")


def _pair(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("write it as KEY=VALUE")
    if value.lower() in ("true", "false"):
        return key, value.lower() == "true"
    try:
        return key, json.loads(value) if value.startswith("{") else value
    except ValueError:
        raise argparse.ArgumentTypeError(f"the value of {key} is not valid JSON") from None


def _keywords(flag: Flag) -> dict[str, Any]:
    if flag.kind is bool:
        return {"action": "store_true"}
    if flag.count == "pairs":
        return {"action": "append", "type": _pair, "metavar": "KEY=VALUE"}
    many = {1: {}, "repeat": {"action": "append"}}.get(flag.count, {"nargs": flag.count})
    return {"type": flag.kind, "metavar": flag.metavar, "choices": flag.choices, **many}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="teraeof",
        description="EOF analysis of climate archives of any size.",
        epilog="Exit status: 0 done, 2 bad input or usage, 3 not converged, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"teraeof {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        usage = " ".join(["teraeof", name, *map(str.upper, command.arguments), "[options]"])
        own = commands.add_parser(
            name, help=command.help, description=command.help, usage=usage, prog=f"teraeof {name}"
        )
        for key, flag in command.arguments.items():
            count = "+" if flag.count == "+" else None
            own.add_argument(key, metavar=key.upper(), help=flag.help, nargs=count)
        for title, flags in command.groups.items():
            group = own.add_argument_group(title)
            for key, flag in flags.items():
                group.add_argument(_dashed(key), help=flag.help, **_keywords(flag))
    return parser


def parse(arguments: list[str]) -> tuple[str, dict[str, Any]]:
    parsed, left_over = build_parser().parse_known_args(arguments)
    settings = vars(parsed)
    name = settings.pop("command")
    flags = COMMANDS[name].flags
    if options := [word.partition("=")[0] for word in left_over if word.startswith("--")]:
        suggestion = str(unknown("option", options[0], map(_dashed, flags)))
        raise InputError(f"{suggestion.partition(' Choose')[0]} See `teraeof {name} --help`.")
    if left_over:
        raise InputError(
            f"There are {len(left_over)} arguments too many. Quote a glob, as in 'sst_*.nc', and "
            f"see `teraeof {name} --help`."
        )
    return name, {k: dict(v) if flags[k].count == "pairs" else v for k, v in settings.items()}
