"""Linear maps in time, which turn the anomalies X into the matrix to decompose: [T₁X, T₂X, …].

X is n samples × p cells, and each Tₖ mixes or picks its rows. Each TₖX is a *copy*. No copy is ever
formed, since the Tₖ can be applied to the b series Y or the b patterns V that multiply the data:

    [T₁X, T₂X, …]ᵀ Y = [Xᵀ T₁ᵀ Y; Xᵀ T₂ᵀ Y; …]        ``expand`` makes the Tₖᵀ Y,
    [T₁X, T₂X, …] [V₁; V₂; …] = Σ Tₖ X Vₖ             ``collect`` makes that sum of the X Vₖ.

So a transform costs only more columns in each pass over the data. Passes multiply only real
numbers, so a single complex T counts as two copies: one for real and one for imaginary parts.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from teraeof.arrays import Array


class TimeTransform(Protocol):
    """A time transform: the matrix to decompose, as copies of X that are each mapped in time."""

    @property
    def copies(self) -> int:
        """The number of real columns that one vector becomes."""

    @property
    def sample_weights(self) -> Array:
        """The weight of each transformed sample. They sum to the number of those in use."""

    def expand(self, block: Array) -> Array:
        """Return [T₁ᵀY, T₂ᵀY, …] for a block Y of b series. It is real, and n × (copies · b)."""

    def collect(self, series: Array) -> Array:
        """Return Σ Tₖ Sₖ for series [S₁, S₂, …] of n × (copies · b). It has b columns."""

    def by_copy(self, patterns: Array) -> Array:
        """Rearrange Xᵀ times an expanded block, which is cells × (copies · b), as patterns.

        Real patterns are cells × copies × b, and complex ones cells × 1 × b.
        """


@dataclass(frozen=True, eq=False)
class IdentityTransform:
    """The time transform that leaves X as it is."""

    sample_weights: Array
    copies = 1

    def expand(self, block: Array) -> Array:
        """Return the block unchanged."""
        return block

    def collect(self, series: Array) -> Array:
        """Return the series unchanged."""
        return series

    def by_copy(self, patterns: Array) -> Array:
        """Return the patterns as cells × 1 × b."""
        return patterns[:, None]


@dataclass(frozen=True, eq=False)
class LagTransform:
    """The time transform of extended EOFs, with a copy of X for each lag.

    Each transformed sample is a *window* in time: copy k of window i is row ``windows[i, k]`` of X.
    """

    windows: Array
    n: int  # the rows of X
    sample_weights: Array  # the windows' weights
    centred: bool  # whether each copy has its own mean over the windows removed

    @property
    def copies(self) -> int:
        """The number of lags."""
        return int(self.windows.shape[1])

    def expand(self, block: Array) -> Array:
        """Return a block (windows × b) moved to its rows of X at each lag, as n × (lags · b)."""
        if self.centred:  # the transpose of removing a weighted mean
            weight_shares = self.sample_weights / self.sample_weights.sum()
            block = block - np.outer(weight_shares, block.sum(axis=0))

        width = block.shape[1]
        expanded = np.zeros((self.n, self.copies, width))
        expanded[self.windows, np.arange(self.copies)] = block[:, None]
        return expanded.reshape(self.n, self.copies * width)

    def collect(self, series: Array) -> Array:
        """Return Σₖ Sₖ[windows[i, k]] for each window i, less its weighted mean if centred.

        ``series`` is [S₁, S₂, …], with n × b values for each lag k.
        """
        by_lag = series.reshape(self.n, self.copies, series.shape[1] // self.copies)
        total = by_lag[self.windows, np.arange(self.copies)].sum(axis=1)
        if self.centred:
            return total - (self.sample_weights @ total) / self.sample_weights.sum()
        return total

    def by_copy(self, patterns: Array) -> Array:
        """Return the patterns as cells × lags × b."""
        return patterns.reshape(len(patterns), self.copies, -1)


@dataclass(frozen=True, eq=False)
class AnalyticTransform:
    """The time transform to the analytic signal X + iH(X), with the Hilbert transform H.

    H is taken by FFT over each unbroken run of samples. The one map T = I + iH is complex, so each
    vector goes through a pass as two columns: its real and imaginary parts.
    """

    runs: tuple[Array, ...]  # the rows of each run
    sample_weights: Array
    copies = 2

    def analytic_signal(self, block: Array) -> Array:
        """Return the analytic signal of each column, which is zero outside the runs.

        The block may be complex, which ``scipy.signal.hilbert`` does not allow.
        """
        analytic = np.zeros(block.shape, complex)
        for rows in self.runs:
            # Double the positive frequencies, and drop the negative ones. The constant and the
            # fastest wave (at the Nyquist frequency) are neither, and stay as they are.
            gain = 1 + np.sign(np.fft.fftfreq(len(rows)))
            if len(rows) % 2 == 0:
                gain[len(rows) // 2] = 1
            analytic[rows] = np.fft.ifft(np.fft.fft(block[rows], axis=0) * gain[:, None], axis=0)
        return analytic

    def expand(self, block: Array) -> Array:
        """Return the real and imaginary parts of the block's analytic signal, side by side."""
        analytic = self.analytic_signal(block)  # the map is Hermitian, so it is its own adjoint
        return np.hstack([analytic.real, analytic.imag])

    def collect(self, series: Array) -> Array:
        """Return the analytic signal of series that are given as real and imaginary parts."""
        real, imaginary = np.hsplit(series, 2)
        return self.analytic_signal(real + 1j * imaginary)

    def by_copy(self, patterns: Array) -> Array:
        """Return real and imaginary columns as complex patterns of cells × 1 × b."""
        real, imaginary = np.hsplit(patterns, 2)
        return (real + 1j * imaginary)[:, None]

    def null_series(self) -> Array:
        """Return the unit series that H sends to zero: each run's constant and fastest wave."""
        columns = []
        for rows in self.runs:
            waves: list[Array] = [np.ones(len(rows))]
            if len(rows) % 2 == 0:
                waves.append((-1.0) ** np.arange(len(rows)))

            for wave in waves:
                column = np.zeros(len(self.sample_weights))
                column[rows] = wave / np.sqrt(len(rows))
                columns.append(column)
        return np.column_stack(columns)


def runs_with_data(follows: Array, is_present: Array) -> tuple[Array, ...]:
    """Return the rows of each unbroken run: consecutive time steps that all have data.

    ``follows`` says for each row whether it comes one time step after the row before it.
    """
    rows = np.flatnonzero(is_present)
    # For row 0 the index wraps round. That is harmless, since the first row starts a run anyway.
    continues_a_run = follows[rows] & is_present[rows - 1]
    runs = np.split(rows, np.flatnonzero(~continues_a_run))
    return tuple(run for run in runs if len(run))


def lag_windows(follows: Array, is_present: Array, lags: Array) -> tuple[Array, Array]:
    """Return the rows from which every lag stays within one unbroken run, and their windows.

    Those rows are the *anchors*, and ``windows[i, k]`` is anchor i plus lag k. For example, a run
    of the rows 0 to 3 with the lags [0, 2] has the anchors [0, 1] and the windows [[0, 2], [1, 3]].
    """
    steps_back = -min(lags.min(), 0)
    steps_ahead = max(lags.max(), 0)

    anchors_by_run = [np.empty(0, int)]  # in case there is no run at all
    for run in runs_with_data(follows, is_present):
        end = max(len(run) - steps_ahead, 0)  # a negative end would count from the back
        anchors_by_run.append(run[steps_back:end])

    anchors = np.concatenate(anchors_by_run)
    return anchors, anchors[:, None] + lags
