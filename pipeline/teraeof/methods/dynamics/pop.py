"""Principal oscillation patterns: the normal modes of a linear inverse model of the PCs."""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.options import whole_number
from teraeof.results.modes.pattern_blocks import signs_of_mixtures
from teraeof.results.record import Record

_WORST_CONDITION = 1e10


def oscillations(fitted: Record, n_modes: int | None, lag: int) -> Record:
    """Of each conjugate pair it keeps the one whose phase grows with time."""
    lag, pcs = whole_number("lag", lag), LeadingPCs.of(fitted, n_modes, "POP analysis")
    factors, vectors = np.linalg.eig(_propagator(pcs, lag))
    factors, vectors = factors.astype(complex), vectors.astype(complex)
    if np.linalg.cond(vectors) > _WORST_CONDITION:
        raise InputError("The PCs' propagator has no independent modes. Use fewer EOFs (n_modes).")
    adjoints = np.linalg.inv(vectors).T
    kept = [k for k in np.argsort(-np.abs(factors), kind="stable") if factors[k].imag >= 0]
    factors, vectors, adjoints = factors[kept], vectors[:, kept], adjoints[:, kept]
    # With this phase a pattern's two parts are orthogonal, and the real one is the larger.
    turn = np.exp(-0.5j * np.angle((vectors**2).sum(0)))
    turn *= signs_of_mixtures(pcs.record, (vectors * turn).real)
    to_pcs = adjoints / turn * np.where(factors.imag > 0, 2, 1)  # it stands for its conjugate too
    _warn_of_doubtful(factors, lag)
    with np.errstate(divide="ignore"):
        periods = 2 * np.pi * lag * pcs.step / np.abs(np.angle(factors))
        damping_times = -lag * pcs.step / np.log(np.abs(factors))
    variables = {
        "periods": ("mode", periods, {"units": pcs.units}),
        "damping_times": ("mode", damping_times, {"units": pcs.units}),
        "propagator_eigenvalues": ("mode", factors),
    }
    return pcs.recombined("pop", (vectors * turn).conj(), to_pcs, variables, {"lag": lag})


def _propagator(pcs: LeadingPCs, lag: int) -> Array:
    """G with y(t + lag) ≈ G y(t), by least squares."""
    earlier, later, weights = pcs.pairs(lag, "lag")
    root = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(root * earlier, root * later)[0].T


def _warn_of_doubtful(factors: Array, lag: int) -> None:
    if (growing := np.flatnonzero(np.abs(factors) > 1 + 1e-9)).size:
        warn(
            f"POP {growing[0] + 1} grows, so its damping time is negative and forecasts run away. "
            "Remove the trend (detrend=True), or use fewer EOFs (n_modes)."
        )
    if lag > 1 and ((factors.imag == 0) & (factors.real < 0)).any():
        warn(
            f"A POP changes its sign in {lag} steps, so that lag does not determine its period or "
            "forecasts between its multiples. Use a shorter lag, or fewer EOFs (n_modes)."
        )
