"""Bootstrap confidence intervals for a result."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.eof.leakage import Leakage, leakage_of
from teraeof.methods.eof.spectrum import series_in_use, spectrum_of
from teraeof.results.record import Record
from teraeof.statistics.bootstrap import block_length, resampled_modes, seeming_samples
from teraeof.statistics.rule_n import check_level

_VALUES_AT_ONCE = 2**22
_UNSEPARATED = (
    "A mode that is not separated may be a mixture, and its intervals need not hold their level."
)


class _Spread(NamedTuple):
    """What the patterns' bounds are made from."""

    mixings: Array  # draws × modes × modes
    level: float
    eigenvalues: Array
    of_rest: Array  # the squared half-width, by mode, for each unit of variance in the other modes
    stretch: Array  # the true pattern over the part of it that the computed one has


def _pattern_bounds(patterns: Array, variances: Array, spread: _Spread) -> Array:
    draws, count, _ = spread.mixings.shape
    cells, mixing = (
        patterns.reshape(-1, count),
        spread.mixings.transpose(1, 2, 0).reshape(count, -1),
    )
    rest = np.maximum(variances.ravel() - cells**2 @ spread.eigenvalues, 0)
    bounds, step = np.empty((2, len(cells), count)), max(1, _VALUES_AT_ONCE // mixing.shape[1])
    for run in (slice(start, start + step) for start in range(0, len(cells), step)):
        own, drawn = cells[run], (cells[run] @ mixing).reshape(-1, count, draws)
        ends = np.quantile(drawn, [spread.level / 2, 1 - spread.level / 2], axis=2)
        within = np.maximum([own - ends[0], ends[1] - own], 0)
        below, above = np.sqrt(within**2 + np.outer(rest[run], spread.of_rest))
        bounds[0, run] = np.minimum(own - below, (own - below) * spread.stretch)
        bounds[1, run] = np.maximum(own + above, (own + above) * spread.stretch)
    return np.moveaxis(bounds, 0, 2).reshape(*patterns.shape, 2)


def _eigenvalue_bounds(
    values: Array, drawn: Array, leakage: Leakage, least: Array, level: float
) -> Array:
    """Symmetric in the logarithm, about the unbiased value. ``least`` is a relative error."""
    from scipy.special import stdtrit

    logs = np.log(np.maximum(drawn, 0.1))  # a draw of few different samples lacks the last modes
    error = np.maximum(logs.std(0), least)
    half = error * stdtrit(leakage.samples, 1 - level / 2)
    centre = -logs.mean(0) - np.log(leakage.retained)
    # The other modes raise it, and one that is close by no more than about their errors.
    gained = np.log1p(np.minimum(leakage.least * leakage.closeness**0.5, leakage.least + 2 * error))
    return values * np.exp([np.minimum(centre - gained - half, 0), np.maximum(centre + half, 0)])


def bootstrap(
    record: Record, north: xr.Dataset, draws: int, level: float, block: int | None, seed: int
) -> xr.Dataset:
    from scipy.special import ndtri

    check_level(level, draws, tails=2)
    spectrum = spectrum_of(record)
    (pcs, omega), values = series_in_use(spectrum), spectrum.eigenvalues
    if block is None:
        block = block_length(len(pcs), np.abs(spectrum.fluctuations[0]).max())
    if not 1 <= block <= len(pcs) // 2:
        raise InputError(f"block must lie between 1 and half the samples, {len(pcs) // 2}.")
    centred, rng = record.about.terms.anomaly is not None, np.random.default_rng(seed)
    drawn, mixings = resampled_modes(pcs, omega, block, draws, centred, rng)
    leakage, unmixed = leakage_of(spectrum), np.eye(len(values))
    seeming = seeming_samples(len(pcs), spectrum.fluctuations[0], block)
    wider = np.sqrt(np.maximum(seeming / leakage.samples, 1))
    relative = np.maximum(drawn / values, 0) ** wider
    gaussian = np.sqrt(2 / leakage.samples) * spectrum.fluctuations[1]
    least = np.maximum(north["error"].values / values, gaussian)
    ends = _eigenvalue_bounds(values, relative, leakage, least, level)
    # No mode can take more from the others than the whole of the largest.
    shares = leakage.closeness / values / leakage.shared_samples
    of_rest = ndtri(level / 2) ** 2 * np.minimum(shares, 1 / max(spectrum.rest[1], 1e-300))
    mixings = unmixed + (mixings - unmixed) * wider
    spread = _Spread(mixings, level, values, of_rest, np.sqrt(1 + leakage.least))
    intervals = xr.Dataset(
        {"eigenvalues": (("bound", "mode"), ends)},
        {
            "bound": ["lower", "upper"],
            "mode": record.root["mode"].values,
            "separated": north["separated"].variable,
        },
        {"level": level, "block": block, "draws": draws},
    )
    intervals.attrs |= {} if north["separated"].all() else {"remark": _UNSEPARATED}
    for name, part in record.parts.items():
        eofs = part["eofs"].chunk(mode=-1) if part["eofs"].chunks else part["eofs"]
        bounds = xr.apply_ufunc(
            _pattern_bounds,
            eofs,
            part.get("lag_variance", part["variance"]).broadcast_like(eofs.isel(mode=0, drop=True)),
            kwargs={"spread": spread},
            input_core_dims=[["mode"], []],
            output_core_dims=[["mode", "bound"]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {"bound": 2}},
        ).transpose("bound", "mode", ...)
        if record.about.several:  # the variables' grids may share names and nothing else
            own = set(part["mean"].dims) | set(part["mean"].coords)
            intervals[f"eofs_{name}"] = bounds.rename({key: f"{key}_{name}" for key in own})
        else:
            intervals["eofs"] = bounds
    return intervals
