"""Parse a command line, with an argparse parser that is built from the table of commands."""

import argparse
import json
import re
from typing import Any, NoReturn

from teraeof.cli.commands import COMMANDS, Command
from teraeof.cli.flags import Flag, as_flag_name
from teraeof.errors import InputError, describe_unknown
from teraeof.version import __version__


class _Parser(argparse.ArgumentParser):
    """A parser that raises InputError instead of exiting, and omits flags that were not typed."""

    def __init__(self, **keywords: Any) -> None:
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **keywords)
        # By argparse's own rule, -1e34 and -inf would be options and not numbers.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)")

    def error(self, message: str) -> NoReturn:
        """Raise argparse's complaint as a sentence that points to the help."""
        raise InputError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse_command_line(words: list[str]) -> tuple[str, dict[str, Any]]:
    """Return the command's name, and the values of the flags that were typed, by key."""
    namespace, unrecognised = build_parser().parse_known_args(words)
    provided = vars(namespace)
    name = provided.pop("command")
    if unrecognised:
        raise _unrecognised_words_error(name, unrecognised)

    flags = COMMANDS[name].flags
    for key, value in provided.items():
        if flags[key].count == "pairs":  # a repeated KEY=VALUE, which argparse gives as a list
            provided[key] = dict(value)
    return name, provided


def _unrecognised_words_error(name: str, words: list[str]) -> InputError:
    """Return the error for words that the command ``name`` does not take."""
    for word in words:
        if word.startswith("--"):
            typed_flag = word.partition("=")[0]
            known_flags = [as_flag_name(key) for key in COMMANDS[name].flags]
            description = describe_unknown("option", typed_flag, known_flags)
            return InputError(f"{description} See `teraeof {name} --help`.")

    return InputError(
        f"There are {len(words)} arguments too many. Quote a glob, as in 'sst_*.nc', and "
        f"see `teraeof {name} --help`."
    )


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``teraeof``, with a subparser for each command."""
    parser = _Parser(
        prog="teraeof",
        description="EOF analysis of climate archives of any size.",
        epilog="Exit status: 0 done, 2 bad input or usage, 3 not converged, 1 anything else.",
    )
    parser.add_argument("--version", action="version", version=f"teraeof {__version__}")

    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        positionals = [key.upper() for key in command.arguments]
        subparser = subparsers.add_parser(
            name,
            prog=f"teraeof {name}",
            usage=" ".join(["teraeof", name, *positionals, "[options]"]),
            help=command.help,
            description=command.help,
        )
        _add_arguments(subparser, command)
    return parser


def _add_arguments(parser: argparse.ArgumentParser, command: Command) -> None:
    """Add a command's positional arguments and its groups of flags to its parser."""
    for key, flag in command.arguments.items():
        nargs = "+" if flag.count == "+" else None
        parser.add_argument(key, metavar=key.upper(), help=flag.help, nargs=nargs)

    for heading, flags in command.groups.items():
        group = parser.add_argument_group(heading)
        for key, flag in flags.items():
            help = flag.help.replace("%", "%%")  # argparse treats the help as a format
            group.add_argument(as_flag_name(key), help=help, **_argparse_keywords(flag))


def _argparse_keywords(flag: Flag) -> dict[str, Any]:
    """Return the keywords of ``add_argument`` that say which values a flag takes."""
    if flag.value_type is bool:
        return {"action": "store_true"}
    if flag.count == "pairs":
        return {"action": "append", "type": _parse_pair, "metavar": "KEY=VALUE"}

    keywords: dict[str, Any] = {
        "type": flag.value_type,
        "metavar": flag.metavar,
        "choices": flag.choices,
    }
    if flag.count == "repeat":  # one value each time that the flag is written
        keywords["action"] = "append"
    elif flag.count != 1:  # a number of values, or "+"
        keywords["nargs"] = flag.count
    return keywords


def _parse_pair(text: str) -> tuple[str, Any]:
    """Split KEY=VALUE. The value stays text, unless it is true, false or a JSON object."""
    key, equals_sign, value = text.partition("=")
    if not equals_sign:
        raise argparse.ArgumentTypeError("write it as KEY=VALUE")

    if value.lower() in ("true", "false"):
        return key, value.lower() == "true"
    if not value.startswith("{"):
        return key, value
    try:
        return key, json.loads(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"the value of {key} is not valid JSON") from None
