"""The table of commands, from which the parser, ``--help`` and the keys of job files are made.

``option_flags`` makes flags from options of the Python functions, ``declared_flags`` picks those
that only the command line has, and ``reworded_flag`` picks one of those with another help text.
``shared`` holds the groups that several commands take. A flag's ``keyword`` is the argument of the
Python function that gets its value.
"""

from dataclasses import dataclass

from teraeof.cli import flag_groups as shared
from teraeof.cli.flags import Flag, Flags, option_flag, option_flags
from teraeof.cli.settings import declared_flags, reworded_flag
from teraeof.methods.coupled.options import CCAOptions, MCAOptions, PairOptions, RDAOptions
from teraeof.methods.eof.options import EOFOptions
from teraeof.methods.gappy.options import GappyOptions
from teraeof.methods.plan_options import PlanOptions
from teraeof.methods.propagating.options import ExtendedOptions
from teraeof.options import Options


@dataclass(frozen=True)
class Command:
    """One command of ``teraeof``.

    Attributes
    ----------
    help
        What it does, in a line.
    arguments
        Its positional arguments, in order.
    groups
        Its flags, under their headings in ``--help``.
    handler
        The function that runs it, as "module.function" within this package. It is named and not
        imported, so that ``--help`` loads nothing heavy. It is called with the command's name, the
        ``Settings`` and the ``Console``, and returns False if a fit did not converge.
    function
        The function of ``teraeof``, or the method of a stored result, that the handler calls.
    """

    help: str
    arguments: Flags
    groups: dict[str, Flags]
    handler: str = ""
    function: str = ""

    @property
    def flags(self) -> Flags:
        """All its positional arguments and flags, by key."""
        flags = dict(self.arguments)
        for group in self.groups.values():
            flags.update(group)
        return flags


def _analysis(function: str, help: str, analysis_flags: Flags) -> Command:
    """Return the command for a function of ``teraeof`` that analyses one field."""
    groups = {
        function: analysis_flags,
        **shared.FITTING_GROUPS,
        "output": declared_flags("out", "pcs", "checkpoint", "overwrite", "json"),
        **shared.RUNNING_GROUPS,
    }
    return Command(help, declared_flags("source"), groups, "fits.fit", function)


def _coupled_analysis(function: str, help: str, analysis_flags: Flags) -> Command:
    """Return the command for a function of ``teraeof`` that analyses two fields together."""
    groups = {
        function: analysis_flags,
        **shared.FITTING_GROUPS,
        "output": declared_flags("out", "checkpoint", "overwrite", "json"),
        **shared.RUNNING_GROUPS,
        "the right field": shared.RIGHT_FIELD,
    }
    return Command(help, declared_flags("left", "right"), groups, "fits.fit", function)


def _recombination(method: str, help: str, method_flags: Flags) -> Command:
    """Return the command for a method that makes new modes from those of a stored result."""
    groups = {
        method: method_flags,
        "output": declared_flags("out", "pcs", "overwrite", "json"),
        "object storage": shared.STORAGE,
    }
    return Command(help, declared_flags("result"), groups, "fits.recombine", method)


# The flags that belong to one analysis.

_EOF_FLAGS = {
    **option_flags(EOFOptions, "variance", "max_modes", "rule", "red_noise"),
    **declared_flags("start"),
}
_GAPPY_FLAGS = {
    **option_flags(GappyOptions, "method", "shrinkage", "max_modes"),
    **declared_flags("entry_weights"),
    **option_flags(GappyOptions, "time_filter", "time_filter_steps"),
    **declared_flags("counts", "log10_counts", "saturation", "error_variance", "holdout"),
    **declared_flags("fill", "fill_dates", "bounds"),
}
_MCA_FLAGS = option_flags(MCAOptions, "lag", "gaps")
_HILBERT_MCA_FLAGS = option_flags(PairOptions, "lag")
_CCA_FLAGS = {"lag": option_flag(CCAOptions, "lag"), "eofs": option_flag(CCAOptions, "n_eofs")}
_RDA_FLAGS = {"lag": option_flag(RDAOptions, "lag"), "eofs": option_flag(RDAOptions, "n_eofs")}
_EXTENDED_FLAGS = option_flags(ExtendedOptions, "lags", count="+")

# The flags that belong to one method of a stored result.

_LEADING_MODES = reworded_flag("modes", "how many leading modes to build on (default: all)")
_ROTATE_FLAGS = {
    "method": Flag(
        "varimax (orthogonal, the default) or promax (oblique)",
        choices=("varimax", "promax"),
        keyword="method",
    ),
    "power": Flag("promax's exponent (default: 4)", metavar="N", value_type=int, keyword="power"),
    **_LEADING_MODES,
}
_POP_FLAGS = {
    "lag": Flag(
        "the lag of the autoregressive model, in time steps (default: 1)",
        metavar="N",
        value_type=int,
        keyword="lag",
    ),
    **declared_flags("forecast", "leads", "forecast_from"),
    **_LEADING_MODES,
}
_LFCA_FLAGS = {
    "cutoff": Flag(
        "the cutoff period of the low-pass filter: a length of time, or a number of time steps "
        "(default: 3650D)",
        metavar="PERIOD",
        keyword="cutoff",
    ),
    **_LEADING_MODES,
}
_OPA_FLAGS = {
    "max_lag": Flag(
        "sum the autocorrelation up to this lag, in time steps (default: 12)",
        metavar="N",
        value_type=int,
        keyword="max_lag",
    ),
    **_LEADING_MODES,
}
_FLIP_FLAGS = {
    "mode": Flag(
        "the modes whose sign to flip (default: 1)",
        metavar="N",
        value_type=int,
        count="+",
        keyword="mode",
    ),
}

# The commands that are each of their own kind.

_MATCHING_FLAGS = {  # for new data that are matched to a stored result
    **shared.VARIABLES_AND_DATES,
    **shared.MISSING_VALUES,
    **declared_flags("regrid"),
}

_COMPARE = Command(
    help="score models' modes against a reference's",
    arguments=declared_flags("reference", "models"),
    groups={
        "choosing the data": {
            **_MATCHING_FLAGS,
            **reworded_flag("modes", "how many modes to score (default: all)"),
        },
        "where the reference held means or anomalies already": {
            "resample": option_flag(
                Options,
                "resample",
                metavar="PERIOD",
                help="average the models over such periods, as in 1MS",
            ),
            "anomaly": Flag(
                "remove this seasonal cycle from the models",
                choices=("month", "dayofyear", "harmonic"),
            ),
        },
        "output": {
            **reworded_flag("out", "where to write the scores: a .csv, .nc or Zarr path"),
            **declared_flags("figure", "figure_mode", "overwrite", "json"),
        },
        **shared.RUNNING_GROUPS,
    },
    handler="comparison.compare",
)

_PROJECT = Command(
    help="project other data on a result's patterns, to give their index (pseudo-PCs)",
    arguments=declared_flags("result", "source"),
    groups={
        "choosing the data": {**_MATCHING_FLAGS, **declared_flags("baseline")},
        "output": {
            **reworded_flag("out", "a .csv, .nc or Zarr output (default: print CSV)"),
            **declared_flags("append", "overwrite", "json"),
        },
        **shared.RUNNING_GROUPS,
    },
    handler="indices.project",
)

_REGRESS = Command(
    help="the regression map of a field on an index",
    arguments=declared_flags("source", "index"),
    groups={
        **shared.READING_GROUPS,
        "output": declared_flags("out", "overwrite", "json"),
        **shared.RUNNING_GROUPS,
    },
    handler="indices.regress",
)

_PLAN = Command(
    help="the memory and reads that an analysis would take, from metadata alone",
    arguments=declared_flags("source"),
    groups={
        "the analysis": {
            **option_flags(PlanOptions, "analysis"),
            **_EXTENDED_FLAGS,
            **_MCA_FLAGS,
            **_CCA_FLAGS,
            **reworded_flag("right", "the second source of a coupled analysis"),
            **reworded_flag("index", "the index of a regression"),
            **option_flags(GappyOptions, "method", "shrinkage"),
            **option_flags(GappyOptions, "max_modes", help="as for that analysis"),
        },
        **shared.FITTING_GROUPS,
        "output": declared_flags("json"),
        **shared.RUNNING_GROUPS,
        "the right field": shared.RIGHT_FIELD,
    },
    handler="inspection.plan",
)

_REPORT = Command(
    help="write a result as one HTML page",
    arguments=declared_flags("result"),
    groups={
        "output": {
            **reworded_flag("out", "the page (default: the result's name with .html)"),
            **declared_flags("overwrite"),
        },
        "object storage": shared.STORAGE,
    },
    handler="inspection.report",
)

_RUN = Command(  # It has no handler, since the command that the job file names takes its place.
    help="run a command from a job file, unless its output is up to date",
    arguments=declared_flags("job"),
    groups={"output": declared_flags("check", "overwrite", "json"), "cluster": shared.CLUSTER},
)

_SAMPLES = Command(
    help="write the practice files that the manual uses",
    arguments={},
    groups={"output": reworded_flag("out", "a folder (default: the current one)")},
    handler="samples.samples",
)

_DEMO = Command(
    help="find El Niño in real sea-surface temperatures",
    arguments={},
    groups={
        "output": {
            **reworded_flag("out", "a folder (default: teraeof-demo)"),
            **declared_flags("overwrite"),
        },
        "cluster": shared.LOCAL_CLUSTER,
    },
    handler="demo.demo",
)

COMMANDS = {
    "eof": _analysis("eof", "EOFs (principal components) of data without gaps", _EOF_FLAGS),
    "gappy": _analysis("gappy_eof", "EOFs of data with gaps, and the filled data", _GAPPY_FLAGS),
    "mca": _coupled_analysis("mca", "maximum covariance (SVD) analysis of two fields", _MCA_FLAGS),
    "cca": _coupled_analysis("cca", "canonical correlation analysis of two fields", _CCA_FLAGS),
    "extended": _analysis("extended_eof", "extended EOFs (MSSA)", _EXTENDED_FLAGS),
    "hilbert": _analysis("hilbert_eof", "Hilbert EOFs, for travelling waves", {}),
    "complex": _analysis("complex_eof", "EOFs of u + iv, from --var u --var v", {}),
    "hilbert-mca": _coupled_analysis(
        "hilbert_mca", "MCA of two fields' travelling waves", _HILBERT_MCA_FLAGS
    ),
    "rda": _coupled_analysis("rda", "redundancy analysis: what LEFT predicts of RIGHT", _RDA_FLAGS),
    "rotate": _recombination("rotate", "rotate the modes of an EOF or MCA result", _ROTATE_FLAGS),
    "pop": _recombination(
        "pop", "principal oscillation patterns of an EOF result, and a forecast", _POP_FLAGS
    ),
    "lfca": _recombination("lfca", "low-frequency components of an EOF result", _LFCA_FLAGS),
    "opa": _recombination("opa", "the most persistent patterns of an EOF result", _OPA_FLAGS),
    "flip": _recombination("flip", "flip the sign of a stored result's modes", _FLIP_FLAGS),
    "compare": _COMPARE,
    "project": _PROJECT,
    "regress": _REGRESS,
    "plan": _PLAN,
    "report": _REPORT,
    "run": _RUN,
    "samples": _SAMPLES,
    "demo": _DEMO,
}
