"""The covariance of U + iV, from passes over the real field [U V].

A complex pattern e is held over both variables' cells, as e and i·e. Then [U V] times it is
(U + iV) e, and the real part of a series times its conjugate gives back U and V.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.strips import PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries


@dataclass(frozen=True, eq=False)
class _ComplexSeries:
    """A view that only splits complex columns into real and imaginary ones."""

    omega: Array
    copies = 2

    def expand(self, block: Array) -> Array:
        return np.hstack([block.real, block.imag])

    def collect(self, series: Array) -> Array:
        real, imaginary = np.hsplit(series, 2)
        return real + 1j * imaginary

    def by_copy(self, patterns: Array) -> Array:
        return self.collect(patterns)[:, None]


class CovarianceOfPair(CovarianceOnSeries):
    """Two passes a step. Between them the client joins each cell's U and V."""

    def __init__(self, anomalies: Anomalies) -> None:
        super().__init__(anomalies, _ComplexSeries(anomalies.omega))

    def _joined(self, series: Array, name: str) -> Array:
        sums = self.passes.join(super().patterns_of(series, name), float)
        of_u, of_v = np.vsplit(self.view.collect(sums), 2)
        patterns = of_u - 1j * of_v
        return self.view.expand(np.vstack([patterns, 1j * patterns]))

    def patterns_of(self, series: Array, name: str = "patterns", **how: Any) -> PerStrip[Array]:
        return self.split(self._joined(series, name))

    def gram(self, series: Array) -> Array:
        patterns = self._joined(series, "project-to-space")
        return self._series_of(self.split(self.anomalies.weigh(patterns)))

    def _inner_products(self, strips: PerStrip) -> Array:
        return super()._inner_products(strips) / 2  # each pattern is there twice
