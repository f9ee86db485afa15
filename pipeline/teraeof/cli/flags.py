"""How to declare a flag of the command line. Every flag is also a key of job files.

A flag's *key* is its name with underscores: ``max_passes`` for ``--max-passes``. A flag that is
simply an option of the Python functions is made from that option's definition, by
``option_flags``. Nothing heavy is imported, so that ``--help`` answers at once.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

from teraeof.keywords import Keyword, keywords_of
from teraeof.options import allowed_types_and_values

_ARRAY_METAVAR = "VAR|FILE|FILE:VAR"


@dataclass(frozen=True)
class Flag:
    """How one setting is written, and what it means.

    Attributes
    ----------
    help
        Its line in ``--help``.
    metavar
        What stands for its value in ``--help``, or for each of its values.
    value_type
        The type of each value. ``bool`` makes it a switch, which takes no value.
    count
        How many values it takes: a number, "+" for one or more, "repeat" for one each time that
        the flag is written, or "pairs" for a KEY=VALUE each time. A switch has 0.
    choices
        The values that are allowed, or None for any.
    is_path
        Whether the value is a location. In a job file, it is then relative to the file's folder.
    keyword
        The keyword of the Python function that takes the value, or None if the command's handler
        deals with the flag itself.
    """

    help: str
    metavar: str | tuple[str, ...] | None = None
    value_type: type = str
    count: int | Literal["+", "repeat", "pairs"] = 1
    choices: tuple[str, ...] | None = None
    is_path: bool = False
    keyword: str | None = None

    @property
    def is_array(self) -> bool:
        """Whether the value names an array: a variable of the source, a file, or both."""
        return self.metavar == _ARRAY_METAVAR


Flags = dict[str, Flag]  # by key


def as_flag_name(key: str) -> str:
    """Return a key as it is typed: ``--max-passes`` for ``max_passes``."""
    return "--" + key.replace("_", "-")


# Like dataclasses.field, the next five functions return Any. A declaration can then be annotated
# with the type of the flag's value, as in ``overwrite: bool = switch_flag("...")``.


def value_flag(help: str, **attributes: Any) -> Any:
    """Declare a flag that takes one value or several."""
    return Flag(help, **attributes)


def switch_flag(help: str) -> Any:
    """Declare a flag that takes no value."""
    return Flag(help, value_type=bool, count=0)


def path_flag(help: str, **attributes: Any) -> Any:
    """Declare a flag that takes a path or a URL."""
    return Flag(help, metavar="PATH", is_path=True, **attributes)


def array_flag(help: str) -> Any:
    """Declare a flag that names an array, as VAR, FILE or FILE:VAR."""
    return Flag(help, metavar=_ARRAY_METAVAR, is_path=True)


def pairs_flag(help: str) -> Any:
    """Declare a flag that takes a KEY=VALUE, and may be repeated."""
    return Flag(help, count="pairs")


def option_flags(option_class: type, *names: str, **attributes: Any) -> Flags:
    """Return a flag for each of the named options of a class, under the option's name."""
    return {name: option_flag(option_class, name, **attributes) for name in names}


def option_flag(option_class: type, name: str, **attributes: Any) -> Flag:
    """Return the flag for one option of a class, with the option's help, type and choices.

    An option that is only true or false becomes a switch. Any other takes one value: an int if its
    type allows that, or else a float, or else text. So ``bool | Literal["auto", "disk"]`` gives a
    flag that takes "auto" or "disk".

    ``attributes`` are fields of ``Flag``, such as ``count="repeat"``. They override what is
    derived from the option.
    """
    option = keywords_of(option_class)[name]  # its ``meaning`` is the docstring below the field
    allowed = allowed_types_and_values(option.type)  # such as [int, "auto", None]
    if set(allowed) - {None} == {bool}:
        flag = Flag(_as_help(option.meaning), value_type=bool, count=0)
    elif int in allowed:
        flag = Flag(_help_with_default(option), metavar="N", value_type=int)
    elif float in allowed:
        flag = Flag(_help_with_default(option), value_type=float)
    else:
        flag = Flag(_help_with_default(option))

    flag = replace(flag, choices=_choices_of(option), keyword=name)
    return replace(flag, **attributes)


def _choices_of(option: Keyword) -> tuple[str, ...] | None:
    """Return the literal strings that an option's type allows, or None if it has none."""
    allowed = allowed_types_and_values(option.type)
    choices = [choice for choice in allowed if isinstance(choice, str)]
    if not choices:
        return None
    # If None is allowed and is not the default, users need a word for it, as in --anomaly none.
    if None in allowed and option.default is not None:
        choices.append("none")
    return tuple(choices)


def _help_with_default(option: Keyword) -> str:
    """Return an option's line in ``--help``, which ends with its default unless that is None."""
    text = _as_help(option.meaning)
    if option.default is None:
        return text
    return f"{text} (default: {option.default})"


def _as_help(docstring: str) -> str:
    """Return a docstring in argparse's style: no initial capital, no final stop and no markup."""
    text = docstring.removesuffix(".").replace("``", "")
    starts_with_acronym = text[1:2].isupper()  # as "EOFs" does
    if starts_with_acronym:
        return text
    return text[:1].lower() + text[1:]
