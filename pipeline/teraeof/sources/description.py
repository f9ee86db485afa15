"""How a source was read, in words: for the plan and the summary, so that a misreading shows.

There is a line of text on each of four topics: the time axis, the grid, the areas, and what is
masked. A source of several files has a fifth, on what became of them. A *part* is one variable of a
field, and ``part.stored`` is that variable before any mean or filter.
"""

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import areas
from teraeof.cf.geometry.mappings import find_grid_mappings
from teraeof.sources.field import Field, Part


def describe_reading(part: Part, masked: int | None = None) -> dict[str, str]:
    """Return a line on each topic for one variable.

    ``masked`` counts the values that its attributes masked, and is None until they have been read.
    """
    lines = {
        "time axis": _describe_time_axis(part),
        "grid": _describe_grid(part.stored),
        "areas": _describe_areas(part),
        "masked": _describe_masking(part.stored, masked),
    }
    if part.remarks:
        lines["table"] = "; ".join(part.remarks)
    files = None if part.account is None else part.account.describe()
    return lines if files is None else lines | {"files": files}


def merge_descriptions(descriptions: dict[str, dict[str, str]]) -> dict[str, str]:
    """Merge several variables' lines into one on each topic, naming them where they differ."""
    merged = {}
    topics = dict.fromkeys(topic for description in descriptions.values() for topic in description)
    for topic in topics:
        lines = {name: its[topic] for name, its in descriptions.items() if topic in its}
        distinct_lines = set(lines.values())
        if len(distinct_lines) == 1:
            merged[topic] = distinct_lines.pop()
        else:
            merged[topic] = "; ".join(f"{name}: {line}" for name, line in lines.items())
    return merged


def describe_field_reading(field: Field) -> dict[str, str]:
    """Return a line on each topic for a whole field, whose values have not been read."""
    return merge_descriptions({part.name: describe_reading(part) for part in field.parts})


def describe_sample(field: Field, row: int) -> str:
    """Return the date of one of a field's n rows, with its member or the like if it has one."""
    *others, step = np.unravel_index(row, field.sample_shape)
    labels = [
        f" ({dim} {field.samples[dim].values[index]})"
        for dim, index in zip(field.sample_dims, others, strict=False)
    ]
    return field.time.format(int(step)) + "".join(labels)


def describe_cell(field: Field, cell: int) -> str:
    """Return where one of a field's p cells is, such as "lat 40, lon 0"."""
    part, cells = next(
        pair for pair in zip(field.parts, field.cell_ranges, strict=True) if cell < pair[1].stop
    )
    indices = dict(
        zip(part.space_dims, np.unravel_index(cell - cells.start, part.space_shape), strict=True)
    )

    positions = [axes.find_axis(part.grid, kind) for kind in ("latitude", "longitude")]
    coordinates = [one for one in positions if one is not None]
    placed_dims = {dim for one in coordinates for dim in one.dims}
    coordinates += [part.array[dim] for dim in part.space_dims if dim not in placed_dims]

    phrases = []
    for coordinate in coordinates:
        label = coordinate.variable.isel(indices, missing_dims="ignore").values[()]
        text = f"{label:.5g}" if isinstance(label, np.floating) else str(label)
        phrases.append(f"{coordinate.name} {text}")
    return ", ".join(phrases) or part.name


def _describe_time_axis(part: Part) -> str:
    """Return a line such as "time, standard calendar, step 1 month, with bounds"."""
    stored = part.stored
    if stored.time.name not in stored.array.coords:
        return f"{stored.time.name}, without labels"
    line = stored.time.describe()
    return f"{line}, with all leads in a row" if part.joined_dim else line


def _describe_grid(part: Part) -> str:
    """Return a line such as "lat 5 × lon 8, axes lat and lon", with any map projection."""
    if not part.space_dims:
        return "one series"
    phrases = [" × ".join(f"{dim} {part.array.sizes[dim]:,}" for dim in part.space_dims)]

    for mapping in find_grid_mappings(part.grid):
        projection = axes.get_attribute(part.grid[mapping], "grid_mapping_name")
        if projection:
            phrases.append(projection)

    latitude = axes.find_axis(part.grid, "latitude")
    longitude = axes.find_axis(part.grid, "longitude")
    phrases.append(_describe_coordinates(latitude, longitude))

    line = ", ".join(phrases)
    if latitude is not None and axes.is_in_radians(latitude):
        line += " in radians"
    return line


def _describe_areas(part: Part) -> str:
    """Return a line such as "from the latitudes", with what was stated and could not be used."""
    if part.areas is None:
        return "not known"
    line = f"from {part.areas.source}"
    if part.areas.mended is not None:
        line += ", mended where positions or bounds are unsound"
    if absent := areas.find_absent_measure(part.stored.grid):
        line += f"; {absent} is absent"
    return line


def _describe_coordinates(latitude: xr.DataArray | None, longitude: xr.DataArray | None) -> str:
    """Return the names of latitude and longitude, and how they lie on the grid."""
    coordinates = [coordinate for coordinate in (latitude, longitude) if coordinate is not None]
    if not coordinates:
        return "no latitude or longitude"
    names = " and ".join(str(coordinate.name) for coordinate in coordinates)
    if all(coordinate.dims == (coordinate.name,) for coordinate in coordinates):
        return f"axes {names}"
    if any(coordinate.ndim > 1 for coordinate in coordinates):
        return f"curvilinear {names}"
    return f"cells at {names}"


def _describe_masking(part: Part, count: int | None) -> str:
    """Return a line on which values the attributes mask, and on how many if that is known.

    ``part.declared`` has the valid range, as ``valid`` if it is applied and as ``ignored`` if not.
    Its ``fills`` are only the fill values that xarray misses, which are roundings of a declared
    one. ``count`` covers these two causes, and not the fill values that xarray masks.
    """
    declared = part.declared
    causes = []
    if declared.valid:
        causes.append(f"outside the valid range {declared.valid}")
    if declared.flags:
        causes.append(f"equal to the flags {declared.flags}")
    if declared.fills and count != 0:
        causes.append(f"equal to {declared.fills[0]:g}")

    if count is None:
        values = "values"
    elif count == 1:
        values = "1 value"
    else:
        values = f"{count:,} values"

    line = f"{values} {' or '.join(causes)}" if causes else "only fill values"
    if part.inside is not None and "source" in part.inside.attrs:
        line += f"; cells where the grid's {part.inside.attrs['source']} is 0"
    if declared.quality_flags:
        line += f"; the quality flags in {', '.join(declared.quality_flags)} are not applied"
    if declared.ignored:
        line += f"; the valid range {declared.ignored} is ignored"
    return line
