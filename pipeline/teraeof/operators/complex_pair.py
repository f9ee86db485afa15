"""The covariance of the complex field Z = U + iV, from passes over the real field X = [U V].

Passes multiply only real numbers, so a complex block goes through them as its real and imaginary
columns side by side. A complex pattern e is held over the cells of both variables, as [e; i e]:

    X [e; i e] = U e + i V e = Z e.

The same form serves to reconstruct: if Z = y eᴴ for a PC y, then [U V] = Re(y [e; i e]ᴴ).

The base class multiplies by X W Xᵀ. It calls a *time transform's* ``expand`` before each product
with Xᵀ, and its ``collect`` after each product with X. Here those two convert complex columns to
real ones and back.

The base class keeps maps on the workers, cut by ``split`` into runs of cells called *strips*. Its
``patterns_of`` returns Xᵀ · series as strips, and its ``_series_of`` returns X · strips, each from
one pass. The rows of a whole map are U's cells, followed by V's.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.graph.strips import PerStrip
from teraeof.operators.anomalies import Anomalies
from teraeof.operators.covariance import CovarianceOnSeries


@dataclass(frozen=True, eq=False)
class _ComplexColumns:
    """A time transform that only converts between complex columns and pairs of real ones."""

    sample_weights: Array
    copies = 2  # the real columns for each complex one

    def expand(self, block: Array) -> Array:
        """Return b complex columns as b real parts, followed by b imaginary parts."""
        return np.hstack([block.real, block.imag])

    def collect(self, series: Array) -> Array:
        """Return b real parts, followed by b imaginary parts, as b complex columns."""
        real, imaginary = np.hsplit(series, 2)
        return real + 1j * imaginary

    def by_copy(self, patterns: Array) -> Array:
        """Return real and imaginary columns as complex patterns of cells × 1 × b."""
        return self.collect(patterns)[:, None]


class CovarianceOfPair(CovarianceOnSeries):
    """The covariance operator of Z on time series, with the weights W.

    A product takes two passes. Between them, the client joins each cell's U and V. The methods
    here take and return complex arrays as their real and imaginary columns.
    """

    def __init__(self, anomalies: Anomalies) -> None:
        super().__init__(anomalies, _ComplexColumns(anomalies.sample_weights))

    def patterns_of(
        self, series: Array, name: str = "patterns", **pass_options: Any
    ) -> PerStrip[Array]:
        """Return [e; i e] for e = Zᴴ · series, cut into strips of cells, from one pass.

        ``pass_options`` are accepted to match the base class, and are ignored.
        """
        return self.split(self._whole_patterns(series, name))

    def multiply_by_gram(self, series: Array) -> Array:
        """Return Z W Zᴴ · series, from two passes."""
        patterns = self._whole_patterns(series, name="project-to-space")
        weighted_patterns = self.anomalies.weigh(patterns)  # W · [e; i e]
        return self._series_of(self.split(weighted_patterns))

    def _whole_patterns(self, series: Array, name: str) -> Array:
        """Return [e; i e] for e = Zᴴ · series on the client. ``name`` labels the one pass."""
        sums = self.passes.join(super().patterns_of(series, name), dtype=float)
        u_products, v_products = np.vsplit(self.time_transform.collect(sums), 2)
        patterns = u_products - 1j * v_products  # Zᴴ = Uᵀ − i Vᵀ
        return self.time_transform.expand(np.vstack([patterns, 1j * patterns]))

    def _inner_products(self, maps: PerStrip) -> Array:
        """Return the matrix of eᵢᴴ W eⱼ, for complex patterns that are held as [e; i e]."""
        return super()._inner_products(maps) / 2  # [e; i e] counts each cell twice
