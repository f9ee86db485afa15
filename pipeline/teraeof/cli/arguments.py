"""From a command's settings to the arguments of the Python functions."""

from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from typing import Any

from teraeof.cf.time.periods import parse_rule
from teraeof.cli.console import Console
from teraeof.cli.flags import Flag, Settings
from teraeof.cli.weighting import weight_names, weighting
from teraeof.errors import InputError
from teraeof.graph.cluster import ClusterOptions, memory_size, on_demand
from teraeof.keywords import keywords_of
from teraeof.options import Options, whole_number
from teraeof.sources.selection import SELECTORS


def modes_asked(settings: Settings) -> int | str | None:
    given = settings.modes
    if given is None or given in ("auto", "all"):
        return given
    try:
        return whole_number("--modes", int(given))
    except ValueError:
        raise InputError(f"--modes takes a number from 1 up, auto or all, not {given!r}.") from None


def count_asked(settings: Settings) -> int | None:
    """How many of a stored result's modes to use, or None for all."""
    count = modes_asked(settings)
    if count == "auto":
        raise InputError("--modes takes a number or all here.")
    return count if isinstance(count, int) else None


def keywords(settings: Settings, shared: bool) -> dict[str, Any]:
    """What goes straight to the function: options that all analyses share, or else its own."""
    found = {}
    for key, value in settings.given.items():
        keyword = settings.known[key].keyword if key in settings.known else None
        if keyword and (keyword in keywords_of(Options)) == shared:
            found[keyword] = _as_argument(keyword, value, settings.known[key])
    return found


def _as_argument(keyword: str, value: Any, flag: Flag) -> Any:
    if keyword in ("variable", "lags", "average") and len(value) == 1:
        return value[0]
    if keyword == "periods":
        return tuple(None if one.lower() == "none" else one for one in value)
    if keyword == "cutoff":
        with suppress(ValueError):
            return float(value)
    if keyword == "coarsen":
        return {dim: int(k) if str(k).isdecimal() else k for dim, k in value.items()}
    return None if value == "none" and flag.choices else value


def data_options(settings: Settings, source: str) -> Options:
    """The options that choose and prepare one field, and steer its solver."""
    select = {key: settings.given[key] for key in SELECTORS if key in settings.given}
    options = Options(**keywords(settings, shared=True), storage_options=settings.to_read(source))
    if settings.no_cache and settings.cache:
        raise InputError("Give --cache or --no-cache, not both.")
    cache: Any = (
        False
        if settings.no_cache
        else {None: "auto", "memory": True}.get(settings.cache, settings.cache)
    )
    return replace(options, select=select or None, cache=cache)


def field_options(settings: Settings, source: str) -> Options:
    return replace(data_options(settings, source), weights=weighting(settings, source))


def cluster_options(settings: Settings) -> ClusterOptions:
    for key in ("workers", "threads"):
        whole_number(f"--{key}", settings.given.get(key, 1))
    memory_size("1GB" if settings.memory_limit is None else settings.memory_limit)
    local = settings.workers, settings.threads, settings.memory_limit, settings.dashboard
    tls = settings.tls_ca_file, settings.tls_cert, settings.tls_key
    return ClusterOptions(settings.scheduler, *local, tls)


def asks_for_cluster(settings: Settings) -> bool:
    """Otherwise this machine's threads do the work: they start at once, and share their memory."""
    flags = {"scheduler", "workers", "threads", "memory_limit", "dashboard"}
    return bool(settings.given.keys() & flags)


def on_cluster(
    settings: Settings, console: Console, always: bool = False
) -> AbstractContextManager[None]:
    """The cluster starts when the first pass is planned, so that mistakes show without delay."""
    if not (always or asks_for_cluster(settings)):
        return nullcontext()

    def announce(workers: int, link: str | None) -> None:
        text = f"{workers} worker{'s' * (workers != 1)}" + f", dashboard at {link}" * bool(link)
        console.say("cluster", text, workers=workers, dashboard=link)

    return on_demand(cluster_options(settings), announce)


def validate(name: str, settings: Settings) -> None:
    """All that can be checked without touching the data."""
    if settings.job and not settings.out and name not in ("plan", "report"):
        raise InputError(f"{settings.job}: it lacks out, so its result would be lost.")
    if (settings.leads is not None or settings.forecast_from) and not settings.forecast:
        raise InputError("--leads and --forecast-from are for the forecast. Pass --forecast too.")
    if settings.figure_mode is not None and not settings.figure:
        raise InputError("--figure-mode is for the Taylor diagram. Pass --figure too.")
    for key in ("leads", "figure_mode"):
        whole_number(f"--{key.replace('_', '-')}", settings.given.get(key, 1))
    for side in (settings, settings.for_right()):
        if (rule := data_options(side, "").resample) is not None:
            parse_rule(rule)
        weight_names(side)
    modes_asked(settings)
    cluster_options(settings)
