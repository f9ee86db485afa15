"""The settings of one run of a command, and the flags that only the command line has."""

from dataclasses import replace
from typing import Any

from teraeof.cli.flags import (
    Flags,
    array_flag,
    option_flag,
    pairs_flag,
    path_flag,
    switch_flag,
    value_flag,
)
from teraeof.errors import InputError
from teraeof.options import Options

KeyValues = dict[str, Any] | None


class Settings:
    """What the user asked of a command, on the command line or in a job file.

    The flags that only the command line has are declared below. As in a dataclass, the class holds
    each declaration, and an instance holds the value. So ``Settings.out`` is a ``Flag``, and
    ``settings.out`` is the path that was typed. A flag that was left out is None, or False if it is
    a switch. Flags that are options of the Python functions are found only in ``provided``.

    Attributes
    ----------
    flags
        All the flags that the command takes, by key (the flag's name, with underscores).
    provided
        The values of those that the user set, by key.
    """

    # Positional arguments
    source: str = path_flag(
        "a path or URL: Zarr, a netCDF file, folder or quoted glob, GRIB or CSV"
    )
    left: str = path_flag("the first source")
    right: str = path_flag("the second source")
    result: str = path_flag("a stored result")
    index: str = path_flag("a CSV table, a file with one series, or a result's PCs")
    reference: str = path_flag("the stored EOFs of the observations")
    models: list[str] = path_flag(
        "a source for each model; quote a glob that is one model", count="+"
    )
    job: str = path_flag("a TOML file")

    # Choosing the data
    time: list[str] | None = value_flag(
        "the period to keep, with both ends included: 1956 1990", metavar=("FROM", "TO"), count=2
    )
    season: str | None = value_flag("the months to keep: DJF, or 12,1,2")
    hour: list[int] | None = value_flag(
        "the hours of the day to keep", metavar="HOUR", value_type=int, count="+"
    )
    step: str | None = value_flag("a forecast's lead time, or else a stride in time: 5, or 6h")
    levels: list[float] | None = value_flag(
        "the vertical levels to keep", metavar="LEVEL", value_type=float, count="+"
    )
    lat: list[float] | None = value_flag(
        "the latitudes to keep", metavar=("SOUTH", "NORTH"), value_type=float, count=2
    )
    lon: list[float] | None = value_flag(
        "the longitudes to keep, going east: 160 -80 crosses 180°",
        metavar=("WEST", "EAST"),
        value_type=float,
        count=2,
    )

    # Matching new data to a result
    regrid: bool = switch_flag("interpolate data on another horizontal grid to the patterns' grid")
    baseline: str | None = value_flag(
        "remove the mean, seasonal cycle and trend that the result stores (fitted, the default), "
        "or those of these data (own)",
        choices=("fitted", "own"),
    )

    # Weights of cells and samples
    weights: list[str] | None = value_flag(
        "auto (default), none, or a product such as area,mass of: area, coslat, mass, "
        "log-pressure, thickness, angular-momentum, time, equal-variance",
        metavar="NAMES",
        count="repeat",
    )
    weights_from: str | None = array_flag("an array of weights over cells, or over time")
    subgrid: float | None = value_flag(
        "weight cells by their area to this power, from 1 to 2",
        metavar="EXPONENT",
        value_type=float,
    )
    mask: str | None = array_flag("give no weight to cells where this array is 0 or missing")
    emphasise: list[float] | None = value_flag(
        "multiply the weights within a box (south, north, west, east) by a factor",
        metavar=("S", "N", "W", "E", "FACTOR"),
        value_type=float,
        count=5,
    )
    variable_weight: KeyValues = pairs_flag("a weight for one of several variables: sst=2")
    weight_matrix: str | None = path_flag(
        "a full weight matrix W: .npy, a sparse .npz, or an .npz with diagonal, factors and core"
    )
    prewhiten: str | None = array_flag("prewhiten by the covariance of this sample of noise")
    noise_covariance: str | None = path_flag(
        "prewhiten by this noise covariance: .npy, or a sparse .npz"
    )
    noise_modes: int | None = value_flag(
        "prewhiten by only this many leading modes of the noise", metavar="N", value_type=int
    )

    # Fits through gaps
    entry_weights: str | None = array_flag("a weight for each value")
    counts: str | None = array_flag("the number of observations behind each value")
    log10_counts: bool = switch_flag("--counts holds the base-10 logarithm of the counts")
    saturation: float | None = value_flag(
        "turn a count N into the weight 1 − exp(−N / SATURATION); Terray (2002) uses 6",
        value_type=float,
    )
    error_variance: str | None = array_flag("each value's error variance")
    holdout: str | None = array_flag("the values to hold out for cross-validation")

    # Solving
    modes: str | None = value_flag(
        "how many modes to find: a number, auto or all (default: 10; gappy: auto)", metavar="N"
    )
    start: str | None = path_flag(
        "start from this earlier result, if it exists, and keep its signs"
    )
    cache: str | None = value_flag(
        "where to keep the data between passes (default: auto)", choices=("auto", "memory", "disk")
    )
    scratch: str | None = path_flag("a folder on each worker for the cache", keyword="scratch")
    no_cache: bool = switch_flag("read the data anew in every pass, even if they fit in memory")

    # The cluster
    scheduler: str | None = value_flag(
        "a running Dask scheduler, or a Dask Gateway (default: run on this machine)",
        metavar="ADDRESS",
    )
    workers: int | None = value_flag(
        "how many local workers to start, or how many of a scheduler's to wait for",
        metavar="N",
        value_type=int,
    )
    threads: int | None = value_flag("threads of each local worker", metavar="N", value_type=int)
    memory_limit: str | None = value_flag("the memory of each worker, such as 2GB", metavar="SIZE")
    dashboard: str | None = value_flag(
        "the address of the local Dask dashboard (default: 127.0.0.1:8787)", metavar="HOST:PORT"
    )
    tls_ca_file: str | None = path_flag(
        "the authority that signed a tls:// scheduler's certificate"
    )
    tls_cert: str | None = path_flag("this client's TLS certificate")
    tls_key: str | None = path_flag("this client's TLS key")

    # Object storage
    anon: bool = switch_flag("read the source without credentials")
    endpoint_url: str | None = value_flag("the endpoint of an S3-compatible store", metavar="URL")
    storage_option: KeyValues = pairs_flag(
        "an option for fsspec; keep credentials in the environment instead"
    )
    out_storage_option: KeyValues = pairs_flag(
        "an option for fsspec to reach results and checkpoints, instead of the above"
    )

    # Outputs
    out: str | None = path_flag("where to write the result: a Zarr path or URL, or a .nc file")
    pcs: str | None = path_flag("also write the PCs to this CSV file")
    fill: str | None = path_flag("write the filled data and their standard errors here")
    bounds: list[float] | None = value_flag(
        "the lowest and highest filled value; inf leaves a side open",
        metavar=("LOW", "HIGH"),
        value_type=float,
        count=2,
    )
    fill_dates: bool = switch_flag("with --fill, also fill dates that have no observation")
    forecast: str | None = path_flag("write the forecast of the field after the last date here")
    leads: int | None = value_flag(
        "how many time steps to forecast (default: 1)", metavar="N", value_type=int
    )
    forecast_from: str | None = path_flag(
        "start the forecast from the last date of this source, not of the fit"
    )
    figure: str | None = path_flag("draw a Taylor diagram in this .png, .pdf or .svg file")
    figure_mode: int | None = value_flag(
        "the mode that the diagram shows (default: 1)", metavar="N", value_type=int
    )
    checkpoint: str | None = path_flag(option_flag(Options, "checkpoint").help)
    append: bool = switch_flag("add only what --out lacks: new dates, and members that came late")
    check: bool = switch_flag("validate the job file and stop")
    overwrite: bool = switch_flag("replace an earlier teraeof output")
    json: bool = switch_flag("JSON lines for progress, and a JSON summary on standard output")

    def __init__(self, flags: Flags, provided: dict[str, Any]) -> None:
        """Give every declared attribute its value, and raise if a path is empty."""
        self.flags = flags
        self.provided = provided
        for key, flag in declared_flags(*Settings.__annotations__).items():
            default = False if flag.value_type is bool else None
            setattr(self, key, provided.get(key, default))
            if flag.is_path and "" in self.paths(key):
                raise InputError(f"The path for {key} is empty.")

    def paths(self, key: str) -> list[str]:
        """Return the paths that a flag was given: none, one or several."""
        value = self.provided.get(key, [])
        return value if isinstance(value, list) else [value]

    def storage_for_source(self, location: str) -> dict[str, Any]:
        """Return fsspec's storage options for reading a source, anonymously with ``--anon``."""
        options = self._common_storage_options(location)
        if not self.anon or location.startswith("http"):
            return options
        if location.startswith(("gs:", "gcs:")):
            return options | {"token": "anon"}
        return options | {"anon": True}

    def storage_for_output(self, location: str) -> dict[str, Any]:
        """Return fsspec's storage options for reading or writing a result or a checkpoint."""
        if self.out_storage_option is not None:
            return dict(self.out_storage_option)
        return self._common_storage_options(location)

    def _common_storage_options(self, location: str) -> dict[str, Any]:
        """Return the options of ``--storage-option``, with ``--endpoint-url`` if it is on S3."""
        options = dict(self.storage_option or {})
        if location.startswith("s3") and self.endpoint_url is not None:
            options["endpoint_url"] = self.endpoint_url
        return options

    def for_right_field(self) -> "Settings":
        """Return the settings for the second of two fields: each ``--right-X`` replaces ``--X``."""
        provided = dict(self.provided)
        for key, value in self.provided.items():
            if key.startswith("right_"):
                provided[key.removeprefix("right_")] = value
        return Settings(self.flags, provided)


def declared_flags(*keys: str) -> Flags:
    """Return some of the flags that ``Settings`` declares."""
    return {key: getattr(Settings, key) for key in keys}


def reworded_flag(key: str, help: str) -> Flags:
    """Return one flag that ``Settings`` declares, with a help text that suits one command."""
    return {key: replace(getattr(Settings, key), help=help)}
