"""Patterns beside their series, and observed beside filled."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.plots import fields
from teraeof.plots.canvas import BLUE, GREY, RED, new_figure, spaced_ticks, text, tidy
from teraeof.plots.fields import PatternPanel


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


class _Shown:
    """Some rows' patterns, ready to be drawn. Each column has one grid."""

    def __init__(self, rows: list[Row]) -> None:
        self.rows, self.columns = rows, len(rows[0].patterns)
        self.arrays = [[fields.displayable(one) for one in row.patterns.values()] for row in rows]

    def panels(self, projection: Any) -> list[PatternPanel]:
        return [PatternPanel(array, projection) for array, _ in self.arrays[0]]

    def draw(self, axes: Any, panel: PatternPanel, row: int, column: int) -> None:
        (array, note), beside = self.arrays[row][column], [one for one, _ in self.arrays[row]]
        limit, clips = _limit([one for one in beside if one.name == array.name])
        drawn = panel.draw(axes, array, **_colours(array, limit))
        label = list(self.rows[row].patterns)[column] * (self.columns > 1)
        lines = [self.rows[row].title * (column == 0), ", ".join(filter(None, [label, note]))]
        axes.set_title(text("\n".join(filter(None, lines))), loc="left", fontsize="medium")
        if drawn is not None and array.name not in [one.name for one in beside[column + 1 :]]:
            ends = "neither" if not clips else "max" if array.name == "amplitude" else "both"
            _colour_bar(axes, drawn, array.attrs.get("units", ""), ends)


def _colour_bar(axes: Any, drawn: Any, units: object, ends: str) -> None:
    """As tall as the map itself, whose true aspect may not fill its place."""
    bar = axes.inset_axes([1.03, 0, 0.03, 1])
    axes.figure.colorbar(drawn, cax=bar, label=text(units), extend=ends)


def _size(panels: list[PatternPanel], widest: float) -> tuple[float, float]:
    """The inches for each, with its labels."""
    aspect = max(one.aspect for one in panels)
    width = min(widest, 2.8 / aspect)
    return max(width, 2.4) + 1.2, max(0.8 + width * aspect, 2.0)


def modes_figure(rows: list[Row], projection: Any) -> Any:
    shown = _Shown(rows)
    panels, columns = shown.panels(projection), shown.columns
    width, height = _size(panels, 6.0 if columns == 1 else max(2.4, 8 / columns))
    figure = new_figure(width * columns + 4.5, height * len(rows))
    grid = figure.add_gridspec(len(rows), columns + 1, width_ratios=[width - 1] * columns + [4])
    for row in range(len(rows)):
        for column, panel in enumerate(panels):
            axes = figure.add_subplot(grid[row, column], projection=panel.projection)
            shown.draw(axes, panel, row, column)
        axes = figure.add_subplot(grid[row, -1])
        _series(axes, rows[row].series)
        axes.set_title(rows[row].series_title, loc="left", fontsize="medium")
    return figure


def patterns_figure(rows: list[Row], projection: Any) -> Any:
    """Without the series. Lone patterns stand side by side as far as they fit."""
    shown = _Shown(rows)
    panels, count = shown.panels(projection), len(rows) * shown.columns
    width, height = _size(panels, 5.0 if shown.columns < 3 else 3.0)
    across = shown.columns if shown.columns > 1 else min(count, int(13 // width))
    down = -(-count // across)
    figure = new_figure(width * across, height * down)
    for place in range(count):
        row, column = divmod(place, shown.columns)
        axes = figure.add_subplot(down, across, place + 1, projection=panels[column].projection)
        shown.draw(axes, panels[column], row, column)
    return figure


def patterns_on(given: list[Any], rows: list[Row]) -> Any:
    """On a user's axes, each under its own projection."""
    shown = _Shown(rows)
    if len(given) != len(rows) * shown.columns:
        raise InputError(
            f"ax has {len(given)} axes, and these modes need {len(rows) * shown.columns}: one for "
            f"each mode's {', '.join(rows[0].patterns)}. Pass as many, or choose other modes."
        )
    for place, axes in enumerate(given):
        row, column = divmod(place, shown.columns)
        panel = PatternPanel(shown.arrays[row][column][0], getattr(axes, "projection", "flat"))
        shown.draw(axes, panel, row, column)
    return given[0].figure


def fill_figure(
    when: str, observed: xr.DataArray, filled: xr.DataArray, error: xr.DataArray, projection: Any
) -> Any:
    """Cells that are never observed are grey; gaps, and values with no error, are white."""
    panels = {"Observed": observed, "Filled": filled, "Standard error": error}
    shown = {label: fields.displayable(array)[0] for label, array in panels.items()}
    known, panel = shown["Filled"].notnull(), PatternPanel(shown["Filled"], projection)
    low, high = np.nanpercentile(shown["Filled"].values, [0.2, 99.8])
    is_strip = panel.aspect < 0.2
    width, height = _size([panel], 9 if is_strip else 3.3)
    figure = new_figure(*((width, 4.8) if is_strip else (3 * width, height)))
    for place, (label, array) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(
            *((3, 1) if is_strip else (1, 3)), place, projection=panel.projection
        )
        colours, ends = {"cmap": "viridis", "vmin": low, "vmax": high}, "both"
        if label.endswith("error"):
            colours, ends = {"cmap": "YlOrRd", "vmin": 0}, "neither"
        if not fields.is_line(known):
            panel.draw(axes, known.where(known) * 0, cmap="binary", vmin=0, vmax=1)
        drawn = panel.draw(axes, array, **colours)
        axes.set_title(text(f"{label}, {when}"), loc="left", fontsize="medium")
        if drawn is not None:
            _colour_bar(axes, drawn, filled.attrs.get("units", ""), ends)
    return figure
