"""Check a command's settings without its data. ``teraeof run --check`` does no more."""

from teraeof.cf.time.periods import parse_rule
from teraeof.cli.arguments import options_without_weights, parse_modes
from teraeof.cli.cluster import cluster_options
from teraeof.cli.flags import as_flag_name
from teraeof.cli.settings import Settings
from teraeof.cli.weighting import parse_weight_names
from teraeof.errors import InputError
from teraeof.options import check_whole_number


def validate_settings(name: str, settings: Settings) -> None:
    """Raise an InputError for any mistake in the command ``name`` that shows without its data."""
    _check_output_flags(name, settings)

    # Each of these parsers raises on a bad value. What they return is not needed yet.
    # The second round has each --right-X in place of --X, for the second field of mca and the like.
    for field_settings in (settings, settings.for_right_field()):
        options = options_without_weights(field_settings, source="")
        if options.resample is not None:
            parse_rule(options.resample)
        parse_weight_names(field_settings)
    parse_modes(settings)
    cluster_options(settings)


def _check_output_flags(name: str, settings: Settings) -> None:
    """Raise if a job has no output, or if a flag describes an output that was not asked for."""
    if settings.job and not settings.out and name not in ("plan", "report"):
        raise InputError(f"{settings.job}: it lacks out, so its result would be lost.")
    if (settings.leads is not None or settings.forecast_from) and not settings.forecast:
        raise InputError("--leads and --forecast-from are for the forecast. Pass --forecast too.")
    if settings.figure_mode is not None and not settings.figure:
        raise InputError("--figure-mode is for the Taylor diagram. Pass --figure too.")

    for key in ("leads", "figure_mode"):
        if key in settings.provided:
            check_whole_number(as_flag_name(key), settings.provided[key])
