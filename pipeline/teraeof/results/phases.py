"""Complex modes as amplitudes and phases."""

import numpy as np
import xarray as xr

from teraeof.results.fitted import FittedField
from teraeof.results.new_data import projection
from teraeof.results.record import PerVariable
from teraeof.sources.field import Field


class ComplexField(FittedField):
    """A field with complex patterns and series."""

    @property
    def amplitude(self) -> PerVariable:
        """The patterns' magnitude."""
        return self._record.each(lambda _, part: abs(part["eofs"]).rename("amplitude"))

    @property
    def phase(self) -> PerVariable:
        """The patterns' phase in radians. That of a wave grows in its direction of travel."""
        return self._record.each(lambda _, part: _angle(part["eofs"]))

    @property
    def pc_amplitude(self) -> xr.DataArray:
        """The PCs' magnitude."""
        return abs(self.pcs).rename("amplitude")

    @property
    def pc_phase(self) -> xr.DataArray:
        """The PCs' phase in radians. That of a wave grows with time."""
        return _angle(self.pcs)


class AnalyticField(ComplexField):
    """One whose series are those of the analytic signal, X + iH(X)."""

    def _project(self, field: Field) -> xr.DataArray:
        field = field.in_order()
        return self._as_pcs(projection.analytic_series_of(self._record, field), field.samples)


def _angle(array: xr.DataArray) -> xr.DataArray:
    return xr.DataArray(np.angle(array.data), array.coords, array.dims, "phase", {"units": "rad"})
