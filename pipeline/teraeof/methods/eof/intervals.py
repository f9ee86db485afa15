"""Bootstrap confidence intervals for a result's eigenvalues and patterns.

No data are read. Each *draw* resamples the PCs in blocks of consecutive samples, and diagonalises
their covariance. That gives new eigenvalues λ*, and new patterns E M: the fitted patterns E
(cells × modes) times a *mixing* matrix M (modes × modes).

The draws understate the uncertainty in two ways, and the intervals are widened for both:

1. Blocks cut the serial correlation at their ends, so the draws vary as if there were N′
   independent samples where there are only N. With w = √(N′ / N), but at least 1, λ* / λ is
   replaced by (λ* / λ)ʷ, and M by I + w (M − I).
2. Sampling also mixes the uncomputed modes j into each mode k, by an angle θ with

       tan² θ = Σⱼ λₖ λⱼ / (λₖ − λⱼ)² / N        (North and others 1982).

   This is called *leakage*. With the λⱼ neglected beside λₖ it is L = Σⱼ λⱼ / λₖ / N, which is its
   ``lower_bound``. It is at most A L, with the ``amplification`` A = 1 / (1 − λ_next / λₖ)², where
   λ_next is the largest λⱼ.

N is a mode's ``effective_samples`` where its own variance is concerned, and its ``cross_samples``
where its covariance with the uncomputed modes is concerned.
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
# A draw with few distinct samples has eigenvalues of zero, which have no logarithm. So drawn
# eigenvalues count as at least this share of the fitted ones.
_MIN_EIGENVALUE_RATIO = 0.1
_TINY = 1e-300  # keeps a divisor from being zero
_NOT_SEPARATED_REMARK = (
    "A mode that is not separated may be a mixture, and its intervals need not hold their level."
)


class _PatternUncertainty(NamedTuple):
    """What the patterns' bounds are made from. None of it runs over the cells."""

    mixings: Array  # each draw's M, as draws × fitted modes × drawn modes
    significance_level: float
    eigenvalues: Array
    # By mode. Times a cell's unexplained variance, it is the squared half-width due to leakage.
    leakage_widths: Array
    # By mode, 1 / cos θ. A computed pattern holds only cos θ times the true one, so the true values
    # may be this much further from zero.
    stretch: Array


def bootstrap_intervals(
    record: Record, north: xr.Dataset, draws: int, level: float, block: int | None, seed: int
) -> xr.Dataset:
    """Return intervals for the eigenvalues and patterns, which miss with the chance ``level``.

    ``record`` holds the result's arrays. ``north`` is the table of North's rule: each eigenvalue's
    ``error``, and whether it is ``separated`` from its neighbours. ``block`` is how many
    consecutive samples are drawn together; None chooses it from the most persistent PC.
    """
    check_level(level, draws, tails=2)
    spectrum = spectrum_of(record)
    eigenvalues = spectrum.eigenvalues
    autocorrelations = spectrum.fluctuations.lag_one_correlations  # of each PC
    pcs, sample_weights = uncorrelated_pcs(spectrum)
    n = len(pcs)
    if block is None:
        block = block_length(n, np.abs(autocorrelations).max())
    if not 1 <= block <= n // 2:
        raise InputError(f"block must lie between 1 and half the samples, {n // 2}.")

    is_centred = record.field_details.terms.anomaly is not None
    rng = np.random.default_rng(seed)
    # λ* as draws × modes, and M as draws × modes × modes.
    drawn_eigenvalues, mixings = resample_modes(pcs, sample_weights, block, draws, is_centred, rng)

    # Widen the draws' departures from the fit by w, for the correlation that the blocks cut.
    leakage = estimate_leakage(spectrum)
    apparent_samples = apparent_sample_size(n, autocorrelations, block)  # N′
    widening = np.sqrt(np.maximum(apparent_samples / leakage.effective_samples, 1))
    eigenvalue_ratios = np.maximum(drawn_eigenvalues / eigenvalues, 0) ** widening
    identity = np.eye(len(eigenvalues))
    mixings = identity + (mixings - identity) * widening

    # No eigenvalue's relative error is less than North's, or than the √(2 / N) of Gaussian data.
    # The error factors are 1, unless the fit left the mean in the data.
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

    They are Student's t intervals for log(true λ / fitted λ), corrected for bias, and extended if
    need be to hold the fitted λ. ``drawn_ratios`` are λ* / λ, as draws × modes. ``min_errors`` are
    the least standard errors to assume for that logarithm.
    """
    from scipy.special import stdtrit

    log_ratios = np.log(np.maximum(drawn_ratios, _MIN_EIGENVALUE_RATIO))
    errors = np.maximum(log_ratios.std(axis=0), min_errors)
    t_quantiles = stdtrit(leakage.effective_samples, 1 - level / 2)
    half_widths = errors * t_quantiles
    # Undo the bias that the draws show, and the loss of variance to the fitted cycle and trend,
    # which leave each mode the share ``variance_retained``.
    centres = -log_ratios.mean(axis=0) - np.log(leakage.variance_retained)

    # The uncomputed modes raise the fitted λₖ by the share Σⱼ λⱼ / (λₖ − λⱼ) / N, at most L √A.
    # That diverges as λ_next nears λₖ, where the true gain is no more than about the errors of the
    # two eigenvalues, so it is capped. The gain may also be smaller, so only the lower bound moves.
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

    # At a cell, leakage gives pattern k the error variance Σⱼ λⱼ eⱼ² · λₖ / (λₖ − λⱼ)² / N. That
    # is at most the cell's unexplained variance, Σⱼ λⱼ eⱼ², times the factor A / λₖ / N. The factor
    # is capped at 1 / λ_next, where the whole of the next mode would have leaked in.
    variance_factors = leakage.amplification / spectrum.eigenvalues / leakage.cross_samples
    variance_factors = np.minimum(variance_factors, 1 / max(spectrum.uncomputed.largest, _TINY))
    normal_quantile = ndtri(level / 2)
    return _PatternUncertainty(
        mixings=mixings,
        significance_level=level,
        eigenvalues=spectrum.eigenvalues,
        leakage_widths=normal_quantile**2 * variance_factors,
        stretch=np.sqrt(1 + leakage.lower_bound),  # 1 / cos θ = √(1 + tan² θ)
    )


def _add_pattern_bounds(
    intervals: xr.Dataset, record: Record, uncertainty: _PatternUncertainty
) -> None:
    """Add the bounds of each variable's patterns to ``intervals``, lazily if they are lazy."""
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

        if record.field_details.several:  # variables, whose grids may differ under the same names
            grid_names = set(part["mean"].dims) | set(part["mean"].coords)
            intervals[f"eofs_{name}"] = bounds.rename({key: f"{key}_{name}" for key in grid_names})
        else:
            intervals["eofs"] = bounds


def _pattern_bounds(patterns: Array, variances: Array, uncertainty: _PatternUncertainty) -> Array:
    """Return the bounds of patterns (grid × modes) as grid × modes × 2, given the cells' variances.

    Each bound is √(d² + h²) from the fitted value, where d is the distance to the draws' quantile
    and h the half-width due to leakage. A negative lower bound, or a positive upper one, is then
    multiplied by 1 / cos θ.
    """
    n_draws, n_modes, _ = uncertainty.mixings.shape
    by_cell = patterns.reshape(-1, n_modes)
    # All draws' M side by side, so that one product gives every drawn pattern.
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
