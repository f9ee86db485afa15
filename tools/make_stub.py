"""Write teraeof/__init__.pyi, from which editors and type checkers learn the public names.

They cannot see names that are imported on first use, nor keywords that a decorator adds. Run this
after a public function, its docstring or an option has changed:

    python tools/make_stub.py
"""

import ast
import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path

import teraeof as te

STUB = Path(te.__file__).with_suffix(".pyi")
DECORATED_FUNCTIONS = [name for name in te.__all__ if hasattr(getattr(te, name), "__wrapped__")]

_HEADER = '''"""Made by tools/make_stub.py for editors and type checkers. Do not edit it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

import teraeof as te
from teraeof import weights as weights
from teraeof.sources.field import Source
from teraeof.sources.locations import Location
'''
_UNBREAKABLE = "\0"  # stands for a space at which a line must not be wrapped


def declaration(function: Callable) -> str:
    """Return the stub of a decorated function, with all its keywords and its whole docstring."""
    # The source has the positional parameters' annotations as they were written.
    (definition,) = ast.parse(inspect.getsource(function.__wrapped__)).body
    definition.args.kwonlyargs = []
    definition.args.kw_defaults = []
    parameters = [ast.unparse(definition.args), "*"]

    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY:
            text = f"{parameter.name}: {parameter.annotation} = {parameter.default!r}"
            parameters.append(text.replace(" ", _UNBREAKABLE))

    return_type = ast.unparse(definition.returns).replace("PerVariable", "Any")
    arrow = f"{_UNBREAKABLE}->{_UNBREAKABLE}"
    signature = textwrap.fill(
        f"def {function.__name__}({', '.join(parameters)}){arrow}{return_type}:",
        width=100,
        subsequent_indent=" " * 8,
        break_on_hyphens=False,
        break_long_words=False,
    )
    docstring = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return signature.replace(_UNBREAKABLE, " ") + f"\n{docstring}\n"


def stub() -> str:
    """Return the text of the stub: the decorated functions in full, and all else as imports."""
    imports = ""
    for module, names in te._NAMES.items():
        aliases = [f"{name} as {name}" for name in names if name not in DECORATED_FUNCTIONS]
        if aliases:
            imports += f"from teraeof.{module} import {', '.join(aliases)}\n"

    declarations = [declaration(getattr(te, name)) for name in DECORATED_FUNCTIONS]
    return "\n".join([_HEADER + imports, *declarations])


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
