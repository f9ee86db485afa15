"""Draw one pattern in the way that suits its grid: as a map, a section or a line.

A *panel* here is one place in a figure. A *section* is any two-dimensional pattern that is not a
map, such as latitude against pressure.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes as cf_axes
from teraeof.cf.geometry.interpolation import CellPositions
from teraeof.plots.canvas import (
    BLUE,
    GREY,
    NO_DATA_GREY,
    STIPPLE_STYLE,
    cells_to_stipple,
    escape_label,
    hide_top_and_right_spines,
)
from teraeof.plots.maps import Map

# Larger patterns are thinned for display.
_MAX_CELLS_PER_SIDE = 720
_MAX_CELLS_IN_LIST = 400_000  # for a pattern with one dimension

_MAX_STIPPLE_DOTS_PER_SIDE = 50  # of a section
_TOO_MANY_MARKERS = 60  # this many values or more are drawn as a line without markers
_MAX_NAMED_BARS = 30
_MAX_LINEAR_PRESSURE_RANGE = 9  # pressures that span more, about a decade, get a logarithmic axis
_PLAIN_ASPECT = 0.6  # the height over the width of a section or a line

# The size of a panel, in inches.
_MAX_DRAWING_HEIGHT = 2.8
_MIN_DRAWING_WIDTH = 2.4
_MIN_PANEL_HEIGHT = 2.0
_WIDTH_OF_LABELS = 1.2  # with the colour bar
_HEIGHT_OF_LABELS = 0.8  # with the title


class DisplayedPattern(NamedTuple):
    """A pattern that has been cut down to what one panel can show."""

    array: xr.DataArray
    note: str  # which slice it is, such as "level 500", or an empty text


def reduce_for_display(pattern: xr.DataArray) -> DisplayedPattern:
    """Load a pattern, thinned to a screenful of cells and sliced to at most two dimensions.

    Dimensions other than the map's are dropped first, each at the slice where the pattern is
    strongest. A list of places, such as stations, is a map already, so it keeps only one dimension.
    """
    pattern = pattern.squeeze(drop=True)
    max_length = _MAX_CELLS_IN_LIST if pattern.ndim == 1 else _MAX_CELLS_PER_SIDE
    strides = {dim: _thinning_slice(size, max_length) for dim, size in pattern.sizes.items()}
    pattern = pattern.isel(strides).compute()

    map_dims = _horizontal_dims(pattern)
    notes = []
    while pattern.ndim > (len(map_dims) if _is_list_of_places(pattern) else 2):
        other_dims = [dim for dim in pattern.dims if dim not in map_dims]
        dim = other_dims[0] if other_dims else pattern.dims[0]
        position = _strongest_position(pattern, dim)
        notes.append(f"{dim} {pattern[dim].values[position]}")
        pattern = pattern.isel({dim: position}, drop=True)
    return DisplayedPattern(pattern, note=", ".join(notes))


def _thinning_slice(length: int, max_length: int) -> slice:
    """Return the slice with the smallest stride that keeps at most ``max_length`` items."""
    return slice(None, None, math.ceil(length / max_length))


def _horizontal_dims(pattern: xr.DataArray) -> set[Hashable]:
    """Return the dimensions along which the latitude or the longitude varies."""
    dims: set[Hashable] = set()
    for kind in ("latitude", "longitude"):
        coordinate = cf_axes.find_axis(pattern, kind)
        if coordinate is not None:
            dims.update(coordinate.dims)
    return dims


def _strongest_position(pattern: xr.DataArray, dim: Hashable) -> int:
    """Return the position along a dimension at which the pattern's sum of squares is largest."""
    other_dims = [other for other in pattern.dims if other != dim]
    sums_of_squares = (abs(pattern) ** 2).sum(other_dims)
    return int(sums_of_squares.values.argmax())


def _is_list_of_places(pattern: xr.DataArray) -> bool:
    """Return whether latitude and longitude lie along one dimension, as for stations or a mesh."""
    lat = cf_axes.find_axis(pattern, "latitude")
    lon = cf_axes.find_axis(pattern, "longitude")
    if lat is None or lon is None:
        return False
    return lat.ndim == 1 and lat.dims == lon.dims


def is_line(array: xr.DataArray) -> bool:
    """Return whether a pattern is drawn as a line or as bars, and not as a map or a section."""
    return array.squeeze().ndim < 2 and not _is_list_of_places(array)


class PatternPanel:
    """Draws patterns that share one grid, as a map, a section or a line."""

    def __init__(self, example: xr.DataArray, projection: Any) -> None:
        """Prepare for patterns like ``example``. ``projection`` is the user's choice for maps."""
        self._map = None
        self.projection = None  # the Cartopy projection that the axes must have, if any
        positions = CellPositions.of(example)  # the cells' latitudes and longitudes, if any
        if positions is not None and set(positions.dims) == set(example.dims):
            self._map = Map(example, positions, projection)
            self.projection = self._map.frame.projection

    @property
    def aspect(self) -> float:
        """The height over the width that suits the drawing."""
        return _PLAIN_ASPECT if self._map is None else self._map.frame.aspect

    def draw(self, axes: Any, pattern: xr.DataArray, **colours: Any) -> Any:
        """Draw a pattern, and return the artist that a colour bar describes, or None for a line.

        ``colours`` are Matplotlib's ``cmap``, ``vmin`` and ``vmax``.
        """
        if self._map is not None:
            return self._map.draw(axes, pattern, **colours)
        if pattern.ndim >= 2:
            return _draw_section(axes, pattern, colours)

        if pattern.ndim == 0:
            pattern = pattern.expand_dims("cell")
        hide_top_and_right_spines(axes)
        if cf_axes.find_axis_kind(pattern[pattern.dims[0]]) == "vertical":
            _draw_profile(axes, pattern)
        else:
            _draw_line(axes, pattern)
        return None


def panel_size(panels: list[PatternPanel], max_width: float) -> tuple[float, float]:
    """Return a width and a height, in inches, that hold any of these panels with its labels.

    ``max_width`` limits the drawing itself, without the labels.
    """
    aspect = max(panel.aspect for panel in panels)
    drawing_width = min(max_width, _MAX_DRAWING_HEIGHT / aspect)
    width = max(drawing_width, _MIN_DRAWING_WIDTH) + _WIDTH_OF_LABELS
    height = max(_HEIGHT_OF_LABELS + drawing_width * aspect, _MIN_PANEL_HEIGHT)
    return width, height


def axis_label(coordinate: xr.DataArray) -> str:
    """Return a coordinate's name, with its units in brackets if it has any."""
    units = cf_axes.get_attribute(coordinate, "units")
    return escape_label(f"{coordinate.name} ({units})" if units else coordinate.name)


def axis_positions(coordinate: xr.DataArray) -> Array:
    """Return a coordinate's values if they are numbers, and else 0, 1, 2, ..."""
    return coordinate.values if _is_numeric(coordinate) else np.arange(coordinate.size)


def _is_numeric(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate holds integers or floats."""
    return coordinate.dtype.kind in "iuf"


def _draw_section(axes: Any, pattern: xr.DataArray, colours: dict[str, Any]) -> Any:
    """Draw a section, with any levels upright and any lags across, and return its mesh."""
    levels = cf_axes.find_axis(pattern, "vertical")
    if levels is None:
        upright_dim = next(dim for dim in pattern.dims if dim != "lag")
    else:
        upright_dim = levels.dims[0]
    pattern = pattern.transpose(upright_dim, ...)
    if "lag" in pattern.dims:
        pattern = pattern.sortby("lag")

    y_dim, x_dim = pattern.dims
    x = axis_positions(pattern[x_dim])
    y = axis_positions(pattern[y_dim])
    mesh = axes.pcolormesh(x, y, pattern.values, rasterized=True, **colours)
    axes.set_facecolor(NO_DATA_GREY)

    is_stippled = cells_to_stipple(pattern)
    if is_stippled is not None:
        some_rows = _thinning_slice(len(y), _MAX_STIPPLE_DOTS_PER_SIDE)
        some_columns = _thinning_slice(len(x), _MAX_STIPPLE_DOTS_PER_SIDE)
        rows, columns = np.nonzero(is_stippled[some_rows, some_columns])
        axes.scatter(x[some_columns][columns], y[some_rows][rows], **STIPPLE_STYLE)

    axes.set(xlabel=axis_label(pattern[x_dim]), ylim=(y.min(), y.max()))
    _format_y_axis(axes, pattern[y_dim])
    return mesh


def _draw_profile(axes: Any, pattern: xr.DataArray) -> None:
    """Draw a pattern over vertical levels as an upright line."""
    levels = pattern[pattern.dims[0]]
    _stipple_line(axes, pattern, x=pattern.values, y=axis_positions(levels))
    axes.plot(pattern.values, levels.values, color=BLUE, marker=_line_marker(pattern))
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.set_xlabel(escape_label(pattern.attrs.get("units", "")))
    _format_y_axis(axes, levels)


def _draw_line(axes: Any, pattern: xr.DataArray) -> None:
    """Draw a pattern along a numeric coordinate as a line, and one over names as bars."""
    coordinate = pattern[pattern.dims[0]]
    x = axis_positions(coordinate)
    _stipple_line(axes, pattern, x=x, y=pattern.values)

    if _is_numeric(coordinate):
        axes.plot(x, pattern.values, color=BLUE, marker=_line_marker(pattern))
    else:
        axes.bar(x, pattern.values, color=BLUE)
        if pattern.size <= _MAX_NAMED_BARS:
            names = [escape_label(name) for name in coordinate.values]
            axes.set_xticks(x, names, rotation=45, ha="right")

    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel=axis_label(coordinate), ylabel=escape_label(pattern.attrs.get("units", "")))


def _line_marker(pattern: xr.DataArray) -> str | None:
    """Return the marker for a line's values, or None if they are too many to be marked."""
    return "o" if pattern.size < _TOO_MANY_MARKERS else None


def _stipple_line(axes: Any, pattern: xr.DataArray, x: Array, y: Array) -> None:
    """Put a dot on each marked value of a line, whose values are drawn at ``x`` and ``y``."""
    is_stippled = cells_to_stipple(pattern)
    if is_stippled is not None:
        larger_dots = STIPPLE_STYLE | {"s": 10}
        axes.scatter(x[is_stippled], y[is_stippled], zorder=3, **larger_dots)


def _format_y_axis(axes: Any, coordinate: xr.DataArray) -> None:
    """Label the y axis, and make pressure or depth run downwards. Pressure may be logarithmic."""
    axes.set_ylabel(axis_label(coordinate))

    is_pressure = cf_axes.is_pressure(coordinate)
    if is_pressure:
        lowest = float(coordinate.min())
        if lowest > 0 and float(coordinate.max()) > _MAX_LINEAR_PRESSURE_RANGE * lowest:
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")

    is_positive_down = cf_axes.get_attribute(coordinate, "positive") == "down"
    if is_pressure or is_positive_down or "depth" in str(coordinate.name).lower():
        axes.yaxis.set_inverted(True)
