"""Drawing one pattern in the way that suits its grid."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes as cf
from teraeof.cf.geometry.interpolation import Positions
from teraeof.plots.canvas import BLUE, GREY, NO_DATA, STIPPLE, stippled, text, tidy
from teraeof.plots.maps import Map

_MOST_DOTS = 50  # along one side of a section
_MOST_PIXELS = 720
_MOST_POINTS = 400_000


def displayable(array: xr.DataArray) -> tuple[xr.DataArray, str]:
    """At most two dimensions and a screenful of cells, and a note of any slice that took."""
    array, notes = array.squeeze(drop=True), []
    most = _MOST_POINTS if array.ndim == 1 else _MOST_PIXELS
    strides = {dim: slice(None, None, -(-size // most)) for dim, size in array.sizes.items()}
    array = array.isel(strides).compute()
    found = (cf.find(array, kind) for kind in ("latitude", "longitude"))
    on_map = {dim for one in found if one is not None for dim in one.dims}
    while array.ndim > (len(on_map) if _are_points(array) else 2):
        dim = next((d for d in array.dims if d not in on_map), array.dims[0])
        strongest = (abs(array) ** 2).sum([d for d in array.dims if d != dim]).values.argmax()
        notes.append(f"{dim} {array[dim].values[strongest]}")
        array = array.isel({dim: strongest}, drop=True)
    return array, ", ".join(notes)


def _are_points(array: xr.DataArray) -> bool:
    lat, lon = cf.find(array, "latitude"), cf.find(array, "longitude")
    return lat is not None and lon is not None and lat.ndim == 1 and lat.dims == lon.dims


def is_line(array: xr.DataArray) -> bool:
    return array.squeeze().ndim < 2 and not _are_points(array)


class PatternPanel:
    """A place for patterns that share a grid: a map, a section or a line."""

    def __init__(self, like: xr.DataArray, projection: Any) -> None:
        positions = Positions.of(like)
        is_map = positions is not None and set(positions.dims) == set(like.dims)
        self._map = Map(like, positions, projection) if positions and is_map else None
        self.projection = self._map.projection if self._map else None

    @property
    def aspect(self) -> float:
        """The height over the width that it would like."""
        return self._map.aspect if self._map else 0.6

    def draw(self, axes: Any, array: xr.DataArray, **colours: Any) -> Any:
        """Returns what a colour bar should describe, or None for a line."""
        if self._map:
            return self._map.draw(axes, array, **colours)
        if array.ndim < 2:
            return _line(axes, array if array.ndim else array.expand_dims("cell"))
        return _section(axes, array, colours)


def axis_label(coordinate: xr.DataArray) -> str:
    units = cf.attribute(coordinate, "units")
    return text(f"{coordinate.name} ({units})" if units else coordinate.name)


def _positions(coordinate: xr.DataArray) -> Array:
    return coordinate.values if coordinate.dtype.kind in "iuf" else np.arange(coordinate.size)


def _orient(axes: Any, levels: xr.DataArray) -> None:
    """Pressure and depth run downwards; pressure over a decade or more, logarithmically."""
    axes.set_ylabel(axis_label(levels))
    pressure = cf.is_pressure(levels)
    if pressure and 0 < 9 * float(levels.min()) < float(levels.max()):
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
    depth = cf.attribute(levels, "positive") == "down" or "depth" in str(levels.name).lower()
    if pressure or depth:
        axes.yaxis.set_inverted(True)


def _section(axes: Any, array: xr.DataArray, colours: Any) -> Any:
    levels = cf.find(array, "vertical")
    upright = next(dim for dim in array.dims if dim != "lag") if levels is None else levels.dims[0]
    array = array.transpose(upright, ...)
    array = array.sortby("lag") if "lag" in array.dims else array
    y, x = (array[dim] for dim in array.dims)
    drawn = axes.pcolormesh(_positions(x), _positions(y), array.values, rasterized=True, **colours)
    axes.set_facecolor(NO_DATA)
    if (marked := stippled(array)) is not None:
        every = tuple(slice(None, None, -(-size // _MOST_DOTS)) for size in marked.shape)
        rows, columns = np.nonzero(marked[every])
        axes.scatter(_positions(x)[every[1]][columns], _positions(y)[every[0]][rows], **STIPPLE)
    axes.set(xlabel=axis_label(x), ylim=(_positions(y).min(), _positions(y).max()))
    _orient(axes, y)
    return drawn


def _line(axes: Any, array: xr.DataArray) -> None:
    along, style = array[array.dims[0]], {"color": BLUE, "marker": "o" * (array.size < 60) or None}
    tidy(axes)
    if (marked := stippled(array)) is not None:
        dots = _positions(along)[marked], array.values[marked]
        dots = dots[::-1] if cf.kind_of(along) == "vertical" else dots
        axes.scatter(*dots, zorder=3, **STIPPLE | {"s": 10})
    if cf.kind_of(along) == "vertical":
        axes.plot(array.values, along.values, **style)
        axes.axvline(0, color=GREY, linewidth=0.6)
        axes.set_xlabel(text(array.attrs.get("units", "")))
        return _orient(axes, along)
    if along.dtype.kind in "iuf":
        axes.plot(along.values, array.values, **style)
    else:
        axes.bar(np.arange(array.size), array.values, color=BLUE)
        if array.size <= 30:
            names = list(map(text, along.values))
            axes.set_xticks(np.arange(array.size), names, rotation=45, ha="right")
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.set(xlabel=axis_label(along), ylabel=text(array.attrs.get("units", "")))
    return None
