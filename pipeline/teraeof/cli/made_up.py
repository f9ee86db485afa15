"""Made-up archives with planted modes, laid out as ERA5 and CMIP output are."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter

from teraeof.arrays import Array

_NOTICE = {"comment": "Made up by teraeof for practice. These are not observations or model runs."}
_MJO_PERIOD_DAYS, _MJO_MEMORY_DAYS = 45, 40
_WEATHER_PATTERNS = 40


@dataclass(frozen=True)
class Climate:
    """The North Atlantic of one world. Amplitudes are in Pa for one day."""

    nao: float = 900
    east_atlantic: float = 650
    eastward_shift: float = 0
    bias: float = 0


MODELS = {  # each with its grid step and calendar
    "faithful": (Climate(bias=300), 5, "noleap"),
    "shifted": (Climate(eastward_shift=25, bias=-200), 4, "360_day"),
    "swapped": (Climate(nao=650, east_atlantic=1100), 6, "standard"),
}


def _red(rng: np.random.Generator, steps: int, count: int, memory: complex) -> Array:
    """Autoregressive series of unit variance. A complex ``memory`` makes them oscillate."""
    shocks = rng.standard_normal((steps, count))
    if isinstance(memory, complex):
        shocks = shocks + 1j * rng.standard_normal((steps, count))
    return lfilter([np.sqrt(1 - abs(memory) ** 2)], [1, -memory], shocks, axis=0)


def _bump(lat: Array, lon: Array, north: float, east: float, height: float, width: float) -> Array:
    along = (lon - east + 180) % 360 - 180
    return np.exp(-(((lat[:, None] - north) / height) ** 2) - (along / width) ** 2)


def _weather(rng: np.random.Generator, lat: Array, lon: Array) -> Array:
    """Smooth random patterns, whose variances add up to one."""
    cells = 12 / (lon[1] - lon[0])
    rough = rng.standard_normal((_WEATHER_PATTERNS, lat.size, lon.size))
    smooth = gaussian_filter(rough, (0, cells, 1.5 * cells), mode=("wrap", "nearest", "wrap"))
    return smooth / np.sqrt((smooth**2).sum(0))


def _field(series: Array, patterns: Array) -> Array:
    return np.tensordot(series.astype("f4"), patterns.astype("f4"), 1)


def _pressure_patterns(rng: np.random.Generator, lat: Array, lon: Array, climate: Climate) -> Array:
    east = climate.eastward_shift - 22
    nao = 0.75 * _bump(lat, lon, 40, east, 12, 45) - _bump(lat, lon, 67, east, 12, 45)
    east_atlantic = _bump(lat, lon, 53, east, 11, 28)
    planted = [climate.nao * nao, climate.east_atlantic * east_atlantic]
    return np.concatenate([planted, 250 * _weather(rng, lat, lon)])


def _mean_pressure(lat: Array, lon: Array) -> Array:
    low, high = _bump(lat, lon, 63, -25, 12, 35), _bump(lat, lon, 33, -30, 12, 40)
    return (101_325 - 1400 * low + 900 * high).astype("f4")


def _tropics(rng: np.random.Generator, steps: int, lat: Array, lon: Array) -> list[Array]:
    """Radiation, and the wind at 200 and 850 hPa, of a wave that circles eastward. Half-daily."""
    memory = complex(np.exp(0.5 * (2j * np.pi / _MJO_PERIOD_DAYS - 1 / _MJO_MEMORY_DAYS)))
    wave = _red(rng, steps, 1, memory)
    shape = np.exp(-1j * np.deg2rad(lon)) * _bump(lat, lon, 0, 120, 18, 140)
    fields = []
    for mean, amplitude, noise in ((-9e5, 6e4, 7e4), (5, -4j, 5), (-2, 2j, 2.5)):
        planted = amplitude * shape
        patterns = np.concatenate([[planted.real, -planted.imag], noise * _weather(rng, lat, lon)])
        series = np.hstack([wave.real, wave.imag, _red(rng, steps, _WEATHER_PATTERNS, 0.8)])
        fields.append(mean + _field(series, patterns))
    return fields


def reanalysis() -> xr.Dataset:
    """Twenty years, twice a day, under the names of ARCO-ERA5, with an NAO and an MJO."""
    rng = np.random.default_rng(0)
    time = xr.date_range("2001-01-01", "2020-12-31T12", freq="12h")
    lat, lon = np.arange(90, -91, -7.5), np.arange(0, 360, 7.5)
    patterns = _pressure_patterns(rng, lat, lon, Climate())
    series = _red(rng, time.size, len(patterns), np.exp(-0.05))
    pressure = _mean_pressure(lat, lon) + _field(series, patterns)
    radiation, *winds = _tropics(rng, time.size, lat, lon)
    dims = ("time", "latitude", "longitude")
    variables = {
        "mean_sea_level_pressure": (dims, pressure.round(-1), {"units": "Pa"}),
        "top_net_thermal_radiation": (dims, radiation.round(-3), {"units": "J m**-2"}),
        "u_component_of_wind": (
            ("time", "level", *dims[1:]),
            np.stack(winds, 1).round(1),
            {"units": "m s**-1"},
        ),
    }
    coords = {
        "time": time,
        "level": ("level", [200, 850], {"units": "hPa"}),
        "latitude": ("latitude", lat, {"units": "degrees_north"}),
        "longitude": ("longitude", lon, {"units": "degrees_east"}),
    }
    dataset = xr.Dataset(variables, coords, _NOTICE)
    for one in dataset.data_vars.values():
        one.encoding["chunks"] = (240, *one.shape[1:])
    return dataset


def model(name: str) -> xr.Dataset:
    """Monthly sea-level pressure for 1950–2014, under CMIP's names."""
    climate, step, calendar = MODELS[name]
    rng = np.random.default_rng(1 + list(MODELS).index(name))
    starts = xr.date_range("1950", "2014-12", freq="MS", calendar=calendar, use_cftime=True)
    lat, lon = np.arange(step / 2 - 90, 90, step), np.arange(0.0, 360, step)
    patterns = _pressure_patterns(rng, lat, lon, climate)
    daily = _red(rng, 30 * starts.size, len(patterns), np.exp(-0.1))
    monthly = daily.reshape(starts.size, 30, -1).mean(1)
    pressure = _mean_pressure(lat, lon) + climate.bias + _field(monthly, patterns)
    coords = {
        "time": starts.shift(14, "D"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    return xr.Dataset({"psl": (tuple(coords), pressure, {"units": "Pa"})}, coords, _NOTICE)
