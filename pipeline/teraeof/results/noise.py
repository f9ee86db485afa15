"""What noise would have become under a result's own preparation, for the tests' nulls."""

from dataclasses import replace

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.cf.time.periods import parse_rule
from teraeof.preparation.series import SeriesPreparation
from teraeof.preparation.terms import Terms
from teraeof.results.modes.reconstruction import design_at
from teraeof.results.record import Record
from teraeof.sources import selection
from teraeof.sources.reductions.filtering import filter_taps
from teraeof.statistics.prepared_noise import PreparedNoise

_YEAR = 365.25


def noise_of(record: Record, omega: Array, for_pairs: bool = False) -> PreparedNoise:
    """``for_pairs`` also removes what two independent fields would share: a mean that was left in,
    and a base period's sampling error, by a cycle of its own for the dates outside it."""
    samples, options, terms = record.samples, record.chosen, record.about.terms
    terms = replace(terms, anomaly=terms.anomaly or "mean") if for_pairs else terms
    each, time = times.time_of_each(samples), times.time_coordinate(samples)
    design, removed = design_at(record, samples), _frequencies(terms, times.usual_step(time))
    if options.base_period is not None and design.has_cycle:
        base = times.within(each, selection.pair("base_period", options.base_period))
        if not for_pairs:
            design = replace(design, base=base)
        elif not base.all():
            labels = 2 * design.labels.astype(int) + base
            design = replace(design, labels=labels, label_count=2 * design.label_count)
            removed = np.tile(removed, 2)
    prepare = SeriesPreparation(design, omega, terms.anomaly is not None)
    made = _variances(options.resample, each), filter_taps(options.periods, time), prepare
    return PreparedNoise(omega, times.follows(samples), *made, removed, prepare.base_gains)


def _variances(resample: str | None, each: xr.DataArray) -> Array:
    """A mean over February is noisier than one over January."""
    if resample is None or not (rule := parse_rule(resample)).in_months or rule.length > 1:
        return np.ones(each.size)
    lengths = each.dt.days_in_month.values
    return lengths.mean() / lengths


def _frequencies(terms: Terms, step: float) -> Array:
    """The cycle's terms span about as many of the year's first harmonics."""
    daily = np.arange(1, len(terms.minutes or [0]))
    yearly = np.arange(terms.anomaly is None, terms.size - len(daily))
    cycles = np.r_[(yearly + 1) // 2 / _YEAR, (daily + 1) // 2, [0] * terms.detrend]
    return np.tile(2 * np.pi * step * cycles, len(terms.labels or [0]))
