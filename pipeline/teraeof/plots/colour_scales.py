"""Choose the colours of a pattern, and draw their colour bar."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.plots.canvas import escape_label

# A few outliers would make the rest of a map pale, so the scale may end below the largest value.
_CLIP_PERCENTILE = 99  # of the magnitudes: where the scale then ends
_OUTLIER_RATIO = 2  # clip only if the largest magnitude is over this multiple of that percentile
_TOO_FEW_TO_CLIP = 100  # and only if there are more cells than this


class ColourScale(NamedTuple):
    """How values become colours."""

    colours: dict[str, Any]  # Matplotlib's cmap, vmin and vmax
    extend: str  # which ends of the colour bar get an arrow, for values beyond them


def choose_colour_scale(patterns: list[xr.DataArray]) -> ColourScale:
    """Return one scale for patterns that have the same name.

    It is cyclic for "phase", starts at zero for "amplitude", and is otherwise centred on zero.
    """
    limit, is_clipped = _find_colour_limit(patterns)
    name = patterns[0].name
    if name == "amplitude":
        colours = {"cmap": "viridis", "vmin": 0, "vmax": limit}
        return ColourScale(colours, extend="max" if is_clipped else "neither")

    if name == "phase":
        # The other usual cyclic map, twilight, includes the grey that shows land.
        colours = {"cmap": "hsv", "vmin": -np.pi, "vmax": np.pi}
    else:
        colours = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}
    return ColourScale(colours, extend="both" if is_clipped else "neither")


def _find_colour_limit(patterns: list[xr.DataArray]) -> tuple[float, bool]:
    """Return the magnitude at which the scale ends, and whether any value lies beyond it."""
    magnitudes = np.abs(np.concatenate([pattern.values.ravel() for pattern in patterns]))
    magnitudes = magnitudes[magnitudes > 0]  # which drops NaN too
    if magnitudes.size == 0:
        return 1.0, False

    largest = float(magnitudes.max())
    percentile = float(np.percentile(magnitudes, _CLIP_PERCENTILE))
    if magnitudes.size > _TOO_FEW_TO_CLIP and largest > _OUTLIER_RATIO * percentile:
        return percentile, True
    return largest, False


def draw_colour_bar(axes: Any, artist: Any, units: object, extend: str) -> None:
    """Draw an artist's colour bar to the right of its axes.

    The bar is an inset, so that it is as tall as the map itself, which may not fill its place.
    """
    bar_axes = axes.inset_axes([1.03, 0, 0.03, 1])  # left, bottom, width and height
    axes.figure.colorbar(artist, cax=bar_axes, label=escape_label(units), extend=extend)
