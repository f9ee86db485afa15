"""The result of an EOF analysis of a complex field."""

from dataclasses import replace

import xarray as xr
from numpy.typing import ArrayLike

from teraeof.errors import InputError
from teraeof.methods.eof.result import EOFResult
from teraeof.methods.eof.vectors import as_two
from teraeof.options import Options
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.matching import matching_field
from teraeof.results.phases import ComplexField
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.complex_values import split
from teraeof.sources.opening.datasets import is_several
from teraeof.sources.opening.names import opener


class ComplexResult(ComplexField, EOFResult):
    """Modes of u + iv, whose anomalies are Σ pcs · conj(eofs).

    So conj(eofs) is a map of vectors, which a PC stretches by its amplitude and turns anticlockwise
    by its phase.
    """

    _TITLE = "Complex EOFs"
    _NO_RULE_N = (
        "it is for real noise. Test the EOFs of the two components together, or use north()"
    )

    def _projected(self, data: Source, given: Options, baseline: str, regrid: bool) -> xr.DataArray:
        field = matching_pair(self._record, data, given, regrid, baseline)
        return FittedField(as_two(self._record))._projected(field, given, baseline, regrid)  # type: ignore[arg-type]  # noqa: SLF001

    def reconstruct(
        self, modes: ModeChoice = None, *, pcs: xr.DataArray | ArrayLike | None = None
    ) -> PerVariable:
        """The complex field u + iv from some modes, lazily, with the mean restored.

        Parameters
        ----------
        modes : int, list of int or None, default None
            A count (3 means the first three), or the modes' numbers. By default all.
        pcs : DataArray, array or None, default None
            Other series, such as those of ``project`` or ``scaled``, for any modes and dates.
        """
        u, v = FittedField(as_two(self._record)).reconstruct(modes, pcs=pcs).values()
        ((name, described),) = self._record.about.variables.items()
        return xr.DataArray(u.data + 1j * v.data, u.coords, u.dims, name, described.attrs)


def matching_pair(
    record: Record, data: Source | Field, given: Options, regrid: bool, baseline: str
) -> Field:
    """New data as the two components of a complex result."""
    pair = as_two(record)
    if isinstance(data, Field):
        return data
    if (found := _complex_in(record, data, given)) is not None:
        data, given = split(*found, list(pair.parts)), replace(given, variable=None)
    elif isinstance(data, xr.DataArray) or given.variable is not None:
        raise InputError(
            f"Pass a complex variable, or a source that has {' and '.join(pair.parts)}."
        )
    return matching_field(pair, data, given, regrid, baseline)


def _complex_in(record: Record, data: Source, given: Options) -> tuple[xr.Dataset, str] | None:
    """The dataset and the name of the complex variable, if the data are one."""
    if is_several(data):
        return None
    (name,) = record.parts
    dataset = opener(data, given)(wanted := str(given.variable or name))
    names = [wanted] if wanted in dataset or given.variable else list(dataset.data_vars)
    names = [str(k) for k in names if k in dataset and dataset[k].dtype.kind == "c"]
    return (dataset, names[0]) if len(names) == 1 else None
