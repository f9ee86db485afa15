"""A result's leading PCs in the order of time, and records of their combinations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.operators.time_transforms import lag_windows, unbroken
from teraeof.results.modes.mixing import mixed, mixed_parts
from teraeof.results.modes.pattern_blocks import signs_of_mixtures
from teraeof.results.record import Record
from teraeof.solvers.subspaces import descending_eigh, whitening


@dataclass(frozen=True, eq=False)
class LeadingPCs:
    """Samples × modes, with the dates ascending within each member."""

    record: Record
    order: Array  # the record's row of each of these
    values: Array  # zero at missing samples
    omega: Array
    follows: Array
    step: float  # in ``units``
    units: str

    @classmethod
    def of(cls, fitted: Record, n_modes: int | None, method: str) -> "LeadingPCs":
        if fitted.analysis not in ("eof", "gappy"):
            raise InputError(
                f"{method} starts from a result of eof or gappy_eof, not from {fitted.analysis} "
                "modes. Apply it to the plain EOFs."
            )
        if not isinstance(n_modes, int | np.integer | None):
            raise InputError(f"n_modes is how many leading EOFs to use, not {n_modes!r}.")
        record = fitted.leading(len(fitted.mode_numbers(n_modes)))
        samples = record.samples
        time = times.time_coordinate(samples)
        is_dated, elapsed = times.is_dated(time), times.elapsed(time)
        ascending = np.argsort(elapsed, kind="stable") if is_dated else np.arange(time.size)
        order = np.arange(samples.size).reshape(samples.shape)[..., ascending].ravel()
        follows = times.follows(samples.isel({samples.dims[-1]: ascending}))
        steps = np.diff(elapsed[ascending])[follows[1 : time.size]]
        if not steps.size or (is_dated and steps.min() < 0.5 * np.median(steps)):
            raise InputError(f"{method} needs even time steps. Put the data on them with resample.")
        values = np.nan_to_num(record.root["pcs"].values.reshape(samples.size, -1))
        step = (float(steps.mean()), "days") if is_dated else (1.0, "steps")
        return cls(record, order, values[order], samples.values.ravel()[order], follows, *step)

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    @cached_property
    def runs(self) -> tuple[Array, ...]:
        return unbroken(self.follows, self.omega > 0)

    def covariance(self, series: Array) -> Array:
        return (series.T * self.omega) @ series / (self.omega.sum() - 1)

    def pairs(self, lag: int, option: str) -> tuple[Array, Array, Array]:
        """The earlier and the later PCs of all pairs that bridge no break, and their weights."""
        earlier, later = lag_windows(self.follows, self.omega > 0, np.array([0, lag]))[1].T
        if len(earlier) <= self.count:
            raise InputError(
                f"Only {len(earlier)} pairs of samples lie {lag} steps apart with no break between "
                f"them, too few for {self.count} EOFs. Lower {option} or n_modes."
            )
        weights = np.sqrt(self.omega[earlier] * self.omega[later])
        return self.values[earlier], self.values[later], weights

    def maximising(self, numerator: Array) -> tuple[Array, Array, Array]:
        """The uncorrelated series of unit variance with the most ``numerator`` for their variance.

        Returns those ratios, descending, and the mixings that make the patterns and the series.
        """
        covariance = self.covariance(self.values)
        spreads = np.sqrt(covariance.diagonal())
        to_white = whitening(covariance / np.outer(spreads, spreads), 1e-12) / spreads[:, None]
        ratios, turn = descending_eigh(to_white.T @ numerator @ to_white)
        to_pcs = to_white @ turn
        to_pcs *= signs_of_mixtures(self.record, covariance @ to_pcs)
        return ratios, covariance @ to_pcs, to_pcs

    def as_stored(self, series: Array) -> tuple[Any, Array]:
        """The dimensions and values of series in this order, put back in the record's."""
        samples, values = self.record.samples, np.empty_like(series)
        values[self.order] = np.where(self.omega[:, None] > 0, series, np.nan)
        return (*samples.dims, "mode"), values.reshape(*samples.shape, -1)

    def recombined(
        self,
        analysis: str,
        to_patterns: Array,
        to_pcs: Array,
        variables: dict[str, Any],
        asked: dict[str, Any],
    ) -> Record:
        """Each new mode stands for the part Re(series · conj(pattern)) of the field."""
        record, old = self.record, self.record.root
        covariance, variances = self.covariance(self.values), []
        for pattern, weights in zip(to_patterns.T, to_pcs.T, strict=True):
            part = np.outer(weights, pattern.conj()).real  # in terms of the orthonormal EOFs
            variances.append(np.trace(part.T @ covariance @ part))
        root = old[["sample_weights", "total_variance"]].assign(pcs=mixed(old["pcs"], to_pcs))
        root = root.assign(
            variance_fraction=("mode", np.array(variances) / float(old["total_variance"])),
            residuals=("mode", np.full(len(variances), float(old["residuals"].max()))),
            **variables,
        )
        parts: dict[str, xr.Dataset] = mixed_parts(record, to_patterns, to_pcs)
        for one in parts.values():
            one["eofs"].attrs["long_name"] = "pattern"
        options = record.options | asked | {"n_modes": self.count}
        return replace(record, analysis=analysis, root=root, parts=parts, options=options)
