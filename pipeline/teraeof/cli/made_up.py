"""Made-up archives for practice, laid out as ERA5 and CMIP output are.

Each field is a mean plus a sum of patterns times red-noise series. A few patterns are planted for
an analysis to find: the North Atlantic Oscillation (NAO), the East Atlantic pattern and the
Madden–Julian Oscillation (MJO). The others are random "weather". Latitudes and longitudes are in
degrees, and patterns have the shape (pattern, latitude, longitude).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from teraeof.arrays import Array, Rng

_NOTICE = {"comment": "Made up by teraeof for practice. These are not observations or model runs."}

_REANALYSIS_STEP_DAYS = 0.5
_MODEL_MONTH_DAYS = 30
_MJO_PERIOD_DAYS = 45
_MJO_DECAY_DAYS = 40  # the e-folding time of the autocorrelation
_PRESSURE_DECAY_DAYS = 10  # likewise
_TROPICAL_WEATHER_AUTOCORRELATION = 0.8  # from one step to the next

_N_WEATHER_PATTERNS = 40
_WEATHER_SIZE_DEGREES = 12  # of latitude; in longitude, half as much again
_WEATHER_PRESSURE_PA = 250  # its standard deviation in every cell


@dataclass(frozen=True)
class Climate:
    """The North Atlantic of one made-up world."""

    nao: float = 900  # the amplitude in Pa, for one day
    east_atlantic: float = 650  # likewise
    eastward_shift: float = 0  # of both patterns, in degrees
    bias: float = 0  # of the mean pressure, in Pa


class MadeUpModel(NamedTuple):
    """A climate model, with its own faults, grid and calendar."""

    climate: Climate
    grid_step: int  # in degrees
    calendar: str


MODELS = {
    "faithful": MadeUpModel(Climate(bias=300), grid_step=5, calendar="noleap"),
    "shifted": MadeUpModel(Climate(eastward_shift=25, bias=-200), grid_step=4, calendar="360_day"),
    "swapped": MadeUpModel(Climate(nao=650, east_atlantic=1100), grid_step=6, calendar="standard"),
}


class _TropicalVariable(NamedTuple):
    """How the MJO and the weather show in one variable, in that variable's units."""

    mean: float
    wave_amplitude: complex  # its angle is the variable's phase in the wave
    weather_amplitude: float


_RADIATION = _TropicalVariable(mean=-9e5, wave_amplitude=6e4, weather_amplitude=7e4)
_WIND_200_HPA = _TropicalVariable(mean=5, wave_amplitude=-4j, weather_amplitude=5)
_WIND_850_HPA = _TropicalVariable(mean=-2, wave_amplitude=2j, weather_amplitude=2.5)


def make_reanalysis() -> xr.Dataset:
    """Return twenty years, twice a day, under the names of ARCO-ERA5, with an NAO and an MJO."""
    rng = np.random.default_rng(0)
    time = xr.date_range("2001-01-01", "2020-12-31T12", freq="12h")
    lat = np.arange(90, -91, -7.5)
    lon = np.arange(0, 360, 7.5)

    patterns = _pressure_patterns(rng, lat, lon, Climate())
    autocorrelation = np.exp(-_REANALYSIS_STEP_DAYS / _PRESSURE_DECAY_DAYS)
    series = _red_noise(rng, time.size, len(patterns), autocorrelation)
    pressure = _mean_pressure(lat, lon) + _combine(series, patterns)

    wave = _mjo_series(rng, time.size)
    radiation = _tropical_field(rng, wave, lat, lon, _RADIATION)
    upper_wind = _tropical_field(rng, wave, lat, lon, _WIND_200_HPA)
    lower_wind = _tropical_field(rng, wave, lat, lon, _WIND_850_HPA)
    wind = np.stack([upper_wind, lower_wind], axis=1)

    surface_dims = ("time", "latitude", "longitude")
    level_dims = ("time", "level", "latitude", "longitude")
    variables = {
        "mean_sea_level_pressure": (surface_dims, pressure.round(-1), {"units": "Pa"}),
        "top_net_thermal_radiation": (surface_dims, radiation.round(-3), {"units": "J m**-2"}),
        "u_component_of_wind": (level_dims, wind.round(1), {"units": "m s**-1"}),
    }
    coords = {
        "time": time,
        "level": ("level", [200, 850], {"units": "hPa"}),
        "latitude": ("latitude", lat, {"units": "degrees_north"}),
        "longitude": ("longitude", lon, {"units": "degrees_east"}),
    }
    dataset = xr.Dataset(variables, coords, _NOTICE)
    for variable in dataset.data_vars.values():
        variable.encoding["chunks"] = (240, *variable.shape[1:])  # 120 days of whole maps
    return dataset


def make_model_run(name: str) -> xr.Dataset:
    """Return the monthly sea-level pressure of one of ``MODELS`` for 1950–2014, as in CMIP."""
    climate, grid_step, calendar = MODELS[name]
    rng = np.random.default_rng(1 + list(MODELS).index(name))  # the reanalysis has the seed 0
    month_starts = xr.date_range("1950", "2014-12", freq="MS", calendar=calendar, use_cftime=True)
    n_months = month_starts.size
    lat = np.arange(grid_step / 2 - 90, 90, grid_step)
    lon = np.arange(0.0, 360, grid_step)

    patterns = _pressure_patterns(rng, lat, lon, climate)
    autocorrelation = np.exp(-1 / _PRESSURE_DECAY_DAYS)
    daily_series = _red_noise(rng, _MODEL_MONTH_DAYS * n_months, len(patterns), autocorrelation)
    monthly_series = daily_series.reshape(n_months, _MODEL_MONTH_DAYS, -1).mean(axis=1)
    pressure = _mean_pressure(lat, lon) + climate.bias + _combine(monthly_series, patterns)

    coords = {
        "time": month_starts.shift(14, "D"),  # the 15th of each month
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    variables = {"psl": (("time", "lat", "lon"), pressure, {"units": "Pa"})}
    return xr.Dataset(variables, coords, _NOTICE)


def _mean_pressure(lat: Array, lon: Array) -> Array:
    """Return the mean sea-level pressure in Pa, with an Icelandic low and an Azores high."""
    low = _gaussian_bump(lat, lon, centre=(63, -25), widths=(12, 35))
    high = _gaussian_bump(lat, lon, centre=(33, -30), widths=(12, 40))
    return (101_325 - 1400 * low + 900 * high).astype("f4")


def _pressure_patterns(rng: Rng, lat: Array, lon: Array, climate: Climate) -> Array:
    """Return the NAO, the East Atlantic pattern and the weather's patterns, in Pa."""
    centre_lon = climate.eastward_shift - 22
    southern_centre = _gaussian_bump(lat, lon, centre=(40, centre_lon), widths=(12, 45))
    northern_centre = _gaussian_bump(lat, lon, centre=(67, centre_lon), widths=(12, 45))
    nao = 0.75 * southern_centre - northern_centre  # a dipole, whose northern pole is the stronger
    east_atlantic = _gaussian_bump(lat, lon, centre=(53, centre_lon), widths=(11, 28))

    planted = [climate.nao * nao, climate.east_atlantic * east_atlantic]
    weather = _WEATHER_PRESSURE_PA * _weather_patterns(rng, lat, lon)
    return np.concatenate([planted, weather])


def _mjo_series(rng: Rng, n_steps: int) -> Array:
    """Return the complex amplitude of the MJO, a damped oscillation, as a column."""
    rate_per_day = 2j * np.pi / _MJO_PERIOD_DAYS - 1 / _MJO_DECAY_DAYS
    autocorrelation = complex(np.exp(_REANALYSIS_STEP_DAYS * rate_per_day))
    return _red_noise(rng, n_steps, n_series=1, autocorrelation=autocorrelation)


def _tropical_field(
    rng: Rng, wave: Array, lat: Array, lon: Array, variable: _TropicalVariable
) -> Array:
    """Return one variable over (time, latitude, longitude): an eastward wave, and weather.

    The wave goes once round the equator, and is strongest at 120°E. With its series z and its
    pattern P, it adds Re(z P) = Re z Re P − Im z Im P to the field.
    """
    envelope = _gaussian_bump(lat, lon, centre=(0, 120), widths=(18, 140))
    wave_pattern = variable.wave_amplitude * (np.exp(-1j * np.deg2rad(lon)) * envelope)
    weather_patterns = variable.weather_amplitude * _weather_patterns(rng, lat, lon)
    patterns = np.concatenate([[wave_pattern.real, -wave_pattern.imag], weather_patterns])

    weather = _red_noise(rng, len(wave), _N_WEATHER_PATTERNS, _TROPICAL_WEATHER_AUTOCORRELATION)
    series = np.hstack([wave.real, wave.imag, weather])
    return variable.mean + _combine(series, patterns)


def _weather_patterns(rng: Rng, lat: Array, lon: Array) -> Array:
    """Return smooth random patterns, whose squares add up to one in every cell."""
    size_in_cells = _WEATHER_SIZE_DEGREES / (lon[1] - lon[0])
    rough = rng.standard_normal((_N_WEATHER_PATTERNS, lat.size, lon.size))
    smooth = gaussian_filter(
        rough, sigma=(0, size_in_cells, 1.5 * size_in_cells), mode=("wrap", "nearest", "wrap")
    )
    return smooth / np.sqrt((smooth**2).sum(axis=0))


def _red_noise(rng: Rng, n_steps: int, n_series: int, autocorrelation: complex) -> Array:
    """Return autoregressive series of unit variance, with the shape (n_steps, n_series).

    Each is x[t] = a x[t − 1] + √(1 − |a|²) ε[t], for the lag-one autocorrelation a and white noise
    ε. A complex a makes them oscillate, with unit variance in each of their two parts.
    """
    shocks = rng.standard_normal((n_steps, n_series))
    if isinstance(autocorrelation, complex):
        shocks = shocks + 1j * rng.standard_normal((n_steps, n_series))
    gain = np.sqrt(1 - abs(autocorrelation) ** 2)
    return lfilter([gain], [1, -autocorrelation], shocks, axis=0)


def _gaussian_bump(
    lat: Array, lon: Array, centre: tuple[float, float], widths: tuple[float, float]
) -> Array:
    """Return a map that is 1 at the centre, and 1/e at one width from it.

    ``centre`` and ``widths`` are each a latitude and a longitude.
    """
    centre_lat, centre_lon = centre
    lat_width, lon_width = widths
    degrees_north = lat[:, None] - centre_lat
    degrees_east = (lon - centre_lon + 180) % 360 - 180
    return np.exp(-((degrees_north / lat_width) ** 2) - (degrees_east / lon_width) ** 2)


def _combine(series: Array, patterns: Array) -> Array:
    """Return the sum of each pattern times its series, in float32, with time as the first axis."""
    return np.tensordot(series.astype("f4"), patterns.astype("f4"), axes=1)
