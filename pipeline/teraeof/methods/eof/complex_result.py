"""The result of an EOF analysis of a complex field, u + iv.

It projects and reconstructs as a result of two real variables would, its *components* u and v.
"""

from collections.abc import Hashable
from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from teraeof.errors import InputError
from teraeof.methods.eof.complex_fit import split_components
from teraeof.methods.eof.result import EOFResult
from teraeof.options import Options
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.matching import open_matching_field
from teraeof.results.phases import ComplexField
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.complex_values import split_complex_variable
from teraeof.sources.opening.datasets import is_dict_of_sources
from teraeof.sources.opening.names import make_opener


class ComplexResult(ComplexField, EOFResult):
    """Modes of u + iv, whose anomalies are Σ pcs · conj(eofs).

    So conj(eofs) is a map of vectors, which a PC stretches by its amplitude and rotates
    anticlockwise by its phase.
    """

    _TITLE = "Complex EOFs"
    _NO_RULE_N = (
        "it is for real noise. Test the EOFs of the two components together, or use north()"
    )

    def _as_components(self) -> FittedField:
        """Return the same modes as a fit of the two real variables."""
        return FittedField(split_components(self._record))

    def _open_and_project(
        self, data: Source | Field, user_options: Options, baseline: str, regrid: bool
    ) -> xr.DataArray:
        """Do the work of ``project``: open new data as two components, and return complex PCs."""
        field = open_matching_components(self._record, data, user_options, regrid, baseline)
        return self._as_components()._open_and_project(field, user_options, baseline, regrid)  # noqa: SLF001

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """Rebuild the complex field u + iv from some modes.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates.

        Returns
        -------
        xarray.DataArray
            A lazy complex field in the data's units, with the mean, climatology and trend put back.
        """
        u, v = self._as_components().reconstruct(modes, pcs=pcs).values()
        ((name, variable),) = self._record.field_details.variables.items()
        return xr.DataArray(
            u.data + 1j * v.data, coords=u.coords, dims=u.dims, name=name, attrs=variable.attrs
        )


def open_matching_components(
    record: Record,
    data: Source | Field,
    user_options: Options,
    regrid: bool,
    baseline: str,
    awaits_late_data: bool = False,
) -> Field:
    """Open new data as a field of two real variables, on the grid of a complex result.

    The data have one complex variable, or the two components under their fitted names. A field is
    returned as it is. The other arguments are those of ``open_matching_field``.
    """
    if isinstance(data, Field):
        return data

    components = split_components(record)
    component_names = list(components.parts)
    complex_variable = _find_complex_variable(record, data, user_options)
    if complex_variable is not None:
        dataset, name = complex_variable
        data = split_complex_variable(dataset, name, component_names)
        user_options = replace(user_options, variable=None)
    elif isinstance(data, xr.DataArray) or user_options.variable is not None:
        raise InputError(
            f"Pass a complex variable, or a source that has {' and '.join(component_names)}."
        )
    return open_matching_field(components, data, user_options, regrid, baseline, awaits_late_data)


def _find_complex_variable(
    record: Record, data: Source, user_options: Options
) -> tuple[xr.Dataset, str] | None:
    """Return the data as a dataset, with the name of their complex variable; or None for none.

    It is the variable that the user names, or else the fitted one, or else the only complex one.
    """
    if is_dict_of_sources(data):
        return None
    (fitted_name,) = record.parts  # the result's only variable
    wanted_name = str(user_options.variable or fitted_name)
    open_dataset = make_opener(data, user_options)
    dataset = open_dataset(wanted_name)

    if wanted_name in dataset or user_options.variable:
        candidates: list[Hashable] = [wanted_name]
    else:
        candidates = list(dataset.data_vars)
    complex_names = [
        name for name in candidates if name in dataset and dataset[name].dtype.kind == "c"
    ]
    if len(complex_names) != 1:
        return None
    return dataset, str(complex_names[0])
