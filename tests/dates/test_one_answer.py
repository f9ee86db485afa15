"""However one record is written, every analysis, projection and prediction gives one answer."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import teraeof as te
from writings import WRITINGS, Writing, months_of, values

pytestmark = pytest.mark.filterwarnings(
    "ignore:(Left out|The filter loses|.*year in which|Every computed|.*only those months)"
)

LEFT, RIGHT = values(1), values(2, (3, 5))
WINTER = [11, 12, 1, 2, 3]
PREPARATIONS = {
    "months": {"anomaly": "month", "base_period": ("1982", "1991")},
    "days of the year": {"anomaly": "dayofyear"},
    "harmonics and a trend": {"anomaly": "harmonic", "harmonics": 2, "detrend": True},
    "weights in time": {"anomaly": "month", "weights": te.weights.time()},
}


def examples(count):
    """Try so many writings. A failing one is plain enough without being shrunk, which is slow."""
    return settings(max_examples=count, phases=[Phase.generate])


def regression(a, b, options):
    index = te.eof(b, 1, variable="b", weights=None, select=options["select"]).pcs
    return (te.regress(a, index, **options).a,)


def gappy(a, b, options):
    result = te.gappy_eof(a.assign(a=a.a.where(a.a.round(1) % 1 != 0)), 2, **options)
    return result.eigenvalues, result.pcs


def dineof(a, b, options):
    clouded = a.assign(a=a.a.where(a.a.round(1) % 1 != 0))
    options = {key: value for key, value in options.items() if key != "weights"}
    return (te.gappy_eof(clouded, 2, method="dineof", time_filter=0.01, **options).eigenvalues,)


def eof(a, b, options):
    result = te.eof(a, 3, **options)
    tests = result.significance(red_noise=True)
    return result.pcs, result.north().error, tests.critical_value, result.reconstruct().a


def dynamics(a, b, options):
    result = te.eof(a, 3, **options)
    pop = result.pop()
    return pop.damping_times / 30, pop.propagator_eigenvalues.real, result.opa(2).pcs


def paired(analysis, **arguments):
    def run(a, b, options):
        result = analysis(a, b, 2, lag=1, variable=("a", "b"), **arguments, **options)
        return result.correlations, abs(result.left.pcs), abs(result.right.pcs)

    return run


ANALYSES = {
    "eof": eof,
    "gappy": gappy,
    "dineof": dineof,
    "extended": lambda a, b, options: (te.extended_eof(a, 2, lags=3, **options).pcs,),
    "hilbert": lambda a, b, options: (abs(te.hilbert_eof(a, 2, **options).pcs),),
    "complex": lambda a, b, options: (
        abs(te.complex_eof(a.assign(v=a.a**2 / 9), 2, variable=["a", "v"], **options).pcs),
    ),
    "dynamics": dynamics,
    "mca": paired(te.mca),
    "cca": paired(te.cca, n_eofs=3),
    "rda": paired(te.rda, n_eofs=3),
    "hilbert_mca": paired(te.hilbert_mca),
    "regress": regression,
    "pattern_index": lambda a, b, options: (
        te.pattern_index(a, xr.DataArray(LEFT[0], {"lat": a.lat, "lon": a.lon}), **options),
    ),
}


def assert_same(found, expected, writings):
    """Compare some arrays. Only the lengths of a calendar's months may make a small difference."""
    is_gregorian = all(one.calendar in ("standard", "proleptic_gregorian") for one in writings)
    for ours, theirs in zip(found, expected, strict=True):
        scale = np.nanmax(abs(np.asarray(theirs)))
        np.testing.assert_allclose(ours, theirs, atol=(1e-6 if is_gregorian else 0.05) * scale)


def analyse(name, options, season, left, right):
    a, select = left.write(LEFT, "a", season)
    b, its_select = right.write(RIGHT, "b", season)
    # Both get one selection. It changes nothing for a record that holds only that season.
    return ANALYSES[name](a, b, options | {"select": select | its_select})


def check_analysis(name, preparation, season, left, right):
    options = PREPARATIONS[preparation]
    if name.startswith("hilbert"):  # which refuses weights in time
        options = options | {"weights": None}
    expected = analyse(name, options, season, Writing(), Writing())
    if preparation in ("months", "days of the year") and name != "dynamics":
        writings = []  # nothing depends on the calendar
    else:
        writings = [left, right]
    assert_same(analyse(name, options, season, left, right), expected, writings)


CASES = (st.sampled_from(list(PREPARATIONS)), st.sampled_from([None, WINTER]), WRITINGS, WRITINGS)


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis(name):
    left, right = Writing("end", is_cut=True), Writing("lead")
    check_analysis(name, "harmonics and a trend", WINTER, left, right)


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
@examples(12)
@given(*CASES)
def test_every_analysis_in_many_writings(name, preparation, season, left, right):
    check_analysis(name, preparation, season, left, right)


FITS = {
    **PREPARATIONS,
    "a filter": {"periods": (6, 24), "anomaly": "month"},
    "seasons": {"resample": "QS-DEC", "anomaly": "month", "detrend": True},
    "every third": {"select": {"step": 3}, "detrend": True},
}


def check_projection(fit, fitted, new, folder):
    options = FITS[fit]
    expected = te.eof(Writing().write(LEFT, "a")[0], 2, **options).pcs
    te.eof(fitted.write(LEFT, "a")[0], 2, **options).save(folder / "r.nc", overwrite=True)
    result = te.load(folder / "r.nc")

    data = new._replace(calendar=fitted.calendar).write(LEFT, "a")[0]
    pcs = result.project(data)
    assert_same([result.pcs, pcs], [expected, expected], [fitted])
    assert_same([result.reconstruct(pcs=pcs).a], [result.reconstruct().a], [])
    for series in (pcs, result.pcs):
        assert_same([result.reconstruct(pcs=series[5]).a], [result.reconstruct().a[5]], [])
    assert months_of(pcs) == months_of(expected)


@pytest.mark.parametrize("fit", FITS)
def test_every_projection(tmp_path, fit):
    check_projection(fit, Writing("end", calendar="noleap"), Writing("month number"), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS)
@examples(20)
@given(WRITINGS, WRITINGS)
def test_every_projection_in_many_writings(tmp_path_factory, fit, fitted, new):
    check_projection(fit, fitted, new, tmp_path_factory.mktemp("projection"))


# The predictor's season, the target's, and the other options.
PREDICTIONS = {
    "three months on": (None, None, {"lag": 3, "anomaly": "month"}),
    "May to August": ([5], [8], {}),
    "autumn months to winter months": ([9, 10, 11], [12, 1, 2], {"lag": 3, "anomaly": "harmonic"}),
    "autumn to winter": ([9, 10, 11], [12, 1, 2], {"lag": 1, "resample": "YS", "detrend": True}),
}


def predict(name, left, right, new):
    left_season, right_season, options = PREDICTIONS[name]
    if "resample" in options:  # a mean over a season needs the season named
        left, right = (writing._replace(is_cut=False) for writing in (left, right))
    a, left_select = left.write(LEFT, "a", left_season)
    b, right_select = right.write(RIGHT, "b", right_season)
    sides = {"left_options": {"select": left_select}, "right_options": {"select": right_select}}
    result = te.cca(a, b, 2, n_eofs=3, variable=("a", "b"), **sides, **options)

    predicted = result.predict(new._replace(calendar=left.calendar).write(LEFT, "a")[0])
    assert set(months_of(result.right.pcs)) <= set(months_of(predicted))
    return predicted, repr(result).split("lead ")[-1].split("\n")[0].strip()


def check_prediction(name, left, right, new):
    expected, expected_lead = predict(name, Writing(), Writing(), Writing())
    found, lead = predict(name, left, right, new)
    assert_same([found], [expected], [left, right])
    assert months_of(found) == months_of(expected)
    # Without bounds, one stamp a year does not say whether it is a month's or a season's.
    assert lead.startswith(("left leads by 3 months", "left leads by about"))
    assert expected_lead.startswith("left leads by 3 months")


@pytest.mark.parametrize("name", PREDICTIONS)
def test_every_prediction(name):
    check_prediction(name, Writing("last day"), Writing("end", is_cut=True), Writing("lead"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PREDICTIONS)
@examples(15)
@given(WRITINGS, WRITINGS, WRITINGS)
def test_every_prediction_in_many_writings(name, left, right, new):
    check_prediction(name, left, right, new)


@examples(5)
@given(WRITINGS)
def test_the_forecast_of_a_linear_model(writing):
    def forecast(way):
        result = te.eof(way.write(LEFT, "a")[0], 3, variable="a", anomaly="month")
        return result.pop().forecast(4)

    found, expected = forecast(writing), forecast(Writing())
    assert_same([found], [expected], [])
    assert months_of(found) == months_of(expected) == [199409, 199410, 199411, 199412]
