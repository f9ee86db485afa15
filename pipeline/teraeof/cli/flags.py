"""The commands and their options, as one table that serves the command line and job files.

It imports nothing heavy, so that ``--help`` answers at once.
"""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Flag:
    name: str
    help: str
    kind: type = str
    count: int | str = 1  # a number of values, "+" for several, "repeat", or "pairs" of KEY=VALUE
    metavar: str | tuple[str, ...] | None = None
    choices: tuple[str, ...] | None = None
    is_path: bool = False

    @property
    def key(self) -> str:
        return self.name.replace("-", "_")


def switch(name: str, help: str) -> Flag:
    return Flag(name, help, bool, 0)


def path(name: str, help: str, metavar: str = "PATH") -> Flag:
    return Flag(name, help, metavar=metavar, is_path=True)


def array(name: str, help: str) -> Flag:
    return Flag(name, help, metavar="VAR|FILE|FILE:VAR", is_path=True)


SELECTION = (
    Flag(
        "var", "the variable; repeat it to analyse several together", count="repeat", metavar="NAME"
    ),
    Flag("time", "a period, both ends included: 1956 1990-06", count=2, metavar=("FROM", "TO")),
    Flag("season", "months to keep: DJF, or 12,1,2"),
)
DATA = (
    *SELECTION,
    Flag(
        "dim",
        "the sample dimension (default: time); repeat it for several",
        count="repeat",
        metavar="NAME",
    ),
    Flag("levels", "the levels to keep", float, "+", "LEVEL"),
    Flag("lat", "a band of latitudes", float, 2, ("SOUTH", "NORTH")),
    Flag("lon", "longitudes, going east: 160 -80 crosses 180°", float, 2, ("WEST", "EAST")),
    Flag("missing-value", "an undeclared fill value", float, "repeat", "VALUE"),
    switch("allow-absent-chunks", "read absent Zarr chunks as the fill value"),
    Flag("csv", "for an ambiguous table: encoding, decimal or date_order", count="pairs"),
)
PREPARATION = (
    Flag(
        "anomaly",
        "what to remove (default: mean)",
        choices=("mean", "month", "dayofyear", "harmonic", "none"),
    ),
    Flag("base-period", "the period of the seasonal cycle", count=2, metavar=("FROM", "TO")),
    Flag("harmonics", "how many, for --anomaly harmonic (default: 3)", int, metavar="N"),
    switch("detrend", "remove a linear trend"),
    switch("standardize", "divide each cell by its standard deviation"),
)
WEIGHTS = (
    Flag(
        "weights",
        "auto (default), none, or a product such as area,mass of: area, coslat, mass, "
        "log-pressure, thickness, angular-momentum, time, equal-variance",
        count="repeat",
        metavar="NAMES",
    ),
    array("weights-from", "an array of weights over cells, or over time"),
    Flag("subgrid", "area to this power, from 1 to 2", float, metavar="EXPONENT"),
    array("mask", "weight 0 where this is 0 or missing"),
    Flag("emphasise", "multiply the weights in a box", float, 5, ("S", "N", "W", "E", "FACTOR")),
    Flag("variable-weight", "a weight for one of several variables", count="pairs"),
    path(
        "weight-matrix",
        "a full W: dense .npy, SciPy sparse .npz, or .npz of diagonal, factors, core",
    ),
    array("prewhiten", "a sample of noise to whiten by"),
    path("noise-covariance", "a noise covariance to whiten by: .npy or sparse .npz"),
    Flag("noise-modes", "whiten by this many noise modes only", int, metavar="N"),
)
SOLVING = (
    Flag("modes", "how many: a number, auto or all (default: 10; gappy: auto)", metavar="N"),
    Flag("solver", "default: auto", choices=("auto", "krylov", "direct", "projection")),
    Flag("tol", "the residual to reach (default: 1e-4)", float),
    Flag("max-passes", "give up after this many passes", int, metavar="N"),
    Flag("seed", "of every random choice (default: 0)", int),
    switch("no-cache", "stream the data in every pass, even if they would fit in memory"),
)
CLUSTER = (
    Flag(
        "scheduler", "a running Dask scheduler (default: start a local cluster)", metavar="ADDRESS"
    ),
    Flag(
        "workers", "local workers to start, or a scheduler's workers to wait for", int, metavar="N"
    ),
    Flag("threads", "threads of each local worker", int, metavar="N"),
    Flag("memory-limit", "of each worker, such as 2GB", metavar="SIZE"),
    Flag(
        "dashboard", "the local dashboard's address (default: 127.0.0.1:8787)", metavar="HOST:PORT"
    ),
    path("tls-ca-file", "the authority that signed a tls:// scheduler's certificate"),
    path("tls-cert", "this client's certificate"),
    path("tls-key", "this client's key"),
)
STORAGE = (
    switch("anon", "read the source without credentials"),
    Flag("endpoint-url", "of an S3-compatible store", metavar="URL"),
    Flag(
        "storage-option", "for fsspec; keep credentials in the environment instead", count="pairs"
    ),
    Flag("out-storage-option", "for results and checkpoints, instead of the above", count="pairs"),
)
OVERWRITE = switch("overwrite", "replace an earlier teraeof output")
JSON = switch("json", "JSON lines for progress, and a JSON summary on standard output")
OUTPUT = (
    path("out", "the result: a Zarr path or URL, or a .nc file"),
    path("pcs", "also write the PCs to this CSV file"),
    path("checkpoint", "save progress here, and resume from it"),
    OVERWRITE,
    JSON,
)
_MAX_MODES = Flag(
    "max-modes", "the cap when the number of modes is chosen for you", int, metavar="N"
)
_EOF = (
    Flag("variance", "compute modes until they hold this fraction", float, metavar="FRACTION"),
    _MAX_MODES,
    switch("red-noise", "judge significance against serially correlated noise"),
    path("start", "start from this earlier result, if it exists, and keep its signs", "RESULT"),
)
_GAPPY = (
    Flag("method", "default: weighted", choices=("weighted", "dineof", "pairwise")),
    Flag("shrinkage", "0 gives Terray's estimator (default: 1)", float),
    _MAX_MODES,
    array("entry-weights", "a weight for each value"),
    array("counts", "the number of observations behind each value"),
    switch("log10-counts", "--counts holds their base-10 logarithm"),
    Flag("saturation", "weigh counts N by 1 − exp(−N / this); Terray uses 6", float),
    array("error-variance", "each value's error variance"),
    array("holdout", "the values to validate on"),
    path("fill", "write the filled data and their standard errors here", "OUT"),
)
_LAG = Flag("lag", "pair LEFT at t with RIGHT this many steps later", int)
RIGHT = tuple(
    replace(flag, name=f"right-{flag.name}", help=f"--{flag.name} for RIGHT alone")
    for flag in DATA + PREPARATION + WEIGHTS
)
_FIELD = {
    "choosing the data": DATA,
    "preparing them": PREPARATION,
    "weights": WEIGHTS,
    "solving": SOLVING,
}
_RUNNING = {"cluster": CLUSTER, "object storage": STORAGE}
_FIT = {**_FIELD, "output": OUTPUT, **_RUNNING}
_PAIR = {**_FIT, "output": OUTPUT[:1] + OUTPUT[2:], "the right field": RIGHT}
_SOURCE = path("source", "a Zarr path or URL, a netCDF file or quoted glob, or a CSV table")
_SIDES = (path("left", "the first source"), path("right", "the second source"))
_RESULT = path("result", "a stored result")


@dataclass(frozen=True)
class Command:
    help: str
    arguments: tuple[Flag, ...]
    groups: dict[str, tuple[Flag, ...]]

    @property
    def flags(self) -> dict[str, Flag]:
        options = (flag for group in self.groups.values() for flag in group)
        return {flag.key: flag for flag in (*self.arguments, *options)}


COMMANDS = {
    "eof": Command("EOFs of complete data", (_SOURCE,), {"eof": _EOF, **_FIT}),
    "gappy": Command(
        "EOFs of data with gaps, and the filled data", (_SOURCE,), {"gappy": _GAPPY, **_FIT}
    ),
    "mca": Command(
        "maximum covariance analysis of two fields",
        _SIDES,
        {"mca": (_LAG, Flag("gaps", "how to treat gaps", choices=("fill", "pairwise"))), **_PAIR},
    ),
    "cca": Command(
        "canonical correlation analysis of two fields",
        _SIDES,
        {
            "cca": (
                _LAG,
                Flag("eofs", "EOFs of each field to use (default: 10)", int, metavar="N"),
            ),
            **_PAIR,
        },
    ),
    "extended": Command(
        "extended EOFs (MSSA)",
        (_SOURCE,),
        {
            "extended": (Flag("lags", "a count (12 is 0 to 11), or the lags", int, "+", "LAG"),),
            **_FIT,
        },
    ),
    "hilbert": Command("Hilbert EOFs, for travelling waves", (_SOURCE,), _FIT),
    "project": Command(
        "the index of a result's patterns in other data",
        (_RESULT, _SOURCE),
        {
            "choosing the data": SELECTION,
            "output": (
                path("out", "a .csv or .nc file, or a Zarr path or URL (default: print CSV)"),
                switch("append", "add only the dates that --out lacks"),
                OVERWRITE,
                JSON,
            ),
            **_RUNNING,
        },
    ),
    "regress": Command(
        "the map of a field on an index",
        (_SOURCE, path("index", "a CSV table, a file with one series, or a result's PCs")),
        {
            "choosing the data": DATA,
            "preparing them": PREPARATION,
            "output": (path("out", "a .nc file, or a Zarr path or URL"), OVERWRITE, JSON),
            **_RUNNING,
        },
    ),
    "plan": Command(
        "what eof would take, from metadata alone",
        (_SOURCE,),
        {**_FIELD, "output": (JSON,), **_RUNNING},
    ),
    "report": Command(
        "a result as one HTML page",
        (_RESULT,),
        {
            "output": (path("out", "default: the result's name with .html"), OVERWRITE),
            "object storage": STORAGE,
        },
    ),
    "run": Command(
        "a command from a job file, unless its output is current",
        (path("job", "a TOML file"),),
        {
            "output": (switch("check", "validate the file and stop"), OVERWRITE, JSON),
            "cluster": CLUSTER,
        },
    ),
    "demo": Command(
        "find El Niño in real sea-surface temperatures",
        (),
        {
            "output": (path("out", "a folder (default: teraeof-demo)"), OVERWRITE),
            "cluster": CLUSTER[1:5],
        },
    ),
}
