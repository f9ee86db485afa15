"""The public interface against its record. A line there is a promise: add lines, never change one.

After a deliberate addition: python tests/test_interface.py
"""

import argparse
import inspect
from pathlib import Path

import teraeof as te
from teraeof.cli.parser import build_parser

RECORD = Path(__file__).parent / "fixtures/interface.txt"


def arguments(name, function):
    """A line for the order of the positional arguments, and one for each keyword."""
    positional = []
    for one in inspect.signature(function).parameters.values():
        text = str(one.replace(annotation=one.empty))
        if one.kind in (one.KEYWORD_ONLY, one.VAR_KEYWORD):
            yield f"{name}(*, {text})"
        else:
            positional.append(text)
    yield f"{name}({', '.join(positional)})"


def members(name, cls):
    public = [getattr(te, other) for other in te.__all__]
    bases = [base for base in cls.__mro__[1:] if base in public or base.__module__ == "builtins"]
    yield f"class {name}({', '.join(base.__name__ for base in bases)})"
    for member in {*dir(cls), *getattr(cls, "__dataclass_fields__", ())} - {*dir(Exception)}:
        if member.startswith("_") or issubclass(cls, Exception):
            continue
        value = getattr(cls, member, None)
        yield from (
            arguments(f"{name}.{member}", value) if callable(value) else [f"{name}.{member}"]
        )


def names(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from names(value, f"{name}.")
        elif inspect.isclass(value):
            yield from members(prefix + name, value)
        else:
            yield from arguments(prefix + name, value) if callable(value) else [name]


def results_held():
    """What only an instance shows: the two fields of a coupled result."""
    for name in ("format-1/mca", "format-1/cca", "further-kinds/hilbert-mca", "further-kinds/rda"):
        result = te.load(RECORD.parent / f"{name}.nc")
        for side in ("left", "right"):
            yield from members(f"{type(result).__name__}.{side}", type(getattr(result, side)))


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield f"teraeof {command} {[a.dest for a in parser._actions if not a.option_strings]}"
        for action in (a for a in parser._actions if a.option_strings):
            takes = {int: "int", float: "float"}.get(action.type, "text") * (action.nargs != 0)
            words = [action.option_strings[-1], takes, action.nargs, *(action.choices or ())]
            words += ["(repeatable)"] * isinstance(action, argparse._AppendAction)
            yield f"teraeof {command} {' '.join(str(word) for word in words if word)}"


def interface():
    return {*names(te), *results_held(), *flags()}


def test_every_promise_is_kept():
    now = interface()
    gone = set(RECORD.read_text().splitlines()) - now
    widened = {old for old in gone for new in now if " --" in old and new.startswith(f"{old} ")}
    assert gone - widened == set()  # a flag may gain choices


def test_nothing_becomes_public_by_accident():
    assert interface() - set(RECORD.read_text().splitlines()) == set()


if __name__ == "__main__":
    lines = sorted({*interface(), *RECORD.read_text().splitlines()})
    RECORD.write_text("".join(f"{line}\n" for line in lines))
