"""A result's leading PCs in the order of time, and new results from their combinations.

A *record* is a result's stored arrays and facts: ``root`` has those by date or by mode, and
``parts`` each variable's maps. A *mixing* is a matrix of old modes × new modes. The new patterns
are the EOFs times one mixing, and the new series are the PCs times another:

    new patterns = EOFs · to_patterns,    new series = PCs · to_pcs.

A *break* is a jump in the dates, such as that between two winters, or the start of a new ensemble
member.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import InputError
from teraeof.operators.time_transforms import lag_windows, runs_with_data
from teraeof.results.modes.mixing import mix_modes, mix_parts
from teraeof.results.modes.pattern_chunks import signs_of_mixtures
from teraeof.results.record import Record
from teraeof.solvers.subspaces import descending_eigh, whitening_matrix

_MIN_STEP_SHARE = 0.5  # time steps are uneven if one is shorter than this share of their median
_NEGLIGIBLE_EIGENVALUE = 1e-12  # of the PCs' correlations, over the largest; its vector is dropped


class LaggedPCs(NamedTuple):
    """The PCs at both ends of every pair of samples that lie a given lag apart."""

    earlier: Array  # pairs × modes
    later: Array
    weights: Array  # the geometric mean of the two samples' weights


@dataclass(frozen=True, eq=False)
class LeadingPCs:
    """The PCs that an analysis starts from, with the dates ascending within each member."""

    record: Record  # the fitted result, cut down to these modes
    order: Array  # the record's row of each of these samples
    values: Array  # samples × modes; zero at missing samples
    sample_weights: Array  # zero at missing samples; they sum to the number of samples in use
    follows: Array  # whether each sample is one step after the one before it
    step: float  # the nominal time step, in ``units``
    units: str  # "days", or "steps" if the samples have no dates

    @classmethod
    def from_record(cls, fitted: Record, n_modes: int | None, method: str) -> "LeadingPCs":
        """Take a result's first ``n_modes`` PCs, or all for None. Raise if they are unsuitable.

        ``method`` is what the error messages call the analysis.
        """
        if fitted.analysis not in ("eof", "gappy"):
            raise InputError(
                f"{method} starts from a result of eof or gappy_eof, not from {fitted.analysis} "
                "modes. Apply it to the plain EOFs."
            )
        if not isinstance(n_modes, int | np.integer | None):
            raise InputError(f"n_modes is how many leading EOFs to use, not {n_modes!r}.")
        record = fitted.leading_modes(len(fitted.mode_numbers(n_modes)))
        samples = record.samples  # their weights, as (members ×) dates

        # Sort the samples by date, within each member.
        ascending = record.time.order
        time = record.time.take(ascending)
        order = np.arange(samples.size).reshape(samples.shape)[..., ascending].ravel()
        follows = time.follows(samples.size)
        if not follows.any() or (time.is_dated and not time.has_even_steps):
            raise InputError(f"{method} needs even time steps. Put the data on them with resample.")

        pcs = np.nan_to_num(record.root["pcs"].values.reshape(samples.size, -1))
        return cls(
            record=record,
            order=order,
            values=pcs[order],
            sample_weights=samples.values.ravel()[order],
            follows=follows,
            step=time.step.days if time.is_dated else 1.0,
            units="days" if time.is_dated else "steps",
        )

    @property
    def n_modes(self) -> int:
        """The number of PCs."""
        return int(self.values.shape[1])

    @cached_property
    def runs(self) -> tuple[Array, ...]:
        """The rows of each stretch of successive samples, with no break and none missing."""
        return runs_with_data(self.follows, self.sample_weights > 0)

    def covariance(self, series: Array) -> Array:
        """Return the weighted covariance, about zero, of series that run over these samples."""
        return (series.T * self.sample_weights) @ series / (self.sample_weights.sum() - 1)

    def lagged_pairs(self, lag: int, option: str) -> LaggedPCs:
        """Return all pairs ``lag`` steps apart with no break or missing sample between them.

        Raise unless there are more pairs than PCs. The message suggests lowering ``option``.
        """
        is_present = self.sample_weights > 0
        _, rows = lag_windows(self.follows, is_present, lags=np.array([0, lag]))  # pairs × 2
        earlier, later = rows.T
        if len(earlier) <= self.n_modes:
            raise InputError(
                f"Only {len(earlier)} pairs of samples lie {lag} steps apart with no break between "
                f"them, too few for {self.n_modes} EOFs. Lower {option} or n_modes."
            )
        weights = np.sqrt(self.sample_weights[earlier] * self.sample_weights[later])
        return LaggedPCs(self.values[earlier], self.values[later], weights)

    def maximise_ratio(self, numerator: Array) -> tuple[Array, Array, Array]:
        """Find the combinations u of the PCs that maximise uᵀ N u / uᵀ C u, each in turn.

        N is the symmetric part of ``numerator``, and C the PCs' covariance. So the u solve
        N u = ratio · C u, with uᵀ C u = 1. The new series are uncorrelated and of unit variance,
        and their patterns, EOFs · C u, are the field's regressions on them. Returns the ratios,
        descending; ``to_patterns``, whose columns are C u; and ``to_pcs``, whose columns are u.
        """
        covariance = self.covariance(self.values)
        # Whiten by way of the correlations, so that a PC is not dropped merely for being small.
        spreads = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(spreads, spreads)
        to_white = whitening_matrix(correlation, _NEGLIGIBLE_EIGENVALUE) / spreads[:, None]

        ratios, rotation = descending_eigh(to_white.T @ numerator @ to_white)  # it symmetrises
        to_pcs = to_white @ rotation
        to_pcs *= signs_of_mixtures(self.record, covariance @ to_pcs)  # largest loading positive
        return ratios, covariance @ to_pcs, to_pcs

    def to_stored_order(self, series: Array) -> tuple[Any, Array]:
        """Return series over these samples as (dimensions, values), in the record's own order."""
        samples = self.record.samples
        values = np.empty_like(series)
        values[self.order] = np.where(self.sample_weights[:, None] > 0, series, np.nan)
        return (*samples.dims, "mode"), values.reshape(*samples.shape, -1)

    def recombine(
        self,
        analysis: str,
        to_patterns: Array,
        to_pcs: Array,
        variables: dict[str, Any],
        arguments: dict[str, Any],
    ) -> Record:
        """Return the record of the modes that these two mixings make.

        ``variables`` are the analysis's own arrays to store, as (dimensions, values), and
        ``arguments`` its own options.
        """
        old_root = self.record.root
        variances = self._variances_of_new_modes(to_patterns, to_pcs)
        # The eigensolver's error in any one EOF may pass into any new mode.
        worst_residual = float(old_root["residuals"].max())
        root = old_root[["sample_weights", "total_variance"]].assign(
            pcs=mix_modes(old_root["pcs"], to_pcs)
        )
        root = root.assign(
            variance_fraction=("mode", variances / float(old_root["total_variance"])),
            residuals=("mode", np.full(len(variances), worst_residual)),
            **variables,
        )

        # ``to_pcs`` mixes the maps on which new data are projected to get the new series.
        parts: dict[str, xr.Dataset] = mix_parts(self.record, to_patterns, to_pcs)
        for part in parts.values():
            part["eofs"].attrs["long_name"] = "pattern"

        options = self.record.options | arguments | {"n_modes": self.n_modes}
        return replace(self.record, analysis=analysis, root=root, parts=parts, options=options)

    def _variances_of_new_modes(self, to_patterns: Array, to_pcs: Array) -> Array:
        """Return the variance of each new mode's term in the field, Re(series · conj(pattern))."""
        covariance = self.covariance(self.values)
        variances = []
        for pattern_mixing, series_mixing in zip(to_patterns.T, to_pcs.T, strict=True):
            # This takes the old PCs to that term's coordinates on the orthonormal EOFs.
            to_term = np.outer(series_mixing, pattern_mixing.conj()).real
            variances.append(np.trace(to_term.T @ covariance @ to_term))
        return np.array(variances)
