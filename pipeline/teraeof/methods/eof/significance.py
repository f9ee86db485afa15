"""Which of a result's modes stand above noise: the settings of the tests, and Rule N.

Each eigenvalue is compared with those of a *null*: noise that is weighted and prepared as the data
were. Rule N (Overland and Preisendorfer 1982) and its modification (Wilks 2016) take the cells as
independent. The diffusion rule, in a file of its own, lets them be correlated.

``null.time.size`` and ``null.space.size`` are the numbers of samples and of cells in the matrix of
noise. A null's eigenvalues are always given in units of their mean.

A ``Spectrum`` holds the result's eigenvalues and builds its nulls. Its *record* has the PCs in
``root``, each variable's maps in ``parts``, and the samples' weights in ``samples``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.errors import InputError, check_choice
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.methods.eof.diffusion_rule import DiffusionRule, check_diffusion_applies
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.results.modes import reconstruction
from teraeof.results.record import Record
from teraeof.sources.field import Field
from teraeof.statistics import nulls, rule_n
from teraeof.statistics.rule_n import check_level

# With fewer samples or cells, Tracy–Widom's critical value is over 2% too high (Wilks, Table 1).
_MIN_SIZE_FOR_TRACY_WIDOM = 50
_MAX_DRAWN_VALUES = 2e7  # in one matrix of noise that is not Gaussian


@dataclass(frozen=True)
class SignificanceTest:
    """The settings of a test, as ``EOFResult.significance`` takes them."""

    name: str = "modified-n"
    level: float = 0.05  # the significance level
    method: str = "auto"  # how the null's eigenvalues are found: by formula, or by simulation
    noise: str = "gaussian"  # the distribution of its values, or "resampled" from the data
    red_noise: bool = False  # whether the noise is serially correlated
    draws: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        """Raise if a setting is unknown, or if two do not go together."""
        check_choice("rule", self.name, ("modified-n", "n", "diffusion"))
        check_choice("method", self.method, ("auto", "tracy-widom", "monte-carlo"))
        check_choice("noise", self.noise, (*nulls.NOISES, "resampled"))
        is_diffusion = self.name == "diffusion"
        never_draws = is_diffusion or self.method == "tracy-widom"
        check_level(self.level, None if never_draws else self.draws)

        if is_diffusion and (self.method == "monte-carlo" or self.noise != "gaussian"):
            raise InputError("The diffusion rule draws nothing. Leave out method and noise.")
        if self.method == "tracy-widom" and (self.name == "n" or self.noise != "gaussian"):
            raise InputError("Tracy–Widom serves the modified rule with Gaussian noise only.")
        if self.noise == "resampled" and self.red_noise:
            raise InputError("Resampling destroys serial correlation, so it cannot be red noise.")

    def is_simulated_for(self, null: nulls.Null) -> bool:
        """Return whether this null is simulated, rather than taken from the Tracy–Widom law."""
        if self.method != "auto":
            return self.method == "monte-carlo"
        is_small = min(null.time.size, null.space.size) < _MIN_SIZE_FOR_TRACY_WIDOM
        return is_small or self.name == "n" or self.noise != "gaussian"

    def make_simulator(self, rng: Rng) -> rule_n.Draw:
        """Return a function that simulates a null's leading eigenvalues, as draws × modes."""
        return lambda null, n_modes: null.draw(n_modes, self.draws, self.noise, rng)


def check_rule_applies(rule: str, reason: str | None, full_metric: bool) -> None:
    """Raise if the test named ``rule`` cannot be applied.

    ``reason`` says why the caller's kind of analysis cannot be tested, or is None if it can.
    ``full_metric`` means that the weights W are a full matrix, which also rules the test out.
    """
    if full_metric and not reason:
        reason = "a full W leaves the noise's covariance unknown. Use north() or bootstrap()"
    if reason:
        name = "The diffusion rule" if rule == "diffusion" else "Rule N"
        raise InputError(f"{name} does not apply here: {reason}.")


def apply_test(
    spectrum: Spectrum, test: SignificanceTest, open_data: Callable[[], Field]
) -> rule_n.Outcome:
    """Return each mode's p-value and critical value, and the number of modes that pass.

    ``open_data`` opens the fitted data. It is called only by the tests that read them.
    """
    record = spectrum.record
    if test.name == "diffusion":
        check_diffusion_applies(len(record.parts), record.field_details.cells)
        return DiffusionRule(record, open_data(), test.seed).test_modes(spectrum, test.level)
    if test.noise == "resampled":
        return apply_rule_n(spectrum, test, _read_weighted_anomalies(record, open_data()))
    return apply_rule_n(spectrum, test)


def apply_rule_n(
    spectrum: Spectrum, test: SignificanceTest, anomalies: Array | None = None
) -> rule_n.Outcome:
    """Test the modes by the original or the modified Rule N.

    If ``anomalies`` (samples × cells) are given, the noise is made by shuffling them.
    """
    first_null = spectrum.null(n_removed=0, red_noise=test.red_noise)
    if test.noise in ("uniform", "sign"):
        _check_drawable(first_null.time.size * first_null.space.size, test.noise)

    rng = np.random.default_rng(test.seed)
    if anomalies is None:
        draw = test.make_simulator(rng)
    else:
        draw = partial(_draw_by_shuffling, anomalies, test.draws, rng)
    # Without a function to draw with, the modified rule uses the Tracy–Widom law.
    draw_if_simulated = draw if test.is_simulated_for(first_null) else None

    def test_modes(n_real: int) -> rule_n.Outcome:
        """Test all modes, with the first ``n_real`` left out of each cell's noise."""
        eigenvalues = spectrum.eigenvalues
        # ``null_after(k)`` is the null with the first k modes removed.
        null_after = partial(spectrum.null, red_noise=test.red_noise, n_real=n_real)
        if test.name == "n":
            return rule_n.original_rule(
                eigenvalues, spectrum.total_variance, null_after(0), test.level, draw
            )
        return rule_n.modified_rule(
            eigenvalues, spectrum.total_variance, null_after, test.level, draw_if_simulated
        )

    # The null allows for unequal variances between cells. Real modes make the variances unequal
    # too, so test again with the variance of the modes that passed taken out of each cell. If the
    # variances are then equal, this gives the critical values of Wilks (2016).
    outcome = test_modes(n_real=0)
    if outcome.n_significant and spectrum.has_unequal_cells:
        return test_modes(n_real=outcome.n_significant)
    return outcome


def _draw_by_shuffling(
    anomalies: Array, n_draws: int, rng: Rng, null: nulls.Null, n_modes: int
) -> Array:
    """Return leading eigenvalues, as draws × modes, of the data with each cell shuffled in time.

    Each draw is cut to the null's size, which is smaller by the modes that were removed.
    """
    draws = []
    for _ in range(n_draws):
        shuffled = rng.permuted(anomalies, axis=0)
        cells = rng.permutation(anomalies.shape[1])[: null.space.size]
        draws.append(nulls.normalised_eigenvalues(shuffled[: null.time.size, cells], n_modes))
    return np.array(draws)


def _check_drawable(n_values: int, noise: str) -> None:
    """Raise if a matrix of noise would be too large to draw whole."""
    if n_values > _MAX_DRAWN_VALUES:
        raise InputError(
            f"noise={noise!r} draws whole matrices, up to {_MAX_DRAWN_VALUES:.0e} values; this one "
            f"has {n_values:.1e}. At that size Gaussian noise gives the same answer."
        )


def _read_weighted_anomalies(record: Record, field: Field) -> Array:
    """Read the fitted data's anomalies times the roots of the weights, as samples × cells.

    Samples without weight are left out, and so are cells that are constant or without weight.
    """
    _check_drawable(field.n * field.p, "resampled")
    columns = []
    for variable, (name, stored) in zip(field.parts, record.parts.items(), strict=True):
        # With PCs of zero, only the mean, cycle and trend are rebuilt.
        baseline = reconstruction.rebuild(record, name, 0 * record.root["pcs"], stored["eofs"])
        scale = stored.get("scale", 1)  # stored only if the fit standardized
        factor = stored["weights"] ** 0.5 / scale
        weighted = (lazy_values(variable) - baseline.variable) * factor.variable

        is_used = (stored["weights"] > 0) & (stored["variance"] > 0)
        used_cells = is_used.transpose(*variable.space_dims).values.ravel()
        columns.append(weighted.values.reshape(field.n, -1)[:, used_cells])

    sample_weights = record.samples.values.ravel()
    return np.hstack(columns)[sample_weights > 0]
