"""The anomalies of a few series that are in memory, as a field's would be made."""

from typing import Any

import numpy as np
import scipy.sparse

from teraeof.arrays import Array, ratio
from teraeof.preparation.design import Design


class SeriesPreparation:
    """A linear map on samples × series. Samples whose ``omega`` is zero take no part in the fit."""

    def __init__(self, design: Design, omega: Array, centred: bool) -> None:
        self.omega, self.centred, cycles = omega, centred, design.size * design.label_count
        self.terms = design.regressors(slice(None)).sparse(design.term_count).tocsr()
        self.cycle, self.trend = self.terms[:, :cycles], self.terms[:, cycles:]
        self.whole = _TermFit(self.terms, omega)
        self.base = None if design.base is None else _TermFit(self.cycle, omega * design.base)

    def __call__(self, values: Array) -> Array:
        fitted, cycles = self.whole(values), self.cycle.shape[1]
        if not self.centred:
            fitted[:cycles] = 0
        elif self.base is not None:
            fitted[:cycles] = self.base(values - self.trend @ fitted[cycles:])

        left = self.terms @ fitted
        np.subtract(values, left, out=left)
        if self.centred:
            left -= self.omega @ left / self.omega.sum()
        return left

    @property
    def base_gains(self) -> Array:
        """The variance of white noise along the cycle's terms, where a base period's error is."""
        if self.base is None:
            return np.empty(0)
        whole = self.whole.weighted[: self.cycle.shape[1]] @ self.cycle
        return np.linalg.eigvals(self.base.inverse @ whole.toarray()).real


class _TermFit:
    """The coefficients of sparse terms, each scaled so that a trend in days does no harm."""

    def __init__(self, terms: Any, omega: Array) -> None:
        self.weighted = (scipy.sparse.diags_array(omega) @ terms).T.tocsr()
        normal = (self.weighted @ terms).toarray()
        scales = ratio(np.ones(1), np.sqrt(np.outer(normal.diagonal(), normal.diagonal())))
        self.inverse = np.linalg.pinv(normal * scales, 1e-10, hermitian=True) * scales

    def __call__(self, values: Array) -> Array:
        return self.inverse @ (self.weighted @ values)
