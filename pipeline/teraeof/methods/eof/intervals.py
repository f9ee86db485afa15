"""Bootstrap confidence intervals for a result's eigenvalues and patterns.

No data are read. Runs of neighbouring samples ("blocks") of the PCs are redrawn, and each draw is
solved within the span of the computed modes. The intervals are then widened for what that misses:
the serial correlation that the blocks cut, and *leakage*, the share of a pattern's variance that
sampling mixes in from the modes that were not computed.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.eof.sampling_errors import Leakage, estimate_leakage
from teraeof.methods.eof.spectrum import Spectrum, spectrum_of, uncorrelated_pcs
from teraeof.results.record import Record
from teraeof.statistics.bootstrap import apparent_sample_size, block_length, resample_modes
from teraeof.statistics.rule_n import check_level

_VALUES_AT_ONCE = 2**22  # cells × modes × draws that are held in memory together
# A draw of few different samples lacks the last modes, so its eigenvalues count as at least this
# share of the fitted ones.
_MIN_EIGENVALUE_RATIO = 0.1
_TINY = 1e-300  # keeps a divisor from being zero
_NOT_SEPARATED_REMARK = (
    "A mode that is not separated may be a mixture, and its intervals need not hold their level."
)


class _PatternUncertainty(NamedTuple):
    """What the patterns' bounds are made from. None of it runs over the cells."""

    mixings: Array  # draws × fitted modes × drawn modes: each draw's patterns in the fitted ones
    significance_level: float
    eigenvalues: Array
    # By mode, the squared half-width for each unit of a cell's variance in the uncomputed modes.
    leakage_widths: Array
    # By mode, the true pattern over the part of it that the computed one has: 1 / cos(their angle).
    stretch: Array


def bootstrap_intervals(
    record: Record, north: xr.Dataset, draws: int, level: float, block: int | None, seed: int
) -> xr.Dataset:
    """Return intervals for the eigenvalues and patterns, which miss with the chance ``level``.

    ``north`` is the table of North's rule. ``block`` is how many neighbouring samples are drawn
    together; None chooses it from the most persistent PC.
    """
    check_level(level, draws, tails=2)
    spectrum = spectrum_of(record)
    eigenvalues = spectrum.eigenvalues
    correlations = spectrum.fluctuations.lag_one_correlations
    pcs, sample_weights = uncorrelated_pcs(spectrum)
    n = len(pcs)
    if block is None:
        block = block_length(n, np.abs(correlations).max())
    if not 1 <= block <= n // 2:
        raise InputError(f"block must lie between 1 and half the samples, {n // 2}.")

    is_centred = record.field_details.terms.anomaly is not None
    rng = np.random.default_rng(seed)
    drawn_eigenvalues, mixings = resample_modes(pcs, sample_weights, block, draws, is_centred, rng)

    # Blocks cut the correlation at their ends, so the draws vary as if there were more independent
    # samples than there are. Widen their departures from the fit to make up for that.
    leakage = estimate_leakage(spectrum)
    apparent_samples = apparent_sample_size(n, correlations, block)
    widening = np.sqrt(np.maximum(apparent_samples / leakage.effective_samples, 1))
    eigenvalue_ratios = np.maximum(drawn_eigenvalues / eigenvalues, 0) ** widening
    identity = np.eye(len(eigenvalues))
    mixings = identity + (mixings - identity) * widening

    # No eigenvalue's error is less than North's, or than that of Gaussian data.
    gaussian_errors = np.sqrt(2 / leakage.effective_samples) * spectrum.fluctuations.error_factors
    min_errors = np.maximum(north["error"].values / eigenvalues, gaussian_errors)
    bounds = _eigenvalue_bounds(eigenvalues, eigenvalue_ratios, leakage, min_errors, level)

    intervals = xr.Dataset(
        {"eigenvalues": (("bound", "mode"), bounds)},
        coords={
            "bound": ["lower", "upper"],
            "mode": record.root["mode"].values,
            "separated": north["separated"].variable,
        },
        attrs={"level": level, "block": block, "draws": draws},
    )
    if not north["separated"].all():
        intervals.attrs["remark"] = _NOT_SEPARATED_REMARK
    _add_pattern_bounds(intervals, record, _pattern_uncertainty(spectrum, leakage, mixings, level))
    return intervals


def _eigenvalue_bounds(
    eigenvalues: Array, drawn_ratios: Array, leakage: Leakage, min_errors: Array, level: float
) -> Array:
    """Return the lower and upper bounds of the true eigenvalues, as 2 × modes.

    They are Student's t intervals for the logarithm, about its unbiased value, and always hold the
    computed eigenvalue. ``drawn_ratios`` (draws × modes) are the drawn eigenvalues over the fitted.
    ``min_errors`` are relative errors.
    """
    from scipy.special import stdtrit

    log_ratios = np.log(np.maximum(drawn_ratios, _MIN_EIGENVALUE_RATIO))
    errors = np.maximum(log_ratios.std(axis=0), min_errors)
    half_widths = errors * stdtrit(leakage.effective_samples, 1 - level / 2)
    # Undo the bias that the draws show, and the loss of variance to the fitted cycle and trend.
    centres = -log_ratios.mean(axis=0) - np.log(leakage.variance_retained)

    # The uncomputed modes j raise λₖ by the share Σ λⱼ / (λₖ − λⱼ) / N, though one that is close by
    # raises it by no more than about their errors. That can only lower the lower bound.
    first_order_gain = leakage.lower_bound * leakage.amplification**0.5
    log_gain = np.log1p(np.minimum(first_order_gain, leakage.lower_bound + 2 * errors))

    log_lower = np.minimum(centres - log_gain - half_widths, 0)
    log_upper = np.maximum(centres + half_widths, 0)
    return eigenvalues * np.exp([log_lower, log_upper])


def _pattern_uncertainty(
    spectrum: Spectrum, leakage: Leakage, mixings: Array, level: float
) -> _PatternUncertainty:
    """Gather what is needed to bound the patterns at any cell."""
    from scipy.special import ndtri

    # The error variance of pattern k, for each unit of a cell's variance in the uncomputed modes j,
    # is at most λₖ / (λₖ − λⱼ)² / N. But no mode can take more than the whole of the largest.
    error_variances = leakage.amplification / spectrum.eigenvalues / leakage.cross_samples
    error_variances = np.minimum(error_variances, 1 / max(spectrum.uncomputed.largest, _TINY))
    normal_quantile = ndtri(level / 2)
    return _PatternUncertainty(
        mixings=mixings,
        significance_level=level,
        eigenvalues=spectrum.eigenvalues,
        leakage_widths=normal_quantile**2 * error_variances,
        stretch=np.sqrt(1 + leakage.lower_bound),
    )


def _add_pattern_bounds(
    intervals: xr.Dataset, record: Record, uncertainty: _PatternUncertainty
) -> None:
    """Add each variable's bounds to the dataset. They are lazy if the patterns are."""
    for name, part in record.parts.items():
        eofs = part["eofs"]
        if eofs.chunks:
            eofs = eofs.chunk(mode=-1)
        variances = part.get("lag_variance", part["variance"])  # extended EOFs have one by lag
        bounds = xr.apply_ufunc(
            _pattern_bounds,
            eofs,
            variances.broadcast_like(eofs.isel(mode=0, drop=True)),
            kwargs={"uncertainty": uncertainty},
            input_core_dims=[["mode"], []],
            output_core_dims=[["mode", "bound"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"bound": 2}},
        ).transpose("bound", "mode", ...)

        if record.field_details.several:  # the variables' grids may share names and nothing else
            grid_names = set(part["mean"].dims) | set(part["mean"].coords)
            intervals[f"eofs_{name}"] = bounds.rename({key: f"{key}_{name}" for key in grid_names})
        else:
            intervals["eofs"] = bounds


def _pattern_bounds(patterns: Array, variances: Array, uncertainty: _PatternUncertainty) -> Array:
    """Return the bounds of patterns (grid × modes) as grid × modes × 2, given the cells' variances.

    On each side, the distance to the draws' quantile and the half-width for leakage add in
    quadrature. A bound that lies away from zero is then stretched.
    """
    n_draws, n_modes, _ = uncertainty.mixings.shape
    by_cell = patterns.reshape(-1, n_modes)
    all_mixings = uncertainty.mixings.transpose(1, 2, 0).reshape(n_modes, -1)
    unexplained = np.maximum(variances.ravel() - by_cell**2 @ uncertainty.eigenvalues, 0)
    tail = uncertainty.significance_level / 2

    bounds = np.empty((2, len(by_cell), n_modes))
    lower_bounds, upper_bounds = bounds
    cells_at_once = max(1, _VALUES_AT_ONCE // all_mixings.shape[1])
    for start in range(0, len(by_cell), cells_at_once):
        cells = slice(start, start + cells_at_once)
        fitted = by_cell[cells]
        drawn = (fitted @ all_mixings).reshape(-1, n_modes, n_draws)
        low_quantile, high_quantile = np.quantile(drawn, [tail, 1 - tail], axis=2)

        from_leakage = np.outer(unexplained[cells], uncertainty.leakage_widths)
        lower = fitted - np.sqrt(np.maximum(fitted - low_quantile, 0) ** 2 + from_leakage)
        upper = fitted + np.sqrt(np.maximum(high_quantile - fitted, 0) ** 2 + from_leakage)
        lower_bounds[cells] = np.minimum(lower, lower * uncertainty.stretch)
        upper_bounds[cells] = np.maximum(upper, upper * uncertainty.stretch)
    return np.moveaxis(bounds, 0, 2).reshape(*patterns.shape, 2)
