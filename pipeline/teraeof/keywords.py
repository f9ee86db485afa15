"""From classes of options to the keywords and help texts of the public functions."""

import ast
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import fields
from functools import partial, wraps
from inspect import Parameter
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from teraeof.errors import unknown
from teraeof.lifetimes import as_one_call

T = TypeVar("T")
_KeywordOnly = partial(Parameter, kind=Parameter.KEYWORD_ONLY)

# What users of eofs and xeofs will type, and what to type here instead.
_OTHER_LIBRARIES = {
    "neofs": "n_modes",
    "npcs": "n_modes",
    "n_components": "n_modes",
    "modes": "n_modes",
    "use_coslat": "weights='coslat'",
    "center": "anomaly='mean' or anomaly=None",
    "random_state": "seed",
    "embedding": "lags, as in extended_eof(data, lags=range(0, embedding * tau, tau))",
    "tau": "lags, as in extended_eof(data, lags=range(0, embedding * tau, tau))",
}


class Keyword(NamedTuple):
    """One option, with its type as it is written in its class."""

    name: str
    type: Any
    annotation: str
    default: Any
    meaning: str


@functools.cache
def keywords_of(cls: type) -> dict[str, Keyword]:
    """The options of a class and its bases. Python keeps no attribute's docstring, so read them."""
    found = {f.name: Keyword(f.name, f.type, str(f.type), f.default, "") for f in fields(cls)}
    for owner in reversed(cls.__mro__[:-1]):
        with suppress(OSError):  # installed without its source
            (definition,) = ast.parse(inspect.getsource(owner)).body
            for field, below in pairwise(ast.iter_child_nodes(definition)):
                if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr):
                    text = " ".join(ast.literal_eval(below.value).split())
                    name, kind = ast.unparse(field.target), ast.unparse(field.annotation).strip("'")
                    found[name] = Keyword(name, found[name].type, kind, found[name].default, text)
    return found


def check_keywords(given: Iterable[str], known: Iterable[str]) -> None:
    for name in given:
        if name in _OTHER_LIBRARIES:
            raise TypeError(f"Unknown option {name!r}. Use {_OTHER_LIBRARIES[name]}.")
        if name not in known:
            raise TypeError(str(unknown("option", name, known)))


def with_changes(options: T, changes: Mapping[str, Any]) -> T:
    """The options with some that the user names replaced."""
    check_keywords(changes, vars(options))
    return type(options)(**vars(options) | dict(changes))


def with_keywords(function: Callable[..., T]) -> Callable[..., T]:
    """Users pass single options; the function receives them in the classes that it asks for.

    Each keyword-only parameter of the function is annotated with a class of options. The public
    signature and the end of the docstring's Parameters list those classes' options instead.
    """
    signature = inspect.signature(function)
    plain = [one for one in signature.parameters.values() if one.kind != one.KEYWORD_ONLY]
    classes = {k: v.annotation for k, v in signature.parameters.items() if v not in plain}
    keywords = [one for cls in classes.values() for one in keywords_of(cls).values()]

    @wraps(function)
    def public(*arguments: Any, **given: Any) -> T:
        check_keywords(given, list(inspect.signature(public).parameters))
        for name, cls in classes.items():
            given[name] = cls(**{key: given.pop(key) for key in keywords_of(cls) if key in given})
        return as_one_call(partial(function, *arguments, **given))

    entries, shown = [], plain.copy()
    for name, _, annotation, default, meaning in keywords:
        shown.append(_KeywordOnly(name, default=default, annotation=annotation))
        entries.append(f"{name} : {annotation}, default {default!r}")
        entries += textwrap.wrap(meaning, 92, initial_indent="    ", subsequent_indent="    ")
    text, heading, examples = (inspect.getdoc(function) or "").partition("\n\nExamples")
    public.__doc__ = "\n".join([text, *entries]) + heading + examples
    public.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
    return public
