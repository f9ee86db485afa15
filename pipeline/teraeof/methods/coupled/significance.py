"""Whether pairs of modes are coupled, and how well their strengths are known."""

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError, warn
from teraeof.methods.eof.spectrum import EOFDetails
from teraeof.results.details import typed
from teraeof.results.noise import noise_of
from teraeof.results.record import Record, by_mode
from teraeof.statistics import north as rule_of_thumb
from teraeof.statistics import permutation, serial
from teraeof.statistics.rule_n import check_level

_DENSE = 1500  # samples


def verdict_of(
    record: Record, level: float, draws: int, block: int | None, seed: int
) -> xr.Dataset:
    check_level(level, draws)
    sides, rng, modes = (
        list(record.sides.values()),
        np.random.default_rng(seed),
        record.root["mode"],
    )
    if any(map(_has_mean, sides)):
        warn(
            "With anomaly=None the fields' means make a pair, which no test can judge, and these "
            "p-values are for the pairs that follow it. Fit the anomalies."
        )
    if block is None:
        series, gain = _as_waves(sides)
        redraw = permutation.flipping_signs(rng, gain)
    else:
        redraw = permutation.shuffling_blocks(block, rng)
        series = [_series(side)[side.samples.values.ravel() > 0] for side in sides]
        if not 1 <= block <= len(series[0]) // 2:
            raise InputError(
                f"block must lie between 1 and half the samples, {len(series[0]) // 2}."
            )
    p_values = permutation.coupling_p_values(series[0], series[1], modes.size, draws, redraw)
    count = int(np.cumprod(p_values <= level).sum())
    variables = by_mode(p_value=p_values) | {"significant": modes <= count, "n_significant": count}
    return xr.Dataset(variables, attrs={"block": block or 0, "draws": draws})


def _series(side: Record) -> Array:
    """Each row has the root of its sample's weight in it."""
    return side.root["independent_series"].values.reshape(side.samples.size, -1)


def _has_mean(side: Record) -> bool:
    series = _series(side)
    return bool((series.mean(0) ** 2 > 0.5 * (series**2).mean(0)).any())


def _persistence(side: Record) -> float:
    """The whole field's where it is known, since chance makes the leading series redder."""
    lagged = typed(EOFDetails, side.details).lag_covariance
    if lagged is not None and "total_variance" in side.root:
        return lagged / float(side.root["total_variance"])
    series, later = _series(side), np.flatnonzero(times.follows(side.samples))
    products = (series[later] * series[later - 1]).sum() * len(series) / max(len(later), 1)
    return float(products / (series**2).sum())


def _as_waves(sides: list[Record]) -> tuple[list[Array], float]:
    """Both fields' series, as amplitudes of waves in time that are independent in the first.

    Flipping their signs keeps that field's own spectrum, and its lack of a cycle and a trend. The
    second value is how far flipped covariances must be raised to stand for chance ones.
    """
    from scipy.fft import dct

    sides = sorted(sides, key=_persistence)
    noise = noise_of(sides[0], omega := sides[0].samples.values.ravel(), for_pairs=True)
    root = np.sqrt(np.where(noise.used, omega, 1))[:, None]
    series = [(root * noise.prepare(_series(side) / root))[noise.used] for side in sides]
    if len(omega) <= _DENSE:
        waves = noise.waves(noise.coefficient(_persistence(sides[0])))
        return [waves.T @ one for one in series], 1.0
    # A long record's waves are nearly cosines, but the fields share fewer dimensions than those.
    gain = float(np.sqrt(noise.used.sum() / noise.rank))
    return [dct(one, axis=0, norm="ortho") for one in series], gain


def north_table(record: Record) -> xr.Dataset:
    values, correlations = (record.root[k].values for k in ("singular_values", "correlations"))
    omega, persistences = record.sides["left"].samples.values.ravel(), []
    for side in record.sides.values():
        pcs = side.root["pcs"].values.reshape(len(omega), -1)
        present = ~np.isnan(pcs[:, 0])
        follows = times.follows(side.samples) & present & np.roll(present, 1)
        persistences.append(serial.lag_one(pcs, follows))
    shared = np.sqrt(np.maximum(persistences[0] * persistences[1], 0))
    samples = serial.effective_samples(omega.sum() ** 2 / (omega @ omega), shared)
    errors = rule_of_thumb.sampling_errors(values, samples)
    standard_errors = errors * np.sqrt((1 + correlations**-2.0) / 2)
    groups = rule_of_thumb.groups(values, standard_errors)
    found = by_mode(error=errors, standard_error=standard_errors, effective_samples=samples)
    found |= by_mode(group=groups, separated=np.bincount(groups)[groups] == 1)
    return xr.Dataset({"singular_values": record.root["singular_values"], **found})
