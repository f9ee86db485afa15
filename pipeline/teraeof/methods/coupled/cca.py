"""Canonical correlation analysis on two fields' leading EOFs (Barnett and Preisendorfer 1987)."""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.keywords import with_keywords
from teraeof.methods.coupled.options import CCAOptions
from teraeof.methods.coupled.pairing import SIDES, Pairing, shared_weights
from teraeof.methods.coupled.result import CCAResult
from teraeof.methods.eof.function import fit
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.rotation import flattened, mixed
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages import labels
from teraeof.methods.stages.problem import mode_count
from teraeof.operators.signs import signs
from teraeof.options import Options, whole_number
from teraeof.results.record import Record
from teraeof.sources.field import Source


@with_keywords
def cca(
    left: Source, right: Source, n_modes: int | None = None, *, own: CCAOptions, options: Options
) -> CCAResult:
    """The most correlated combinations of two fields' leading PCs.

    The fields are matched by date, as in ``mca``. It costs one ``eof`` of each.

    Parameters
    ----------
    left, right : DataArray, Dataset, path, URL, Zarr store, or a dict of those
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
    default = [max(least, min(10, field.p, (field.n - 2) // 2)) for field in pairing.fields]
    counts = (
        default
        if own.n_eofs is None
        else [whole_number("n_eofs", k) for k in np.broadcast_to(own.n_eofs, 2)]
    )
    if sum(counts) >= pairing.fields[0].n:
        raise InputError(
            f"{sum(counts)} EOFs on {pairing.fields[0].n} samples give perfect correlations "
            "whatever the data. Lower n_eofs."
        )
    mode_count(n_modes, min(counts), f"each field has {min(counts)} EOFs or more (n_eofs)")
    asked = {"n_modes": n_modes, "n_eofs": counts, "lag": own.lag}
    journal, todo = pairing.journal("cca", asked), pairing
    while todo:
        pairing = todo
        results = [
            fit(run, Truncation(count), journal=journal.under(f"{side}-{run.field.n}"))
            for side, run, count in zip(SIDES, pairing.runs(), counts, strict=True)
        ]
        todo = pairing.without_missing([r.pcs[..., 0].notnull().values.ravel() for r in results])  # type: ignore[assignment]
    omega = shared_weights([result._record.samples.values.ravel() for result in results])
    white = [
        np.nan_to_num(r.pcs.values.reshape(len(omega), -1)) / np.sqrt(r.eigenvalues.values)
        for r in results
    ]
    white = [np.sqrt(omega[:, None] / (omega.sum() - 1)) * series for series in white]
    first, values, second = np.linalg.svd(white[0].T @ white[1], False)
    count = min(n_modes or 10, len(values))
    patterns, weights = flattened(results[0]._record)
    turn = signs(patterns * np.sqrt(results[0].eigenvalues.values) @ first[:, :count], weights)
    mixings, values = (first[:, :count] * turn, second.T[:, :count] * turn), values[:count]
    worst = max(float(result.residuals.max()) for result in results)
    root = labels.dataset(
        {"correlations": ("mode", values), "residuals": ("mode", np.full(count, worst))}
    )
    sides = [_side(*each, values) for each in zip(results, mixings, white, strict=True)]
    return CCAResult(
        pairing.record("cca", root, sides, asked, all(r.converged for r in results), journal)
    )


def _side(result: EOFResult, mixing: Array, white: Array, correlations: Array) -> Record:
    record, spread = result._record, np.sqrt(result.eigenvalues.values)[:, None]
    projectors, parts = result._record.projectors(), {}
    for name, part in record.parts.items():
        patterns = mixed(part["eofs"], spread * mixing).assign_attrs(long_name="canonical pattern")
        parts[name] = part.drop_dims("mode").assign(
            eofs=patterns,
            projectors=mixed(projectors[name], mixing / spread),
            homogeneous_covariance=patterns,
            heterogeneous_covariance=mixed(part["eofs"], spread * mixing * correlations),
        )
    samples = result._record.samples
    root = record.root[["sample_weights"]].assign(
        pcs=mixed(result.pcs, mixing / spread).assign_attrs(long_name="canonical series"),
        independent_series=((*samples.dims, "component"), white.reshape(*samples.shape, -1)),
    )
    return replace(record, analysis="side", root=root, parts=parts)
