"""North's rule and Rule N for a result: its null hypothesis, and the verdict in words."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import times
from teraeof.errors import InputError, check_choice, warn
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.preparation.terms import Terms
from teraeof.results import reconstruction
from teraeof.sources.field import Source
from teraeof.statistics import north as rule_of_thumb
from teraeof.statistics import nulls, rule_n, serial

if TYPE_CHECKING:
    from teraeof.methods.eof.result import EOFResult

_SMALL_SIDE = (
    50  # below this, Tracy–Widom overstates the critical value by over 2% (Wilks, Table 1)
)
_DRAWN_VALUES = 2e7
_DECLINED = {
    "gappy": "a fit through gaps has no such noise spectrum. n_modes='auto' (--modes auto) "
    "cross-validates",
    "extended": "lagged copies of noise are correlated. Test the plain EOFs, or use north()",
    "hilbert": "an analytic signal is not independent noise. Test the plain EOFs, or use north()",
    "rotated": "rotated modes are not eigenvectors. Test the modes before rotating them",
}


@dataclass(frozen=True)
class Test:
    rule: str = "modified-n"
    level: float = 0.05
    method: str = "auto"
    noise: str = "gaussian"
    red_noise: bool = False
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("rule", self.rule, ("modified-n", "n"))
        check_choice("method", self.method, ("auto", "tracy-widom", "monte-carlo"))
        check_choice("noise", self.noise, (*nulls.NOISES, "resampled"))
        check_level(self.level, self.draws if self.method != "tracy-widom" else None)
        if self.method == "tracy-widom" and (self.rule == "n" or self.noise != "gaussian"):
            raise InputError("Tracy–Widom serves the modified rule with Gaussian noise only.")
        if self.noise == "resampled" and self.red_noise:
            raise InputError("Resampling destroys serial correlation, so it cannot be red noise.")

    def simulates(self, null: nulls.Null) -> bool:
        if self.method != "auto":
            return self.method == "monte-carlo"
        small = min(null.time.size, null.space.size) < _SMALL_SIDE
        return small or self.rule == "n" or self.noise != "gaussian"


def check_level(level: float, draws: int | None, tails: int = 1) -> None:
    if not 0 < level < 0.5:
        raise InputError(f"level is the chance of a false alarm, like 0.05; it is {level}.")
    if draws is not None and draws * level < tails:
        raise InputError(f"A level of {level} needs at least {np.ceil(tails / level):.0f} draws.")


@dataclass(frozen=True, eq=False)
class Spectrum:
    eigenvalues: Array
    total: float
    pcs: Array
    omega: Array
    follows: Array
    terms: Terms
    weight_levels: Array
    lag_covariance: float | None

    @property
    def n(self) -> int:
        """Samples, less those that the cycle and trend use up beyond the mean."""
        terms = self.terms
        fitted = (terms.size if terms.anomaly else 0) + terms.detrend
        return int((self.omega > 0).sum()) + 1 - fitted

    @property
    def correlations(self) -> Array:
        return serial.lag_one(np.where(self.omega[:, None] > 0, self.pcs, np.nan), self.follows)

    def persistence(self, taken: int) -> float:
        """The AR(1) coefficient of what the first modes leave, erring on the high side."""
        values, correlations = self.eigenvalues[:taken], self.correlations
        if self.lag_covariance is None:
            return float(max(correlations[min(taken, len(correlations) - 1)], 0))
        left = max(self.total - values.sum(), 1e-300)
        seen = np.clip((self.lag_covariance - values @ correlations[:taken]) / left, -0.9, 0.99)
        levels, counts = self.weight_levels
        cells = (levels @ counts) ** 2 / (levels**2 @ counts)
        margin = 2 * np.sqrt((1 - seen**2) / (self.n * cells))
        return float(np.clip(serial.unbiased(seen, self.n) + margin, 0, 0.99))

    def null(self, taken: int, red_noise: bool) -> nulls.Null:
        omega = self.omega[self.omega > 0]
        in_time = np.quantile(omega, (np.arange(64) + 0.5) / 64) if np.ptp(omega) else np.ones(1)
        if red_noise:
            red = serial.red_spectrum(self.persistence(taken), 512 // min(len(in_time), 8))
            in_time = np.outer(in_time, red).ravel()
        levels, counts = self.weight_levels
        space = nulls.NoiseSpectrum.of(int(counts.sum()), levels, counts)
        return nulls.Null(nulls.NoiseSpectrum.of(self.n, in_time), space).without(taken)


def check_rule_applies(analysis: str, full_metric: bool) -> None:
    reason = _DECLINED.get(analysis)
    if full_metric and not reason:
        reason = "a full W leaves the noise's covariance unknown. Use north() or bootstrap()"
    if reason:
        raise InputError(f"Rule N does not apply here: {reason}.")


def judge(spectrum: Spectrum, test: Test, anomalies: Array | None = None) -> rule_n.Outcome:
    rng, first = np.random.default_rng(test.seed), spectrum.null(0, test.red_noise)
    if test.noise in ("uniform", "sign"):
        _check_drawable(first.time.size * first.space.size, test.noise)

    def draw(null: nulls.Null, count: int) -> Array:
        if anomalies is None:
            return null.draw(count, test.draws, test.noise, rng)
        shuffled = (rng.permuted(anomalies, axis=0) for _ in range(test.draws))
        cells = (rng.permutation(anomalies.shape[1])[: null.space.size] for _ in range(test.draws))
        pairs = zip(shuffled, cells, strict=True)
        return np.array([nulls.leading(m[: null.time.size, kept], count) for m, kept in pairs])

    values, total = spectrum.eigenvalues, spectrum.total
    if test.rule == "n":
        return rule_n.original(values, total, first, test.level, draw)
    return rule_n.modified(
        values,
        total,
        lambda taken: spectrum.null(taken, test.red_noise),
        test.level,
        draw if test.simulates(first) else None,
    )


def _check_drawable(size: int, noise: str) -> None:
    if size > _DRAWN_VALUES:
        raise InputError(
            f"noise={noise!r} draws whole matrices, up to {_DRAWN_VALUES:.0e} values; this one has "
            f"{size:.1e}. At that size Gaussian noise gives the same answer."
        )


def spectrum_of(result: "EOFResult") -> Spectrum:
    record = result._record
    pcs = record.root["pcs"].values.reshape(-1, record.root.sizes["mode"])
    omega = record.root["sample_weights"].values.ravel() * ~np.isnan(pcs[:, 0])
    return Spectrum(
        result.eigenvalues.values,
        float(result.total_variance),
        pcs,
        omega,
        times.follows(result._samples) & (omega > 0) & np.roll(omega > 0, 1),
        Terms(**record.details["terms"]),
        np.array(record.details["weight_levels"]),
        record.details.get("lag_covariance"),
    )


def _weighted_anomalies(result: "EOFResult", data: Source | None) -> Array:
    record, field = result._record, result._source(data)
    _check_drawable(field.n * field.p, "resampled")
    columns = []
    for part, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
        values = lazy_values(part, tuple(record.options["missing_value"]))
        baseline = reconstruction.rebuild(record, name, 0 * result.pcs, stored["eofs"])
        scaled = (values - baseline.variable) * (
            stored["weights"] ** 0.5 / stored.get("scale", 1)
        ).variable
        used = ((stored["weights"] > 0) & (stored["variance"] > 0)).transpose(*part.space_dims)
        columns.append(scaled.values.reshape(field.n, -1)[:, used.values.ravel()])
    return np.hstack(columns)[result._samples.values.ravel() > 0]


def significance(result: "EOFResult", test: Test, data: Source | None) -> xr.Dataset:
    record = result._record
    check_rule_applies(record.analysis, record.details["full_metric"])
    spectrum = spectrum_of(result)
    outcome = judge(
        spectrum, test, _weighted_anomalies(result, data) if test.noise == "resampled" else None
    )
    count, modes = outcome.passing, result.eigenvalues["mode"]
    name = {"modified-n": "the modified Rule N", "n": "Rule N"}[test.rule]
    verdict = f"{count} of {modes.size} modes pass {name} at the {test.level * 100:g}% level"
    verdict += ", against red noise." if test.red_noise else "."
    all_pass = count == modes.size and not record.details["stopped_by_rule"]
    remarks = ["Every computed mode passes, so there may be more: ask for more."] * all_pass
    persistence = spectrum.persistence(0)
    if not test.red_noise and count and persistence > max(0.2, 2 / np.sqrt(spectrum.n)):
        remarks.append(
            f"The data are serially correlated (lag one: {persistence:.2f}), so a white-noise null "
            "passes too many modes. Consider red_noise=True (--red-noise)."
        )
    for remark in remarks:
        warn(remark)
    simulated = test.simulates(spectrum.null(0, test.red_noise))
    return xr.Dataset(
        {
            "p_value": ("mode", outcome.p_values),
            "critical_value": ("mode", outcome.critical_values),
            "significant": modes <= count,
            "n_significant": count,
            "all_significant": all_pass,
        },
        attrs={
            "rule": test.rule,
            "method": "monte-carlo" if simulated else "tracy-widom",
            "verdict": " ".join([verdict, *remarks]),
        },
    )


def north(result: "EOFResult") -> xr.Dataset:
    if result._record.analysis == "rotated":
        raise InputError(f"North's rule does not apply here: {_DECLINED['rotated']}.")
    spectrum = spectrum_of(result)
    independent = spectrum.omega.sum() ** 2 / (spectrum.omega @ spectrum.omega)
    samples = serial.effective_samples(independent, spectrum.correlations)
    further = result._record.details.get("further_eigenvalues", [])
    values = np.r_[spectrum.eigenvalues, further]
    errors = rule_of_thumb.sampling_errors(values, np.r_[samples, samples[-1:][: len(further)]])
    groups, count = rule_of_thumb.groups(values, errors), len(samples)
    return xr.Dataset(
        {
            "eigenvalues": result.eigenvalues,
            "error": ("mode", errors[:count]),
            "effective_samples": ("mode", samples),
            "group": ("mode", groups[:count]),
            "separated": ("mode", (np.bincount(groups)[groups] == 1)[:count]),
        }
    )
