"""The figure of a fit through gaps at one date: observed values, filled ones, and their error."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.plots.canvas import escape_label, new_figure, set_left_title
from teraeof.plots.colour_scales import ColourScale, draw_colour_bar
from teraeof.plots.fields import PatternPanel, is_line, panel_size, reduce_for_display

_COLOUR_PERCENTILES = (0.2, 99.8)  # of the filled values: the ends of their colour scale
_STRIP_ASPECT = 0.2  # height over width: thinner maps are stacked, and others stand side by side


def fill_figure(
    when: str, observed: xr.DataArray, filled: xr.DataArray, error: xr.DataArray, projection: Any
) -> Any:
    """Return a figure of three maps for the date ``when``. The first two share their colours.

    Cells that are never observed are grey. Any other cell that a map lacks is white.
    """
    units = filled.attrs.get("units", "")
    # Thin the arrays to a screenful of cells, and to at most two dimensions.
    observed = reduce_for_display(observed).array
    filled = reduce_for_display(filled).array
    error = reduce_for_display(error).array
    panel = PatternPanel(filled, projection)  # draws arrays on this grid, as a map if it can

    low, high = np.nanpercentile(filled.values, _COLOUR_PERCENTILES)
    value_scale = ColourScale({"cmap": "viridis", "vmin": low, "vmax": high}, extend="both")
    error_scale = ColourScale({"cmap": "YlOrRd", "vmin": 0}, extend="neither")
    contents = [
        ("Observed", observed, value_scale),
        ("Filled", filled, value_scale),
        ("Standard error", error, error_scale),
    ]

    figure, layout = _new_figure_for_three(panel)
    for position, (label, array, scale) in enumerate(contents, start=1):
        axes = figure.add_subplot(*layout, position, projection=panel.projection)
        if not is_line(filled):
            _draw_white_underlay(axes, panel, filled)
        artist = panel.draw(axes, array, **scale.colours)
        set_left_title(axes, escape_label(f"{label}, {when}"))
        if artist is not None:  # values that are drawn as a line have no colours
            draw_colour_bar(axes, artist, units, scale.extend)
    return figure


def _new_figure_for_three(panel: PatternPanel) -> tuple[Any, tuple[int, int]]:
    """Return an empty figure for three maps like ``panel``, and its numbers of rows and columns."""
    if panel.aspect < _STRIP_ASPECT:
        width, _ = panel_size([panel], max_width=9)
        return new_figure(width, height=4.8), (3, 1)
    width, height = panel_size([panel], max_width=3.3)
    return new_figure(3 * width, height), (1, 3)


def _draw_white_underlay(axes: Any, panel: PatternPanel, filled: xr.DataArray) -> None:
    """Paint every cell that has a filled value white, over the grey background."""
    has_value = filled.notnull()
    zeros = has_value.where(has_value) * 0  # NaN elsewhere
    panel.draw(axes, zeros, cmap="binary", vmin=0, vmax=1)
