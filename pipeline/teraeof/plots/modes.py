"""Patterns beside their series, and observed beside filled."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import times
from teraeof.plots import fields
from teraeof.plots.canvas import BLUE, GREY, RED, new_figure, spaced_ticks, text, tidy


class Row(NamedTuple):
    """One mode's line of the figure."""

    title: str
    patterns: dict[str, xr.DataArray]  # those with the same name share a colour scale
    series: dict[str, xr.DataArray]
    series_title: str


def _limit(arrays: list[xr.DataArray]) -> tuple[float, bool]:
    """The largest magnitude, unless a few cells stand far above the rest; and whether it clips."""
    sizes = np.abs(np.concatenate([array.values.ravel() for array in arrays]))
    sizes = sizes[sizes > 0]
    if not sizes.size:
        return 1.0, False
    usual = float(np.percentile(sizes, 99))
    clips = sizes.size > 100 and sizes.max() > 2 * usual
    return usual if clips else float(sizes.max()), bool(clips)


def _colours(array: xr.DataArray, limit: float) -> dict[str, Any]:
    if array.name == "phase":
        return {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi}  # twilight has the grey of land
    if array.name == "amplitude":
        return {"cmap": "viridis", "vmin": 0, "vmax": limit}
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _time_axis(axes: Any, time: xr.DataArray) -> Array:
    """Labels the axis, and gives the positions along it."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if time.dtype.kind == "M":
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return time.values
    axes.xaxis.set_major_locator(spaced_ticks([1, 2, 5, 10], 4))
    if not times.is_dated(time):
        axes.set_xlabel(fields.axis_label(time))
        return time.values if time.dtype.kind in "iuf" else np.arange(time.size)
    axes.ticklabel_format(axis="x", useOffset=False)
    if len(set(time.dt.year.values)) > 1:
        axes.set_xlabel("year")
        return time.dt.decimal_year.values
    axes.set_xlabel("day of the year")
    return time.dt.dayofyear.values + times.elapsed(time) % 1


def _series(axes: Any, series: dict[str, xr.DataArray]) -> None:
    for (label, array), colour in zip(series.items(), (BLUE, RED), strict=False):
        time = times.time_coordinate(array)
        x = _time_axis(axes, time)
        lines = array.transpose(*time.dims, ...).values.reshape(time.size, -1)
        width = 1.1 if lines.size < 2000 else 0.4
        alpha = max(0.3, lines.shape[1] ** -0.5)
        drawn = axes.plot(x, lines, color=colour, linewidth=width, alpha=alpha)
        drawn[0].set_label(text(label))
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_ylabel("standard deviations")
    axes.margins(x=0)
    tidy(axes)
    if len(series) > 1:
        above = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
        axes.legend(frameon=False, ncols=2, fontsize="small", **above)


def modes_figure(rows: list[Row]) -> Any:
    shown = [{k: fields.displayable(one) for k, one in row.patterns.items()} for row in rows]
    columns = len(shown[0])
    width = 6.0 if columns == 1 else max(3, 9 / columns)
    height = 1.0 + 0.8 * width * max(fields.aspect(array) for array, _ in shown[0].values())
    figure = new_figure(width * columns + 4.5, max(height, 2.2) * len(rows))
    ratios = [width] * columns + [4.5]
    grid = figure.subplots(len(rows), columns + 1, squeeze=False, width_ratios=ratios)
    for row, panels, line in zip(rows, shown, grid, strict=True):
        names = [array.name for array, _ in panels.values()]
        for place, (label, (array, note)) in enumerate(panels.items()):
            limit, clips = _limit([one for one, _ in panels.values() if one.name == array.name])
            drawn = fields.draw(line[place], array, **_colours(array, limit))
            subtitle = ", ".join(filter(None, [label * (columns > 1), note]))
            title = "\n".join(filter(None, [row.title * (place == 0), subtitle]))
            line[place].set_title(text(title), loc="left", fontsize="medium")
            if drawn is not None and array.name not in names[place + 1 :]:
                ends = "neither" if not clips else "max" if array.name == "amplitude" else "both"
                units = text(array.attrs.get("units", ""))
                figure.colorbar(drawn, ax=line[place], label=units, pad=0.02, extend=ends)
        _series(line[-1], row.series)
        line[-1].set_title(row.series_title, loc="left", fontsize="medium")
    return figure


def fill_figure(
    when: str, observed: xr.DataArray, filled: xr.DataArray, error: xr.DataArray
) -> Any:
    """Cells that are never observed are grey; gaps, and values with no error, are white."""
    panels = {"Observed": observed, "Filled": filled, "Standard error": error}
    shown = {label: fields.displayable(array)[0] for label, array in panels.items()}
    known = shown["Filled"].notnull()
    low, high = np.nanpercentile(shown["Filled"].values, [0.2, 99.8])
    figure = new_figure(13, 1.2 + 3.4 * fields.aspect(known))
    for axes, (label, array) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        colours, ends = {"cmap": "viridis", "vmin": low, "vmax": high}, "both"
        if label.endswith("error"):
            colours, ends = {"cmap": "YlOrRd", "vmin": 0}, "neither"
        if known.ndim == 2:
            fields.draw(axes, known.where(known) * 0, cmap="binary", vmin=0, vmax=1)
        drawn = fields.draw(axes, array, **colours)
        axes.set_title(text(f"{label}, {when}"), loc="left", fontsize="medium")
        if drawn is not None:
            figure.colorbar(drawn, ax=axes, label=text(filled.attrs.get("units", "")), extend=ends)
    return figure
