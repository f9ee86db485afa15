"""North's rule and Rule N for a result: its null hypothesis, and the verdict in words."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from teraeof.arrays import Array, Rng
from teraeof.errors import InputError, check_choice, warn
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.methods.eof.spectrum import EOFDetails, Spectrum, spectrum_of
from teraeof.results import reconstruction
from teraeof.results.details import typed
from teraeof.results.record import Record, by_mode
from teraeof.sources.field import Field
from teraeof.statistics import north as rule_of_thumb
from teraeof.statistics import nulls, rule_n, serial
from teraeof.statistics.rule_n import check_level

_SMALL_SIDE = 50  # below it, Tracy–Widom's critical value is over 2% too high (Wilks, Table 1)
_DRAWN_VALUES = 2e7


@dataclass(frozen=True)
class RuleN:
    """The settings of the test, as ``EOFResult.significance`` takes them."""

    name: str = "modified-n"
    level: float = 0.05
    method: str = "auto"
    noise: str = "gaussian"
    red_noise: bool = False
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("rule", self.name, ("modified-n", "n"))
        check_choice("method", self.method, ("auto", "tracy-widom", "monte-carlo"))
        check_choice("noise", self.noise, (*nulls.NOISES, "resampled"))
        check_level(self.level, self.draws if self.method != "tracy-widom" else None)
        if self.method == "tracy-widom" and (self.name == "n" or self.noise != "gaussian"):
            raise InputError("Tracy–Widom serves the modified rule with Gaussian noise only.")
        if self.noise == "resampled" and self.red_noise:
            raise InputError("Resampling destroys serial correlation, so it cannot be red noise.")

    def simulates(self, null: nulls.Null) -> bool:
        if self.method != "auto":
            return self.method == "monte-carlo"
        small = min(null.time.size, null.space.size) < _SMALL_SIDE
        return small or self.name == "n" or self.noise != "gaussian"

    def drawing(self, rng: Rng) -> rule_n.Draw:
        return lambda null, count: null.draw(count, self.draws, self.noise, rng)


def check_rule_applies(reason: str | None, full_metric: bool) -> None:
    """``reason`` is why the kind of analysis has no such test, if it has none."""
    if full_metric and not reason:
        reason = "a full W leaves the noise's covariance unknown. Use north() or bootstrap()"
    if reason:
        raise InputError(f"Rule N does not apply here: {reason}.")


def judge(spectrum: Spectrum, rule: RuleN, anomalies: Array | None = None) -> rule_n.Outcome:
    rng, first = np.random.default_rng(rule.seed), spectrum.null(0, rule.red_noise)
    if rule.noise in ("uniform", "sign"):
        _check_drawable(first.time.size * first.space.size, rule.noise)

    def draw(null: nulls.Null, count: int) -> Array:
        if anomalies is None:
            return rule.drawing(rng)(null, count)
        shuffled = (rng.permuted(anomalies, axis=0) for _ in range(rule.draws))
        cells = (rng.permutation(anomalies.shape[1])[: null.space.size] for _ in range(rule.draws))
        pairs = zip(shuffled, cells, strict=True)
        return np.array([nulls.leading(m[: null.time.size, kept], count) for m, kept in pairs])

    values, total = spectrum.eigenvalues, spectrum.total
    if rule.name == "n":
        return rule_n.original(values, total, first, rule.level, draw)
    null_after = partial(spectrum.null, red_noise=rule.red_noise)
    simulation = draw if rule.simulates(first) else None
    return rule_n.modified(values, total, null_after, rule.level, simulation)


def _check_drawable(size: int, noise: str) -> None:
    if size > _DRAWN_VALUES:
        raise InputError(
            f"noise={noise!r} draws whole matrices, up to {_DRAWN_VALUES:.0e} values; this one has "
            f"{size:.1e}. At that size Gaussian noise gives the same answer."
        )


def _weighted_anomalies(record: Record, field: Field) -> Array:
    _check_drawable(field.n * field.p, "resampled")
    columns = []
    for part, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
        values = lazy_values(part)
        baseline = reconstruction.rebuild(record, name, 0 * record.root["pcs"], stored["eofs"])
        factor = stored["weights"] ** 0.5 / stored.get("scale", 1)
        scaled = (values - baseline.variable) * factor.variable
        used = ((stored["weights"] > 0) & (stored["variance"] > 0)).transpose(*part.space_dims)
        columns.append(scaled.values.reshape(field.n, -1)[:, used.values.ravel()])
    return np.hstack(columns)[record.samples.values.ravel() > 0]


def outcome_of(record: Record, rule: RuleN, resampled: Field | None) -> rule_n.Outcome:
    anomalies = _weighted_anomalies(record, resampled) if resampled else None
    return judge(spectrum_of(record), rule, anomalies)


def verdict_of(record: Record, rule: RuleN, outcome: rule_n.Outcome) -> xr.Dataset:
    spectrum = spectrum_of(record)
    count, modes = outcome.passing, record.root["eigenvalues"]["mode"]
    name = {"modified-n": "the modified Rule N", "n": "Rule N"}[rule.name]
    verdict = f"{count} of {modes.size} modes pass {name} at the {rule.level * 100:g}% level"
    verdict += ", against red noise." if rule.red_noise else "."
    all_pass = count == modes.size and not typed(EOFDetails, record.details).stopped_by_rule
    remarks = ["Every computed mode passes, so there may be more: ask for more."] * all_pass
    persistence = spectrum.persistence(0)
    if not rule.red_noise and count and persistence > max(0.2, 2 / np.sqrt(spectrum.n)):
        remarks.append(
            f"The data are serially correlated (lag one: {persistence:.2f}), so a white-noise null "
            "passes too many modes. Consider red_noise=True (--red-noise)."
        )
    for remark in remarks:
        warn(remark)
    simulated = rule.simulates(spectrum.null(0, rule.red_noise))
    tests = by_mode(p_value=outcome.p_values, critical_value=outcome.critical_values)
    passed = {"significant": modes <= count, "n_significant": count, "all_significant": all_pass}
    method = "monte-carlo" if simulated else "tracy-widom"
    attrs = {"rule": rule.name, "method": method, "verdict": " ".join([verdict, *remarks])}
    return xr.Dataset(tests | passed, attrs=attrs)


def north(record: Record, independent: Array | None = None) -> xr.Dataset:
    """``independent`` are the samples that each mode would have without serial correlation."""
    spectrum = spectrum_of(record)
    if independent is None:
        independent = spectrum.omega.sum() ** 2 / (spectrum.omega @ spectrum.omega)
    samples = serial.effective_samples(independent, spectrum.correlations)
    further = np.asarray(typed(EOFDetails, record.details).further_eigenvalues)
    values = np.r_[spectrum.eigenvalues, further]
    errors = rule_of_thumb.sampling_errors(values, np.r_[samples, samples[-1:][: len(further)]])
    groups, count = rule_of_thumb.groups(values, errors), len(samples)
    found = by_mode(error=errors[:count], effective_samples=samples, group=groups[:count])
    found |= by_mode(separated=(np.bincount(groups)[groups] == 1)[:count])
    return xr.Dataset({"eigenvalues": record.root["eigenvalues"], **found})
