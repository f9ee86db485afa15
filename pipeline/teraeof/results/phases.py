"""Fitted fields with complex modes, which users read as amplitudes and phases.

A *fitted field* is the patterns and PCs of one set of data, which its *record* holds. The record's
``map_variables`` calls a function with each variable's name and its dataset of maps (its *part*),
and combines the answers.
"""

import numpy as np
import xarray as xr

from teraeof.results.fitted import FittedField
from teraeof.results.new_data import projection
from teraeof.results.record import PerVariable
from teraeof.sources.field import Field


class ComplexField(FittedField):
    """A fitted field with complex patterns and series."""

    @property
    def amplitude(self) -> PerVariable:
        """The patterns' magnitude."""
        return self._record.map_variables(lambda _, part: abs(part["eofs"]).rename("amplitude"))

    @property
    def phase(self) -> PerVariable:
        """The patterns' phase in radians. That of a wave grows in its direction of travel."""
        return self._record.map_variables(lambda _, part: _phase_of(part["eofs"]))

    @property
    def pc_amplitude(self) -> xr.DataArray:
        """The PCs' magnitude."""
        return abs(self.pcs).rename("amplitude")

    @property
    def pc_phase(self) -> xr.DataArray:
        """The PCs' phase in radians. That of a wave grows with time."""
        return _phase_of(self.pcs)


class AnalyticField(ComplexField):
    """A fitted field whose series are those of the analytic signal, X + iH(X).

    X is the anomalies, and H the Hilbert transform in time.
    """

    def _project(self, field: Field) -> xr.DataArray:
        """Return the PCs of the analytic signal of new data, with the dates in ascending order."""
        field = field.sort_by_time()
        series = projection.project_analytic_signal(self._record, field)
        return self._as_pcs(series, field.samples)


def _phase_of(array: xr.DataArray) -> xr.DataArray:
    """Return the argument of complex values, in radians from −π to π."""
    return xr.DataArray(
        np.angle(array.data),
        coords=array.coords,
        dims=array.dims,
        name="phase",
        attrs={"units": "rad"},
    )
