"""The outcome of a rule as a table and in words, with what speaks against trusting it."""

import numpy as np
import xarray as xr

from teraeof.errors import warn
from teraeof.methods.eof.cell_noise import neighbour_correlation
from teraeof.methods.eof.significance import RuleN
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum
from teraeof.results.details import typed
from teraeof.results.record import by_mode
from teraeof.statistics.rule_n import Outcome

NAMES = {"modified-n": "the modified Rule N", "n": "Rule N", "diffusion": "the diffusion rule"}
_SMOOTH, _RED = 0.3, 0.2  # correlations between neighbours, in space and in time


def verdict_of(spectrum: Spectrum, rule: RuleN, outcome: Outcome) -> xr.Dataset:
    count, modes = outcome.passing, spectrum.record.root["eigenvalues"]["mode"]
    is_diffusion = rule.name == "diffusion"
    verdict = (
        f"{count} of {modes.size} modes pass {NAMES[rule.name]} at the {rule.level * 100:g}% level"
    )
    verdict += ", against red noise." if rule.red_noise and not is_diffusion else "."
    all_pass = (
        count == modes.size and not typed(EOFDetails, spectrum.record.details).stopped_by_rule
    )
    if is_diffusion and count == modes.size - 1:
        verdict += " Only one mode was computed beyond those, so compute more to be sure."
    more = "Every computed mode passes, so there may be more: ask for more." * all_pass
    remarks = [more] if is_diffusion else [smoothness(spectrum, count, all_pass) or more]
    remarks += [_redness(spectrum)] if count and not (rule.red_noise or is_diffusion) else []
    for remark in filter(None, remarks):
        warn(remark)
    simulated = not is_diffusion and rule.simulates(spectrum.null(0, False))
    tests = by_mode(p_value=outcome.p_values, critical_value=outcome.critical_values)
    passed = {"significant": modes <= count, "n_significant": count, "all_significant": all_pass}
    attrs = {"rule": rule.name, "method": "monte-carlo" if simulated else "tracy-widom"}
    return xr.Dataset(
        tests | passed, attrs=attrs | {"verdict": " ".join([verdict, *filter(None, remarks)])}
    )


def smoothness(spectrum: Spectrum, count: int, all_pass: bool) -> str:
    """A remark, where Rule N passes nearly everything and the field's smoothness would do that."""
    record = spectrum.record
    if not count or not (all_pass or 2 * count > min(spectrum.noise.rank, record.about.cells)):
        return ""
    alike = neighbour_correlation(record, count // 2 + 1)
    if alike < max(_SMOOTH, 4 / np.sqrt(record.about.cells)):
        return ""
    better = "rule='diffusion' (--rule diffusion), or stability()"
    better = better if record.analysis == "eof" and len(record.parts) == 1 else "stability()"
    return (
        f"{'Every computed mode passes' if all_pass else 'Most modes pass'} Rule N, which takes "
        f"cells as independent. This field is smooth (neighbours in its patterns correlate at "
        f"{alike:.2f}), and smooth noise passes too. To see how many modes are real, use {better}."
    )


def _redness(spectrum: Spectrum) -> str:
    persistence = spectrum.persistence(0)
    if persistence <= max(_RED, 2 / np.sqrt(spectrum.noise.rank)):
        return ""
    return (
        f"The data are serially correlated (lag one: {persistence:.2f}), so a white-noise null "
        "passes too many modes. Consider red_noise=True (--red-noise)."
    )
