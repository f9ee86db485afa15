"""Results whose modes are combinations of leading EOFs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.options import whole_number
from teraeof.results.base import Result
from teraeof.results.display.figures import Headline
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.later_dates import ahead
from teraeof.results.phases import ComplexField
from teraeof.results.record import PerVariable
from teraeof.sources.field import Source


def _with_units(value: xr.DataArray) -> str:
    return f"{float(value):.4g} {value.attrs['units']}"


def _oscillation(mode: xr.Dataset) -> str:
    period = f"period {_with_units(mode['periods'])}" if mode["periods"] < np.inf else "standing"
    return f"{period}, damping {_with_units(mode['damping_times'])}"


def _slowness(mode: xr.Dataset) -> str:
    return f"{float(mode['low_frequency_ratio']):.0%} of its variance is slow"


def _persistence(mode: xr.Dataset) -> str:
    return f"decorrelation time {_with_units(mode['decorrelation_times'])}"


class _Recombined(FittedField, Result):
    """What POPs, low-frequency components and persistent patterns share."""

    _SETTING: str  # the method's own option

    @property
    def variance_fraction(self) -> xr.DataArray:
        """The variance of each mode's part of the field, over the total."""
        return self._record.root["variance_fraction"]

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        summary, options = super()._summary(), self._record.options
        setting = f"{self._SETTING}: {options[self._SETTING]}"
        summary.facts["basis"] = f"{options['n_modes']} EOFs, {setting}"
        if units := self._record.root[self._HEADLINE.variable].attrs.get("units"):
            summary.remarks.append(f"Times are in {units}.")
        return summary


class POPResult(ComplexField, _Recombined):
    """Damped oscillations, the least damped first. The anomalies are Re Σ pcs · conj(eofs).

    One complex mode stands for a conjugate pair: in each period the field goes from the pattern's
    real part to its imaginary part, to their negatives, and back. The modes are not orthogonal, so
    their variance fractions do not add up.
    """

    _TITLE, _SETTING = "Principal oscillation patterns", "lag"
    _HEADLINE = Headline("damping_times", "damping time", False, _oscillation)

    @property
    def periods(self) -> xr.DataArray:
        """In days, or in steps if the samples have no dates. Infinite for a standing mode."""
        return self._record.root["periods"]

    @property
    def damping_times(self) -> xr.DataArray:
        """The time in which a mode left to itself falls to 1/e, in the units of ``periods``."""
        return self._record.root["damping_times"]

    @property
    def propagator_eigenvalues(self) -> xr.DataArray:
        """The complex factor by which each mode's series is expected to change in ``lag`` steps."""
        return self._record.root["propagator_eigenvalues"]

    def forecast(
        self, steps: int | Sequence[int], data: Source | None = None, **options: Any
    ) -> PerVariable:
        """The field that the linear model expects after the last date, lazily, in its own units.

        The fitted mean, cycle and trend are put back; of filtered data, next to none is left. The
        coordinate ``lead`` counts the steps ahead.

        Parameters
        ----------
        steps : int or list of int
            A count (3 means each of the next three steps), or the leads themselves.
        data : as for the fit, or None, default None
            Start from the last date of these data. By default, from that of the fit.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.
        """
        leads = np.arange(1, whole_number("steps", steps) + 1) if np.ndim(steps) == 0 else steps
        leads = np.unique([whole_number("Each lead", one, least=0) for one in np.ravel(leads)])
        if not leads.size or (options and data is None):
            raise InputError("forecast needs one lead or more, and data if it is given options.")
        start = _latest(self.pcs if data is None else self.project(data, **options))
        factors, lag = self.propagator_eigenvalues, self._record.options["lag"]
        held = ahead(start, leads, self.pcs)
        return self.reconstruct(pcs=held * factors ** (held["lead"] / lag))


def _latest(pcs: xr.DataArray) -> xr.DataArray:
    """The last date that has data."""
    pcs = pcs.dropna(dim := pcs.dims[-2], how="all")
    if not pcs.size:
        raise InputError("Every date of these data is missing, so no forecast can start from them.")
    time = times.time_coordinate(pcs.isel(mode=0, drop=True))
    return pcs.isel({dim: [int(times.elapsed(time).argmax()) if times.is_dated(time) else -1]})


class LFCAResult(_Recombined):
    """Uncorrelated series of unit variance, those with the largest share of slow variance first.

    The patterns are the prepared field's regressions on them.
    """

    _TITLE, _SETTING = "Low-frequency components", "cutoff"
    _HEADLINE = Headline("low_frequency_ratio", "low-frequency share", True, _slowness)

    @property
    def low_frequency_ratio(self) -> xr.DataArray:
        """The variance of each series after the low-pass filter, over that before."""
        return self._record.root["low_frequency_ratio"]

    @property
    def filtered_pcs(self) -> xr.DataArray:
        """The series after the low-pass filter."""
        return self._record.root["filtered_pcs"]


class OPAResult(_Recombined):
    """Uncorrelated series of unit variance, the most persistent first.

    The patterns are the prepared field's regressions on them.
    """

    _TITLE, _SETTING = "Optimally persistent patterns", "max_lag"
    _HEADLINE = Headline("decorrelation_times", "decorrelation time", False, _persistence)

    @property
    def decorrelation_times(self) -> xr.DataArray:
        """The integral of each series' autocorrelation from lag 0 to ``max_lag``, in days, or in
        steps if the samples have no dates. For red noise it is the e-folding time."""
        return self._record.root["decorrelation_times"]
