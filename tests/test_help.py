"""help(), editors and the command line show every option, from its one definition.

Run this file to write the stub again after a public function or an option has changed.
"""

import ast
import inspect
import pydoc
import re
import textwrap
from pathlib import Path

import pytest

import teraeof as te

STUB = Path(te.__file__).with_suffix(".pyi")
FUNCTIONS = [name for name in te.__all__ if hasattr(getattr(te, name), "__wrapped__")]
HEADER = '''"""Made by tests/test_help.py for editors and type checkers. Do not edit it."""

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


def declaration(function):
    """The parameters as the source writes them, then the keywords, then the whole docstring."""
    (written,) = ast.parse(inspect.getsource(function.__wrapped__)).body
    written.args.kwonlyargs = written.args.kw_defaults = []
    words = [ast.unparse(written.args), "*"] + [
        f"{one.name}: {one.annotation} = {one.default!r}".replace(" ", "\0")
        for one in inspect.signature(function).parameters.values()
        if one.kind is one.KEYWORD_ONLY
    ]
    returns = ast.unparse(written.returns).replace("PerVariable", "Any")
    line = f"def {function.__name__}({', '.join(words)})\0->\0{returns}:"
    lines = textwrap.fill(
        line, 100, subsequent_indent=" " * 8, break_on_hyphens=False, break_long_words=False
    )
    text = textwrap.indent(f'"""{function.__doc__}\n"""', "    ")
    return lines.replace("\0", " ") + f"\n{text}\n"


def stub():
    imports = [
        f"from teraeof.{module} import {', '.join(f'{n} as {n}' for n in others)}\n"
        for module, names in te._NAMES.items()
        if (others := [name for name in names if name not in FUNCTIONS])
    ]
    return "\n".join([HEADER + "".join(imports), *(declaration(getattr(te, n)) for n in FUNCTIONS)])


def test_the_stub_is_current():
    assert STUB.read_text(encoding="utf-8") == stub(), "run python tests/test_help.py"


@pytest.mark.parametrize("name", [*FUNCTIONS, "load"])
def test_help_gives_every_option_a_type_a_default_and_a_meaning(name):
    function = getattr(te, name)
    shown = pydoc.render_doc(function, renderer=pydoc.plaintext)
    for one in inspect.signature(function).parameters.values():
        default = "" if one.default is one.empty else f", default .{{{len(repr(one.default))}}}"
        assert re.search(rf"^    (\w+, )?{one.name}(, \w+)? : \S.*{default}\n {{8}}\S", shown, re.M)


def weightings_and_methods():
    yield from (getattr(te.weights, name) for name in te.weights.__all__ if name != "Weights")
    for cls in (getattr(te, name) for name in te.__all__ if name.endswith("Result")):
        yield from (f for n, f in inspect.getmembers(cls, inspect.isfunction) if n[0] != "_")


def test_weightings_and_methods_explain_every_parameter():
    unexplained = {
        (function.__qualname__, name)
        for function in weightings_and_methods()
        for name in inspect.signature(function).parameters.keys() - {"self"}
        if not re.search(rf"\b{name}(, \w+)? : ", function.__doc__)
        and not function.__doc__.startswith("Refused")
    }
    assert unexplained == set()


def test_help_shows_a_default_as_it_is():
    assert "max_modes : int, default 30\n    The cap" in te.gappy_eof.__doc__
    assert "max_modes : int, default 50\n    The cap" in te.eof.__doc__
    assert "anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None" in te.eof.__doc__


@pytest.mark.parametrize("name", ["own", "options", "tolerance"])
def test_only_the_listed_keywords_are_taken(name):
    with pytest.raises(TypeError, match=f"Unknown option '{name}'"):
        te.gappy_eof("absent.zarr", **{name: 1})


if __name__ == "__main__":
    STUB.write_text(stub(), encoding="utf-8")
