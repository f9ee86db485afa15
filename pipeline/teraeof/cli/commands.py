"""The list of commands, each with its flags by heading."""

from dataclasses import dataclass, replace

from teraeof.cli.flags import Flags, flag, named, options
from teraeof.methods.coupled.options import CCAOptions, MCAOptions, PairOptions, RDAOptions
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.options import Options


@dataclass(frozen=True)
class Command:
    """``handler`` is a function in this package; ``function`` is the analysis that it calls."""

    help: str
    arguments: Flags
    groups: dict[str, Flags]
    handler: str = "fits.fit"
    function: str = ""

    @property
    def flags(self) -> Flags:
        return self.arguments | {k: v for group in self.groups.values() for k, v in group.items()}


_SELECTION = {"var": options(Options, "variable", count="repeat", metavar="NAME")["variable"]}
_SELECTION |= named("time", "season", "hour", "step")
_DATA = _SELECTION | options(Options, "dim", count="repeat", metavar="NAME")
_DATA |= named("levels", "lat", "lon")
_VALUES = options(Options, "missing_value", count="repeat", metavar="VALUE")
_VALUES |= options(Options, "valid_range", "allow_absent_chunks")
_DATA |= _VALUES | options(Options, "csv", count="pairs")
_REDUCTION = options(Options, "resample", metavar="PERIOD")
_REDUCTION |= options(Options, "average", count="repeat", metavar="DIM")
_REDUCTION |= options(Options, "coarsen", count="pairs", kind=str)
_REDUCTION |= options(Options, "log", "log_offset")
_REDUCTION |= options(Options, "periods", count=2, metavar=("SHORTEST", "LONGEST"))
_PREPARATION = options(Options, "anomaly", "harmonics", "diurnal", "detrend", "standardize")
_PREPARATION |= options(Options, "baseline_by", metavar="NAME")
_PREPARATION |= options(Options, "base_period", count=2, metavar=("FROM", "TO"))
_WEIGHTS = named("weights", "weights_from", "subgrid", "mask", "emphasise", "variable_weight")
_WEIGHTS |= named("weight_matrix", "prewhiten", "noise_covariance", "noise_modes")
_SOLVING = named("modes", "cache", "scratch", "no_cache") | options(
    Options, "solver", "tol", "max_passes", "seed"
)
_LOCAL = named("workers", "threads", "memory_limit", "dashboard")
CLUSTER = named("scheduler") | _LOCAL | named("tls_ca_file", "tls_cert", "tls_key")
STORAGE = named("anon", "endpoint_url", "storage_option", "out_storage_option")
_RIGHT = {
    f"right_{key}": replace(one, help=f"--{key.replace('_', '-')} for RIGHT alone", keyword=None)
    for key, one in (_DATA | _REDUCTION | _PREPARATION | _WEIGHTS).items()
}

_READING = {"choosing the data": _DATA, "reducing them": _REDUCTION, "preparing them": _PREPARATION}
_FIELD = _READING | {"weights": _WEIGHTS, "solving": _SOLVING}
_RESULT = named("out", "pcs", "overwrite", "json")
_RUNNING = {"cluster": CLUSTER, "object storage": STORAGE}


def _analysis(function: str, help: str, own: Flags, paired: bool = False) -> Command:
    output = named("out", *["pcs"] * (not paired), "checkpoint", "overwrite", "json")
    groups = {function: own, **_FIELD, "output": output, **_RUNNING}
    groups |= {"the right field": _RIGHT} if paired else {}
    sources = named("left", "right") if paired else named("source")
    return Command(help, sources, groups, function=function)


def _recombination(method: str, help: str, own: Flags) -> Command:
    """A method of a stored result, which reads no data."""
    own = own | named(modes="how many leading modes to build on (default: all)")
    groups = {method: own, "output": _RESULT}
    return Command(
        help, named("result"), groups | {"object storage": STORAGE}, "fits.recombine", method
    )


_EOF = options(EOFOptions, "variance", "max_modes", "rule", "red_noise") | named("start")
_GAPPY = options(GappyOptions, "method", "shrinkage", "max_modes") | named("entry_weights")
_GAPPY |= options(GappyOptions, "time_filter", "time_filter_steps")
_GAPPY |= named("counts", "log10_counts", "saturation", "error_variance", "holdout", "fill")
_GAPPY |= named("fill_dates", "bounds")
_MCA = options(MCAOptions, "lag", "gaps")
_CCA = options(CCAOptions, "lag") | {"eofs": options(CCAOptions, "n_eofs")["n_eofs"]}
_RDA = options(RDAOptions, "lag") | {"eofs": options(RDAOptions, "n_eofs")["n_eofs"]}
_ROTATE = {
    "method": flag("(default: varimax)", choices=("varimax", "promax"), keyword="method"),
    "power": flag("promax's exponent (default: 4)", "N", int, keyword="power"),
}
_FLIP = {"mode": flag("the modes to turn over (default: 1)", "N", int, "+", keyword="mode")}
_POP = {"lag": flag("steps between the samples of a pair (default: 1)", "N", int, keyword="lag")}
_POP |= named("forecast", "leads", "forecast_from")
_LFCA = {
    "cutoff": flag(
        "the shortest slow period: a length of time, or a number of steps (default: 3650D)",
        "PERIOD",
        keyword="cutoff",
    )
}
_OPA = {
    "max_lag": flag("steps of autocorrelation to sum (default: 12)", "N", int, keyword="max_lag")
}
_EXTENDED = options(ExtendedOptions, "lags", count="+")
_PLANNED = options(PlanOptions, "analysis") | _EXTENDED | _MCA | _CCA
_PLANNED |= named(right="the second source of a coupled analysis", index="that of regress")
_PLANNED |= options(GappyOptions, "method", "shrinkage")
_PLANNED["max_modes"] = replace(_GAPPY["max_modes"], help="as for that analysis")
_INDEX = named("append", "overwrite", "json", out="a .csv, .nc or Zarr output (default: print CSV)")
_MATCHING = _SELECTION | _VALUES | named("regrid")
_FOR_MODELS = options(Options, "resample", metavar="PERIOD", help="take such means of the models")
_FOR_MODELS |= {
    "anomaly": flag("remove this from the models", choices=("month", "dayofyear", "harmonic"))
}
_SCORES = named("figure", "figure_mode", "overwrite", "json", out="a .csv, .nc or Zarr table")
_PAGE = named("overwrite", out="default: the result's name with .html")

COMMANDS = {
    "eof": _analysis("eof", "EOFs of complete data", _EOF),
    "gappy": _analysis("gappy_eof", "EOFs of data with gaps, and the filled data", _GAPPY),
    "mca": _analysis("mca", "maximum covariance analysis of two fields", _MCA, paired=True),
    "cca": _analysis("cca", "canonical correlation analysis of two fields", _CCA, paired=True),
    "extended": _analysis("extended_eof", "extended EOFs (MSSA)", _EXTENDED),
    "hilbert": _analysis("hilbert_eof", "Hilbert EOFs, for travelling waves", {}),
    "complex": _analysis("complex_eof", "EOFs of u + iv, from --var u --var v", {}),
    "hilbert-mca": _analysis(
        "hilbert_mca",
        "MCA of two fields' travelling waves",
        options(PairOptions, "lag"),
        paired=True,
    ),
    "rda": _analysis("rda", "redundancy analysis: what LEFT predicts of RIGHT", _RDA, paired=True),
    "rotate": _recombination("rotate", "rotate the modes of an EOF or MCA result", _ROTATE),
    "pop": _recombination("pop", "damped oscillations of an EOF result, and a forecast", _POP),
    "lfca": _recombination("lfca", "low-frequency components of an EOF result", _LFCA),
    "opa": _recombination("opa", "the most persistent patterns of an EOF result", _OPA),
    "flip": Command(
        "change the sign of a stored result's modes",
        named("result"),
        {"flip": _FLIP, "output": _RESULT, "object storage": STORAGE},
        "fits.recombine",
        "flip",
    ),
    "compare": Command(
        "score models' modes against a reference's",
        named("reference", "models"),
        {
            "choosing the data": _MATCHING | named(modes="how many to score (default: all)"),
            "where the reference held means or anomalies already": _FOR_MODELS,
            "output": _SCORES,
            **_RUNNING,
        },
        "comparison.compare",
    ),
    "project": Command(
        "the index of a result's patterns in other data",
        named("result", "source"),
        {"choosing the data": _MATCHING | named("baseline"), "output": _INDEX, **_RUNNING},
        "indices.project",
    ),
    "regress": Command(
        "the map of a field on an index",
        named("source", "index"),
        {**_READING, "output": named("out", "overwrite", "json"), **_RUNNING},
        "indices.regress",
    ),
    "plan": Command(
        "what an analysis would take, from metadata alone",
        named("source"),
        {"the analysis": _PLANNED, **_FIELD, "output": named("json"), **_RUNNING}
        | {"the right field": _RIGHT},
        "inspection.plan",
    ),
    "report": Command(
        "a result as one HTML page",
        named("result"),
        {"output": _PAGE, "object storage": STORAGE},
        "inspection.report",
    ),
    "run": Command(
        "a command from a job file, unless its output is current",
        named("job"),
        {"output": named("check", "overwrite", "json"), "cluster": CLUSTER},
    ),
    "samples": Command(
        "write the practice files that the manual uses",
        {},
        {"output": named(out="a folder (default: the current one)")},
        "samples.samples",
    ),
    "demo": Command(
        "find El Niño in real sea-surface temperatures",
        {},
        {"output": named("overwrite", out="a folder (default: teraeof-demo)"), "cluster": _LOCAL},
        "demo.demo",
    ),
}
