"""help(), editors and the command line show every option, from its one definition."""

import inspect
import pydoc
import re

import pytest

import teraeof as te
from make_stub import DECORATED_FUNCTIONS, STUB, stub


def test_the_stub_is_current():
    assert STUB.read_text(encoding="utf-8") == stub(), "run python tools/make_stub.py"


@pytest.mark.parametrize("name", [*DECORATED_FUNCTIONS, "load"])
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
