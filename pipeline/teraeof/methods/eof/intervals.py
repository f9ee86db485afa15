"""Bootstrap confidence intervals for a result."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.methods.eof.spectrum import pc_covariance, spectrum_of
from teraeof.results.record import Record
from teraeof.statistics.bootstrap import block_length, resampled_modes
from teraeof.statistics.rule_n import check_level

_VALUES_AT_ONCE = 2**22


def _pattern_bounds(patterns: Array, mixings: Array, quantiles: list[float]) -> Array:
    draws, count, _ = mixings.shape
    cells, mixing = patterns.reshape(-1, count), mixings.transpose(1, 2, 0).reshape(count, -1)
    bounds, step = np.empty((len(cells), count, 2)), max(1, _VALUES_AT_ONCE // mixing.shape[1])
    for start in range(0, len(cells), step):
        drawn = (cells[start : start + step] @ mixing).reshape(-1, count, draws)
        bounds[start : start + step] = np.moveaxis(np.quantile(drawn, quantiles, axis=2), 0, 2)
    return bounds.reshape(*patterns.shape, 2)


def bootstrap(record: Record, draws: int, level: float, block: int | None, seed: int) -> xr.Dataset:
    if record.analysis == "rotated" or np.iscomplexobj(record.root["pcs"]):
        raise InputError("The bootstrap needs real, unrotated modes. Apply it to the plain EOFs.")
    check_level(level, draws, tails=2)
    spectrum = spectrum_of(record)
    pcs, omega = spectrum.pcs[spectrum.omega > 0], spectrum.omega[spectrum.omega > 0]
    if record.run.solver == "pairwise":  # its eigenvalues are not its PCs' variances
        triangle = np.linalg.cholesky(pc_covariance(record))
        pcs = np.linalg.solve(triangle, pcs.T).T * np.sqrt(spectrum.eigenvalues)
    if block is None:
        block = block_length(len(pcs), np.abs(spectrum.correlations).max())
    if not 1 <= block <= len(pcs) // 2:
        raise InputError(f"block must lie between 1 and half the samples, {len(pcs) // 2}.")
    centred, rng = spectrum.terms.anomaly is not None, np.random.default_rng(seed)
    values, mixings = resampled_modes(pcs, omega, block, draws, centred, rng)
    quantiles = [level / 2, 1 - level / 2]
    intervals = xr.Dataset(
        {"eigenvalues": (("bound", "mode"), np.quantile(values, quantiles, axis=0))},
        {"bound": ["lower", "upper"], "mode": record.root["mode"].values},
        {"level": level, "block": block, "draws": draws},
    )
    for name, part in record.parts.items():
        eofs = part["eofs"].chunk(mode=-1) if part["eofs"].chunks else part["eofs"]
        bounds = xr.apply_ufunc(
            _pattern_bounds,
            eofs,
            kwargs={"mixings": mixings, "quantiles": quantiles},
            input_core_dims=[["mode"]],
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
