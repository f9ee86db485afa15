"""What noise would have become, had it been prepared as a result's data were.

Averaging, filtering and removing a seasonal cycle or trend all change the eigenvalues of noise. The
significance tests therefore compare the data with noise that has gone through the same steps.

The *terms* are the functions of time that were regressed out of each cell, and the *design* is
their values at the samples. ``terms.anomaly`` is None if the mean was left in, and else "mean" or
the kind of seasonal cycle. With the option ``baseline_by``, each sample has a *label*, such as its
ensemble member, and the terms are fitted for each label separately.
"""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.periods import parse_rule
from teraeof.preparation.design import Design
from teraeof.preparation.series import SeriesPreparation
from teraeof.preparation.terms import Terms
from teraeof.results.modes.reconstruction import design_at
from teraeof.results.record import Record
from teraeof.sources import parsing
from teraeof.sources.reductions.filtering import filter_weights_for
from teraeof.statistics.prepared_noise import PreparedNoise

_DAYS_PER_YEAR = 365.25


def noise_of(record: Record, sample_weights: Array, for_pairs: bool = False) -> PreparedNoise:
    """Return a model of noise in time that is prepared as the record's data were.

    ``sample_weights`` is zero at samples that are left out.

    ``for_pairs`` is for tests of the coupling of two fields. The preparation then also removes two
    things that would correlate independent fields: a mean that was left in, and the sampling error
    of a base period's cycle, which recurs in every year outside that period.
    """
    samples = record.samples
    options = record.fit_options
    time_axis = record.time
    each_sample = time_axis.by_sample(samples.sizes)

    terms = record.field_details.terms
    if for_pairs and not terms.anomaly:
        terms = replace(terms, anomaly="mean")
    design = design_at(record, samples, time_axis)
    removed_frequencies = _term_frequencies(terms, time_axis.step_length)

    if options.base_period is not None and design.has_cycle:
        in_base = each_sample.in_period(parsing.parse_range("base_period", options.base_period))
        if not for_pairs:
            design = replace(design, base=in_base)  # the cycle is fitted to these samples alone
        elif not in_base.all():
            design = _split_at_base_period(design, in_base)
            removed_frequencies = np.tile(removed_frequencies, 2)  # each term is fitted twice

    is_centred = terms.anomaly is not None
    # A function that removes the terms from an array of samples × series.
    prepare = SeriesPreparation(design, sample_weights, is_centred)
    return PreparedNoise(
        sample_weights,
        follows=record.follows,
        variances=_relative_variances(options.resample, each_sample),
        taps=filter_weights_for(options.periods, time_axis),  # of the fit's band-pass filter
        prepare=prepare,
        removed_frequencies=removed_frequencies,
        # The factors by which a base period's sampling error raises the variance along the terms.
        base_gains=prepare.base_gains,
    )


def _split_at_base_period(design: Design, in_base: Array) -> Design:
    """Return a design with one cycle for the dates in the base period, and one for the others.

    A design fits its terms separately for each label, so label k becomes 2k + 1 within the base
    period and 2k outside it.
    """
    labels = 2 * design.labels.astype(int) + np.where(in_base, 1, 0)
    return replace(design, labels=labels, label_count=2 * design.label_count)


def _relative_variances(resample: str | None, each_sample: TimeAxis) -> Array:
    """Return each sample's relative variance, which is 1 unless the fit took monthly means.

    A mean over February is noisier than one over January, since it has fewer days.
    """
    if resample is None:
        return np.ones(each_sample.size)
    rule = parse_rule(resample)
    is_monthly = rule.in_months and rule.length == 1
    if not is_monthly:
        return np.ones(each_sample.size)

    days = each_sample.lengths
    return days.mean() / days


def _term_frequencies(terms: Terms, step_in_days: float) -> Array:
    """Return a rough frequency for each removed term, in radians per time step.

    Removing m terms of a cycle, such as 12 monthly means, removes about the same as its first m
    Fourier terms would. So term 0 counts as the mean, terms 1 and 2 as the cosine and sine of the
    first harmonic, 3 and 4 as those of the second, and so on. A trend has the frequency 0.
    """
    # A daily cycle has a term for each time of day in ``minutes`` but the first.
    n_times_of_day = len(terms.minutes) if terms.minutes else 1
    daily_terms = np.arange(1, n_times_of_day)
    n_cycle_terms = terms.size  # of the seasonal and the daily cycle together
    first_term = 1 if terms.anomaly is None else 0  # without anomalies, the mean stays in
    yearly_terms = np.arange(first_term, n_cycle_terms - len(daily_terms))

    yearly_harmonics = (yearly_terms + 1) // 2
    daily_harmonics = (daily_terms + 1) // 2
    trend = [0] if terms.detrend else []
    cycles_per_day = np.r_[yearly_harmonics / _DAYS_PER_YEAR, daily_harmonics, trend]

    n_labels = len(terms.labels) if terms.labels else 1
    return np.tile(2 * np.pi * step_in_days * cycles_per_day, n_labels)
