"""The part of the globe that a map shows, and the projection that suits it."""

import importlib.util
from typing import Any, NamedTuple

import numpy as np

from teraeof.arrays import Array
from teraeof.errors import InputError, check_choice, require

NAMES = ("auto", "robinson", "polar", "conic", "flat")


class MapExtent(NamedTuple):
    """In degrees. It runs east from ``west``, so ``east`` may exceed 360."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def around(cls, lat: Array, lon: Array, margin: tuple[float, float]) -> "MapExtent":
        """The least that holds those positions, with a margin in latitude and in longitude."""
        east = np.unique(lon % 360)
        gaps = np.diff(east, append=east[0] + 360)
        if gaps.max() < max(2.01 * margin[1], 15):  # it goes round
            west, width = (-180 if lon.min() < -90 else 0) - 0.0, 360.0
        else:
            west, width = (
                east[(gaps.argmax() + 1) % len(east)] - margin[1],
                360 - gaps.max() + 2 * margin[1],
            )
        south, north = max(lat.min() - margin[0], -90), min(lat.max() + margin[0], 90)
        return cls(float(west), float(west + width), float(south), float(north))

    @property
    def width(self) -> float:
        return self.east - self.west

    @property
    def middle(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    @property
    def fitting(self) -> str:
        """The name of the projection that suits it."""
        nearest, furthest = sorted(np.sign(self.middle[1]) * np.array([self.south, self.north]))
        if self.width > 330 and furthest > 70 and nearest > -10:
            return "polar"
        if self.width > 330 and self.north - self.south > 120:
            return "robinson"
        is_wide = 30 < self.width <= 200
        return "conic" if is_wide and nearest > 5 and furthest > 45 else "flat"

    def outline(self) -> tuple[Array, Array]:
        """Longitudes and latitudes along its edge."""
        along, up = np.linspace(self.west, self.east, 181), np.linspace(self.south, self.north, 91)
        lon = np.r_[along, np.full(91, self.east), along[::-1], np.full(91, self.west)]
        return lon, np.r_[np.full(181, self.south), up, np.full(181, self.north), up[::-1]]


def projection_for(extent: MapExtent, wanted: Any) -> Any:
    """A Cartopy projection, or None for plain axes of longitude and latitude."""
    if wanted is not None and not isinstance(wanted, str):
        if isinstance(wanted, type) or not hasattr(wanted, "transform_points"):
            raise InputError(
                "projection is a Cartopy projection, as in ccrs.Robinson(), or one of "
                f"{', '.join(NAMES)}."
            )
        return wanted
    check_choice("projection", name := (wanted or "auto").lower(), NAMES)
    if name == "auto":
        name = extent.fitting if importlib.util.find_spec("cartopy") else "flat"
    if name == "flat":
        return None
    crs, (lon, lat) = require("cartopy.crs", "maps"), extent.middle
    lon = (lon + 180) % 360 - 180
    if name == "robinson":
        return crs.Robinson(lon)
    if name == "polar":
        facing = 0 if extent.width > 330 else lon
        return crs.NorthPolarStereo(facing) if lat > 0 else crs.SouthPolarStereo(facing)
    parallels = lat + np.array([-1, 1]) * (extent.north - extent.south) / 3
    if abs(lat) < 1:
        raise InputError("A cone does not suit a map that is centred on the equator. Use 'flat'.")
    return crs.AlbersEqualArea(lon, lat, standard_parallels=tuple(parallels))


def projected(projection: Any, lon: Array, lat: Array) -> tuple[Array, Array]:
    """NaN where the projection does not show a place. Cartopy gets copies: it may write in them."""
    points = projection.transform_points(geographic(), np.array(lon, float), np.array(lat, float))
    points[~np.isfinite(points)] = np.nan
    return points[..., 0], points[..., 1]


def geographic() -> Any:
    return require("cartopy.crs", "maps").PlateCarree()
