"""Principal oscillation patterns (POPs): the normal modes of a linear inverse model of the PCs.

The model is y(t + lag) ≈ G y(t), for the leading PCs y. Each eigenvector of the propagator G gives
a pattern, and the matching row of the eigenvectors' inverse (its adjoint) gives the series. For an
eigenvalue λ,

    period = 2π · lag / |arg λ|,    damping time = −lag / log |λ|.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, warn
from teraeof.methods.dynamics.leading_pcs import LeadingPCs
from teraeof.options import check_whole_number
from teraeof.results.modes.pattern_chunks import signs_of_mixtures
from teraeof.results.record import Record

_MAX_CONDITION = 1e10  # eigenvectors that are conditioned worse count as dependent
_GROWTH_MARGIN = 1e-9  # by which |λ| may exceed 1 through rounding error alone


def find_oscillation_patterns(fitted: Record, n_modes: int | None, lag: int) -> Record:
    """Return the POPs of a result's first ``n_modes`` PCs (None: all), the least damped first."""
    lag = check_whole_number("lag", lag)
    pcs = LeadingPCs.from_record(fitted, n_modes, "POP analysis")
    eigenvalues, eigenvectors, adjoints = _normal_modes(_fit_propagator(pcs, lag))

    # Turn each eigenvector v so that Σ v² is real and positive. Its real and imaginary parts are
    # then orthogonal, and the real one is the larger. The sign makes its largest loading positive.
    phases = np.exp(-0.5j * np.angle((eigenvectors**2).sum(axis=0)))
    phases *= signs_of_mixtures(pcs.record, (eigenvectors * phases).real)

    # The patterns are EOFs · to_patterns, and the series PCs · to_pcs. The field is then
    # Re Σ series · conj(pattern), where a complex mode is doubled to stand for its conjugate too.
    to_patterns = (eigenvectors * phases).conj()
    to_pcs = adjoints / phases * np.where(eigenvalues.imag > 0, 2, 1)

    _warn_of_doubtful_modes(eigenvalues, lag)

    # ``pcs.step`` is one time step in ``pcs.units``.
    with np.errstate(divide="ignore"):  # a standing mode has an infinite period
        periods = 2 * np.pi * lag * pcs.step / np.abs(np.angle(eigenvalues))
        damping_times = -lag * pcs.step / np.log(np.abs(eigenvalues))
    variables = {
        "periods": ("mode", periods, {"units": pcs.units}),
        "damping_times": ("mode", damping_times, {"units": pcs.units}),
        "propagator_eigenvalues": ("mode", eigenvalues),
    }
    return pcs.recombine("pop", to_patterns, to_pcs, variables, {"lag": lag})


def _fit_propagator(pcs: LeadingPCs, lag: int) -> Array:
    """Return the G of y(t + lag) ≈ G y(t), by weighted least squares."""
    # y(t) and y(t + lag), as pairs × modes. Too few pairs raise an error that names the option.
    earlier, later, weights = pcs.lagged_pairs(lag, option="lag")
    root_weights = np.sqrt(weights)[:, None]
    return np.linalg.lstsq(root_weights * earlier, root_weights * later)[0].T


def _normal_modes(propagator: Array) -> tuple[Array, Array, Array]:
    """Return the eigenvalues, largest first, with their eigenvectors and adjoints as columns.

    Of each conjugate pair it keeps the one whose phase grows with time.
    """
    eigenvalues, eigenvectors = np.linalg.eig(propagator)
    eigenvalues = eigenvalues.astype(complex)
    eigenvectors = eigenvectors.astype(complex)
    if np.linalg.cond(eigenvectors) > _MAX_CONDITION:
        raise InputError("The PCs' propagator has no independent modes. Use fewer EOFs (n_modes).")
    adjoints = np.linalg.inv(eigenvectors).T

    descending = np.argsort(-np.abs(eigenvalues), kind="stable")
    kept = descending[eigenvalues[descending].imag >= 0]
    return eigenvalues[kept], eigenvectors[:, kept], adjoints[:, kept]


def _warn_of_doubtful_modes(eigenvalues: Array, lag: int) -> None:
    """Warn of a mode that grows, and of one that the lag is too long to follow."""
    growing = np.flatnonzero(np.abs(eigenvalues) > 1 + _GROWTH_MARGIN)
    if growing.size:
        warn(
            f"POP {growing[0] + 1} grows, so its damping time is negative and forecasts run away. "
            "Remove the trend (detrend=True), or use fewer EOFs (n_modes)."
        )

    flips_sign = (eigenvalues.imag == 0) & (eigenvalues.real < 0)
    if lag > 1 and flips_sign.any():
        warn(
            f"A POP changes its sign in {lag} steps, so that lag does not determine its period or "
            "forecasts between its multiples. Use a shorter lag, or fewer EOFs (n_modes)."
        )
