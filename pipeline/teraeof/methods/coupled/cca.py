"""Canonical correlation analysis on two fields' leading EOFs (Barnett and Preisendorfer 1987)."""

from dataclasses import replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.options import CCAOptions
from teraeof.methods.coupled.pairing import SIDES, Pairing, shared_weights
from teraeof.methods.coupled.result import CCAResult, SideDetails
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.labels import dataset
from teraeof.methods.stages.problem import mode_count
from teraeof.options import Options, whole_number
from teraeof.results.details import as_json
from teraeof.results.modes.mixing import mixed
from teraeof.results.modes.pattern_blocks import signs_of_mixtures
from teraeof.results.new_data import projection
from teraeof.results.record import Record, by_mode
from teraeof.sources.field import Source


@with_keywords
def cca(
    left: Source, right: Source, n_modes: int | None = None, *, own: CCAOptions, options: Options
) -> CCAResult:
    """The most correlated combinations of two fields' leading PCs.

    The fields are matched by date, as in ``mca``. It costs one ``eof`` of each, and one more read
    for the maps of its correlation with the other field's series.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.

    Examples
    --------
    >>> c = te.cca("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> three_months_on = c.predict("sst.zarr")
    """
    pairing = Pairing.of((left, right), own, options)
    least = 1 if n_modes is None else whole_number("n_modes", n_modes)
    counts = [max(least, min(10, field.p, (field.n - 2) // 2)) for field in pairing.fields]
    if own.n_eofs is not None:
        counts = [whole_number("n_eofs", k) for k in np.broadcast_to(own.n_eofs, 2)]
    if sum(counts) >= pairing.fields[0].n:
        raise InputError(
            f"{sum(counts)} EOFs on {pairing.fields[0].n} samples give perfect correlations "
            "whatever the data. Lower n_eofs."
        )
    mode_count(n_modes, min(counts), f"each field has {min(counts)} EOFs or more (n_eofs)")
    asked = {"n_modes": n_modes, "n_eofs": counts, "lag": own.lag}
    journal = pairing.journal("cca", asked)
    todo: Pairing | None = pairing
    while todo:  # dates that only one field has come to light in the fit
        pairing, fits = todo, list[Record]()
        for side, opened in pairing.opened.items():
            count = counts[SIDES.index(side)]
            steps = journal.under(f"{side}-{opened.field.n}")
            fits.append(fit_eof(opened, Truncation(count, option="n_eofs"), None, steps))
        pcs = [one.root["pcs"].values.reshape(one.samples.size, -1) for one in fits]
        todo = pairing.without_missing([~np.isnan(series[:, 0]) for series in pcs])
    omega = shared_weights([one.samples.values.ravel() for one in fits])
    spreads = [np.sqrt(one.root["eigenvalues"].values) for one in fits]
    scale = np.sqrt(omega[:, None] / (omega.sum() - 1))
    white = [whitened(one) for one in fits]
    first, values, second = np.linalg.svd(white[0].T @ white[1], False)
    count = min(n_modes or 10, len(values))
    turn = signs_of_mixtures(fits[0], spreads[0][:, None] * first[:, :count])
    mixings, values = (first[:, :count] * turn, second.T[:, :count] * turn), values[:count]
    worst = np.full(count, max(float(one.root["residuals"].max()) for one in fits))
    root = dataset(by_mode(correlations=values, residuals=worst))
    series = [scale * (own @ mixing) for own, mixing in zip(white, mixings, strict=True)]
    sides = []
    for ours, opened in enumerate(pairing.opened.values()):
        reading = journal.tracker, opened.options.memory_limit
        maps = projection.maps_of(fits[ours], opened.field, series[1 - ours], *reading)
        sides.append(canonical_side(fits[ours], mixings[ours], white[ours], maps))
    converged = all(one.converged for one in fits)
    return CCAResult(pairing.record("cca", root, sides, asked, converged, journal))


def whitened(fit: Record) -> Array:
    """Its PCs as orthonormal columns. Each row has the root of its sample's weight in it."""
    omega, spreads = fit.samples.values.ravel(), np.sqrt(fit.root["eigenvalues"].values)
    pcs = np.nan_to_num(fit.root["pcs"].values.reshape(len(omega), -1))
    return np.sqrt(omega[:, None] / (omega.sum() - 1)) * (pcs / spreads)


def canonical_side(record: Record, mixing: Array, white: Array, covariances: list[Any]) -> Record:
    """``covariances`` are each variable's with the other field's series."""
    samples, spread = record.samples, np.sqrt(record.root["eigenvalues"].values)[:, None]
    projectors, parts = record.projectors(), {}
    for (name, part), values in zip(record.parts.items(), covariances, strict=True):
        patterns = mixed(part["eofs"], spread * mixing).assign_attrs(long_name="canonical pattern")
        parts[name] = part.drop_dims("mode").assign(
            eofs=patterns,
            projectors=mixed(projectors[name], mixing / spread),
            homogeneous_covariance=patterns,
            heterogeneous_covariance=patterns.copy(data=values).where(part["mean"].notnull()),
        )
    root = record.root[["sample_weights", "total_variance"]].assign(
        pcs=mixed(record.root["pcs"], mixing / spread).assign_attrs(long_name="canonical series"),
        independent_series=((*samples.dims, "component"), white.reshape(*samples.shape, -1)),
    )
    details = as_json(record.details, SideDetails(has_whole_maps=True))
    return replace(record, analysis="side", root=root, parts=parts, details=details)
