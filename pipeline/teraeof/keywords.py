"""Turn classes of options into the keywords and help texts of the public functions.

A class of options is a dataclass with a docstring below each field, such as ``Options``. Users
never see those classes. They pass the fields as keywords, and ``with_keywords`` gathers them.
"""

import ast
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import fields
from inspect import Parameter
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

from teraeof.errors import unknown_name_error
from teraeof.lifetimes import as_one_call

T = TypeVar("T")

# What users of eofs and xeofs will type, and what to type here instead.
_KEYWORDS_OF_OTHER_LIBRARIES = {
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

_DOCSTRING_WIDTH = 92
# A blank line, and the underlined heading of any numpydoc section other than Parameters.
_SECTION_AFTER_PARAMETERS = re.compile(r"\n\n(?!Parameters\n)[A-Z][A-Za-z ]*\n-{3,}\n")


class Keyword(NamedTuple):
    """One field of a class of options."""

    name: str
    type: Any
    annotation: str  # the type as the source writes it
    default: Any
    meaning: str  # the docstring below the field, on one line


@functools.cache
def keywords_of(cls: type) -> dict[str, Keyword]:
    """Return the fields of a class of options and of its bases, by name."""
    keywords = {
        field.name: Keyword(field.name, field.type, str(field.type), field.default, meaning="")
        for field in fields(cls)
    }
    # Bases come first, so that a subclass can reword a field. The last base is ``object``.
    for defining_class in reversed(cls.__mro__[:-1]):
        for name, annotation, meaning in _read_documented_fields(defining_class):
            keywords[name] = keywords[name]._replace(annotation=annotation, meaning=meaning)
    return keywords


def _read_documented_fields(cls: type) -> Iterator[tuple[str, str, str]]:
    """Yield the name, annotation and docstring of each field that has a docstring below it.

    Python does not keep such docstrings, so they are read from the class's source.
    """
    try:
        source = inspect.getsource(cls)
    except OSError:  # installed without its source
        return

    (definition,) = ast.parse(source).body
    for statement, next_statement in pairwise(ast.iter_child_nodes(definition)):
        if isinstance(statement, ast.AnnAssign) and isinstance(next_statement, ast.Expr):
            name = ast.unparse(statement.target)
            annotation = ast.unparse(statement.annotation).strip("'")  # it may be quoted
            docstring = ast.literal_eval(next_statement.value)
            yield name, annotation, " ".join(docstring.split())


def _check_keywords(names: Iterable[str], known_names: Iterable[str]) -> None:
    """Raise a TypeError for an unknown keyword, or another library's, and suggest our own."""
    for name in names:
        if name in _KEYWORDS_OF_OTHER_LIBRARIES:
            raise TypeError(f"Unknown option {name!r}. Use {_KEYWORDS_OF_OTHER_LIBRARIES[name]}.")
        if name not in known_names:
            raise TypeError(str(unknown_name_error("option", name, known_names)))


def replace_options(options: T, changes: Mapping[str, Any]) -> T:
    """Return a copy of the options with some replaced. An unknown name raises a TypeError."""
    _check_keywords(changes, vars(options))
    values = vars(options) | dict(changes)
    return type(options)(**values)


def with_keywords(function: Callable[..., T]) -> Callable[..., T]:
    """Decorate a function so that users pass single options, and it receives them in classes.

    Each keyword-only parameter of the function is annotated with a class of options. The public
    signature lists those classes' fields instead, and so does the end of the docstring's
    Parameters section. The function runs under ``as_one_call``, which closes what it opened, and
    starts it again if a worker is lost with values that Dask cannot recompute.
    """
    signature = inspect.signature(function)
    public_parameters = []
    option_classes = {}
    for parameter in signature.parameters.values():
        if parameter.kind == Parameter.KEYWORD_ONLY:
            option_classes[parameter.name] = parameter.annotation
        else:
            public_parameters.append(parameter)

    keywords: list[Keyword] = []
    for option_class in option_classes.values():
        keywords.extend(keywords_of(option_class).values())
    public_parameters.extend(_as_parameter(keyword) for keyword in keywords)

    @functools.wraps(function)
    def public_function(*args: Any, **kwargs: Any) -> T:
        _check_keywords(kwargs, list(inspect.signature(public_function).parameters))
        for parameter_name, option_class in option_classes.items():
            kwargs[parameter_name] = _pop_options(kwargs, option_class)
        return as_one_call(functools.partial(function, *args, **kwargs))

    public_signature = signature.replace(parameters=public_parameters)
    public_function.__signature__ = public_signature  # type: ignore[attr-defined]
    public_function.__doc__ = _document_keywords(inspect.getdoc(function) or "", keywords)
    return public_function


def _as_parameter(keyword: Keyword) -> Parameter:
    """Return an option as a keyword-only parameter of a signature."""
    return Parameter(
        keyword.name, Parameter.KEYWORD_ONLY, default=keyword.default, annotation=keyword.annotation
    )


def _pop_options(kwargs: dict[str, Any], option_class: type) -> Any:
    """Remove a class's fields from ``kwargs``, and return them as an instance of that class."""
    values = {}
    for name in keywords_of(option_class):
        if name in kwargs:
            values[name] = kwargs.pop(name)
    return option_class(**values)


def _document_keywords(docstring: str, keywords: list[Keyword]) -> str:
    """Return a numpydoc docstring with an entry for each keyword at the end of its Parameters."""
    entries = []
    for keyword in keywords:
        entries.append(f"{keyword.name} : {keyword.annotation}, default {keyword.default!r}")
        entries += textwrap.wrap(
            keyword.meaning, _DOCSTRING_WIDTH, initial_indent="    ", subsequent_indent="    "
        )

    next_section = _SECTION_AFTER_PARAMETERS.search(docstring)
    end = next_section.start() if next_section else len(docstring)
    return "\n".join([docstring[:end], *entries]) + docstring[end:]
