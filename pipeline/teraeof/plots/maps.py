"""Drawing a pattern on a map, with coasts: on Cartopy's axes, or on plain ones."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry.areas import midpoint_bounds
from teraeof.cf.geometry.interpolation import Positions
from teraeof.plots.canvas import NO_DATA, STIPPLE, spaced_ticks, stippled
from teraeof.plots.cells import CellFinder
from teraeof.plots.coastlines import coastlines
from teraeof.plots.projections import MapExtent, geographic, projected, projection_for

_PIXELS = 350_000  # that an irregular grid is drawn with
_THINNEST = 1 / 6  # height over width: a thinner strip is drawn taller than it is
_DOTS = 2500  # of the stipple, on a whole map


class Map:
    """One grid under one projection. It draws any number of patterns that are on that grid."""

    def __init__(self, like: xr.DataArray, positions: Positions, projection: Any) -> None:
        self.positions, self.cells = positions, CellFinder(positions)
        self.extent = self._extent(like.transpose(*positions.dims).notnull().values)
        self.projection = projection_for(self.extent, projection)
        self._is_ours = isinstance(projection, str | None)  # its outline is then ours to shape
        self._lattices = dict[int, tuple[Array, Array, Array]]()

    def _extent(self, has_value: Array) -> MapExtent:
        _, lat, lon, is_regular = self.positions
        if is_regular:
            steps = (np.diff(np.sort(lat[:, 0])), np.diff(np.sort(lon[0] % 360)))
            north, east = (float(np.median(one)) / 2 for one in steps)
            return MapExtent.around(lat[:, 0], lon[0], (north, east))
        known = np.isfinite(lat + lon)
        shown = known & has_value if (known & has_value).any() else known
        reach = float(np.rad2deg(np.nanmedian(self.cells.reaches)))
        margin = max(0.05 * np.ptp(lat[shown]), 0.5) if self.cells.are_stations else reach / 2
        return MapExtent.around(lat[shown], lon[shown], (margin, margin))

    @cached_property
    def _outline(self) -> tuple[Array, Array]:
        """Of what is shown, in the axes' own coordinates."""
        extent, projection = self.extent, self.projection
        if projection is None:
            return np.array(extent[:2]), np.array(extent[2:])
        if extent.width > 330 and (extent.fitting == "robinson" or self._name == "Robinson"):
            return tuple(np.array(projection.boundary.coords).T[:2])
        lon, lat = extent.outline()
        if "Polar" in self._name and extent.width > 330:
            edge = extent.south if "North" in self._name else extent.north
            lon, lat = np.arange(361.0), np.full(361, np.clip(edge, -89, 89))
        x, y = projected(projection, lon, lat)
        if np.isnan(x).any():
            return tuple(np.array(projection.boundary.coords).T[:2])
        return x, y

    @property
    def _name(self) -> str:
        return type(self.projection).__name__

    @property
    def _stretch(self) -> float:
        """A degree of latitude over one of longitude, on plain axes."""
        if self.projection is not None:
            return 1.0
        extent = self.extent
        true = 1 / max(float(np.cos(np.deg2rad(extent.middle[1]))), 0.2)
        legible = _THINNEST * extent.width / (extent.north - extent.south)
        return max(1.0 if extent.width > 200 else true, legible)

    @property
    def aspect(self) -> float:
        x, y = self._outline
        return float(np.ptp(y) * self._stretch / np.ptp(x))

    def draw(self, axes: Any, array: xr.DataArray, **colours: Any) -> Any:
        array = array.transpose(*self.positions.dims)
        axes.set_facecolor(NO_DATA)
        drawn = self._fill(axes, array.values, colours | {"rasterized": True})
        if (marked := stippled(array)) is not None:
            self._stipple(axes, marked)
        self._coasts(axes)
        x, y = self._outline
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=self._stretch)
        self._frame(axes) if self.projection is None else self._graticule(axes)
        return drawn

    def _placed(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        if self.projection is None:
            return (lon - self.extent.west) % 360 + self.extent.west, lat
        return projected(self.projection, lon, lat)

    def _fill(self, axes: Any, values: Array, colours: dict[str, Any]) -> Any:
        from matplotlib.axes import Axes

        _, lat, lon, is_regular = self.positions
        if is_regular:
            return self._fill_rectangles(axes, values, colours)
        if self.cells.are_stations:
            size, edge = (
                np.clip(40_000 / values.size, 6, 60),
                {"edgecolors": "0.2", "linewidths": 0.4},
            )
            return axes.scatter(*self._placed(lon, lat), size, values, zorder=3, **edge, **colours)
        x, y, cells = self._lattice(_PIXELS)
        # These are the axes' own coordinates, so Cartopy's care for the date line is not needed.
        return Axes.pcolormesh(axes, x, y, np.append(values, np.nan)[cells], **colours)

    def _fill_rectangles(self, axes: Any, values: Array, colours: dict[str, Any]) -> Any:
        lat, west = self.positions.lat[:, 0], self.extent.west
        lon = (self.positions.lon[0] - west) % 360 + west
        rows, columns = np.argsort(lat), np.argsort(lon)
        if self.extent.width == 360:  # the first and last columns may each be cut by the seam
            lon = np.r_[lon[columns[-1]] - 360, lon[columns], lon[columns[0]] + 360]
            columns = np.r_[columns[-1], columns, columns[0]]
        else:
            lon = lon[columns]
        x, values = _edges(lon, values[np.ix_(rows, columns)], axis=1)
        y, values = _edges(lat[rows], values, axis=0)
        x, y = x.clip(west, west + 360), y.clip(-90, 90)
        if self.projection is None:
            return axes.pcolormesh(x, y, values, **colours)
        pieces = int(np.ceil(np.diff(x).max() / 3))  # parallels are curves
        x = np.interp(np.arange((len(x) - 1) * pieces + 1) / pieces, np.arange(len(x)), x)
        x = x.clip(west + 1e-6, west + 360 - 1e-6)
        return axes.pcolormesh(x, y, values.repeat(pieces, 1), transform=geographic(), **colours)

    def _lattice(self, count: int) -> tuple[Array, Array, Array]:
        """About so many evenly spaced places on the map: their x and y, and each one's cell."""
        if count not in self._lattices:
            columns = max(round((count / self.aspect) ** 0.5), 2)
            x, y = (
                one.min() + np.ptp(one) * (np.arange(size) + 0.5) / size
                for one, size in zip(
                    self._outline, (columns, max(count // columns, 2)), strict=True
                )
            )
            lon, lat = np.meshgrid(x, y)
            if self.projection is not None:
                lon, lat = (
                    geographic().transform_points(self.projection, lon, lat).transpose(2, 0, 1)[:2]
                )
            self._lattices[count] = x, y, self.cells.at(lon, lat)
        return self._lattices[count]

    def _stipple(self, axes: Any, marked: Array) -> None:
        _, lat, lon, is_regular = self.positions
        if not is_regular and self.cells.are_stations:
            axes.scatter(*self._placed(lon[marked], lat[marked]), zorder=4, **STIPPLE)
            return
        x, y, cells = self._lattice(int(_DOTS * min(self.aspect, 1) ** 0.5))
        rows, columns = np.nonzero(np.append(marked, False)[cells])
        axes.scatter(x[columns], y[rows], **STIPPLE)

    def _coasts(self, axes: Any) -> None:
        x, y = self._placed(*coastlines(self.extent.width < 100).T)
        across = 360 if self.projection is None else np.ptp(self.projection.x_limits)
        jumps = 1 + np.flatnonzero(np.hypot(np.diff(x), np.diff(y)) > across / 8)
        x, y = np.insert(x, jumps, np.nan), np.insert(y, jumps, np.nan)
        axes.plot(x, y, color="0.15", linewidth=0.5, label="_coast", scalex=False, scaley=False)

    def _frame(self, axes: Any) -> None:
        axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
        axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS"))
        for axis, ends in zip((axes.xaxis, axes.yaxis), self._outline, strict=True):
            steps = [1, 2, 3, 6, 10] if np.ptp(ends) > 20 else [1, 2, 5, 10]
            axis.set_major_locator(spaced_ticks(steps, 4.2 if axis is axes.xaxis else 2))

    def _graticule(self, axes: Any) -> None:
        from matplotlib.path import Path

        if self._is_ours:
            axes.set_boundary(Path(np.column_stack(self._outline)), axes.transData)
        step = 60 if self.extent.width > 200 else 30 if self.extent.width > 80 else 10
        lines = {"xlocs": np.arange(-180, 181, step), "ylocs": np.arange(-60, 61, min(step, 30))}
        axes.gridlines(color="0.3", alpha=0.35, linewidth=0.4, **lines)


def _edges(centres: Array, values: Array, axis: int) -> tuple[Array, Array]:
    """Those of ascending cells, and their values. A hole in the grid becomes an empty cell."""
    lower, upper = midpoint_bounds(centres, skip_gaps=True).T
    holes = np.flatnonzero(lower[1:] - upper[:-1] > 1e-3 * (upper - lower)[1:])
    edges = np.append(np.insert(lower, holes + 1, upper[holes]), upper[-1])
    return edges, np.insert(values, holes + 1, np.nan, axis)


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°" + ("" if abs(value) in (0, 180) else sides[int(value < 0)])
