"""Taylor's diagram (2001): correlation, spread and centred difference as one point."""

from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr

from teraeof.errors import InputError
from teraeof.plots.canvas import GREY, new_figure, text

_CORRELATIONS = np.array([0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1])
_BASES = {"own": "its own EOF", "common": "on the common basis"}


def taylor_diagram(scores: xr.Dataset, mode: int = 1, *, ax: Any = None) -> Any:
    """A Matplotlib figure of how near each model's pattern comes to the reference's.

    The angle is the pattern correlation, and the radius the pattern's spatial standard deviation
    over the reference's. So the distance from the star is their centred RMS difference.

    Parameters
    ----------
    scores : Dataset
        What ``compare_models`` or ``EOFResult.compare`` returned.
    mode : int, default 1
        The reference's mode.
    ax : polar axes or None, default None
        Draw on these.

    Examples
    --------
    >>> scores = te.compare_models(te.eof("sst.zarr", 2, anomaly="month"), {"itself": "sst.zarr"})
    >>> te.taylor_diagram(scores, mode=2).savefig("taylor.png")
    """
    if not isinstance(scores, xr.Dataset) or "spatial_std_ratio" not in scores:
        raise InputError("scores is the Dataset that compare_models or compare returned.")
    if mode not in scores["mode"]:
        raise InputError(f"The scores have no mode {mode}, only {scores['mode'].values.tolist()}.")
    if ax is not None and getattr(ax, "name", "") != "polar":
        raise InputError("The diagram needs polar axes: figure.add_subplot(projection='polar').")
    chosen = scores.sel(mode=mode)
    for dim, label in (("model", "other"), ("basis", "own")):
        if dim not in chosen.dims:
            chosen = (
                chosen.expand_dims(dim)
                if dim in chosen.coords
                else chosen.expand_dims({dim: [label]})
            )
    axes = new_figure(7.2, 5).add_subplot(projection="polar") if ax is None else ax
    radius = 1.15 * max(float(chosen["spatial_std_ratio"].fillna(0).max()), 1.2)
    _frame(axes, radius, bool((chosen["pattern_correlation"] < 0).any()))
    _models(axes, chosen)
    axes.set_title(f"Mode {mode}", loc="left", fontsize="medium")
    return axes.figure


def _frame(axes: Any, radius: float, has_negative: bool) -> None:
    ticks = np.r_[-_CORRELATIONS[:0:-2], _CORRELATIONS] if has_negative else _CORRELATIONS
    axes.set_xticks(np.arccos(ticks), [f"{one:g}" for one in ticks])
    axes.set(thetamin=0, thetamax=180 if has_negative else 90, ylim=(0, radius))
    axes.grid(color="0.9")
    angles = np.linspace(0, np.pi, 181)
    axes.plot(angles, np.ones_like(angles), color=GREY, linewidth=0.8)
    for distance in np.arange(1, 5) * (0.25 if radius < 2 else 0.5):
        circle = 1 + distance * np.exp(1j * angles)
        axes.plot(np.angle(circle), np.abs(circle), ":", color=GREY, linewidth=0.8)
        axes.text(np.angle(circle[125]), np.abs(circle[125]), f"{distance:g}", color=GREY, size=8)
    axes.plot(0, 1, "k*", markersize=13, clip_on=False, label="reference")
    axes.text(
        np.pi / 4, 1.13 * radius, "pattern correlation", rotation=-45, ha="center", va="center"
    )
    below = {"textcoords": "offset points", "xytext": (0, -32), "ha": "center"}
    axes.annotate(
        "spatial standard deviation / reference", (0, radius / 2 * (not has_negative)), **below
    )


def _models(axes: Any, scores: xr.Dataset) -> None:
    looks = cycle((f"C{colour}", marker) for marker in "os^Dv" for colour in range(10))
    handles, labels = [axes.lines[-1]], ["reference"]
    for model, (colour, marker) in zip(scores["model"].values, looks, strict=False):
        for basis in scores["basis"].values:
            one = scores.sel(model=model, basis=basis)
            place = np.arccos(one["pattern_correlation"].values), one["spatial_std_ratio"].values
            face = "none" if basis == "own" and scores.sizes["basis"] > 1 else colour
            (point,) = axes.plot(*place, marker, color=colour, markerfacecolor=face, clip_on=False)
        handles, labels = [*handles, point], [*labels, text(model)]
    for basis in scores["basis"].values if scores.sizes["basis"] > 1 else ():
        face = "none" if basis == "own" else GREY
        handles += axes.plot([], [], "o", color=GREY, markerfacecolor=face)
        labels.append(_BASES[basis])
    beside = {"loc": "upper left", "bbox_to_anchor": (1.05, 1), "ncols": 1 + len(labels) // 22}
    axes.legend(handles, labels, frameon=False, fontsize="small", **beside)
