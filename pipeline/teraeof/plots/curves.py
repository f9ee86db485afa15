"""The spectrum, the convergence and the cross-validation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.plots.canvas import BLUE, GREY, RED, new_figure, tidy


def _axes(given: Any, xlabel: str, ylabel: str) -> Any:
    axes = new_figure(6, 3.6).subplots() if given is None else given
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    tidy(axes)
    return axes


def spectrum_figure(
    ax: Any, values: Array, label: str, errors: Array | None, critical: Array | None
) -> Any:
    axes, modes = _axes(ax, "mode", label), np.arange(1, len(values) + 1)
    legend = "± North's sampling error"
    axes.errorbar(modes, values, errors, fmt="o", color=BLUE, capsize=3, label=legend)
    if critical is not None:
        axes.plot(modes, critical, "--", color=RED, label="modified Rule N, 5% level")
    if values[0] > 30 * values[-1] > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    else:
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]) if values.min() < 0 else 0)
    if errors is not None:
        axes.legend(frameon=False)
    return axes.figure


def convergence_figure(ax: Any, residuals: Sequence[float], tol: float) -> Any:
    axes, steps = _axes(ax, "step", "residual"), np.arange(1, len(residuals) + 1)
    axes.semilogy(steps, np.maximum(residuals, 1e-17), "o-" if len(steps) < 60 else "-", color=BLUE)
    axes.axhline(tol, color=GREY, linestyle="--", label=f"tolerance {tol:g}")
    axes.legend(frameon=False)
    return axes.figure


def validation_figure(ax: Any, ranks: Array, errors: Array, chosen: int) -> Any:
    axes = _axes(ax, "modes", "RMS error on held-out values")
    axes.plot(ranks, errors, "o-", color=BLUE)
    axes.axvline(chosen, color=RED, linestyle="--", label=f"kept: {chosen}")
    axes.legend(frameon=False)
    return axes.figure
