"""Draw the time series of a mode."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.reading import time_axis_of
from teraeof.plots.canvas import (
    BLUE,
    GREY,
    RED,
    escape_label,
    hide_top_and_right_spines,
    make_tick_locator,
)
from teraeof.plots.fields import axis_label, axis_positions

_MANY_VALUES = 2000  # this many or more are drawn with a thinner line
_MIN_OPACITY = 0.3  # of the lines of an ensemble, which fade as they grow in number


def draw_series(axes: Any, series: dict[str, xr.DataArray]) -> None:
    """Draw one or two standardised series, by their labels: the first blue and the second red.

    A series with a further dimension, such as an ensemble's members, is drawn as several lines.
    """
    for (label, array), colour in zip(series.items(), (BLUE, RED), strict=False):
        time = time_axis_of(array)
        x = _prepare_time_axis(axes, time)
        values = array.transpose(time.dim, ...).values.reshape(time.size, -1)
        n_lines = values.shape[1]

        # A blank before each break keeps the line from joining one winter to the next.
        breaks = np.flatnonzero(np.diff(time.stretches)) + 1
        x = np.insert(x, breaks, x[breaks])
        values = np.insert(values.astype(float), breaks, np.nan, axis=0)

        linewidth = 1.1 if values.size < _MANY_VALUES else 0.4
        opacity = max(_MIN_OPACITY, n_lines**-0.5)
        lines = axes.plot(x, values, color=colour, linewidth=linewidth, alpha=opacity)
        lines[0].set_label(escape_label(label))

    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set_ylabel("standard deviations")
    axes.margins(x=0)
    hide_top_and_right_spines(axes)
    if len(series) > 1:
        axes.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),  # just above the axes
            borderaxespad=0,
            ncols=2,
            frameon=False,
            fontsize="small",
        )


def _prepare_time_axis(axes: Any, time: TimeAxis) -> Array:
    """Set the ticks and the label of the x axis, and return each sample's position along it."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    if time.values.dtype.kind == "M":  # NumPy's dates, which Matplotlib understands
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        return time.values

    axes.xaxis.set_major_locator(make_tick_locator(steps=[1, 2, 5, 10], label_size=4))
    if not time.is_dated:
        axes.set_xlabel(axis_label(time.labels))
        return axis_positions(time.labels)

    # Dates in a model's calendar are drawn as numbers.
    axes.ticklabel_format(axis="x", useOffset=False)
    if len(set(time.years)) > 1:
        axes.set_xlabel("year")
        return time.decimal_years
    axes.set_xlabel("day of the year")
    return time.decimal_days_of_year
