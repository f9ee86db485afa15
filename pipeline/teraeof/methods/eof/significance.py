"""Which of a result's modes stand above noise: the settings of the rules, and Rule N."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.errors import InputError, check_choice
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.methods.eof.diffusion_rule import DiffusionRule, check_applies
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.results.modes import reconstruction
from teraeof.results.record import Record
from teraeof.sources.field import Field
from teraeof.statistics import nulls, rule_n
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
        check_choice("rule", self.name, ("modified-n", "n", "diffusion"))
        check_choice("method", self.method, ("auto", "tracy-widom", "monte-carlo"))
        check_choice("noise", self.noise, (*nulls.NOISES, "resampled"))
        is_diffusion = self.name == "diffusion"
        check_level(
            self.level, None if is_diffusion or self.method == "tracy-widom" else self.draws
        )
        if is_diffusion and (self.method == "monte-carlo" or self.noise != "gaussian"):
            raise InputError("The diffusion rule draws nothing. Leave out method and noise.")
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


def check_rule_applies(rule: str, reason: str | None, full_metric: bool) -> None:
    """``reason`` is why the kind of analysis has no such test, if it has none."""
    if full_metric and not reason:
        reason = "a full W leaves the noise's covariance unknown. Use north() or bootstrap()"
    if reason:
        name = "The diffusion rule" if rule == "diffusion" else "Rule N"
        raise InputError(f"{name} does not apply here: {reason}.")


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
    simulation = draw if rule.simulates(first) else None

    def outcome(real: int) -> rule_n.Outcome:
        null_after = partial(spectrum.null, red_noise=rule.red_noise, real=real)
        if rule.name == "n":
            return rule_n.original(values, total, null_after(0), rule.level, draw)
        return rule_n.modified(values, total, null_after, rule.level, simulation)

    # Real modes make the cells unequal too. Where that is all, this gives Wilks's own values.
    found = outcome(0)
    return outcome(found.passing) if found.passing and spectrum.has_unequal_cells else found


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


def outcome_of(spectrum: Spectrum, rule: RuleN, source: Callable[[], Field]) -> rule_n.Outcome:
    """``source`` opens the fitted data, for the forms of the test that read them."""
    if rule.name == "diffusion":
        check_applies(len(spectrum.record.parts), spectrum.record.about.cells)
        return DiffusionRule(spectrum.record, source(), rule.seed).outcome(spectrum, rule.level)
    is_resampled = rule.noise == "resampled"
    return judge(
        spectrum, rule, _weighted_anomalies(spectrum.record, source()) if is_resampled else None
    )
