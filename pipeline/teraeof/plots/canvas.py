"""Figures that behave in scripts and notebooks alike, and labels that stay text."""

from typing import Any

import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import require

BLUE, RED, GREY = "#2166ac", "#b2182b", "0.45"
NO_DATA = "0.8"
STIPPLE = {"s": 1.5, "color": "0.1", "linewidths": 0, "label": "_stipple"}
STIPPLED = "is_stippled"  # the coordinate that marks a pattern's cells


def stippled(array: xr.DataArray) -> Array | None:
    if STIPPLED not in array.coords:
        return None
    return (array[STIPPLED] & array.notnull()).transpose(*array.dims).values


def new_figure(width: float, height: float) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook would show it twice: as the cell's value, and as open
    return figure


def text(label: object) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)


def spaced_ticks(steps: list[int], label_width: float) -> Any:
    """As many round ticks as fit once the figure is laid out. The width is in font sizes."""
    from matplotlib.ticker import MaxNLocator

    class Spaced(MaxNLocator):
        """Asks the axis for its room each time it is drawn."""

        def __call__(self) -> Any:
            axis: Any = self.axis
            sizes = axis.get_tick_space() * (3 if axis.axis_name == "x" else 2)
            self.set_params(nbins=min(max(int(sizes / label_width), 2), 8))
            return super().__call__()

    return Spaced(steps=steps)
