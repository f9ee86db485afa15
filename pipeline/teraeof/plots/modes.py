"""Patterns beside their series, and observed beside filled."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.plots import fields
from teraeof.plots.canvas import BLUE, GREY, RED, new_figure, text, tidy
from teraeof.sources import times


class Row(NamedTuple):
    title: str
    patterns: dict[str, xr.DataArray]  # those with the same name share a colour scale
    series: dict[str, xr.DataArray]


def _colours(array: xr.DataArray, limit: float) -> dict[str, Any]:
    if array.name == "phase":
        return {"cmap": "twilight", "vmin": -np.pi, "vmax": np.pi}
    if array.name == "amplitude":
        return {"cmap": "viridis", "vmin": 0, "vmax": limit}
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def _series(axes: Any, series: dict[str, xr.DataArray]) -> None:
    for (label, array), colour in zip(series.items(), (BLUE, RED), strict=False):
        time = times.time_coordinate(array, tuple(map(str, array.dims)))
        x = time.values if time.dtype.kind in "Miuf" else np.arange(time.size)
        if time.dtype.kind == "O" and times.is_dated(time):
            x = time.dt.decimal_year.values
        lines = array.transpose(*time.dims, ...).values.reshape(time.size, -1)
        width = 1.1 if lines.size < 2000 else 0.4
        drawn = axes.plot(
            x, lines, color=colour, linewidth=width, alpha=max(0.3, lines.shape[1] ** -0.5)
        )
        drawn[0].set_label(text(label))
        if time.dtype.kind == "M":
            from matplotlib.dates import ConciseDateFormatter

            axes.xaxis.set_major_formatter(
                ConciseDateFormatter(axes.xaxis.get_major_locator(), show_offset=False)
            )
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_ylabel("standard deviations")
    axes.margins(x=0)
    tidy(axes)
    if len(series) > 1:
        axes.legend(
            frameon=False,
            ncols=2,
            fontsize="small",
            loc="lower right",
            bbox_to_anchor=(1, 1),
            borderaxespad=0,
        )


def modes_figure(rows: list[Row]) -> Any:
    shown = [
        {label: fields.displayable(one) for label, one in row.patterns.items()} for row in rows
    ]
    columns = len(shown[0])
    width = 6.0 if columns == 1 else max(2.6, 9 / columns)
    height = 1.0 + 0.8 * width * max(fields.aspect(array) for array, _ in shown[0].values())
    figure = new_figure(width * columns + 4.5, max(height, 2.2) * len(rows))
    grid = figure.subplots(
        len(rows), columns + 1, squeeze=False, width_ratios=[width] * columns + [4.5]
    )
    for row, panels, line in zip(rows, shown, grid, strict=True):
        names = [array.name for array, _ in panels.values()]
        for place, (label, (array, note)) in enumerate(panels.items()):
            alike = (one for one, _ in panels.values() if one.name == array.name)
            limit = max(float(abs(one).fillna(0).max()) for one in alike) or 1.0
            drawn = fields.draw(line[place], array, **_colours(array, limit))
            words = [
                row.title * (place == 0),
                ", ".join(filter(None, [label * (columns > 1), note])),
            ]
            line[place].set_title(
                text("\n".join(filter(None, words))), loc="left", fontsize="medium"
            )
            if drawn is not None and array.name not in names[place + 1 :]:
                figure.colorbar(
                    drawn, ax=line[place], label=text(array.attrs.get("units", "")), pad=0.02
                )
        _series(line[-1], row.series)
        line[-1].set_title(
            "PC" if len(row.series) == 1 else "Series", loc="left", fontsize="medium"
        )
    return figure


def fill_figure(
    when: str, observed: xr.DataArray, filled: xr.DataArray, error: xr.DataArray
) -> Any:
    panels = {"Observed": observed, "Filled": filled, "Standard error": error}
    shown = {label: fields.displayable(array)[0] for label, array in panels.items()}
    low, high = np.nanpercentile(shown["Filled"].values, [1, 99])
    figure = new_figure(13, 1.2 + 3.4 * fields.aspect(shown["Filled"]))
    for axes, (label, array) in zip(figure.subplots(1, 3), shown.items(), strict=True):
        same = {"cmap": "viridis", "vmin": low, "vmax": high}
        drawn = fields.draw(
            axes, array, **({"cmap": "magma_r", "vmin": 0} if label.endswith("error") else same)
        )
        axes.set_title(text(f"{label}, {when}"), loc="left", fontsize="medium")
        if drawn is not None:
            figure.colorbar(drawn, ax=axes, label=text(filled.attrs.get("units", "")))
    return figure
