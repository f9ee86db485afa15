"""The groups of flags that several commands share, in the order in which ``--help`` lists them.

``option_flags`` makes flags from options of the Python functions, and ``declared_flags`` picks
those that only the command line has. A flag with the ``count`` "repeat" takes one value each time
that it is written, and one with "pairs" takes a KEY=VALUE each time.
"""

from dataclasses import replace

from teraeof.cli.flags import Flags, as_flag_name, option_flag, option_flags
from teraeof.cli.settings import declared_flags
from teraeof.options import Options

VARIABLES_AND_DATES: Flags = {
    "var": option_flag(Options, "variable", count="repeat", metavar="NAME"),
    **declared_flags("time", "season", "hour", "step"),
    **option_flags(Options, "date_from", metavar="FORMAT"),
    **option_flags(Options, "accumulated", "duplicates"),
    **option_flags(Options, "grid", metavar="PATH", is_path=True, choices=None),
}

MISSING_VALUES: Flags = {
    **option_flags(Options, "missing_value", count="repeat", metavar="VALUE"),
    **option_flags(Options, "valid_range", "allow_absent_chunks"),
}

DATA: Flags = {
    **VARIABLES_AND_DATES,
    **option_flags(Options, "dim", count="repeat", metavar="NAME"),
    **declared_flags("levels", "lat", "lon"),
    **MISSING_VALUES,
    **option_flags(Options, "csv", count="pairs"),
}

REDUCTION: Flags = {
    **option_flags(Options, "resample", metavar="PERIOD"),
    **option_flags(Options, "weight_by_days"),
    **option_flags(Options, "average", count="repeat", metavar="DIM"),
    **option_flags(Options, "coarsen", count="pairs", value_type=str),
    **option_flags(Options, "log", "log_offset"),
    **option_flags(Options, "periods", count=2, metavar=("SHORTEST", "LONGEST")),
}

PREPARATION: Flags = {
    **option_flags(Options, "anomaly", "harmonics", "diurnal", "detrend", "standardize"),
    **option_flags(Options, "baseline_by", metavar="NAME"),
    **option_flags(Options, "base_period", count=2, metavar=("FROM", "TO")),
}

WEIGHTS: Flags = {
    **declared_flags("weights", "weights_from", "subgrid", "mask", "emphasise", "variable_weight"),
    **declared_flags("weight_matrix", "prewhiten", "noise_covariance", "noise_modes"),
}

SOLVING: Flags = {
    **declared_flags("modes", "cache", "scratch", "no_cache"),
    **option_flags(Options, "solver", "tol", "max_passes", "seed"),
}

LOCAL_CLUSTER = declared_flags("workers", "threads", "memory_limit", "dashboard")

CLUSTER: Flags = {
    **declared_flags("scheduler"),
    **LOCAL_CLUSTER,
    **declared_flags("tls_ca_file", "tls_cert", "tls_key"),
}

STORAGE = declared_flags("anon", "endpoint_url", "storage_option", "out_storage_option")


def _for_right_field(flags: Flags) -> Flags:
    """Return a ``--right-X`` for each ``--X``, which applies to the second of two fields alone."""
    right_flags = {}
    for key, flag in flags.items():
        help = f"{as_flag_name(key)} for RIGHT alone"
        # With no keyword, its value is not passed to the Python function as the left field's.
        right_flags[f"right_{key}"] = replace(flag, help=help, keyword=None)
    return right_flags


RIGHT_FIELD = _for_right_field(DATA | REDUCTION | PREPARATION | WEIGHTS)

# Groups that go together, under their headings in --help.
READING_GROUPS = {
    "choosing the data": DATA,
    "reducing them": REDUCTION,
    "preparing them": PREPARATION,
}
FITTING_GROUPS = {**READING_GROUPS, "weights": WEIGHTS, "solving": SOLVING}
RUNNING_GROUPS = {"cluster": CLUSTER, "object storage": STORAGE}
