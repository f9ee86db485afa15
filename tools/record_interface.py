"""Add the present public names, arguments and flags to the record of what is promised to users.

The record has a line for each, and only ever grows. Run this after a deliberate addition:

    python tools/record_interface.py
"""

import argparse
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType

import teraeof as te
from teraeof.cli.parser import build_parser

_FIXTURES = Path(__file__).parents[1] / "tests/fixtures"
_RECORD = _FIXTURES / "interface.txt"
_COUPLED_RESULTS = (
    "format-1/mca",
    "format-1/cca",
    "further-kinds/hilbert-mca",
    "further-kinds/rda",
)


def function_lines(name: str, function: Callable) -> Iterator[str]:
    """Yield a line for each keyword, and one for the order of the positional arguments."""
    positional = []
    for parameter in inspect.signature(function).parameters.values():
        text = str(parameter.replace(annotation=parameter.empty))
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD):
            yield f"{name}(*, {text})"
        else:
            positional.append(text)
    yield f"{name}({', '.join(positional)})"


def class_lines(name: str, cls: type) -> Iterator[str]:
    """Yield a line for a class's public bases, and the lines of its public members."""
    public = [getattr(te, other) for other in te.__all__]
    bases = [base for base in cls.__mro__[1:] if base in public or base.__module__ == "builtins"]
    yield f"class {name}({', '.join(base.__name__ for base in bases)})"
    if issubclass(cls, Exception):
        return

    for member in {*dir(cls), *getattr(cls, "__dataclass_fields__", ())} - {*dir(Exception)}:
        if member.startswith("_"):
            continue
        value = getattr(cls, member, None)
        if callable(value):
            yield from function_lines(f"{name}.{member}", value)
        else:
            yield f"{name}.{member}"


def module_lines(module: ModuleType, prefix: str = "") -> Iterator[str]:
    """Yield the lines of everything in a module's ``__all__``."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from module_lines(value, f"{name}.")
        elif inspect.isclass(value):
            yield from class_lines(prefix + name, value)
        elif callable(value):
            yield from function_lines(prefix + name, value)
        else:
            yield name


def coupled_field_lines() -> Iterator[str]:
    """Yield the lines of a coupled result's two fields, whose types only an instance shows."""
    for name in _COUPLED_RESULTS:
        result = te.load(_FIXTURES / f"{name}.nc")
        for side in ("left", "right"):
            yield from class_lines(f"{type(result).__name__}.{side}", type(getattr(result, side)))


def describe_flag(action: argparse.Action) -> str:
    """Return a flag's name, the type and number of its values, and its choices."""
    words = [action.option_strings[-1]]
    if action.nargs != 0:
        words.append({int: "int", float: "float"}.get(action.type, "text"))
    words += [action.nargs, *(action.choices or ())]
    if isinstance(action, argparse._AppendAction):
        words.append("(repeatable)")
    return " ".join(str(word) for word in words if word)


def command_lines() -> Iterator[str]:
    """Yield a line for each command's positional arguments, and one for each of its flags."""
    actions = build_parser()._actions
    (commands,) = (action for action in actions if isinstance(action, argparse._SubParsersAction))

    for command, parser in commands.choices.items():
        positional = [action.dest for action in parser._actions if not action.option_strings]
        yield f"teraeof {command} {positional}"
        for action in parser._actions:
            if action.option_strings:
                yield f"teraeof {command} {describe_flag(action)}"


def present_interface() -> set[str]:
    """Return the lines that describe the package as it is."""
    return {*module_lines(te), *coupled_field_lines(), *command_lines()}


def recorded_interface() -> set[str]:
    """Return the lines that have been promised."""
    return set(_RECORD.read_text().splitlines())


if __name__ == "__main__":
    lines = sorted(present_interface() | recorded_interface())
    _RECORD.write_text("".join(f"{line}\n" for line in lines))
