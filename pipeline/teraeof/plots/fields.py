"""Drawing one pattern in the way that suits its grid."""

import functools
import importlib.util
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes as cf
from teraeof.cf.areas import degrees
from teraeof.plots.canvas import BLUE, GREY, spaced_ticks, text, tidy

_MOST_PIXELS = 720
_MOST_POINTS = 50_000


def displayable(array: xr.DataArray) -> tuple[xr.DataArray, str]:
    """At most two dimensions and a screenful of cells, and a note of any slice that took."""
    array, notes = _in_degrees(array.squeeze(drop=True)), []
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


def _in_degrees(array: xr.DataArray) -> xr.DataArray:
    for kind, units in (("latitude", "degrees_north"), ("longitude", "degrees_east")):
        if (found := cf.find(array, kind)) is not None and cf.is_in_radians(found):  # type: ignore[arg-type]
            array = array.assign_coords(
                {found.name: (found.dims, degrees(found), {"units": units})}
            )
    return array


def _are_points(array: xr.DataArray) -> bool:
    lat, lon = cf.find(array, "latitude"), cf.find(array, "longitude")
    return lat is not None and lon is not None and lat.ndim == 1 and lat.dims == lon.dims


def is_line(array: xr.DataArray) -> bool:
    return array.squeeze().ndim < 2 and not _are_points(array)


def aspect(array: xr.DataArray) -> float:
    """The height over the width that the pattern would like."""
    lat, lon = cf.find(array, "latitude"), cf.find(array, "longitude")
    if lat is None or lon is None:
        return 0.6
    height, width = (float(one.max() - one.min()) for one in (lat, lon))
    return float(np.clip(height / max(width, 1e-9), 0.2, 0.8))


def draw(axes: Any, array: xr.DataArray, **colours: Any) -> Any:
    """Returns what a colour bar should describe, or None for a line."""
    lat, lon = cf.find(array, "latitude"), cf.find(array, "longitude")
    if is_line(array):
        return _line(axes, array if array.ndim else array.expand_dims("cell"))
    axes.set_facecolor("0.8")
    if lat is None or lon is None:
        return _section(axes, array, colours)
    drawn = _map(axes, array, lat, lon, colours)
    limits = axes.get_xlim(), axes.get_ylim()
    for shift in (-360, 0, 360) if (coast := _coastlines()) is not None else ():
        axes.plot(coast[:, 0] + shift, coast[:, 1], color="0.2", linewidth=0.5)  # type: ignore[index]
    axes.set(xlim=limits[0], ylim=np.clip(limits[1], -90, 90))
    axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
    for axis, (low, high) in zip((axes.xaxis, axes.yaxis), limits, strict=True):
        steps = [1, 2, 3, 6, 10] if abs(high - low) > 20 else [1, 2, 5, 10]
        axis.set_major_locator(spaced_ticks(steps, 4.2 if axis is axes.xaxis else 2))
    return drawn


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°" + ("" if abs(value) in (0, 180) else sides[int(value < 0)])


def _map(axes: Any, array: xr.DataArray, lat: xr.DataArray, lon: xr.DataArray, colours: Any) -> Any:
    if lat.ndim == 1 and lat.dims != lon.dims:
        array = array.transpose(*lat.dims, *lon.dims).sortby(lat)
        x = np.unwrap(lon.values.astype(float), period=360)
        return axes.pcolormesh(x, array[lat.name].values, array.values, rasterized=True, **colours)
    y, values = lat.transpose(*array.dims).values, array.values
    x = lon.transpose(*array.dims).values
    centred = [(x + cut) % 360 - cut for cut in (180, 0)]
    x = min(centred, key=lambda one: np.nanmax(one) - np.nanmin(one))
    smooth = array.ndim == 2 and all(np.abs(np.diff(x, axis=axis)).max() < 90 for axis in (0, 1))
    if smooth and np.isfinite(y).all():
        return axes.pcolormesh(x, y, values, shading="gouraud", rasterized=True, **colours)
    size = np.clip(40_000 / values.size, 1, 60)
    edge = {"edgecolors": "0.2", "linewidths": 0.4 * (size > 20)}
    return axes.scatter(x, y, size, values, rasterized=True, **edge, **colours)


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
    axes.set(xlabel=axis_label(x), ylim=(_positions(y).min(), _positions(y).max()))
    _orient(axes, y)
    return drawn


def _line(axes: Any, array: xr.DataArray) -> None:
    along, style = array[array.dims[0]], {"color": BLUE, "marker": "o" * (array.size < 60) or None}
    tidy(axes)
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


@functools.cache
def _coastlines() -> Array | None:
    """Natural Earth's coast, if cartopy has it on disk. Drawing never waits for a download."""
    if importlib.util.find_spec("cartopy") is None:
        return None
    import cartopy
    from cartopy.io.shapereader import Reader

    for folder in (cartopy.config["pre_existing_data_dir"], cartopy.config["data_dir"]):
        for scale in ("50m", "110m"):
            path = Path(folder, f"shapefiles/natural_earth/physical/ne_{scale}_coastline.shp")
            if path.exists():
                shapes = Reader(path).geometries()
                lines = (line for shape in shapes for line in getattr(shape, "geoms", [shape]))
                return np.vstack([np.vstack([line.coords, [np.nan] * 2]) for line in lines])
    return None
