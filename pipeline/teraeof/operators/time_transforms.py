"""Linear maps in time that turn the field into the matrix to decompose: [T₁X, T₂X, …].

``expand`` applies each Tᵀ to a block and ``collect`` sums each T, so an operator in time needs
only more columns per pass, never a transformed copy of the data.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from teraeof.arrays import Array


class View(Protocol):
    """The matrix to decompose, as copies of X that are each transformed in time."""

    @property
    def copies(self) -> int: ...

    @property
    def omega(self) -> Array:
        """The weight of each of the view's samples. They sum to the number in use."""

    def expand(self, block: Array) -> Array:
        """From the view's samples × b to the field's samples × (copies · b), real."""

    def collect(self, series: Array) -> Array:
        """The reverse shape: sums the copies' series into the view's."""

    def by_copy(self, patterns: Array) -> Array:
        """Xᵀ of an expanded block, as cells × copies × b."""


@dataclass(frozen=True, eq=False)
class Plain:
    """X itself."""

    omega: Array
    copies = 1

    def expand(self, block: Array) -> Array:
        return block

    def collect(self, series: Array) -> Array:
        return series

    def by_copy(self, patterns: Array) -> Array:
        return patterns[:, None]


@dataclass(frozen=True, eq=False)
class Lagged:
    """Copy l of sample i is the field's row ``windows[i, l]``, less that copy's mean."""

    windows: Array
    rows: int
    omega: Array
    centred: bool

    @property
    def copies(self) -> int:
        return int(self.windows.shape[1])

    def expand(self, block: Array) -> Array:
        if self.centred:
            block = block - np.outer(self.omega / self.omega.sum(), block.sum(0))
        expanded = np.zeros((self.rows, self.copies, block.shape[1]))
        expanded[self.windows, np.arange(self.copies)] = block[:, None]
        return expanded.reshape(self.rows, self.copies * block.shape[1])

    def by_copy(self, patterns: Array) -> Array:
        return patterns.reshape(len(patterns), self.copies, -1)

    def summed(self, series: Array) -> Array:
        by_copy = series.reshape(self.rows, self.copies, series.shape[1] // self.copies)
        return by_copy[self.windows, np.arange(self.copies)].sum(1)

    def collect(self, series: Array) -> Array:
        total = self.summed(series)
        return total - self.centred * (self.omega @ total) / self.omega.sum()


@dataclass(frozen=True, eq=False)
class Analytic:
    """X + iH(X), with the Hilbert transform H taken by FFT over each unbroken run of rows.

    The two copies are the real and imaginary parts of the complex patterns.
    """

    runs: tuple[Array, ...]
    omega: Array
    copies = 2

    def of(self, block: Array) -> Array:
        result = np.zeros(block.shape, complex)
        for rows in self.runs:
            gain = 1 + np.sign(np.fft.fftfreq(len(rows)))
            if len(rows) % 2 == 0:
                gain[len(rows) // 2] = 1
            result[rows] = np.fft.ifft(np.fft.fft(block[rows], axis=0) * gain[:, None], axis=0)
        return result

    def expand(self, block: Array) -> Array:
        analytic = self.of(block)  # the map is Hermitian, so it is its own adjoint
        return np.hstack([analytic.real, analytic.imag])

    def collect(self, series: Array) -> Array:
        real, imaginary = np.hsplit(series, 2)
        return self.of(real + 1j * imaginary)

    def by_copy(self, patterns: Array) -> Array:
        real, imaginary = np.hsplit(patterns, 2)
        return (real + 1j * imaginary)[:, None]

    def unturned(self) -> Array:
        """Unit series that the transform sends to zero: each run's constant and fastest wave."""
        columns = []
        for rows in self.runs:
            for sign in (1.0, -1.0)[: 2 - len(rows) % 2]:
                columns.append(np.zeros(len(self.omega)))
                columns[-1][rows] = sign ** np.arange(len(rows)) / np.sqrt(len(rows))
        return np.column_stack(columns)


def unbroken(follows: Array, present: Array) -> tuple[Array, ...]:
    """The rows of each run of consecutive time steps that have data."""
    rows = np.flatnonzero(present)
    continues = follows[rows] & present[rows - 1]
    return tuple(run for run in np.split(rows, np.flatnonzero(~continues)) if len(run))


def lag_windows(follows: Array, present: Array, lags: Array) -> tuple[Array, Array]:
    """The rows at which every lag stays within one run, and each one's rows at those lags."""
    before, after = -min(lags.min(), 0), max(lags.max(), 0)
    runs = [run[before : max(len(run) - after, 0)] for run in unbroken(follows, present)]
    anchors = np.concatenate([np.empty(0, int), *runs])
    return anchors, anchors[:, None] + lags
