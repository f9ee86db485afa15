"""Finding axes, and telling data from side variables: by CF attributes first, then by name."""

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from teraeof.cf.time.times import is_dated
from teraeof.cf.units import is_like
from teraeof.errors import InputError

Kind = Literal["time", "latitude", "longitude", "vertical", "x", "y"]

_SUFFIX = r"s?(_\w{1,4}|\d\w?|_?(cell|edge|vertex)|i?xy|[cfhqtuv]|deg|grid|pts)?"
_NAMES: dict[Kind, str] = {
    "time": r"t|times?|valid_time|time_counter|time_centered|time\d|xtime(_start\w+)?"
    r"|ocean_time|dates?|datetime|day|month|years?|time_?steps?|tstep|ntimes?",
    "latitude": rf"(nav_|grid|[chtuvxgs])?lat(itude)?{_SUFFIX}|geolat\w*|y[tu]_ocean",
    "longitude": rf"(nav_|grid|[chtuvxgs])?(lon(gitude)?{_SUFFIX}|longs?(xy|_[cmtuv])?)"
    r"|geolon\w*|x[tu]_ocean",
    "vertical": r"p?lev(el)?s?|p|pres(sure)?(_level)?|isobaric\w*|depth\w?|z|z_t|height|altitude",
    "x": r"x|xc|rlon|easting",
    "y": r"y|yc|rlat|northing",
}
_STANDARD_NAMES: dict[Kind, tuple[str, ...]] = {
    "time": ("time",),
    "latitude": ("latitude",),
    "longitude": ("longitude",),
    "vertical": (
        "air_pressure",
        "depth",
        "height",
        "altitude",
        "sea_water_pressure",
        "model_level_number",
    ),
    "x": ("projection_x_coordinate", "grid_longitude"),
    "y": ("projection_y_coordinate", "grid_latitude"),
}
_REFERENCES = ("bounds", "climatology", "edges", "cell_measures")
_ANGLES = r"|1|-|none|unknown|unitless|(decimal|arc)?(deg|rad|°).*|[nesw]|north|east"
_MPAS_POSITIONS = r"(lat|lon)(Cell|Edge|Vertex)"  # in radians, which older files do not say


def attribute(variable: xr.DataArray, name: str) -> str:
    """A CF attribute, wherever xarray's decoding has put it."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def _bare_units(variable: xr.DataArray) -> str:
    return re.sub(r"[\s_]", "", attribute(variable, "units").lower())


def is_in_radians(coordinate: xr.DataArray) -> bool:
    units = _bare_units(coordinate)
    return (
        units.startswith("rad")
        if units
        else bool(re.fullmatch(_MPAS_POSITIONS, str(coordinate.name)))
    )


def is_pressure(coordinate: xr.DataArray) -> bool:
    return is_like(attribute(coordinate, "units"), "Pa")


def is_index(coordinate: xr.DataArray) -> bool:
    """Whether it merely counts its positions, from 0 or 1."""
    if coordinate.ndim != 1 or coordinate.dtype.kind not in "iuf" or not coordinate.size:
        return False
    if _bare_units(coordinate) not in ("", "1") or coordinate.values[0] not in (0, 1):
        return False
    return bool((np.diff(coordinate.values) == 1).all())


def _by_units(variable: xr.DataArray, kind: Kind | None) -> Kind | None:
    """Whatever it is called, a latitude is an angle. In kilometres it is a plane's axis."""
    if kind not in ("latitude", "longitude") or re.fullmatch(_ANGLES, _bare_units(variable)):
        return (
            kind if variable.dtype.kind in "iuf" or kind not in ("latitude", "longitude") else None
        )
    if is_like(attribute(variable, "units"), "m"):
        return "y" if kind == "latitude" else "x"
    return None


def declared_kind(variable: xr.DataArray) -> Kind | None:
    units = _bare_units(variable)
    for kind, names in _STANDARD_NAMES.items():
        if attribute(variable, "standard_name") in names:
            return _by_units(variable, kind)
    if re.fullmatch(r"deg(rees?)?n(orth)?", units):
        return "latitude"
    if re.fullmatch(r"deg(rees?)?e(ast)?", units):
        return "longitude"
    axis = attribute(variable, "axis").upper()
    if axis == "T" or "since" in units or (variable.ndim == 1 and is_dated(variable)):
        return "time"
    is_level = "positive" in variable.attrs or attribute(variable, "formula_terms")
    if axis == "Z" or is_level or is_pressure(variable):
        return "vertical"
    return None


def declaration(kind: Kind | None) -> dict[str, str]:
    """Attributes by which an axis of any name is of that kind."""
    if kind == "vertical":
        return {"axis": "Z"}
    return {} if kind is None else {"standard_name": _STANDARD_NAMES[kind][0]}


def is_named(name: Hashable, kind: Kind) -> bool:
    return re.fullmatch(_NAMES[kind], str(name).lower()) is not None


def kind_of(variable: xr.DataArray) -> Kind | None:
    named = (kind for kind in _NAMES if is_named(variable.name, kind))
    return declared_kind(variable) or _by_units(variable, next(named, None))


def find(labelled: xr.Dataset | xr.DataArray, kind: Kind) -> xr.DataArray | None:
    """The coordinate of that kind, if there is one: declared ones first, then dimensions."""
    sides = side_names(labelled)
    axes = [labelled[name] for name, one in labelled.coords.items() if one.ndim]
    found = [one for one in axes if one.name not in sides and kind_of(one) == kind]
    found = [one for one in found if not any(_indexes(one, other) for other in found)]
    found.sort(key=lambda c: (declared_kind(c) is None, c.name not in c.dims))
    return found[0] if found else None


def _indexes(axis: xr.DataArray, positions: xr.DataArray) -> bool:
    """Whether an axis only numbers the rows of the true positions."""
    if axis.ndim != 1 or not set(axis.dims) < set(positions.dims) or axis.dtype.kind not in "iuf":
        return False
    is_bare = _bare_units(axis) in ("", "1") or bool((np.diff(axis.values) == 1).all())
    return is_bare and not np.allclose(positions.variable - axis.variable, 0, atol=1e-3)


def time_dimension(array: xr.DataArray) -> str:
    """The dimension to take as samples when the user names none."""
    dims = [dim for dim in array.dims if kind_of(array[dim]) == "time"]
    if not dims:
        along = (c for c in array.coords.values() if c.ndim == 1)
        dims = list({c.dims[0] for c in along if declared_kind(c) == "time"})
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


def mapping_names(variable: xr.DataArray) -> list[str]:
    """Its grid mappings, from "crs" or from the long form "crs: x y wgs84: lat lon" (CF 5.6)."""
    text = attribute(variable, "grid_mapping")
    return re.findall(r"(\S+?)\s*:", text) or text.split()


def side_names(labelled: xr.Dataset | xr.DataArray) -> set[str]:
    """Variables that describe others: bounds, cell measures and grid mappings."""
    names = labelled.variables if isinstance(labelled, xr.Dataset) else labelled.coords
    found = {str(n) for n in names if re.search(r"(^|_)(bnds|bounds|vertices)($|_)", str(n))}
    described = [labelled[name] for name in names]
    return found.union(*map(referenced_names, described), *map(mapping_names, described))


def data_names(dataset: xr.Dataset) -> list[str]:
    """The variables that could be analysed: numeric fields that vary in time, else series."""
    sides = side_names(dataset)
    for variable in dataset.data_vars.values():
        sides |= referenced_names(variable, ("ancillary_variables",))
    fields = {str(k): v for k, v in dataset.data_vars.items() if k not in sides and _is_field(v)}
    in_time = [name for name, variable in fields.items() if varies_in_time(dataset, variable)]
    if in_time or fields:
        return in_time or list(fields)
    numeric = (k for k, v in dataset.data_vars.items() if v.ndim == 1 and v.dtype.kind in "iuf")
    return [str(k) for k in numeric if k not in sides and varies_in_time(dataset, dataset[k])]


def varies_in_time(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    return any(kind_of(dataset[dim]) == "time" for dim in variable.dims)


def _is_field(variable: xr.DataArray) -> bool:
    declared = {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs)
    is_flag = declared or re.search(r"(^|_)(qc|flags?|mask)$", str(variable.name).lower())
    return variable.ndim >= 2 and np.issubdtype(variable.dtype, np.number) and not is_flag
