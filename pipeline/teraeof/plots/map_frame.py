"""All of a map but its data: the projection, the outline, the coasts and the grid lines.

A map is drawn on Cartopy's axes, or on *plain* axes of longitude and latitude if its projection is
None. ``x`` and ``y`` are the axes' own coordinates: the projection's, or else degrees. The *extent*
is the box of longitudes and latitudes to show, whose width and height are in degrees.
"""

from functools import cached_property
from typing import Any

import numpy as np

from teraeof.arrays import Array
from teraeof.plots.canvas import make_tick_locator
from teraeof.plots.coastlines import coastlines
from teraeof.plots.projections import MapExtent, choose_projection, project_points

_WORLD_WIDTH = 200  # in degrees: a wider map is treated as one of the world
_CONTINENT_WIDTH = 80  # in degrees: a narrower map gets closer grid lines
_FINE_COAST_WIDTH = 100  # in degrees: a narrower map gets the finer coastlines
_MIN_ASPECT = 1 / 6  # height over width: on plain axes, a thinner strip is drawn taller than it is
_MIN_COSINE = 0.2  # of the latitude, which limits the stretch of plain axes near a pole
_MAX_COAST_STEP = 1 / 8  # of the world's width: a longer step has wrapped round the map's edge
_MAX_EDGE_LATITUDE = 89  # of a polar map's edge, since the opposite pole lies at infinity


class MapFrame:
    """One part of the globe under one projection."""

    def __init__(self, extent: MapExtent, projection: Any) -> None:
        """``projection`` is the user's choice: a Cartopy projection, a name, or None for auto."""
        self.extent = extent
        self.projection = choose_projection(extent, projection)
        # A projection that the user made keeps its own boundary.
        self._may_shape_boundary = isinstance(projection, str | None)

    @cached_property
    def outline(self) -> tuple[Array, Array]:
        """The x and y along the edge of what is shown. On plain axes, just the limits of each."""
        extent = self.extent
        if self.projection is None:
            return np.array([extent.west, extent.east]), np.array([extent.south, extent.north])

        projection_name = type(self.projection).__name__
        is_world_map = extent.best_projection == "robinson" or projection_name == "Robinson"
        if extent.circles_globe and is_world_map:
            return self._whole_boundary()

        if extent.circles_globe and "Polar" in projection_name:
            # The edge is the parallel that lies furthest from the projection's pole.
            outer_latitude = extent.south if "North" in projection_name else extent.north
            lon = np.arange(361.0)
            lat = np.full(
                lon.size, np.clip(outer_latitude, -_MAX_EDGE_LATITUDE, _MAX_EDGE_LATITUDE)
            )
        else:
            lon, lat = extent.trace_edge()

        x, y = project_points(self.projection, lon, lat)
        if np.isnan(x).any():  # the projection cannot show all of the edge
            return self._whole_boundary()
        return x, y

    def _whole_boundary(self) -> tuple[Array, Array]:
        """Return the x and y along the edge of all that the projection can show."""
        points = np.array(self.projection.boundary.coords)
        return points[:, 0], points[:, 1]

    @property
    def _stretch(self) -> float:
        """How much longer a unit of y is drawn than a unit of x.

        On plain axes, a region has its true shape at its middle latitude, and a world map has
        square degrees. Either is stretched further if it would be too thin to read.
        """
        if self.projection is not None:
            return 1.0

        extent = self.extent
        if extent.width > _WORLD_WIDTH:
            natural_stretch = 1.0
        else:
            cosine = float(np.cos(np.deg2rad(extent.middle_latitude)))
            natural_stretch = 1 / max(cosine, _MIN_COSINE)
        legible_stretch = _MIN_ASPECT * extent.width / extent.height
        return max(natural_stretch, legible_stretch)

    @property
    def aspect(self) -> float:
        """The height of the map over its width, as it is drawn."""
        x, y = self.outline
        return float(np.ptp(y) * self._stretch / np.ptp(x))

    def place(self, lon: Array, lat: Array) -> tuple[Array, Array]:
        """Return the x and y at which some longitudes and latitudes are drawn."""
        if self.projection is None:
            return self.extent.wrap_longitudes(lon), lat
        return project_points(self.projection, lon, lat)

    def draw(self, axes: Any) -> None:
        """Draw the coasts, limit the axes to the outline, and add ticks or grid lines."""
        self._draw_coasts(axes)
        x, y = self.outline
        axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), aspect=self._stretch)
        if self.projection is None:
            self._label_plain_axes(axes)
        else:
            self._draw_boundary_and_graticule(axes)

    def _draw_coasts(self, axes: Any) -> None:
        """Draw the coastlines, broken wherever they leave one side of the map for the other."""
        lon, lat = coastlines(fine=self.extent.width < _FINE_COAST_WIDTH).T
        x, y = self.place(lon, lat)

        world_width = 360 if self.projection is None else np.ptp(self.projection.x_limits)
        step_lengths = np.hypot(np.diff(x), np.diff(y))
        after_jumps = 1 + np.flatnonzero(step_lengths > _MAX_COAST_STEP * world_width)
        x = np.insert(x, after_jumps, np.nan)
        y = np.insert(y, after_jumps, np.nan)
        axes.plot(x, y, color="0.15", linewidth=0.5, label="_coast", scalex=False, scaley=False)

    def _label_plain_axes(self, axes: Any) -> None:
        """Put ticks such as 120°W and 30°N on plain axes."""
        x, y = self.outline
        axes.xaxis.set_major_formatter(lambda lon, _: _format_longitude(lon))
        axes.yaxis.set_major_formatter(lambda lat, _: _format_degrees(lat, "N", "S"))
        # ``label_size`` is the room that a label needs along the axis, in font sizes.
        axes.xaxis.set_major_locator(make_tick_locator(_tick_steps(np.ptp(x)), label_size=4.2))
        axes.yaxis.set_major_locator(make_tick_locator(_tick_steps(np.ptp(y)), label_size=2))

    def _draw_boundary_and_graticule(self, axes: Any) -> None:
        """Cut Cartopy's axes to the outline, and draw meridians and parallels."""
        from matplotlib.path import Path

        if self._may_shape_boundary:
            axes.set_boundary(Path(np.column_stack(self.outline)), axes.transData)

        if self.extent.width > _WORLD_WIDTH:
            spacing = 60
        elif self.extent.width > _CONTINENT_WIDTH:
            spacing = 30
        else:
            spacing = 10
        meridians = np.arange(-180, 181, spacing)
        parallels = np.arange(-60, 61, min(spacing, 30))
        axes.gridlines(xlocs=meridians, ylocs=parallels, color="0.3", alpha=0.35, linewidth=0.4)


def _tick_steps(span_in_degrees: float) -> list[int]:
    """Return the allowed tick spacings, times any power of ten. Long axes may have 30° or 60°."""
    return [1, 2, 3, 6, 10] if span_in_degrees > 20 else [1, 2, 5, 10]


def _format_longitude(lon: float) -> str:
    """Return any longitude as degrees east or west, such as "120°W" for 240."""
    return _format_degrees((lon + 180) % 360 - 180, "E", "W")


def _format_degrees(value: float, positive_side: str, negative_side: str) -> str:
    """Return an angle such as "30°S". 0° and 180° lie on neither side."""
    value = round(value, 6)
    text = f"{abs(value):g}°"
    if abs(value) in (0, 180):
        return text
    return text + (negative_side if value < 0 else positive_side)
