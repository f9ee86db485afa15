"""How a source was read, in words: for the plan and the summary, so that a misreading shows."""

import numpy as np
import xarray as xr

from teraeof.cf import axes, sample_times
from teraeof.cf.geometry import grids
from teraeof.cf.time import times
from teraeof.sources.field import Field, Part

_STEPS = {"year": 365.2, "month": 30.44, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}


def facts_of(part: Part, masked: int | None = None) -> dict[str, str]:
    """``masked`` is None until the values have been read."""
    stored = part.stored
    areas = "not known" if part.areas is None else f"from {part.areas.source}"
    facts = {"time axis": _time_axis(stored), "grid": _grid(stored), "areas": areas}
    return facts | {"masked": _masked(stored, masked)}


def by_variable(each: dict[str, dict[str, str]]) -> dict[str, str]:
    """One line for each fact, with the variables named where they differ in it."""
    merged = {}
    for key in next(iter(each.values()), ()):
        texts = {name: facts[key] for name, facts in each.items()}
        is_shared = len(set(texts.values())) == 1
        named = (f"{name}: {text}" for name, text in texts.items())
        merged[key] = next(iter(texts.values())) if is_shared else "; ".join(named)
    return merged


def facts_of_field(field: Field) -> dict[str, str]:
    return by_variable({part.name: facts_of(part) for part in field.parts})


def _time_axis(part: Part) -> str:
    time = part.time
    if time.name not in part.array.coords:
        return f"{time.name}, without labels"
    if not times.is_dated(time):
        if time.dtype.kind not in "iuf":
            return f"{time.name}, without dates"
        counting = f" ({times.counting(time)})" * bool(times.counting(time))
        return f"{time.name}, plain numbers{counting}, step {times.usual_step(time):g}"
    calendar = "standard" if time.dtype.kind == "M" else time.dt.calendar
    meaning = sample_times.meaning_of(part.array)
    dated = (
        f", each at the {meaning}" if meaning else ", with bounds" * (part.intervals is not None)
    )
    return f"{time.name}, {calendar} calendar, step {_step(times.usual_step(time))}{dated}"


def _step(days: float) -> str:
    for name, length in _STEPS.items():
        count = round(days / length)
        if count and abs(days / length - count) <= (0.03 * count if length > 1 else 1e-3):
            return f"{count} {name}{'s' * (count > 1)}"
    return f"{days:.4g} days"


def _grid(part: Part) -> str:
    if not part.space_dims:
        return "one series"
    sizes = " × ".join(f"{dim} {part.array.sizes[dim]:,}" for dim in part.space_dims)
    lat, lon = (axes.find(part.grid, kind) for kind in ("latitude", "longitude"))
    mappings = (
        axes.attribute(part.grid[k], "grid_mapping_name") for k in grids.mappings_among(part.grid)
    )
    words = [sizes, *filter(None, mappings), _kind(lat, lon)]
    return ", ".join(words) + " in radians" * (lat is not None and axes.is_in_radians(lat))


def _kind(lat: xr.DataArray | None, lon: xr.DataArray | None) -> str:
    found = [one for one in (lat, lon) if one is not None]
    if not found:
        return "no latitude or longitude"
    names = " and ".join(str(one.name) for one in found)
    if all(one.dims == (one.name,) for one in found):
        return f"axes {names}"
    return f"{'curvilinear' if np.max([one.ndim for one in found]) > 1 else 'cells at'} {names}"


def _masked(part: Part, count: int | None) -> str:
    declared = part.declared
    causes = [f"outside the valid range {declared.valid}"] * bool(declared.valid)
    causes += [f"equal to {fill:g}" for fill in declared.fills[:1] if count != 0]
    counted = "values" if count is None else f"{count:,} value{'s' * (count != 1)}"
    text = f"{counted} {' or '.join(causes)}" if causes else "only fill values"
    return text + f"; the valid range {declared.ignored} is ignored" * bool(declared.ignored)
