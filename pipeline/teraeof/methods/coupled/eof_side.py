"""A field that enters a coupled analysis through its leading EOFs: both in CCA, the left in RDA.

The field's PCs are *whitened*: scaled into orthonormal columns. Each of its coupled series is a
combination of those, and a *mixing* (EOFs × pairs) holds the coefficients. A *fit* is the record,
that is, the labelled arrays, of the field's EOF analysis. Its ``root`` has the PCs and eigenvalues,
its ``parts`` have each variable's maps, and its ``samples`` are the samples' weights, which add up
to n, the number of samples in use.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.progress import Journal
from teraeof.methods.coupled.result import SideDetails
from teraeof.methods.eof.fit import fit_eof
from teraeof.methods.eof.truncation import Truncation
from teraeof.methods.stages.problem import Opened
from teraeof.options import check_whole_number
from teraeof.results.details import as_json
from teraeof.results.modes.mixing import mix_modes
from teraeof.results.modes.pattern_chunks import signs_of_mixtures
from teraeof.results.record import Record
from teraeof.sources.field import Field

_DEFAULT_EOFS = 10


def default_eof_count(field: Field, n_modes: int | None) -> int:
    """Return how many EOFs to use where ``n_eofs`` is not given.

    That is ten, or fewer for a small field, but never fewer than the pairs that were asked for.
    """
    least = 1 if n_modes is None else check_whole_number("n_modes", n_modes)
    # Two fields' EOFs together must be fewer than the n − 1 degrees of freedom, or some of their
    # combinations could correlate perfectly whatever the data.
    most_for_samples = (field.n - 2) // 2
    return max(least, min(_DEFAULT_EOFS, field.p, most_for_samples))


def fit_leading_eofs(problem: Opened, n_eofs: int, journal: Journal) -> Record:
    """Run the EOF analysis of one field, and return its record."""
    return fit_eof(problem, Truncation(n_eofs, option="n_eofs"), journal=journal)


def sample_weights_of(fit: Record) -> Array:
    """Return the weight of each of a fit's samples, as a flat array."""
    return fit.samples.values.ravel()


def present_samples(fit: Record) -> Array:
    """Return whether the field had data at each sample, as a flat array."""
    return fit.root["pcs"].isel(mode=0).notnull().values.ravel()


def sample_factors(sample_weights: Array) -> Array:
    """Return √(weight / (n − 1)) as a column. With it, sums of products are covariances."""
    return np.sqrt(sample_weights[:, None] / (sample_weights.sum() - 1))


def whiten_pcs(fit: Record) -> Array:
    """Return the PCs as orthonormal columns (samples × EOFs), with the sample factors in them."""
    sample_weights = sample_weights_of(fit)
    pcs = np.nan_to_num(fit.root["pcs"].values.reshape(len(sample_weights), -1))
    return sample_factors(sample_weights) * (pcs / _pc_deviations(fit))


def choose_mixing_signs(fit: Record, mixing: Array) -> Array:
    """Return for each pair the sign that makes the largest loading of its pattern positive."""
    return signs_of_mixtures(fit, _pc_deviations(fit)[:, None] * mixing)


def label_eof_side(
    fit: Record, mixing: Array, whitened_pcs: Array, heterogeneous_maps: list[Any]
) -> Record:
    """Return the field's record in the coupled result, with its EOFs combined into pairs.

    With the PCs' standard deviations D and the mixing M, the series are PCs · D⁻¹M, and the
    patterns, which are the cells' covariances with those series, are EOFs · D M.
    ``heterogeneous_maps`` holds each variable's covariances with the other field's series.
    """
    deviations = _pc_deviations(fit)[:, None]
    to_patterns = deviations * mixing
    to_series = mixing / deviations

    projectors = fit.projectors()  # the maps whose products with the anomalies are the PCs
    parts = {}
    for (name, part), covariances in zip(fit.parts.items(), heterogeneous_maps, strict=True):
        patterns = mix_modes(part["eofs"], to_patterns).assign_attrs(long_name="canonical pattern")
        has_data = part["mean"].notnull()
        parts[name] = part.drop_dims("mode").assign(
            eofs=patterns,
            projectors=mix_modes(projectors[name], to_series),
            homogeneous_covariance=patterns,  # with this field's own series
            heterogeneous_covariance=patterns.copy(data=covariances).where(has_data),
        )

    # The significance test needs series that do not depend on the other field: the whitened PCs.
    samples = fit.samples
    root = fit.root[["sample_weights", "total_variance"]].assign(
        pcs=mix_modes(fit.root["pcs"], to_series).assign_attrs(long_name="canonical series"),
        independent_series=((*samples.dims, "component"), whitened_pcs.reshape(*samples.shape, -1)),
    )
    # The heterogeneous maps are of the whole field, and not only of its leading EOFs.
    details = as_json(fit.details, SideDetails(has_whole_maps=True))
    return replace(fit, analysis="side", root=root, parts=parts, details=details)


def _pc_deviations(fit: Record) -> Array:
    """Return the standard deviation of each PC."""
    return np.sqrt(fit.root["eigenvalues"].values)
