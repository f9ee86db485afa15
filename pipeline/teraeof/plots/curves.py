"""Figures of one curve: the spectrum, the solver's convergence and the cross-validation.

Each is drawn on the user's axes ``ax``, or on a new figure if that is None, and returns the figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.plots.canvas import BLUE, GREY, RED, hide_top_and_right_spines, new_figure

_MAX_LINEAR_RANGE = 30  # a spectrum that falls by a larger factor gets a logarithmic axis
_SMALLEST_RESIDUAL = 1e-17  # a logarithmic axis cannot show zero
_TOO_MANY_MARKERS = 60  # this many steps or more are drawn as a line without markers


def spectrum_figure(
    ax: Any, values: Array, label: str, errors: Array | None, critical: Array | None
) -> Any:
    """Draw a value for each mode, such as its share of the variance: a scree plot.

    ``errors`` are North's sampling errors, and ``critical`` the values that a mode must exceed to
    be significant by the modified Rule N. Either may be None.
    """
    axes = _prepare_axes(ax, xlabel="mode", ylabel=label)
    modes = np.arange(1, len(values) + 1)
    axes.errorbar(
        modes, values, yerr=errors, fmt="o", color=BLUE, capsize=3, label="± North's sampling error"
    )
    if critical is not None:
        axes.plot(modes, critical, "--", color=RED, label="modified Rule N, 5% level")

    if values[-1] > 0 and values[0] > _MAX_LINEAR_RANGE * values[-1]:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    elif values.min() < 0:
        automatic_bottom, _ = axes.get_ylim()
        axes.set_ylim(bottom=min(0, automatic_bottom))
    else:
        axes.set_ylim(bottom=0)

    if errors is not None:
        axes.legend(frameon=False)
    return axes.figure


def convergence_figure(ax: Any, residuals: Sequence[float], tol: float) -> Any:
    """Draw the residual after each step of the solver, and the tolerance that it had to reach."""
    axes = _prepare_axes(ax, xlabel="step", ylabel="residual")
    steps = np.arange(1, len(residuals) + 1)
    line_style = "o-" if len(steps) < _TOO_MANY_MARKERS else "-"
    axes.semilogy(steps, np.maximum(residuals, _SMALLEST_RESIDUAL), line_style, color=BLUE)
    axes.axhline(tol, color=GREY, linestyle="--", label=f"tolerance {tol:g}")
    axes.legend(frameon=False)
    return axes.figure


def validation_figure(ax: Any, ranks: Array, errors: Array, chosen: int) -> Any:
    """Draw the error on held-out values for each number of modes, and mark the number chosen."""
    axes = _prepare_axes(ax, xlabel="modes", ylabel="RMS error on held-out values")
    axes.plot(ranks, errors, "o-", color=BLUE)
    axes.axvline(chosen, color=RED, linestyle="--", label=f"kept: {chosen}")
    axes.legend(frameon=False)
    return axes.figure


def _prepare_axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    """Return the user's axes or new ones, labelled, and with ticks at whole numbers of x."""
    axes = new_figure(width=6, height=3.6).subplots() if ax is None else ax
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    hide_top_and_right_spines(axes)
    return axes
