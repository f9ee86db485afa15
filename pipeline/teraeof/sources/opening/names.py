"""Finding the variables that the user means.

A variable's *name* is plain, within a group as in ``ocean/sst``, or at one vertical level as in
``u@850``. Its *label* is what the result calls it. The two differ when the user passes a dictionary
of sources, whose keys are then the labels. A *field* here is a variable that could be analysed, as
opposed to a coordinate, its bounds or other metadata.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from functools import cache

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.geometry import grid_files
from teraeof.cf.time import leads, time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError, unknown_name_error
from teraeof.options import Options
from teraeof.sources import locations, parsing, selection
from teraeof.sources.archives.interest import ArchiveSelection
from teraeof.sources.opening.datasets import open_source
from teraeof.sources.opening.grid_option import make_grid_attacher

# From a variable's name to the dataset in which to look for it. "" gives the source's root.
Opener = Callable[[str], xr.Dataset]


def make_opener(
    source: object,
    options: Options,
    decode_time: Decoder = time_units.decode_dates,
    fitted: Options | None = None,
) -> Opener:
    """Return a function from a variable's name to a dataset that has it, if the source does.

    That dataset's variables go by their full names, group and all. It is opened once, and reused.
    ``decode_time`` turns a stored time axis into dates. ``fitted`` are an earlier fit's options.
    Its ``date_from`` serves for files that hold no dates, and its ``grid`` for data that it fits.
    """
    select = selection.without_unset(options.select)
    period = None
    if "time" in select:
        period, _ = selection.period_and_step(select)
    member_dim = _member_dimension(options)
    named_dims = [options.dim] if isinstance(options.dim, str) else options.dim or ()
    names_leads = "step" in select or any(map(leads.is_forecast_dimension, named_dims))
    needs_leads = options.accumulated or names_leads
    grid = options.grid if options.grid is not None or fitted is None else fitted.grid
    grid_name = locations.absolute(str(grid)) if isinstance(grid, str | os.PathLike) else None
    datasets: dict[str, xr.Dataset] = {}  # by group

    def open_group_of(name: str) -> xr.Dataset:
        path, _ = split_level(name)
        group, _, variable = path.rpartition("/")
        if isinstance(source, xr.DataArray | xr.Dataset):  # these have no groups
            group = ""

        # An archive of many files is opened for one variable, which "opened_for" names, and can be
        # reused only for that one. Any other source can be reused for every variable.
        if group in datasets and datasets[group].encoding.get("opened_for", variable) == variable:
            return datasets[group]

        # Files of an archive that lack the variable or lie outside the period are left out.
        interest = ArchiveSelection(
            variable,
            period,
            member_dim,
            decode_time,
            options.date_from,
            None if fitted is None else fitted.date_from,
            needs_leads,
            options.duplicates,
            options.preprocess,
            options.allow_absent_chunks,
            grid_name,
        )
        dataset = open_source(source, options.storage_options, options.csv, group, interest)
        datasets[group] = _prefix_with_group(dataset, group)
        return datasets[group]

    attach_grid = make_grid_attacher(options, fitted)
    return cache(lambda name: attach_grid(open_group_of(name), split_level(name)[0]))


def _member_dimension(options: Options) -> str | None:
    """Return the first sample dimension that is not time, if the user has named several.

    If the files turn out to be the members of an ensemble, they are stacked under this name.
    """
    if isinstance(options.dim, str) or not options.dim or len(options.dim) < 2:
        return None
    for dim in options.dim:
        if not axes.is_named(dim, "time") and not leads.is_forecast_dimension(dim):
            return dim
    return None


def _prefix_with_group(dataset: xr.Dataset, group: str) -> xr.Dataset:
    """Return a group's dataset with its fields renamed from "sst" to "group/sst"."""
    if not group:
        return dataset
    full_names = {name: f"{group}/{name}" for name in axes.find_data_names(dataset)}
    return dataset.rename_vars(full_names) if full_names else dataset


def split_level(name: object) -> tuple[str, str]:
    """Split a name such as "u@850" into "u" and "850". The level is "" if it has none."""
    variable, _, level = str(name).rpartition("@")
    if variable and parsing.parse_number(level) is not None:
        return variable, level
    return str(name), ""


def has_variable(dataset: xr.Dataset, name: object) -> bool:
    """Return whether a dataset has the variable of that name, with or without its level."""
    variable, _ = split_level(name)
    return name in dataset.data_vars or variable in dataset.data_vars


def with_variable(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """Return the dataset with a variable of exactly that name.

    For a name such as "u@850", that is a new variable: u at the level 850.
    """
    if name in dataset.data_vars:
        return dataset
    variable, level = split_level(name)
    array = dataset[variable]

    # An array that is at one level already must be at the named one.
    if axes.find_axis(array, "vertical") is None:
        scalar_level = find_scalar_level(array)
        if scalar_level is not None:
            array = array.expand_dims(str(scalar_level.name))

    ((dim, positions),) = selection.level_positions(array, float(level)).items()
    at_level = {dim: int(positions[0])}
    variable_at_level = array.variable.isel(at_level)

    mask = grid_files.get_mask(dataset, array)
    if mask is not None and dim in mask.dims:
        variable_at_level.encoding[grid_files.MASK_KEY] = f"{name}_mask"
        dataset = dataset.assign({f"{name}_mask": mask.variable.isel(at_level)})
    return dataset.assign({name: variable_at_level})


def find_scalar_level(array: xr.DataArray) -> xr.DataArray | None:
    """Return the scalar vertical coordinate of an array that was taken from one level, or None."""
    for coordinate in array.coords.values():
        is_one_number = coordinate.ndim == 0 and coordinate.dtype.kind in "iuf"
        if is_one_number and axes.find_axis_kind(coordinate) == "vertical":
            return coordinate
    return None


def find_level(dataset: xr.Dataset, name: str) -> tuple[float, str] | None:
    """Return the one level that a variable or a name such as u@850 stands for, and its units."""
    if name in dataset.data_vars:
        array = dataset[name]
    else:
        variable, level = split_level(name)
        array = dataset[variable]
        vertical = axes.find_axis(array, "vertical")
        if vertical is not None:
            return float(level), axes.get_attribute(vertical, "units")

    scalar_level = find_scalar_level(array)
    if scalar_level is None:
        return None
    return float(scalar_level), axes.get_attribute(scalar_level, "units")


def _as_list(variable: str | Sequence[str] | None) -> list[str]:
    """Return the option ``variable`` as a list of names without repeats."""
    if isinstance(variable, str):
        return [variable]
    return list(dict.fromkeys(variable or ()))


def choose_variables(
    source: object, dataset_for: Opener, key: object, options: Options
) -> dict[str, str]:
    """Return the names of the variables to analyse in one source, each with its label.

    ``key`` is the source's key in the user's dictionary of sources, or None if it came alone. If
    one variable is chosen from a source with a key, the key is its label. Several variables are
    labelled by their own names.
    """
    if key is None:
        return {name: name for name in _choose_names(source, dataset_for, options.variable)}

    labels = _labels_at_levels(key, options.variable)
    if labels:
        return dict(zip(_names_at_levels(source, dataset_for, labels), labels, strict=True))

    variable = _variable_for_key(source, dataset_for, key, options.variable)
    names = _choose_names(source, dataset_for, variable)
    if len(names) == 1:
        return {names[0]: str(key)}
    return {name: name for name in names}


def _labels_at_levels(key: object, variable: str | Sequence[str] | None) -> list[str]:
    """Return the labels that ask for single levels of the source under ``key``, if any do.

    The user writes either {"u@850": source}, or {"u": source} with variable=["u@850", "u@200"].
    """
    _, level_in_key = split_level(key)
    if level_in_key and variable is None:
        return [str(key)]
    return [name for name in _as_list(variable) if name != key and split_level(name)[0] == key]


def _variable_for_key(
    source: object, dataset_for: Opener, key: object, variable: str | Sequence[str] | None
) -> str | Sequence[str] | None:
    """Return what to look for in the source under ``key``; None for whatever it holds.

    That is the key itself if the source has a variable of that name, and otherwise the user's
    option ``variable``. The option always wins if it names a group, as in "ocean/sst".
    """
    if isinstance(source, xr.DataArray):
        return None
    names_a_group = any("/" in name for name in _as_list(variable))
    if not names_a_group and has_variable(dataset_for(str(key)), key):
        return str(key)
    return variable


def _names_at_levels(source: object, dataset_for: Opener, labels: list[str]) -> list[str]:
    """Return the names for labels such as u@850, in a source that may call u something else."""
    if has_variable(dataset_for(labels[0]), labels[0]):
        return labels

    stored_name = _choose_names(source, dataset_for, variable=None)[0]
    array = dataset_for(stored_name)[stored_name]
    if axes.find_axis(array, "vertical") is None and len(labels) == 1:  # the source is that level
        return [stored_name]
    return [f"{stored_name}@{split_level(label)[1]}" for label in labels]


def _choose_names(
    source: object, dataset_for: Opener, variable: str | Sequence[str] | None
) -> list[str]:
    """Return the names in ``variable``, or the source's default ones if it is None.

    Raise if the source lacks any of them.
    """
    names = _as_list(variable)
    if isinstance(source, xr.DataArray):
        # It is one variable under any name, so only the requested levels matter.
        array_name = str(next(iter(dataset_for("").data_vars)))
        levels = [level for _, level in map(split_level, names) if level]
        names = _as_list([f"{array_name}@{level}" for level in levels] or array_name)
    elif variable is None:
        return _default_names(source, dataset_for(""))

    for name in names:
        dataset = dataset_for(name)
        if not has_variable(dataset, name):
            _check_is_readable(dataset, [split_level(name)[0].rpartition("/")[-1]])
            fields_in_subgroups = dataset.encoding.get("in_groups", [])
            fields = axes.find_data_names(dataset) + fields_in_subgroups
            raise unknown_name_error("variable", name, fields or dataset.data_vars)
    return names


def _check_is_readable(dataset: xr.Dataset, names: Iterable[str]) -> None:
    """Raise if a file has one of these variables, but it was left out for a fault."""
    faults = dataset.encoding.get("unreadable", {})
    for name in names:
        if name in faults:
            raise InputError(faults[name])


def _default_names(source: object, root: xr.Dataset) -> list[str]:
    """Return the names to analyse if the user gives none.

    An xarray Dataset gives all its fields. Any other source must have exactly one.
    """
    fields = axes.find_data_names(root)
    if not fields:
        _check_is_readable(root, root.encoding.get("unreadable", ()))
        in_groups = root.encoding.get("in_groups")  # the paths of fields below the root
        if in_groups:
            raise InputError(
                f"The source keeps its fields in groups: {', '.join(in_groups)}. "
                f"Choose one, as in variable={in_groups[0]!r} (--var)."
            )
        contents = ", ".join(map(str, root.data_vars)) or "no variables"
        raise InputError(
            f"The source has no field that varies in time and space; it has {contents}. To "
            "analyse a variable all the same, name it with variable= (--var)."
        )

    if len(fields) > 1 and not isinstance(source, xr.Dataset):
        raise InputError(
            f"The source has several variables: {', '.join(fields)}. Choose with variable= (--var)."
        )
    return fields
