"""What all figures share: colours, a new figure, labels that stay text, ticks and stippling."""

from typing import Any

import xarray as xr

from teraeof.arrays import Array
from teraeof.errors import import_optional

BLUE = "#2166ac"
RED = "#b2182b"
GREY = "0.45"
NO_DATA_GREY = "0.8"  # the background, which shows wherever a value is missing

# A pattern says which of its cells to stipple in a boolean coordinate of this name.
STIPPLE_COORDINATE = "is_stippled"
# Matplotlib leaves a label that starts with an underscore out of legends.
STIPPLE_STYLE = {"s": 1.5, "color": "0.1", "linewidths": 0, "label": "_stipple"}

_MIN_TICK_INTERVALS = 2
_MAX_TICK_INTERVALS = 8
# The room, in font sizes, that Matplotlib's get_tick_space assumes a label to take on each axis.
_ASSUMED_X_LABEL_SIZE = 3
_ASSUMED_Y_LABEL_SIZE = 2


def cells_to_stipple(pattern: xr.DataArray) -> Array | None:
    """Return True for each cell that is marked and has a value, or None if there are no marks."""
    if STIPPLE_COORDINATE not in pattern.coords:
        return None
    is_stippled = pattern[STIPPLE_COORDINATE] & pattern.notnull()
    return is_stippled.transpose(*pattern.dims).values


def new_figure(width: float, height: float) -> Any:
    """Return an empty figure of this size in inches, which suits scripts and notebooks alike."""
    pyplot = import_optional("matplotlib.pyplot", extra="plot")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook would show it twice: as the cell's value, and as open
    return figure


def escape_label(label: object) -> str:
    """Return a label with its dollar signs escaped, which Matplotlib would read as mathematics."""
    return str(label).replace("$", r"\$")


def set_left_title(axes: Any, title: str) -> None:
    """Put a title above the left end of the axes."""
    axes.set_title(title, loc="left", fontsize="medium")


def hide_top_and_right_spines(axes: Any) -> None:
    """Remove the top and the right side of the axes' frame."""
    axes.spines[["top", "right"]].set_visible(False)


def make_tick_locator(steps: list[int], label_size: float) -> Any:
    """Return a locator that places as many round ticks as fit once the figure is laid out.

    Ticks lie one of ``steps`` apart, times a power of ten. ``label_size`` is the room that each
    label needs along the axis, in font sizes.
    """
    from matplotlib.ticker import MaxNLocator

    class RoomAwareLocator(MaxNLocator):
        """A locator that asks the axis for its length each time that it is drawn."""

        def __call__(self) -> Any:
            """Return the positions of the ticks."""
            axis: Any = self.axis
            is_x_axis = axis.axis_name == "x"
            assumed_size = _ASSUMED_X_LABEL_SIZE if is_x_axis else _ASSUMED_Y_LABEL_SIZE
            length_in_font_sizes = axis.get_tick_space() * assumed_size
            n_labels = int(length_in_font_sizes / label_size)
            self.set_params(nbins=min(max(n_labels, _MIN_TICK_INTERVALS), _MAX_TICK_INTERVALS))
            return super().__call__()

    return RoomAwareLocator(steps=steps)
