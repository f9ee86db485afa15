"""Draw a pattern on a map.

A regular grid is drawn as rectangles, and stations as dots. Any other grid is drawn as a *raster*:
evenly spaced points on the map, each with the value of the cell that covers it. The *frame* holds
the projection, which is None for plain axes of longitude and latitude, and draws the coasts. The
*seam* is the meridian at which a map of the globe is cut open.

``positions`` has each cell's ``lat`` and ``lon`` in degrees, in the grid's shape. If it
``is_regular``, each row has one latitude and each column one longitude.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry.areas import compute_midpoint_bounds
from teraeof.cf.geometry.interpolation import CellPositions
from teraeof.plots.canvas import NO_DATA_GREY, STIPPLE_STYLE, cells_to_stipple
from teraeof.plots.cells import CellFinder, values_at
from teraeof.plots.map_frame import MapFrame
from teraeof.plots.projections import MapExtent, geographic_crs

_RASTER_POINTS = 350_000  # the number of points with which an irregular grid is drawn
_STIPPLE_POINTS = 2500  # on a square map, and fewer on a wide one

_STATION_MARGIN = 0.05  # round a map of stations, as a fraction of their range of latitudes
_MIN_STATION_MARGIN_DEGREES = 0.5
# The dots of all stations share this area, within limits for each. Areas are in points squared.
_TOTAL_DOT_AREA = 40_000
_MIN_DOT_AREA = 6
_MAX_DOT_AREA = 60

_MAX_PROJECTED_CELL_DEGREES = 3  # wider cells are split, since projected parallels are curves
_SEAM_MARGIN_DEGREES = 1e-6  # keeps the outermost edges on their own sides of the map's seam
_MIN_HOLE = 1e-3  # as a fraction of a cell's width: a smaller space between cells is no hole


class _Raster(NamedTuple):
    """Evenly spaced points on a map, in the axes' own coordinates."""

    x: Array  # of each column
    y: Array  # of each row
    cells: Array  # rows × columns: the flat index of the grid's cell at each point, or −1


class Map:
    """One grid under one projection. It draws any number of patterns that are on that grid."""

    def __init__(self, example: xr.DataArray, positions: CellPositions, projection: Any) -> None:
        """Prepare for patterns like ``example``, whose cells lie at ``positions``."""
        self._positions = positions
        self._cell_finder = CellFinder(positions)
        self._rasters: dict[int, _Raster] = {}  # by their number of points

        if positions.is_regular:
            extent = self._regular_extent()
        else:
            has_value = example.transpose(*positions.dims).notnull().values
            extent = self._irregular_extent(has_value)
        self.frame = MapFrame(extent, projection)

    def _regular_extent(self) -> MapExtent:
        """Return the extent of a regular grid, with half a cell round its outermost centres."""
        lat = self._positions.lat[:, 0]
        lon = self._positions.lon[0]
        lat_step = float(np.median(np.diff(np.sort(lat))))
        lon_step = float(np.median(np.diff(np.sort(lon % 360))))
        return MapExtent.around(lat, lon, lat_margin=lat_step / 2, lon_margin=lon_step / 2)

    def _irregular_extent(self, has_value: Array) -> MapExtent:
        """Return the extent of the cells that have a value, or of all cells if none has."""
        lat = self._positions.lat
        lon = self._positions.lon
        is_located = np.isfinite(lat + lon)
        is_shown = is_located & has_value
        if not is_shown.any():
            is_shown = is_located

        if self._cell_finder.are_stations:
            margin = max(_STATION_MARGIN * np.ptp(lat[is_shown]), _MIN_STATION_MARGIN_DEGREES)
        else:
            neighbour_distances = self._cell_finder.reaches  # for each cell, in Earth radii
            cell_spacing = float(np.rad2deg(np.nanmedian(neighbour_distances)))
            margin = cell_spacing / 2
        return MapExtent.around(lat[is_shown], lon[is_shown], lat_margin=margin, lon_margin=margin)

    def draw(self, axes: Any, pattern: xr.DataArray, **colours: Any) -> Any:
        """Draw a pattern with its stippling and the frame, and return the coloured artist.

        ``colours`` are Matplotlib's ``cmap``, ``vmin`` and ``vmax``.
        """
        pattern = pattern.transpose(*self._positions.dims)
        axes.set_facecolor(NO_DATA_GREY)

        style = colours | {"rasterized": True}
        if self._positions.is_regular:
            artist = self._draw_rectangles(axes, pattern.values, style)
        elif self._cell_finder.are_stations:
            artist = self._draw_stations(axes, pattern.values, style)
        else:
            artist = self._draw_raster(axes, pattern.values, style)

        is_stippled = cells_to_stipple(pattern)
        if is_stippled is not None:
            self._draw_stippling(axes, is_stippled)
        self.frame.draw(axes)
        return artist

    def _draw_rectangles(self, axes: Any, values: Array, style: dict[str, Any]) -> Any:
        """Draw the latitude × longitude values of a regular grid, a rectangle for each cell."""
        extent = self.frame.extent
        lat = self._positions.lat[:, 0]
        rows = np.argsort(lat)
        lon, columns = self._columns_from_west_to_east()
        values = values[np.ix_(rows, columns)]

        lon_edges, values = _find_edges(lon, values, axis=1)
        lat_edges, values = _find_edges(lat[rows], values, axis=0)
        lon_edges = lon_edges.clip(extent.west, extent.west + 360)
        lat_edges = lat_edges.clip(-90, 90)
        if self.frame.projection is None:
            return axes.pcolormesh(lon_edges, lat_edges, values, **style)

        lon_edges, values = _split_wide_columns(lon_edges, values)
        lon_edges = lon_edges.clip(
            extent.west + _SEAM_MARGIN_DEGREES, extent.west + 360 - _SEAM_MARGIN_DEGREES
        )
        return axes.pcolormesh(lon_edges, lat_edges, values, transform=geographic_crs(), **style)

    def _columns_from_west_to_east(self) -> tuple[Array, Array]:
        """Return a regular grid's longitudes in ascending order, and the column of each.

        On a map that goes round the globe, the seam may cut the first and the last column. So each
        of them is repeated at the other side.
        """
        extent = self.frame.extent
        lon = extent.wrap_longitudes(self._positions.lon[0])
        columns = np.argsort(lon)
        lon = lon[columns]
        if extent.width == 360:
            lon = np.r_[lon[-1] - 360, lon, lon[0] + 360]
            columns = np.r_[columns[-1], columns, columns[0]]
        return lon, columns

    def _draw_stations(self, axes: Any, values: Array, style: dict[str, Any]) -> Any:
        """Draw a coloured dot for each station. The more there are, the smaller they are."""
        x, y = self.frame.place(self._positions.lon, self._positions.lat)
        dot_area = np.clip(_TOTAL_DOT_AREA / values.size, _MIN_DOT_AREA, _MAX_DOT_AREA)
        return axes.scatter(
            x, y, s=dot_area, c=values, zorder=3, edgecolors="0.2", linewidths=0.4, **style
        )

    def _draw_raster(self, axes: Any, values: Array, style: dict[str, Any]) -> Any:
        """Draw a curvilinear or unstructured grid, with each point in the colour of its cell."""
        from matplotlib.axes import Axes

        raster = self._raster(_RASTER_POINTS)
        raster_values = values_at(raster.cells, values, fill=np.nan)
        # These are the axes' own coordinates, so Cartopy's care for the date line is not needed.
        return Axes.pcolormesh(axes, raster.x, raster.y, raster_values, **style)

    def _draw_stippling(self, axes: Any, is_stippled: Array) -> None:
        """Put a dot on each marked station, or evenly spaced dots over the marked cells."""
        positions = self._positions
        if not positions.is_regular and self._cell_finder.are_stations:
            x, y = self.frame.place(positions.lon[is_stippled], positions.lat[is_stippled])
            axes.scatter(x, y, zorder=4, **STIPPLE_STYLE)
            return

        # The aspect is the map's height over its width. A wide map has less area, and so gets fewer
        # dots: by the square root, which is halfway between equal counts and equal spacing.
        n_points = int(_STIPPLE_POINTS * min(self.frame.aspect, 1) ** 0.5)
        raster = self._raster(n_points)
        rows, columns = np.nonzero(values_at(raster.cells, is_stippled, fill=False))
        axes.scatter(raster.x[columns], raster.y[rows], **STIPPLE_STYLE)

    def _raster(self, n_points: int) -> _Raster:
        """Return a raster of about ``n_points`` over the map. It is kept for later patterns."""
        if n_points in self._rasters:
            return self._rasters[n_points]

        # The aspect is the map's height over its width, and so also the rows over the columns.
        n_columns = max(round((n_points / self.frame.aspect) ** 0.5), 2)
        n_rows = max(n_points // n_columns, 2)
        outline_x, outline_y = self.frame.outline
        x = _centres_of_equal_intervals(outline_x, n_columns)
        y = _centres_of_equal_intervals(outline_y, n_rows)

        mesh_x, mesh_y = np.meshgrid(x, y)
        if self.frame.projection is None:
            cells = self._cell_finder.find(lon=mesh_x, lat=mesh_y)
        else:
            points = geographic_crs().transform_points(self.frame.projection, mesh_x, mesh_y)
            cells = self._cell_finder.find(lon=points[..., 0], lat=points[..., 1])

        self._rasters[n_points] = _Raster(x, y, cells)
        return self._rasters[n_points]


def _centres_of_equal_intervals(values: Array, count: int) -> Array:
    """Divide the range of some values into ``count`` equal intervals, and return their centres."""
    return values.min() + np.ptp(values) * (np.arange(count) + 0.5) / count


def _find_edges(centres: Array, values: Array, axis: int) -> tuple[Array, Array]:
    """Return the edges of cells with ascending centres, and the values that lie between them.

    A *hole* is a step between centres that is far longer than those beside it, as where a sea-ice
    grid leaves out the tropics. It becomes one more cell along ``axis`` of the values, with NaN.
    """
    lower, upper = compute_midpoint_bounds(centres, skip_holes=True).T
    widths = upper - lower
    space_before_next = lower[1:] - upper[:-1]
    before_holes = np.flatnonzero(space_before_next > _MIN_HOLE * widths[1:])

    lower_edges = np.insert(lower, before_holes + 1, upper[before_holes])
    edges = np.append(lower_edges, upper[-1])
    return edges, np.insert(values, before_holes + 1, np.nan, axis)


def _split_wide_columns(lon_edges: Array, values: Array) -> tuple[Array, Array]:
    """Split every column into as many equal pieces as the widest needs. Return edges and values."""
    n_pieces = int(np.ceil(np.diff(lon_edges).max() / _MAX_PROJECTED_CELL_DEGREES))
    n_columns = len(lon_edges) - 1
    fractional_columns = np.arange(n_columns * n_pieces + 1) / n_pieces
    finer_edges = np.interp(fractional_columns, np.arange(n_columns + 1), lon_edges)
    return finer_edges, values.repeat(n_pieces, axis=1)
