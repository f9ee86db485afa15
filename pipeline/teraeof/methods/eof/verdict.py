"""The outcome of a significance test as a table and in words, with any reasons to doubt it.

Rule N tests eigenvalues against noise whose cells are independent. The diffusion rule fits noise
that is smooth in space and time. A ``Spectrum`` holds the eigenvalues, and the result's arrays as
its ``record``.
"""

import numpy as np
import xarray as xr

from teraeof.errors import warn
from teraeof.methods.eof.cell_noise import neighbour_correlation
from teraeof.methods.eof.significance import SignificanceTest
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum
from teraeof.results.details import from_json
from teraeof.results.record import mode_variables
from teraeof.statistics.rule_n import Outcome

RULE_NAMES = {"modified-n": "the modified Rule N", "n": "Rule N", "diffusion": "the diffusion rule"}

# A correlation between neighbours earns a remark if it reaches both a fixed value, and so many
# standard errors. For N independent values, the standard error is 1 / √N.
_SMOOTH_CORRELATION = 0.3  # in space
_SMOOTH_STANDARD_ERRORS = 4
_RED_CORRELATION = 0.2  # in time
_RED_STANDARD_ERRORS = 2


def significance_table(spectrum: Spectrum, test: SignificanceTest, outcome: Outcome) -> xr.Dataset:
    """Return a test's outcome as the table that users get, and warn of any reason to doubt it."""
    modes = spectrum.record.root["eigenvalues"]["mode"]
    n_passing = outcome.n_significant
    # With n_modes="auto", the fit may have tested one more mode than it kept.
    next_mode_failed = from_json(EOFDetails, spectrum.record.details).stopped_by_rule
    all_pass = n_passing == modes.size and not next_mode_failed

    doubts = _doubts(spectrum, test, n_passing, all_pass)
    for doubt in doubts:
        warn(doubt)

    is_simulated = False
    if test.name != "diffusion":
        is_simulated = test.is_simulated_for(spectrum.null(n_removed=0, red_noise=False))
    columns = mode_variables(p_value=outcome.p_values, critical_value=outcome.critical_values)
    columns["significant"] = modes <= n_passing
    columns["n_significant"] = n_passing
    columns["all_significant"] = all_pass
    attrs = {
        "rule": test.name,
        "method": "monte-carlo" if is_simulated else "tracy-widom",
        "verdict": " ".join([_describe(test, n_passing, modes.size), *doubts]),
    }
    return xr.Dataset(columns, attrs=attrs)


def _describe(test: SignificanceTest, n_passing: int, n_modes: int) -> str:
    """Return the words that say how many modes pass which test."""
    verdict = (
        f"{n_passing} of {n_modes} modes pass {RULE_NAMES[test.name]} "
        f"at the {test.level * 100:g}% level"
    )
    if test.name == "diffusion":
        # A strong mode that was not computed stays in the fitted noise, and so may hide others.
        if n_passing == n_modes - 1:
            return (
                f"{verdict}. Only one mode was computed beyond those, so compute more to be sure."
            )
    elif test.red_noise:
        return f"{verdict}, against red noise."
    return f"{verdict}."


def _doubts(
    spectrum: Spectrum, test: SignificanceTest, n_passing: int, all_pass: bool
) -> list[str]:
    """Return the reasons, if any, why the number of modes that pass may mislead."""
    is_rule_n = test.name != "diffusion"
    doubts = []

    smoothness = smoothness_remark(spectrum, n_passing, all_pass) if is_rule_n else None
    if smoothness:
        doubts.append(smoothness)
    elif all_pass:
        doubts.append("Every computed mode passes, so there may be more: ask for more.")

    if is_rule_n and n_passing and not test.red_noise:
        serial_correlation = _serial_correlation_remark(spectrum)
        if serial_correlation:
            doubts.append(serial_correlation)
    return doubts


def smoothness_remark(spectrum: Spectrum, n_passing: int, all_pass: bool) -> str | None:
    """Return a warning if Rule N passes most modes, and the field is smooth enough to cause it."""
    record = spectrum.record
    n_cells = record.field_details.cells
    if not n_passing:
        return None
    degrees_of_freedom_in_time = spectrum.noise.rank
    n_possible_modes = min(degrees_of_freedom_in_time, n_cells)
    most_pass = 2 * n_passing > n_possible_modes
    if not (all_pass or most_pass):
        return None

    middle_mode = n_passing // 2 + 1  # of those that pass, counted from 1
    correlation = neighbour_correlation(record, middle_mode)  # between cells of its pattern
    if correlation < max(_SMOOTH_CORRELATION, _SMOOTH_STANDARD_ERRORS / np.sqrt(n_cells)):
        return None

    if record.analysis == "eof" and len(record.parts) == 1:
        better_test = "rule='diffusion' (--rule diffusion), or stability()"
    else:
        better_test = "stability()"
    opening = "Every computed mode passes" if all_pass else "Most modes pass"
    return (
        f"{opening} Rule N, which takes cells as independent. This field is smooth (neighbours in "
        f"its patterns correlate at {correlation:.2f}), and smooth noise passes too. To see how "
        f"many modes are real, use {better_test}."
    )


def _serial_correlation_remark(spectrum: Spectrum) -> str | None:
    """Return a warning if the data are too persistent to be tested against white noise."""
    persistence = spectrum.persistence(n_removed=0)  # the field's AR(1) coefficient
    degrees_of_freedom_in_time = spectrum.noise.rank
    by_chance = _RED_STANDARD_ERRORS / np.sqrt(degrees_of_freedom_in_time)
    if persistence <= max(_RED_CORRELATION, by_chance):
        return None
    return (
        f"The data are serially correlated (lag one: {persistence:.2f}), so a white-noise null "
        "passes too many modes. Consider red_noise=True (--red-noise)."
    )
