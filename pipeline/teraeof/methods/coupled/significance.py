"""Whether pairs of modes are coupled, and how well their singular values are known.

Neither needs the data. The test for coupling works on each field's stored *independent series*:
the series of leading patterns that were found without the other field. With those as the columns of
A and B, the pairs' covariances are about the singular values of AᵀB. The test makes many surrogates
of A that are not coupled to B, and counts how often they give a singular value as large.

By default, A and B are first expanded in *waves*: orthonormal time series that resemble sinusoids.
A surrogate flips the sign of each wave in A at random, which keeps A's serial correlation.

A *record* holds a result's labelled arrays, with a record of its own for each field, or *side*.
"""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.eof.spectrum import EOFDetails
from teraeof.results.details import from_json
from teraeof.results.noise import noise_of
from teraeof.results.record import Record, mode_variables
from teraeof.statistics import north, permutation, serial
from teraeof.statistics.rule_n import check_level

_MAX_DENSE_SAMPLES = 1500  # the most samples for which waves come from a dense eigendecomposition
_MEAN_SHARE = 0.5  # a series with more of its mean square in its mean counts as not centred


def assess_coupling(
    record: Record, level: float, draws: int, block: int | None, seed: int
) -> xr.Dataset:
    """Test each pair against no coupling, and return the p-values and which pairs pass.

    ``level`` is the significance level. Each draw flips the signs of one field's waves in time or,
    if ``block`` is given, shuffles blocks of so many samples. A pair is significant only if all
    the pairs before it are.
    """
    check_level(level, draws)
    sides = list(record.sides.values())
    rng = np.random.default_rng(seed)
    if any(_keeps_its_mean(side) for side in sides):
        warn(
            "With anomaly=None the fields' means make a pair, which no test can judge, and these "
            "p-values are for the pairs that follow it. Fit the anomalies."
        )

    # Each draw replaces the ``redrawn`` field's series by a surrogate, and keeps the ``fixed`` one.
    if block is None:
        (redrawn, fixed), gain = _wave_amplitudes(sides)
        redraw = permutation.make_sign_flipper(rng, gain)
    else:
        redraw = permutation.make_block_shuffler(block, rng)
        redrawn, fixed = [_independent_series(side)[_sample_weights(side) > 0] for side in sides]
        longest_block = len(redrawn) // 2
        if not 1 <= block <= longest_block:
            raise InputError(f"block must lie between 1 and half the samples, {longest_block}.")

    modes = record.root["mode"]
    # Each pair is compared with a surrogate's strongest, once the earlier pairs are left out.
    p_values = permutation.coupling_p_values(redrawn, fixed, modes.size, draws, redraw)
    n_significant = int(np.logical_and.accumulate(p_values <= level).sum())
    outcome = {"significant": modes <= n_significant, "n_significant": n_significant}
    attrs = {"block": block or 0, "draws": draws}
    return xr.Dataset(mode_variables(p_value=p_values) | outcome, attrs=attrs)


def _sample_weights(side: Record) -> Array:
    """Return the weight of each sample as a flat array. It is zero where a sample is missing."""
    return side.samples.values.ravel()


def _independent_series(side: Record) -> Array:
    """Return the stored series as samples × series. Each row has the root of its weight in it."""
    return side.root["independent_series"].values.reshape(side.samples.size, -1)


def _keeps_its_mean(side: Record) -> bool:
    """Return whether the field's mean was left in, judging by its independent series."""
    series = _independent_series(side)
    return bool((series.mean(axis=0) ** 2 > _MEAN_SHARE * (series**2).mean(axis=0)).any())


def _persistence(side: Record) -> float:
    """Return a field's lag-one autocorrelation.

    It is the whole field's where that is stored, and else that of the independent series. Those are
    second best, since the leading series of any field are more persistent by chance alone.
    """
    lag_covariance = from_json(EOFDetails, side.details).lag_covariance
    if lag_covariance is not None and "total_variance" in side.root:
        return lag_covariance / float(side.root["total_variance"])

    # The products run over the samples that directly follow another, and are scaled up to all.
    series = _independent_series(side)
    following = np.flatnonzero(side.follows)
    lag_products = (series[following] * series[following - 1]).sum()
    scaled_products = lag_products * len(series) / max(len(following), 1)
    return float(scaled_products / (series**2).sum())


def _wave_amplitudes(sides: list[Record]) -> tuple[list[Array], float]:
    """Return both fields' series as amplitudes of waves in time (waves × series), and a gain.

    The less persistent field comes first, and is the one to flip. The waves are the eigenvectors of
    the covariance in time of AR(1) noise that is filtered, and freed of cycle and trend, as that
    field was. So its amplitudes are uncorrelated, and flipping their signs keeps its spectrum and
    adds no cycle or trend. Surrogates are to be multiplied by the gain, which is 1 for such waves.
    """
    from scipy.fft import dct

    sides = sorted(sides, key=_persistence)
    flipped_side = sides[0]
    sample_weights = _sample_weights(flipped_side)
    # With ``for_pairs`` it also removes what would correlate independent fields, such as a mean
    # that the fit left in. ``noise.is_used`` marks the samples that have weight.
    noise = noise_of(flipped_side, sample_weights, for_pairs=True)

    # Remove from both fields whatever cycle and trend the first has had removed.
    root_weights = np.sqrt(np.where(noise.is_used, sample_weights, 1))[:, None]
    prepared = []
    for side in sides:
        anomalies = noise.prepare(_independent_series(side) / root_weights)
        prepared.append((root_weights * anomalies)[noise.is_used])

    if len(sample_weights) <= _MAX_DENSE_SAMPLES:
        ar1_coefficient = noise.estimate_coefficient(_persistence(flipped_side))
        waves = noise.eigenvectors(ar1_coefficient)
        return [waves.T @ series for series in prepared], 1.0

    # For a long record, cosines stand in for the waves. There is one for each of the n samples, but
    # removing cycle and trend has confined both fields to ``noise.rank`` dimensions. A surrogate
    # spreads over all n, so its covariances are too small by the factor √(rank / n).
    gain = float(np.sqrt(noise.is_used.sum() / noise.rank))
    return [dct(series, axis=0, norm="ortho") for series in prepared], gain


def north_table(record: Record) -> xr.Dataset:
    """Return each singular value's sampling errors, and the groups that cannot be told apart.

    North's error is σ √(2 / N), for a singular value σ and N effective samples (Taylor 2011). That
    holds for series that correlate perfectly. For a correlation r, the standard error is
    √((1 + 1 / r²) / 2) times as large, and it sets the groups.
    """
    singular_values = record.root["singular_values"].values
    correlations = record.root["correlations"].values

    # N allows for uneven weights, and for the geometric mean of the two autocorrelations.
    sample_weights = _sample_weights(record.sides["left"])
    n_weighted = sample_weights.sum() ** 2 / (sample_weights @ sample_weights)
    left, right = [_pc_autocorrelations(side) for side in record.sides.values()]
    n_effective = serial.effective_samples(n_weighted, np.sqrt(np.maximum(left * right, 0)))

    errors = north.sampling_errors(singular_values, n_effective)
    standard_errors = errors * np.sqrt((1 + correlations**-2.0) / 2)
    groups = north.group_close_modes(singular_values, standard_errors)
    group_sizes = np.bincount(groups)[groups]
    columns = mode_variables(
        error=errors,
        standard_error=standard_errors,
        effective_samples=n_effective,
        group=groups,
        separated=group_sizes == 1,
    )
    return xr.Dataset({"singular_values": record.root["singular_values"], **columns})


def _pc_autocorrelations(side: Record) -> Array:
    """Return each series' lag-one autocorrelation, over consecutive dates that both have data."""
    pcs = side.root["pcs"].values.reshape(side.samples.size, -1)
    present = ~np.isnan(pcs[:, 0])  # a missing sample is NaN in every series
    follows = side.follows & present & np.roll(present, 1)
    return serial.lag_one_correlation(pcs, follows)
