"""The diagram of Taylor (2001): correlation, spread and centred difference as one point.

Let a model's pattern have the correlation r with the reference's, and σ times its spatial standard
deviation. In units of the reference's, their centred RMS difference E obeys the law of cosines::

    E² = 1 + σ² − 2 σ r

So the point at the radius σ and the angle arccos r lies E away from the reference, at (1, 0).

A model may have a pattern on each of two *bases*. On "own" it is the model's own EOF that matches
best. On "common" it is the model's regression on the series of the reference's pattern.
"""

from itertools import cycle
from typing import Any

import numpy as np
import xarray as xr

from teraeof.errors import InputError
from teraeof.plots.canvas import GREY, escape_label, new_figure, set_left_title

_CORRELATION_TICKS = np.array([0, 0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99, 1])
_NEGATIVE_CORRELATION_TICKS = np.array([-1, -0.95, -0.8, -0.6, -0.2])
_BASIS_LABELS = {"own": "its own EOF", "common": "on the common basis"}
_MARKERS = ("o", "s", "^", "D", "v")
_N_COLOURS = 10  # in Matplotlib's default cycle
_LEGEND_ROWS = 22  # the legend gets another column at each multiple of this many entries
_ARC_LABEL_DEGREES = 125  # how far along each arc of equal difference its label stands


def taylor_diagram(scores: xr.Dataset, mode: int = 1, *, ax: Any = None) -> Any:
    """Draw a Taylor diagram of how near each model's pattern comes to the reference's.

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

    Returns
    -------
    matplotlib.figure.Figure
        The figure, with a marker for each model and basis.

    Examples
    --------
    >>> scores = te.compare_models(te.eof("sst.zarr", 2, anomaly="month"), {"itself": "sst.zarr"})
    >>> te.taylor_diagram(scores, mode=2).savefig("taylor.png")
    """
    _check_arguments(scores, mode, ax)
    scores = _with_model_and_basis(scores.sel(mode=mode))
    axes = new_figure(width=7.2, height=5).add_subplot(projection="polar") if ax is None else ax

    # The diagram reaches somewhat beyond the furthest model, and beyond the reference.
    largest_ratio = float(scores["spatial_std_ratio"].fillna(0).max())
    radius = 1.15 * max(largest_ratio, 1.2)
    has_negative_correlation = bool((scores["pattern_correlation"] < 0).any())

    _format_axes(axes, radius, has_negative_correlation)
    _draw_arcs(axes, radius)
    (star,) = axes.plot(0, 1, "k*", markersize=13, clip_on=False, label="reference")
    _label_axes(axes, radius, has_negative_correlation)

    legend_entries = [(star, "reference"), *_draw_models(axes, scores)]
    if scores.sizes["basis"] > 1:
        legend_entries += _make_basis_entries(axes, scores)
    _draw_legend(axes, legend_entries)
    set_left_title(axes, f"Mode {mode}")
    return axes.figure


def _check_arguments(scores: xr.Dataset, mode: int, ax: Any) -> None:
    """Raise unless these are scores that have the mode, and any axes are polar."""
    if not isinstance(scores, xr.Dataset) or "spatial_std_ratio" not in scores:
        raise InputError("scores is the Dataset that compare_models or compare returned.")
    if mode not in scores["mode"]:
        raise InputError(f"The scores have no mode {mode}, only {scores['mode'].values.tolist()}.")
    if ax is not None and getattr(ax, "name", "") != "polar":
        raise InputError("The diagram needs polar axes: figure.add_subplot(projection='polar').")


def _with_model_and_basis(scores: xr.Dataset) -> xr.Dataset:
    """Return the scores with the dimensions ``model`` and ``basis``, adding any that they lack."""
    for dim, default_label in (("model", "other"), ("basis", "own")):
        if dim in scores.dims:
            continue
        if dim in scores.coords:  # the user selected one
            scores = scores.expand_dims(dim)
        else:
            scores = scores.expand_dims({dim: [default_label]})
    return scores


def _format_axes(axes: Any, radius: float, has_negative_correlation: bool) -> None:
    """Make the axes a quarter circle, or a half for negative correlations, with ticks of r."""
    if has_negative_correlation:
        ticks = np.concatenate([_NEGATIVE_CORRELATION_TICKS, _CORRELATION_TICKS])
        max_angle = 180
    else:
        ticks = _CORRELATION_TICKS
        max_angle = 90
    axes.set_xticks(np.arccos(ticks), [f"{tick:g}" for tick in ticks])
    axes.set(thetamin=0, thetamax=max_angle, ylim=(0, radius))
    axes.grid(color="0.9")


def _draw_arcs(axes: Any, radius: float) -> None:
    """Draw the arc of σ = 1, and four dotted arcs of equal difference E round the reference."""
    angles = np.linspace(0, np.pi, 181)  # one for each degree
    axes.plot(angles, np.ones_like(angles), color=GREY, linewidth=0.8)

    spacing = 0.25 if radius < 2 else 0.5
    for difference in spacing * np.arange(1, 5):
        arc = 1 + difference * np.exp(1j * angles)  # as complex numbers
        axes.plot(np.angle(arc), np.abs(arc), ":", color=GREY, linewidth=0.8)
        label_point = arc[_ARC_LABEL_DEGREES]
        axes.text(np.angle(label_point), np.abs(label_point), f"{difference:g}", color=GREY, size=8)


def _label_axes(axes: Any, radius: float, has_negative_correlation: bool) -> None:
    """Name the angle outside the rim, and the radius below the middle of the baseline."""
    axes.text(
        np.pi / 4, 1.13 * radius, "pattern correlation", rotation=-45, ha="center", va="center"
    )
    middle_of_baseline = 0 if has_negative_correlation else radius / 2
    axes.annotate(
        "spatial standard deviation / reference",
        xy=(0, middle_of_baseline),
        xytext=(0, -32),
        textcoords="offset points",
        ha="center",
    )


def _draw_models(axes: Any, scores: xr.Dataset) -> list[tuple[Any, str]]:
    """Draw a marker for each model and basis, and return each model's legend entry.

    Where there are two bases, the marker of the model's own EOF is hollow.
    """
    styles = [(f"C{number}", marker) for marker in _MARKERS for number in range(_N_COLOURS)]
    has_several_bases = scores.sizes["basis"] > 1

    legend_entries = []
    for model, (colour, marker) in zip(scores["model"].values, cycle(styles)):
        for basis in scores["basis"].values:
            score = scores.sel(model=model, basis=basis)
            is_hollow = has_several_bases and basis == "own"
            (point,) = axes.plot(
                np.arccos(score["pattern_correlation"].values),
                score["spatial_std_ratio"].values,
                marker,
                color=colour,
                markerfacecolor="none" if is_hollow else colour,
                clip_on=False,
            )
        legend_entries.append((point, escape_label(model)))  # the marker of the last basis
    return legend_entries


def _make_basis_entries(axes: Any, scores: xr.Dataset) -> list[tuple[Any, str]]:
    """Return legend entries that say what hollow and filled markers mean."""
    legend_entries = []
    for basis in scores["basis"].values:
        face_colour = "none" if basis == "own" else GREY
        (marker,) = axes.plot([], [], "o", color=GREY, markerfacecolor=face_colour)
        legend_entries.append((marker, _BASIS_LABELS[basis]))
    return legend_entries


def _draw_legend(axes: Any, entries: list[tuple[Any, str]]) -> None:
    """Draw a legend of markers and their labels, to the right of the diagram."""
    axes.legend(
        [marker for marker, _ in entries],
        [label for _, label in entries],
        loc="upper left",
        bbox_to_anchor=(1.05, 1),
        ncols=1 + len(entries) // _LEGEND_ROWS,
        frameon=False,
        fontsize="small",
    )
