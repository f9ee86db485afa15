"""Finding axes, and telling data from side variables: by CF attributes first, then by name."""

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from teraeof.cf.times import is_dated
from teraeof.errors import InputError

Kind = Literal["time", "latitude", "longitude", "vertical", "x", "y"]

PASCALS = {"pa": 1.0, "hpa": 100.0, "mb": 100.0, "mbar": 100.0, "millibar": 100.0}
PASCALS |= {"millibars": 100.0, "kpa": 1e3, "bar": 1e5, "dbar": 1e4, "decibar": 1e4}

_NAMES: dict[Kind, str] = {
    "time": r"t|times?|valid_time|time_counter|time_centered|time\d|xtime|ocean_time|dates?"
    r"|datetime|day|month|years?",
    "latitude": r"(nav_|grid|[htuvxgs])?lat(itude)?s?(_?\w{1,4})?|geolat\w*|y[tu]_ocean",
    "longitude": r"(nav_|grid|[htuvxgs])?lon(g|gitude)?s?(_?\w{1,4})?|geolon\w*|x[tu]_ocean",
    "vertical": r"p?lev(el)?s?|p|pres(sure)?(_level)?|isobaric\w*|depth\w?|z|z_t|height|altitude",
    "x": r"x|xc|rlon|easting",
    "y": r"y|yc|rlat|northing",
}
_STANDARD_NAMES: dict[Kind, tuple[str, ...]] = {
    "time": ("time",),
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "vertical": ("air_pressure", "depth", "height", "altitude", "sea_water_pressure"),
    "x": ("projection_x_coordinate", "grid_longitude"),
    "y": ("projection_y_coordinate", "grid_latitude"),
}
_REFERENCES = ("bounds", "climatology", "edges", "grid_mapping", "cell_measures")


def attribute(variable: xr.DataArray, name: str) -> str:
    """A CF attribute, wherever xarray's decoding has put it."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def declared_kind(variable: xr.DataArray) -> Kind | None:
    units = re.sub(r"[\s_]", "", attribute(variable, "units").lower())
    for kind, names in _STANDARD_NAMES.items():
        if attribute(variable, "standard_name") in names:
            return kind
    if re.fullmatch(r"deg(rees?)?n(orth)?", units):
        return "latitude"
    if re.fullmatch(r"deg(rees?)?e(ast)?", units):
        return "longitude"
    axis = attribute(variable, "axis").upper()
    if axis == "T" or "since" in units or is_dated(variable):
        return "time"
    if axis == "Z" or "positive" in variable.attrs or units in PASCALS:
        return "vertical"
    return None


def _named(name: Hashable, kind: Kind) -> bool:
    return re.fullmatch(_NAMES[kind], str(name).lower()) is not None


def kind_of(variable: xr.DataArray) -> Kind | None:
    named = (kind for kind in _NAMES if _named(variable.name, kind))
    return declared_kind(variable) or next(named, None)


def find(labelled: xr.Dataset | xr.DataArray, kind: Kind) -> xr.DataArray | None:
    """The coordinate of that kind, if there is one: declared ones first, then dimensions."""
    sides = side_names(labelled)
    axes = [labelled[name] for name, one in labelled.coords.items() if one.ndim]
    found = [one for one in axes if one.name not in sides and kind_of(one) == kind]
    found.sort(key=lambda one: (declared_kind(one) is None, one.name not in one.dims))
    return found[0] if found else None


def time_dimension(array: xr.DataArray) -> str:
    """The dimension to take as samples when the user names none."""
    dims = [dim for dim in array.dims if kind_of(array[dim]) == "time"]
    if not dims:
        dims = list({c.dims[0] for c in array.coords.values() if c.ndim == 1 and is_dated(c)})
    dims = [dim for dim in dims if array.sizes[dim] > 1] or dims
    if len(dims) != 1:
        problem = "several time axes" if dims else "no recognisable time axis"
        raise InputError(
            f"{array.name or 'The data'} has {problem} among {', '.join(map(str, array.dims))}. "
            "Name the sample dimension with dim= (--dim)."
        )
    return str(dims[0])


def referenced_names(variable: xr.DataArray, keys: tuple[str, ...] = _REFERENCES) -> set[str]:
    words = " ".join(attribute(variable, key) for key in keys).split()
    return {word for word in words if not word.endswith(":")}


def side_names(labelled: xr.Dataset | xr.DataArray) -> set[str]:
    """Variables that describe others: bounds, cell measures and grid mappings."""
    names = labelled.variables if isinstance(labelled, xr.Dataset) else labelled.coords
    found = {str(n) for n in names if re.search(r"(^|_)(bnds|bounds|vertices)($|_)", str(n))}
    return found.union(*(referenced_names(labelled[name]) for name in names))


def data_names(dataset: xr.Dataset) -> list[str]:
    """The variables that could be analysed: numeric fields that vary in time."""
    sides = side_names(dataset)
    for variable in dataset.data_vars.values():
        sides |= referenced_names(variable, ("ancillary_variables",))
    fields = {str(k): v for k, v in dataset.data_vars.items() if k not in sides and _is_field(v)}
    in_time = [name for name, variable in fields.items() if varies_in_time(dataset, variable)]
    return in_time or list(fields)


def varies_in_time(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    return any(kind_of(dataset[dim]) == "time" for dim in variable.dims)


def _is_field(variable: xr.DataArray) -> bool:
    declared = {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
    is_flag = declared or re.search(r"(^|_)(qc|flags?|mask)$", str(variable.name).lower())
    return variable.ndim >= 2 and np.issubdtype(variable.dtype, np.number) and not is_flag
