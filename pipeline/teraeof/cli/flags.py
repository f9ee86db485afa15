"""The flags of the command line, which are also the keys of job files.

Those that are simply an option of the Python functions are made from that option's definition.
Nothing heavy is imported, so that ``--help`` answers at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from teraeof.errors import InputError
from teraeof.keywords import Keyword, keywords_of
from teraeof.options import Options, allowed_by


@dataclass(frozen=True)
class Flag:
    """How one setting is written, and what it means."""

    help: str
    metavar: str | tuple[str, ...] | None = None
    kind: type = str
    count: int | str = 1  # a number of values, "+" for several, "repeat", or "pairs" of KEY=VALUE
    choices: tuple[str, ...] | None = None
    is_path: bool = False
    keyword: str | None = None  # of the function, where the value goes straight there

    @property
    def names_array(self) -> bool:
        return self.metavar == _ARRAY


Flags = dict[str, Flag]  # by key, which is the flag with underscores
KeyValues = dict[str, Any] | None
_ARRAY = "VAR|FILE|FILE:VAR"
flag: Callable[..., Any] = Flag
switch = partial(flag, kind=bool, count=0)
path = partial(flag, metavar="PATH", is_path=True)
pairs = partial(flag, count="pairs")
array = partial(path, metavar=_ARRAY)


def options(cls: type, *names: str, **form: Any) -> Flags:
    """Flags for some options of a class, with their meanings, defaults, types and choices."""
    return {name: flag(**_form_of(keywords_of(cls)[name]) | form) for name in names}


def _form_of(option: Keyword) -> dict[str, Any]:
    allowed, meaning = allowed_by(option.type), option.meaning
    kind = next((one for one in (bool, int, float) if one in allowed), str)
    choices = tuple(one for one in allowed if isinstance(one, str))
    if choices and option.default is not None and None in allowed:
        choices += ("none",)
    text = meaning[0].lower() + meaning[1:-1] if meaning else ""
    if option.default is not None and kind is not bool:
        text += f" (default: {option.default})"
    shape = {"kind": kind, "count": int(kind is not bool), "metavar": "N" if kind is int else None}
    return shape | {"help": text, "choices": choices or None, "keyword": option.name}


class Settings:
    """A command's settings.

    The flags that only the command line has are declared below. As in a dataclass, the class holds
    each declaration and an instance holds its value, which is None or False if it was not given.
    """

    source: str = path("a path or URL: Zarr, a netCDF file, folder or quoted glob, GRIB or CSV")
    left: str = path("the first source")
    right: str = path("the second source")
    result: str = path("a stored result")
    index: str = path("a CSV table, a file with one series, or a result's PCs")
    reference: str = path("the stored EOFs of the observations")
    models: list[str] = path("a source for each model; quote a glob that is one model", count="+")
    job: str = path("a TOML file")

    time: list[str] | None = flag("a period, ends included: 1956 1990", ("FROM", "TO"), str, 2)
    season: str | None = flag("months to keep: DJF, or 12,1,2")
    hour: list[int] | None = flag("the hours of the day to keep", "HOUR", int, "+")
    step: str | None = flag("a forecast's lead, or else a stride in time: 5, or 6h")
    levels: list[float] | None = flag("the levels to keep", "LEVEL", float, "+")
    lat: list[float] | None = flag("a band of latitudes", ("SOUTH", "NORTH"), float, 2)
    lon: list[float] | None = flag("going east: 160 -80 crosses 180°", ("WEST", "EAST"), float, 2)

    regrid: bool = switch("interpolate data on another horizontal grid to the patterns'")
    baseline: str | None = flag(
        "whose mean, cycle and trend the data lose (default: fitted)", choices=("fitted", "own")
    )

    weights: list[str] | None = flag(
        "auto (default), none, or a product such as area,mass of: area, coslat, mass, "
        "log-pressure, thickness, angular-momentum, time, equal-variance",
        "NAMES",
        count="repeat",
    )
    weights_from: str | None = array("an array of weights over cells, or over time")
    subgrid: float | None = flag("area to this power, from 1 to 2", "EXPONENT", float)
    mask: str | None = array("weight 0 where this is 0 or missing")
    emphasise: list[float] | None = flag("multiply a box's weights", (*"SNWE", "FACTOR"), float, 5)
    variable_weight: KeyValues = pairs("a weight for one of several variables")
    weight_matrix: str | None = path("a full W: .npy, or .npz (sparse, or diagonal, factors, core)")
    prewhiten: str | None = array("a sample of noise to whiten by")
    noise_covariance: str | None = path("a noise covariance to whiten by: .npy or sparse .npz")
    noise_modes: int | None = flag("whiten by this many noise modes only", "N", int)

    entry_weights: str | None = array("a weight for each value")
    counts: str | None = array("the number of observations behind each value")
    log10_counts: bool = switch("--counts holds their base-10 logarithm")
    saturation: float | None = flag("weigh counts N by 1 − exp(−N / this); Terray: 6", kind=float)
    error_variance: str | None = array("each value's error variance")
    holdout: str | None = array("the values to validate on")

    modes: str | None = flag("how many: a number, auto or all (default: 10; gappy: auto)", "N")
    start: str | None = path("start from this earlier result, if it exists, and keep its signs")
    cache: str | None = flag(
        "where to keep what is read (default: auto)", choices=("auto", "memory", "disk")
    )
    scratch: str | None = path("a folder on each worker for the cache", keyword="scratch")
    no_cache: bool = switch("stream the data in every pass, even if they would fit in memory")

    scheduler: str | None = flag("a running Dask scheduler (default: run here)", "ADDRESS")
    workers: int | None = flag("local workers to start, or a scheduler's to wait for", "N", int)
    threads: int | None = flag("threads of each local worker", "N", int)
    memory_limit: str | None = flag("of each worker, such as 2GB", "SIZE")
    dashboard: str | None = flag("the local dashboard (default: 127.0.0.1:8787)", "HOST:PORT")
    tls_ca_file: str | None = path("the authority that signed a tls:// scheduler's certificate")
    tls_cert: str | None = path("this client's certificate")
    tls_key: str | None = path("this client's key")

    anon: bool = switch("read the source without credentials")
    endpoint_url: str | None = flag("of an S3-compatible store", "URL")
    storage_option: KeyValues = pairs("for fsspec; keep credentials in the environment instead")
    out_storage_option: KeyValues = pairs("for results and checkpoints, instead of the above")

    out: str | None = path("the result: a Zarr path or URL, or a .nc file")
    pcs: str | None = path("also write the PCs to this CSV file")
    fill: str | None = path("write the filled data and their standard errors here")
    bounds: list[float] | None = flag("for filled values; inf is none", ("LOW", "HIGH"), float, 2)
    fill_dates: bool = switch("with --fill, also fill dates that have no observation")
    forecast: str | None = path("write the field expected after the last date here")
    leads: int | None = flag("how many steps to forecast (default: 1)", "N", int)
    forecast_from: str | None = path("start from the last date of this source, not of the fit")
    figure: str | None = path("draw a Taylor diagram in this .png, .pdf or .svg file")
    figure_mode: int | None = flag("the mode in the diagram (default: 1)", "N", int)
    checkpoint: str | None = path(keywords_of(Options)["checkpoint"].meaning.lower().rstrip("."))
    append: bool = switch("add only the dates that --out lacks")
    check: bool = switch("validate the file and stop")
    overwrite: bool = switch("replace an earlier teraeof output")
    json: bool = switch("JSON lines for progress, and a JSON summary on standard output")

    def __init__(self, known: Flags, given: dict[str, Any]) -> None:
        """``known`` are the command's flags, and ``given`` the values of some of them."""
        self.known, self.given = known, given
        for key, one in named(*Settings.__annotations__).items():
            setattr(self, key, given.get(key, False if one.kind is bool else None))
            if one.is_path and "" in self.paths(key):
                raise InputError(f"The path for {key} is empty.")

    def paths(self, key: str) -> list[str]:
        """The paths that a flag was given: none, one or several."""
        value = self.given.get(key, [])
        return value if isinstance(value, list) else [value]

    def to_read(self, location: str) -> dict[str, Any]:
        """The storage options for a source."""
        if not self.anon or location.startswith("http"):
            return self._to_reach(location)
        on_google = location.startswith(("gs:", "gcs:"))
        return self._to_reach(location) | ({"token": "anon"} if on_google else {"anon": True})

    def to_write(self, location: str) -> dict[str, Any]:
        """The storage options for a result or a checkpoint."""
        own = self.out_storage_option
        return self._to_reach(location) if own is None else dict(own)

    def _to_reach(self, location: str) -> dict[str, Any]:
        on_s3 = location.startswith("s3") and self.endpoint_url is not None
        return (self.storage_option or {}) | ({"endpoint_url": self.endpoint_url} if on_s3 else {})

    def for_right(self) -> "Settings":
        """With each --right-… flag in place of the plain one."""
        own = {k.removeprefix("right_"): v for k, v in self.given.items() if k.startswith("right_")}
        return Settings(self.known, self.given | own)


def named(*keys: str, **other_help: str) -> Flags:
    """Some flags of ``Settings``, and others of them with a help text for one command."""
    reworded = {key: replace(vars(Settings)[key], help=text) for key, text in other_help.items()}
    return reworded | {key: vars(Settings)[key] for key in keys}
