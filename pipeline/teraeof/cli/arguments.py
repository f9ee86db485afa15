"""Translate a command's settings into the arguments of the Python functions.

``settings.provided`` has the values of the flags that the user set. A flag's ``keyword`` is the
Python keyword that takes its value, or None if it has no direct counterpart.
"""

from dataclasses import replace
from typing import Any, Literal

from teraeof.cli.flags import Flag
from teraeof.cli.settings import Settings
from teraeof.cli.weighting import build_weights
from teraeof.errors import InputError
from teraeof.keywords import keywords_of
from teraeof.options import Options, check_whole_number
from teraeof.sources.locations import is_remote
from teraeof.sources.selection import SELECTORS


def parse_modes(settings: Settings) -> int | str | None:
    """Return ``--modes`` as a number, "auto" or "all", or None if it was left out."""
    text = settings.modes
    if text is None or text in ("auto", "all"):
        return text
    try:
        return check_whole_number("--modes", int(text))
    except ValueError:
        raise InputError(f"--modes takes a number from 1 up, auto or all, not {text!r}.") from None


def parse_stored_modes(settings: Settings) -> int | None:
    """Return how many of a stored result's modes ``--modes`` asks for, or None for all."""
    modes = parse_modes(settings)
    if modes == "auto":
        raise InputError("--modes takes a number or all here.")
    return modes if isinstance(modes, int) else None


def analysis_keywords(settings: Settings) -> dict[str, Any]:
    """Return the keyword arguments that belong to this analysis, and are not in ``Options``."""
    shared_names = keywords_of(Options)
    return {name: value for name, value in _keywords(settings).items() if name not in shared_names}


def _shared_keywords(settings: Settings) -> dict[str, Any]:
    """Return the keyword arguments that are fields of ``Options``, which all analyses share."""
    shared_names = keywords_of(Options)
    return {name: value for name, value in _keywords(settings).items() if name in shared_names}


def _keywords(settings: Settings) -> dict[str, Any]:
    """Return the values of the flags that are keywords of a Python function, by keyword."""
    keywords = {}
    for key, value in settings.provided.items():
        flag = settings.flags.get(key)  # None for a flag of ``run`` that the job's command lacks
        if flag is not None and flag.keyword:
            keywords[flag.keyword] = _as_python_argument(flag, value)
    return keywords


def _as_python_argument(flag: Flag, value: Any) -> Any:
    """Return a flag's value in the form that its keyword takes."""
    # A lone value need not mean the same as a list of one: lags=3 is a number of lags.
    if flag.keyword in ("variable", "lags", "average") and len(value) == 1:
        return value[0]
    if flag.keyword == "periods":  # of a band-pass filter; "none" leaves that end of the band open
        return tuple(None if period.lower() == "none" else period for period in value)
    if flag.keyword == "cutoff":
        return _as_float_if_possible(value)  # a number of steps, or else a length of time
    if flag.keyword == "coarsen":
        return {dim: _as_int_if_possible(factor) for dim, factor in value.items()}
    if flag.choices and value == "none":
        return None
    return value


def _as_float_if_possible(text: str) -> float | str:
    """Return the number that a text spells, or else the text."""
    try:
        return float(text)
    except ValueError:
        return text


def _as_int_if_possible(value: Any) -> Any:
    """Return a string of digits as an int. Anything else is left for ``Options`` to refuse."""
    return int(value) if str(value).isdecimal() else value


def options_without_weights(settings: Settings, source: str) -> Options:
    """Return the options that choose and prepare one field, and steer its solver.

    The weights are left at their default, so no file is opened.
    """
    # The grid and the index are opened with the source's storage options, even if that is local.
    urls = filter(is_remote, [source, *settings.paths("grid"), *settings.paths("index")])
    storage_options = settings.storage_for_source(next(urls, source))
    options = Options(**_shared_keywords(settings), storage_options=storage_options)
    # Flags such as --time, --season and --lat become the entries of one option, ``select``.
    select = {key: settings.provided[key] for key in SELECTORS if key in settings.provided}
    return replace(options, select=select or None, cache=_cache_option(settings))


def options_with_weights(settings: Settings, source: str) -> Options:
    """Return all the options of one field. This opens any files that the weight flags name."""
    options = options_without_weights(settings, source)
    return replace(options, weights=build_weights(settings, source))


def _cache_option(settings: Settings) -> bool | Literal["auto", "disk"]:
    """Return the option ``cache`` that ``--cache`` and ``--no-cache`` ask for."""
    if settings.no_cache and settings.cache:
        raise InputError("Give --cache or --no-cache, not both.")
    if settings.no_cache:
        return False
    if settings.cache == "memory":
        return True
    if settings.cache == "disk":
        return "disk"
    return "auto"
