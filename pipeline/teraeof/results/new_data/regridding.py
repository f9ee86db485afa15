"""New data interpolated to a result's grid, lazily."""

import xarray as xr

from teraeof.cf.geometry import grids, interpolation
from teraeof.errors import InputError
from teraeof.graph.lazy_arrays import lazy_values
from teraeof.sources.field import Part

_APPLIED = ("valid_range", "valid_min", "valid_max", "missing_value", "_FillValue")


class OtherGridError(InputError):
    """The data are not on the patterns' grid."""

    @classmethod
    def of(cls, name: object, problem: str) -> "OtherGridError":
        return cls(
            f"{name} is on another grid than the patterns: {problem}. If only the latitudes and "
            "longitudes differ, interpolate it with regrid=True (--regrid)."
        )


def regridded(dataset: xr.Dataset, part: Part, like: xr.DataArray) -> xr.Dataset:
    """The dataset with that variable, its gaps marked, at the positions of ``like``."""
    positions = interpolation.Positions.of(part.array)
    made = interpolation.interpolated(lazy_values(part), like)
    assert positions is not None
    rest = dataset.drop_dims(positions.dims)
    rest = rest.drop_vars(grids.mappings_among(rest.set_coords(list(rest.data_vars))))
    attrs = {key: value for key, value in made.attrs.items() if key not in _APPLIED}
    cells = grids.coordinates_over(made, [dim for dim in made.dims if dim not in rest.dims])
    rest = rest.drop_attrs(deep=False).assign({part.name: (made.dims, made.data, attrs)})
    return rest.assign_coords(cells)
