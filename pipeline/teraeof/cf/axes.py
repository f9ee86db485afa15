"""Finding axes, and telling data from metadata: by CF attributes first, and then by name.

An axis's *kind* is what it measures: time, latitude, longitude, the vertical, or x or y on a plane.
A kind is *declared* if the attributes or the type say it, and not only the name. *Metadata
variables* describe other variables: they are bounds, cell measures and grid mappings.
"""

import itertools
import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import xarray as xr

from teraeof.cf.time.labels import is_dated
from teraeof.cf.units import has_units_like
from teraeof.errors import InputError

AxisKind = Literal["time", "latitude", "longitude", "vertical", "x", "y"]

# What models add to "lat" and "lon", as in lat_rho, lat2d, latCell and latu.
_POSITION_SUFFIX = r"s?(_\w{1,4}|\d\w?|_?(cell|edge|vertex)|i?xy|[cfhqtuv]|deg|grid|pts)?"
# The usual names of each kind of axis, in lower case.
_NAME_PATTERNS: dict[AxisKind, str] = {
    "time": r"t|times?|valid_time|time_counter|time_centered|time\d|xtime(_start\w+)?"
    r"|ocean_time|dates?|datetime|day|month|years?|time_?steps?|tstep|ntimes?",
    "latitude": rf"(nav_|grid|[chtuvxgs])?lat(itude)?{_POSITION_SUFFIX}|geolat\w*|y[tu]_ocean",
    "longitude": rf"(nav_|grid|[chtuvxgs])?(lon(gitude)?{_POSITION_SUFFIX}|longs?(xy|_[cmtuv])?)"
    r"|geolon\w*|x[tu]_ocean",
    "vertical": r"p?lev(el)?s?|p|pres(sure)?(_level)?|isobaric\w*|depth\w?|z|z_t|height|altitude",
    "x": r"x|xc|rlon|easting",
    "y": r"y|yc|rlat|northing",
}
_STANDARD_NAMES: dict[AxisKind, tuple[str, ...]] = {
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
# Attributes whose values are the names of metadata variables.
_REFERRING_ATTRIBUTES = ("bounds", "climatology", "edges", "cell_measures")
# Units that a latitude or a longitude may have: an angle, or none at all.
_ANGLE_UNITS = r"|1|-|none|unknown|unitless|(decimal|arc)?(deg|rad|°).*|[nesw]|north|east"
# The names of variables that date, place or number the samples, in lower case.
_LABEL_NAMES = (
    r"(mc|nb)?(date|sec)|datesec|(valid_|obs_)?time|date_?time|years?|months?|days?|hours?|doy"
    r"|day_?of_?year|n[ds]cur|nstep|x?lat(itude)?|x?lon(g|gitude)?|index|unnamed: \d+|row"
    r"|(station_?|site_?)?id|station_?(number|index)"
)
_MPAS_POSITIONS = r"(lat|lon)(Cell|Edge|Vertex)"  # in radians, which older files do not say
_SAME_ANGLE = 1e-3  # degrees


def get_attribute(variable: xr.DataArray, name: str) -> str:
    """Return a CF attribute as text, even if xarray has moved it to the encoding; "" if absent."""
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip()


def _get_compact_units(variable: xr.DataArray) -> str:
    """Return a variable's units in lower case, without spaces or underscores."""
    return re.sub(r"[\s_]", "", get_attribute(variable, "units").lower())


def is_in_radians(coordinate: xr.DataArray) -> bool:
    """Return whether a latitude or a longitude is in radians."""
    units = _get_compact_units(coordinate)
    if units:
        return units.startswith("rad")
    return re.fullmatch(_MPAS_POSITIONS, str(coordinate.name)) is not None


def is_pressure(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate has units of pressure."""
    return has_units_like(get_attribute(coordinate, "units"), "Pa")


def is_index(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate merely counts its positions, from 0 or from 1."""
    if coordinate.ndim != 1 or coordinate.dtype.kind not in "iuf" or not coordinate.size:
        return False
    if _get_compact_units(coordinate) not in ("", "1") or coordinate.values[0] not in (0, 1):
        return False
    return _rises_by_one(coordinate)


def _rises_by_one(coordinate: xr.DataArray) -> bool:
    """Return whether each label is one more than the label before it."""
    return bool((np.diff(coordinate.values) == 1).all())


def is_named(name: Hashable, kind: AxisKind) -> bool:
    """Return whether a name is a usual one for that kind of axis."""
    return re.fullmatch(_NAME_PATTERNS[kind], str(name).lower()) is not None


def find_axis_kind(variable: xr.DataArray) -> AxisKind | None:
    """Return the kind of axis that a variable is, by its attributes or else its name; or None."""
    declared_kind = find_declared_kind(variable)
    if declared_kind is not None:
        return declared_kind

    for kind in _NAME_PATTERNS:
        if is_named(variable.name, kind):
            return _correct_kind_by_units(variable, kind)
    return None


def find_declared_kind(variable: xr.DataArray) -> AxisKind | None:
    """Return the kind of axis that a variable's attributes or type say that it is, or None."""
    standard_name = get_attribute(variable, "standard_name")
    for kind, standard_names in _STANDARD_NAMES.items():
        if standard_name in standard_names:
            return _correct_kind_by_units(variable, kind)

    units = _get_compact_units(variable)
    if re.fullmatch(r"deg(rees?)?n(orth)?", units):
        return "latitude"
    if re.fullmatch(r"deg(rees?)?e(ast)?", units):
        return "longitude"

    axis = get_attribute(variable, "axis").upper()
    if axis == "T" or "since" in units or (variable.ndim == 1 and is_dated(variable)):
        return "time"
    has_direction = "positive" in variable.attrs
    has_formula = bool(get_attribute(variable, "formula_terms"))
    if axis == "Z" or has_direction or has_formula or is_pressure(variable):
        return "vertical"
    return None


def _correct_kind_by_units(variable: xr.DataArray, kind: AxisKind) -> AxisKind | None:
    """Return ``kind``, unless it is a latitude or a longitude and the variable holds no angles.

    A latitude or a longitude in units of length is the y or x of a plane. In any other units, or
    without numbers, it is no axis, and gives None.
    """
    if kind not in ("latitude", "longitude"):
        return kind
    if re.fullmatch(_ANGLE_UNITS, _get_compact_units(variable)):
        return kind if variable.dtype.kind in "iuf" else None
    if has_units_like(get_attribute(variable, "units"), "m"):
        return "y" if kind == "latitude" else "x"
    return None


def make_declaring_attributes(kind: AxisKind | None) -> dict[str, str]:
    """Return the attributes that declare an axis to be of that kind, whatever its name."""
    if kind is None:
        return {}
    if kind == "vertical":
        return {"axis": "Z"}
    return {"standard_name": _STANDARD_NAMES[kind][0]}


def find_axis(labelled: xr.Dataset | xr.DataArray, kind: AxisKind) -> xr.DataArray | None:
    """Return the coordinate of that kind, or None if there is none. Scalars do not count.

    Of several, one whose kind is declared comes first, and then one that is a dimension. A 1-D axis
    that only numbers the rows of a 2-D one is passed over, and so are nominal latitudes and
    longitudes beside true ones.
    """
    candidates = _list_axes(labelled, kind)
    true_axes = [
        axis for axis in candidates if not any(_is_row_index(axis, other) for other in candidates)
    ]
    if len({axis.ndim for axis in candidates}) > 1 and _has_nominal_axes(labelled, kind):
        true_axes = [axis for axis in candidates if axis.ndim > 1]
    true_axes.sort(key=lambda axis: (find_declared_kind(axis) is None, axis.name not in axis.dims))
    return true_axes[0] if true_axes else None


def _list_axes(labelled: xr.Dataset | xr.DataArray, kind: AxisKind) -> list[xr.DataArray]:
    """Return all the coordinates of that kind, but for scalars and bounds."""
    metadata_names = find_metadata_names(labelled)
    return [
        labelled[name]
        for name, coordinate in labelled.coords.items()
        if coordinate.ndim and name not in metadata_names and find_axis_kind(labelled[name]) == kind
    ]


def _has_nominal_axes(labelled: xr.Dataset | xr.DataArray, kind: AxisKind) -> bool:
    """Return whether 2-D latitudes or longitudes contradict the 1-D ones beside them.

    Both 1-D axes are then only nominal, even if one of them agrees.
    """
    if kind not in ("latitude", "longitude"):
        return False
    by_kind = [_list_axes(labelled, "latitude"), _list_axes(labelled, "longitude")]
    if not all(any(one.ndim == 2 for one in of_kind) for of_kind in by_kind):
        return False

    for of_kind in by_kind:
        for axis, positions in itertools.permutations(of_kind, 2):
            if axis.ndim != 1 or positions.ndim != 2 or axis.dims[0] not in positions.dims:
                continue
            if is_in_radians(axis) != is_in_radians(positions):
                continue
            differences = (positions.variable.astype(float) - axis.variable).values
            if (np.abs((differences + 180) % 360 - 180) > _SAME_ANGLE).any():  # NaN is no proof
                return True
    return False


def _is_row_index(axis: xr.DataArray, positions: xr.DataArray) -> bool:
    """Return whether a 1-D axis only numbers the rows, or the columns, of a 2-D coordinate.

    For example, ``lat`` may be 1, 2, 3, … beside the true latitudes ``geolat(lat, lon)``. It is no
    mere index if its values equal those ``positions``, as on a regular grid of 1°.
    """
    if axis.ndim != 1 or not set(axis.dims) < set(positions.dims) or axis.dtype.kind not in "iuf":
        return False
    looks_like_numbering = _get_compact_units(axis) in ("", "1") or _rises_by_one(axis)
    if not looks_like_numbering:
        return False
    return not np.allclose(positions.variable - axis.variable, 0, atol=_SAME_ANGLE)


def find_time_dimension(array: xr.DataArray) -> str:
    """Return the dimension to take as samples when the user names none. Raise if it is unclear."""
    dims = [dim for dim in array.dims if find_axis_kind(array[dim]) == "time"]
    if not dims:  # look for a dimension along which some other coordinate holds times
        vectors = [coordinate for coordinate in array.coords.values() if coordinate.ndim == 1]
        dims = list({vector.dims[0] for vector in vectors if find_declared_kind(vector) == "time"})

    # A time axis of one step, such as a forecast's start, gives way to a longer one.
    long_dims = [dim for dim in dims if array.sizes[dim] > 1]
    if long_dims:
        dims = long_dims
    if len(dims) != 1:
        problem = "several time axes" if dims else "no recognisable time axis"
        raise InputError(
            f"{array.name or 'The data'} has {problem} among {', '.join(map(str, array.dims))}. "
            "Name the sample dimension with dim= (--dim)."
        )
    return str(dims[0])


def varies_in_time(dataset: xr.Dataset, variable: xr.DataArray) -> bool:
    """Return whether one of a variable's dimensions is a time axis."""
    return any(find_axis_kind(dataset[dim]) == "time" for dim in variable.dims)


def find_referenced_names(
    variable: xr.DataArray, keys: tuple[str, ...] = _REFERRING_ATTRIBUTES
) -> set[str]:
    """Return the variables that the attributes ``keys`` name: in "area: tarea", that is tarea."""
    words = " ".join(get_attribute(variable, key) for key in keys).split()
    return {word for word in words if not word.endswith(":")}


def find_grid_mapping_names(variable: xr.DataArray) -> list[str]:
    """Return the names of a variable's grid mappings.

    The attribute is a name, as in "crs", or has the long form "crs: x y wgs84: lat lon" (CF 5.6).
    """
    text = get_attribute(variable, "grid_mapping")
    names_in_long_form = re.findall(r"(\S+?)\s*:", text)
    return names_in_long_form if names_in_long_form else text.split()


def find_metadata_names(labelled: xr.Dataset | xr.DataArray) -> set[str]:
    """Return the names of the metadata variables: bounds, cell measures and grid mappings."""
    names = labelled.variables if isinstance(labelled, xr.Dataset) else labelled.coords
    metadata_names = set()
    for name in names:
        if re.search(r"(^|_)(bnds|bounds|vertices)($|_)", str(name)):
            metadata_names.add(str(name))
        variable = labelled[name]
        metadata_names.update(find_referenced_names(variable))
        metadata_names.update(find_grid_mapping_names(variable))
    return metadata_names


def find_data_names(dataset: xr.Dataset) -> list[str]:
    """Return the names of the variables that could be analysed.

    They are the numeric fields that vary in time; or else all numeric fields; or else time series.
    Dates, positions, row numbers and labels count only if the dataset has nothing else.
    """
    excluded = find_metadata_names(dataset)
    for variable in dataset.data_vars.values():
        excluded |= find_referenced_names(variable, keys=("ancillary_variables",))
    candidates = {
        str(name): variable for name, variable in dataset.data_vars.items() if name not in excluded
    }

    values = {name: variable for name, variable in candidates.items() if not _is_label(variable)}
    return _choose_fields(dataset, values) or _choose_fields(dataset, candidates)


def _choose_fields(dataset: xr.Dataset, candidates: dict[str, xr.DataArray]) -> list[str]:
    """Return the fields in time among some variables; or else all fields; or else time series."""
    fields = [name for name, variable in candidates.items() if _is_field(variable)]
    fields_in_time = [name for name in fields if varies_in_time(dataset, candidates[name])]
    if fields_in_time:
        return fields_in_time

    # A field of measurements may set some values apart as flags, as sea ice does for land.
    flagged = [
        name
        for name, variable in candidates.items()
        if _is_flagged_field(variable) and varies_in_time(dataset, variable)
    ]
    if flagged:
        return flagged
    if fields:
        return fields
    return [
        name
        for name, variable in candidates.items()
        if variable.ndim == 1 and variable.dtype.kind in "iuf" and varies_in_time(dataset, variable)
    ]


def _is_field(variable: xr.DataArray) -> bool:
    """Return whether a variable holds numbers in two dimensions or more, and is no flag or mask."""
    if {"flag_values", "flag_masks", "flag_meanings"} & set(variable.attrs):
        return False
    if re.search(r"(^|_)(qc|flags?|mask)$", str(variable.name).lower()):
        return False
    return variable.ndim >= 2 and variable.dtype.kind in "iufc"


def _is_flagged_field(variable: xr.DataArray) -> bool:
    """Return whether a variable has ``flag_values``, but also units or packing, as flags do not."""
    if "flag_values" not in variable.attrs or variable.ndim < 2 or variable.dtype.kind not in "iuf":
        return False
    return bool(get_attribute(variable, "units") or get_attribute(variable, "scale_factor"))


def _is_label(variable: xr.DataArray) -> bool:
    """Return whether a variable holds dates, positions, row numbers or identifiers."""
    if "cf_role" in variable.attrs or " since " in get_attribute(variable, "units"):
        return True
    if find_declared_kind(variable) in ("time", "latitude", "longitude"):
        return True
    # Maps of "days" or of a "doy" may well be data, such as frost days or the onset of melt.
    return variable.ndim < 3 and re.fullmatch(_LABEL_NAMES, str(variable.name).lower()) is not None
