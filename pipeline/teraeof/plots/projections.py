"""The part of the globe that a map shows, and the projection that suits it."""

import importlib.util
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, check_choice, import_optional

_PROJECTION_NAMES = ("auto", "robinson", "polar", "conic", "flat")

# A map goes all round the globe unless some gap between the longitudes reaches both of these. A
# margin is added on either side of a gap, so a gap of two margins would close.
_MIN_GAP_DEGREES = 15
_MIN_GAP_MARGINS = 2.01
_NEARLY_ROUND_DEGREES = 330


class MapExtent(NamedTuple):
    """A box in degrees. It runs east from ``west``, so ``east`` may exceed 360."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def around(cls, lat: Array, lon: Array, lat_margin: float, lon_margin: float) -> "MapExtent":
        """Return the smallest box that holds some positions, with a margin on each side.

        It leaves out the widest gap between the longitudes, or goes round the globe if there is no
        gap to speak of.
        """
        longitudes = np.unique(lon % 360)
        gaps = np.diff(longitudes, append=longitudes[0] + 360)  # each to the east of a longitude
        widest_gap = gaps.max()
        if widest_gap < max(_MIN_GAP_MARGINS * lon_margin, _MIN_GAP_DEGREES):
            # Cut the map where the data are cut: at the date line if they run from −180° to 180°.
            west = -180.0 if lon.min() < -90 else 0.0
            width = 360.0
        else:
            first_after_gap = (gaps.argmax() + 1) % len(longitudes)
            west = longitudes[first_after_gap] - lon_margin
            width = 360 - widest_gap + 2 * lon_margin

        south = max(lat.min() - lat_margin, -90)
        north = min(lat.max() + lat_margin, 90)
        return cls(float(west), float(west + width), float(south), float(north))

    @property
    def width(self) -> float:
        """The degrees of longitude that it spans."""
        return self.east - self.west

    @property
    def height(self) -> float:
        """The degrees of latitude that it spans."""
        return self.north - self.south

    @property
    def middle_longitude(self) -> float:
        """The longitude of its centre, from −180 to 180."""
        return ((self.west + self.east) / 2 + 180) % 360 - 180

    @property
    def middle_latitude(self) -> float:
        """The latitude of its centre."""
        return (self.south + self.north) / 2

    @property
    def circles_globe(self) -> bool:
        """Whether it spans all longitudes, or nearly."""
        return self.width > _NEARLY_ROUND_DEGREES

    @property
    def best_projection(self) -> str:
        """The name of the projection that suits it.

        That is polar for a cap or a hemisphere, Robinson for most of the globe, conic for a wide
        box in the middle latitudes, and flat for anything else.
        """
        # The latitudes of its two edges, counted as positive in the hemisphere of its centre.
        hemisphere = np.sign(self.middle_latitude)
        equatorward_edge, poleward_edge = sorted([hemisphere * self.south, hemisphere * self.north])

        if self.circles_globe and poleward_edge > 70 and equatorward_edge > -10:
            return "polar"
        if self.circles_globe and self.height > 120:
            return "robinson"
        if 30 < self.width <= 200 and equatorward_edge > 5 and poleward_edge > 45:
            return "conic"
        return "flat"

    def wrap_longitudes(self, lon: Array) -> Array:
        """Return longitudes shifted by whole turns into the 360° that start at ``west``."""
        return (lon - self.west) % 360 + self.west

    def trace_edge(self) -> tuple[Array, Array]:
        """Return longitudes and latitudes along its edge, anticlockwise from the south-west."""
        eastwards = np.linspace(self.west, self.east, 181)
        northwards = np.linspace(self.south, self.north, 91)
        east_side = np.full(northwards.size, self.east)
        west_side = np.full(northwards.size, self.west)
        south_side = np.full(eastwards.size, self.south)
        north_side = np.full(eastwards.size, self.north)

        lon = np.concatenate([eastwards, east_side, eastwards[::-1], west_side])
        lat = np.concatenate([south_side, northwards, north_side, northwards[::-1]])
        return lon, lat


def choose_projection(extent: MapExtent, requested: Any) -> Any:
    """Return a Cartopy projection, or None for plain axes of longitude and latitude.

    ``requested`` is a Cartopy projection, a name, or None for "auto". That gives the projection
    which suits the extent, or plain axes if Cartopy is not installed.
    """
    if not isinstance(requested, str | None):
        if isinstance(requested, type) or not hasattr(requested, "transform_points"):
            raise InputError(
                "projection is a Cartopy projection, as in ccrs.Robinson(), or one of "
                f"{', '.join(_PROJECTION_NAMES)}."
            )
        return requested

    name = (requested or "auto").lower()
    check_choice("projection", name, _PROJECTION_NAMES)
    if name == "auto":
        has_cartopy = importlib.util.find_spec("cartopy") is not None
        name = extent.best_projection if has_cartopy else "flat"
    if name == "flat":
        return None
    return _make_projection(name, extent)


def _make_projection(name: str, extent: MapExtent) -> Any:
    """Return Cartopy's "robinson", "polar" or "conic" projection, centred on the extent."""
    crs = import_optional("cartopy.crs", extra="maps")
    lon = extent.middle_longitude
    lat = extent.middle_latitude

    if name == "robinson":
        return crs.Robinson(central_longitude=lon)

    if name == "polar":
        stereographic = crs.NorthPolarStereo if lat > 0 else crs.SouthPolarStereo
        return stereographic(central_longitude=0 if extent.circles_globe else lon)

    if abs(lat) < 1:
        raise InputError("A cone does not suit a map that is centred on the equator. Use 'flat'.")
    # The cone cuts the globe a sixth of the map's height from its bottom and from its top.
    parallels = (lat - extent.height / 3, lat + extent.height / 3)
    return crs.AlbersEqualArea(
        central_longitude=lon, central_latitude=lat, standard_parallels=parallels
    )


def project_points(projection: Any, lon: Array, lat: Array) -> tuple[Array, Array]:
    """Return the x and y of some places under a projection, with NaN for any that it hides."""
    # Cartopy is given copies, since it may write into its arguments.
    lon = np.array(lon, float)
    lat = np.array(lat, float)
    points = projection.transform_points(geographic_crs(), lon, lat)
    points[~np.isfinite(points)] = np.nan
    return points[..., 0], points[..., 1]


def geographic_crs() -> Any:
    """Return Cartopy's coordinate system of plain longitudes and latitudes."""
    return import_optional("cartopy.crs", extra="maps").PlateCarree()
