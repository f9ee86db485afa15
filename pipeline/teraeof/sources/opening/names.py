"""The names of variables: plain, within a group as in ocean/sst, or at a level as in u@850."""

from collections.abc import Callable, Sequence

import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time import time_units
from teraeof.cf.time.time_units import Decoder
from teraeof.errors import InputError, unknown
from teraeof.options import Options
from teraeof.sources import selection
from teraeof.sources.netcdf.dates import Interest
from teraeof.sources.opening.datasets import open_source

Opener = Callable[[str], xr.Dataset]


def opener(source: object, options: Options, decoded: Decoder = time_units.decoded) -> Opener:
    """From a variable's name to a dataset that has it, if the source does."""
    select, opened = (
        {k: v for k, v in (options.select or {}).items() if v is not None},
        dict[str, xr.Dataset](),
    )
    ends = selection.period_and_step(select)[0] if "time" in select else None
    dims = [] if isinstance(options.dim, str) else options.dim or []
    member = (
        next((one for one in dims if not axes.is_named(one, "time")), None) if dims[1:] else None
    )

    def dataset_for(name: str) -> xr.Dataset:
        group, _, variable = split_level(name)[0].rpartition("/")
        group *= not isinstance(source, xr.DataArray | xr.Dataset)
        if group not in opened or opened[group].encoding.get("opened_for", variable) != variable:
            reach = options.storage_options, options.csv
            dataset = open_source(source, *reach, group, Interest(variable, ends, member, decoded))
            in_full = {k: f"{group}/{k}" for k in axes.data_names(dataset)} if group else {}
            opened[group] = dataset.rename_vars(in_full) if in_full else dataset
        return opened[group]

    return dataset_for


def split_level(name: object) -> tuple[str, str]:
    """A name without its level, and the level or nothing."""
    whole, _, level = str(name).rpartition("@")
    return (whole, level) if whole and selection.number(level) is not None else (str(name), "")


def has_variable(dataset: xr.Dataset, name: object) -> bool:
    return name in dataset.data_vars or split_level(name)[0] in dataset.data_vars


def with_variable(dataset: xr.Dataset, name: str) -> xr.Dataset:
    """With the level that a name means as a variable of its own."""
    if name in dataset.data_vars:
        return dataset
    array, level = dataset[split_level(name)[0]], float(split_level(name)[1])
    if axes.find(array, "vertical") is None and (taken := single_level(array)) is not None:
        array = array.expand_dims(str(taken.name))
    ((dim, found),) = selection.levels(array, level).items()
    return dataset.assign({name: array.variable.isel({dim: int(found[0])})})


def single_level(array: xr.DataArray) -> xr.DataArray | None:
    """The level of an array that was taken from one."""
    scalars = (one for one in array.coords.values() if not one.ndim and one.dtype.kind in "iuf")
    return next((one for one in scalars if axes.kind_of(one) == "vertical"), None)


def level_of(dataset: xr.Dataset, name: str) -> tuple[float, str] | None:
    """The one level that a variable or a name such as u@850 stands for, and its units."""
    array = dataset[name if name in dataset.data_vars else split_level(name)[0]]
    if name not in dataset.data_vars and (vertical := axes.find(array, "vertical")) is not None:
        return float(split_level(name)[1]), axes.attribute(vertical, "units")
    taken = single_level(array)
    return None if taken is None else (float(taken), axes.attribute(taken, "units"))


def _listed(variable: str | Sequence[str] | None) -> list[str]:
    return [variable] if isinstance(variable, str) else list(dict.fromkeys(variable or ()))


def variables_of(
    source: object, dataset_for: Opener, key: object, options: Options
) -> dict[str, str]:
    """The names to analyse, each with its label. ``key`` is the source's name among several."""
    wanted = options.variable
    if key is not None:
        if levels := [one for one in _listed(wanted) if split_level(one)[0] == key != one]:
            return dict(zip(_at_levels(source, dataset_for, levels), levels, strict=True))
        if split_level(key)[1] and wanted is None:
            return {_at_levels(source, dataset_for, [str(key)])[0]: str(key)}
        if isinstance(source, xr.DataArray):
            wanted = None
        elif "/" not in "".join(_listed(wanted)) and has_variable(dataset_for(str(key)), key):
            wanted = str(key)
    names = _chosen_names(dataset_for, wanted, source)
    return {name: name if key is None or len(names) > 1 else str(key) for name in names}


def _at_levels(source: object, dataset_for: Opener, labels: list[str]) -> list[str]:
    """Those labels as names in a source that may call its one variable something else."""
    if has_variable(dataset_for(labels[0]), labels[0]):
        return labels
    own = _chosen_names(dataset_for, None, source)[0]
    has_levels = axes.find(dataset_for(own)[own], "vertical") is not None or labels[1:]
    return [f"{own}@{split_level(label)[1]}" if has_levels else own for label in labels]


def _chosen_names(
    dataset_for: Callable[[str], xr.Dataset], variable: str | Sequence[str] | None, source: object
) -> list[str]:
    if isinstance(source, xr.DataArray):
        own = str(next(iter(dataset_for("").data_vars)))
        variable = [
            f"{own}@{level}" for _, level in map(split_level, _listed(variable)) if level
        ] or own
    if variable is not None:
        names = _listed(variable)
        for name in names:
            if not has_variable(dataset := dataset_for(name), name):
                known = axes.data_names(dataset) + dataset.encoding.get("in_groups", [])
                raise unknown("variable", name, known or dataset.data_vars)
        return names
    candidates = axes.data_names(dataset := dataset_for(""))
    if not candidates and (below := dataset.encoding.get("in_groups")):
        raise InputError(
            f"The source keeps its fields in groups: {', '.join(below)}. "
            f"Choose one, as in variable={below[0]!r} (--var)."
        )
    if not candidates:
        held = ", ".join(map(str, dataset.data_vars)) or "no variables"
        raise InputError(f"The source has no field that varies in time and space; it has {held}.")
    if len(candidates) > 1 and not isinstance(source, xr.Dataset):
        raise InputError(
            f"The source has several variables: {', '.join(candidates)}. "
            "Choose with variable= (--var)."
        )
    return candidates
