"""Results whose modes are combinations of leading EOFs: POPs, LFCA and optimal persistence.

Each keeps its data in a *record*, whose ``root`` dataset has the arrays by date or by mode. A
class's ``_HEADLINE`` names the variable by which its tables and figures rank and caption the modes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import reading, restamping
from teraeof.cf.time.axis import TimeAxis
from teraeof.errors import InputError
from teraeof.options import check_whole_number
from teraeof.results.base import Result
from teraeof.results.display.figures import Headline
from teraeof.results.display.summary import Summary
from teraeof.results.fitted import FittedField
from teraeof.results.new_data.later_dates import repeat_at_leads
from teraeof.results.phases import ComplexField
from teraeof.results.record import PerVariable
from teraeof.sources.field import Source


def _format_with_units(value: xr.DataArray) -> str:
    """Return a scalar as text, such as "12.5 days"."""
    return f"{float(value):.4g} {value.attrs['units']}"


def _caption_oscillation(mode: xr.Dataset) -> str:
    """Return the caption of one POP: its period, if it has one, and its damping time."""
    damping = f"damping {_format_with_units(mode['damping_times'])}"
    if mode["periods"] < np.inf:
        return f"period {_format_with_units(mode['periods'])}, {damping}"
    return f"standing, {damping}"


def _caption_slow_share(mode: xr.Dataset) -> str:
    """Return the caption of one low-frequency component."""
    return f"{float(mode['low_frequency_ratio']):.0%} of its variance is slow"


def _caption_persistence(mode: xr.Dataset) -> str:
    """Return the caption of one optimally persistent pattern."""
    return f"decorrelation time {_format_with_units(mode['decorrelation_times'])}"


class _Recombined(FittedField, Result):
    """What POPs, low-frequency components and persistent patterns share."""

    _OPTION_NAME: str  # of the method's own option, which the summary shows

    @property
    def variance_fraction(self) -> xr.DataArray:
        """The variance of each mode's part of the field, over the total."""
        return self._record.root["variance_fraction"]

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return the usual printed summary, with the EOFs used, the option and the unit of time.

        These modes have no test against noise, so the arguments that ask for one have no effect.
        """
        summary = super()._summary()
        options = self._record.options
        setting = f"{self._OPTION_NAME}: {options[self._OPTION_NAME]}"
        summary.facts["basis"] = f"{options['n_modes']} EOFs, {setting}"

        units = self._record.root[self._HEADLINE.variable].attrs.get("units")
        if units:
            summary.remarks.append(f"Times are in {units}.")
        return summary


class POPResult(ComplexField, _Recombined):
    """Damped oscillations, the least damped first. The anomalies are Re Σ pcs · conj(eofs).

    One complex mode stands for a conjugate pair: in each period the field goes from the pattern's
    real part to its imaginary part, to their negatives, and back. The modes are not orthogonal, so
    their variance fractions do not add up.
    """

    _TITLE = "Principal oscillation patterns"
    _OPTION_NAME = "lag"
    _HEADLINE = Headline(
        "damping_times", "damping time", is_share=False, caption=_caption_oscillation
    )

    @property
    def periods(self) -> xr.DataArray:
        """Each mode's period in days, or in steps without dates. A standing mode's is infinite."""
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
        """Return the field that the linear model expects after the last date, lazily.

        The fitted mean, cycle and trend are added back. If the fit's data were filtered, so is the
        forecast: it lacks whatever the filter removed, which may include the mean and the cycle.

        Parameters
        ----------
        steps : int or list of int
            A count (3 means each of the next three steps), or the leads themselves.
        data : as for the fit, or None, default None
            Start from the last date of these data. By default, from that of the fit.
        options : keywords
            Those of ``project``, such as variable, select and storage_options.

        Returns
        -------
        xarray.DataArray, or one for each variable
            The forecast in the data's own units. Its coordinate ``lead`` counts the steps ahead.
        """
        leads = _parse_leads(steps)
        if not leads.size or (options and data is None):
            raise InputError("forecast needs one lead or more, and data if it is given options.")
        pcs = self.pcs if data is None else self.project(data, **options)

        # Repeat the last PCs at each future date, and let each mode turn and decay until then.
        fitted = self._record.time
        start, now = _select_last_date(pcs, fitted)
        repeated = repeat_at_leads(start, now, leads, fitted)
        lags_ahead = repeated["lead"] / self._record.options["lag"]
        return self.reconstruct(pcs=repeated * self.propagator_eigenvalues**lags_ahead)


def _parse_leads(steps: int | Sequence[int]) -> Array:
    """Return the distinct leads, ascending, that a count or a list of steps asks for."""
    if np.ndim(steps) == 0:
        return np.arange(1, check_whole_number("steps", steps) + 1)
    return np.unique([check_whole_number("Each lead", lead, least=0) for lead in np.ravel(steps)])


def _select_last_date(pcs: xr.DataArray, fitted: TimeAxis) -> tuple[xr.DataArray, TimeAxis]:
    """Return the PCs of the last date that has data, and their time axis, which has one sample."""
    time = restamping.read_like(reading.time_axis_of(pcs.isel(mode=0, drop=True)), fitted)
    has_data = pcs.notnull().any([dim for dim in pcs.dims if dim != time.dim]).values
    if not has_data.any():
        raise InputError("Every date of these data is missing, so no forecast can start from them.")

    last = time.order[has_data[time.order]][-1:]
    return pcs.isel({time.dim: last}), time.take(last)


class LFCAResult(_Recombined):
    """Uncorrelated series of unit variance, those with the largest share of slow variance first.

    The patterns are the prepared field's regressions on them.
    """

    _TITLE = "Low-frequency components"
    _OPTION_NAME = "cutoff"
    _HEADLINE = Headline(
        "low_frequency_ratio", "low-frequency share", is_share=True, caption=_caption_slow_share
    )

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

    _TITLE = "Optimally persistent patterns"
    _OPTION_NAME = "max_lag"
    _HEADLINE = Headline(
        "decorrelation_times", "decorrelation time", is_share=False, caption=_caption_persistence
    )

    @property
    def decorrelation_times(self) -> xr.DataArray:
        """The integral of each series' autocorrelation from lag 0 to ``max_lag``.

        It is in days, or in steps if the samples have no dates. For red noise it is the e-folding
        time.
        """
        return self._record.root["decorrelation_times"]
