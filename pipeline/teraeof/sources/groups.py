"""What a group's variables take from the other groups of a file or a store (CF 2.7).

A dimension's coordinate is sought in the group and then in its parents. So is a variable that an
attribute names, unless the attribute gives its path, as in "/grid/lat" or "../lat". A group's own
path has no slash at either end, and the root's is "".
"""

import posixpath
import re
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # a process that only indexes files must start at once
    import xarray as xr

# The attributes that name other variables.
REFERRING_ATTRIBUTES = (
    "coordinates",
    "bounds",
    "climatology",
    "cell_measures",
    "grid_mapping",
    "formula_terms",
    "compress",
)


class Described(NamedTuple):
    """A variable's dimensions and attributes."""

    dims: tuple[Hashable, ...]
    attrs: Mapping[Any, Any]


def find_inherited(
    group: str, names: Collection[str], describe: Callable[[str, str], Described | None]
) -> dict[str, str]:
    """Return the variables that those of a group need from other groups, each with its group.

    ``names`` are the group's own variables. ``describe(group, name)`` gives None if there is no
    such variable.
    """
    inherited: dict[str, str] = {}
    to_follow = [(group, name) for name in names]
    while to_follow:
        its_group, name = to_follow.pop()
        for reference in _list_references(describe(its_group, name)):
            needed = posixpath.basename(reference)
            if needed in names or needed in inherited:
                continue
            for candidate in _list_groups_to_search(its_group, reference):
                if describe(candidate, needed) is not None:
                    inherited[needed] = candidate
                    to_follow.append((candidate, needed))
                    break
    return inherited


def _list_references(variable: Described | None) -> list[str]:
    """Return the names or paths of the variables that one refers to, its dimensions included."""
    if variable is None:
        return []
    texts = [str(variable.attrs.get(key, "")) for key in REFERRING_ATTRIBUTES]
    words = [word.removesuffix(":") for word in " ".join(texts).split()]
    return [*map(str, variable.dims), *words]


def _list_groups_to_search(group: str, reference: str) -> Iterator[str]:
    """Yield the groups in which a reference from ``group`` may lie, nearest first."""
    if "/" in reference:
        path = posixpath.normpath(posixpath.join("/", group, reference))
        yield posixpath.dirname(path).strip("/")
        return
    yield group
    while group:
        group = posixpath.dirname(group)
        yield group


def drop_paths(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return attributes that refer to other variables by their bare names."""
    bare = dict(attrs)
    for key in REFERRING_ATTRIBUTES:
        if isinstance(attrs.get(key), str):
            bare[key] = re.sub(r"[^\s:]*/", "", attrs[key])
    return bare


def inherit(
    dataset: "xr.Dataset", group: str, open_group: Callable[[str], "xr.Dataset | None"]
) -> "xr.Dataset":
    """Return the dataset of a group with the variables that it needs from other groups.

    ``open_group`` gives the dataset at a path, or None if there is no such group.
    """
    open_once = cache(lambda path: dataset if path == group else open_group(path))

    def describe(path: str, name: str) -> Described | None:
        holder = open_once(path)
        if holder is None or name not in holder.variables:
            return None
        variable = holder.variables[name]
        return Described(variable.dims, variable.encoding | variable.attrs)

    merged = dataset.copy()
    for name, path in find_inherited(group, set(map(str, dataset.variables)), describe).items():
        holder = open_once(path)
        assert holder is not None
        variable = holder.variables[name]
        # A group may have a dimension of its own under the name of its parent's.
        if all(merged.sizes.get(dim, size) == size for dim, size in variable.sizes.items()):
            merged[name] = variable.copy(deep=False)

    coordinates = set()
    for variable in merged.variables.values():
        variable.attrs = drop_paths(variable.attrs)
        variable.encoding = drop_paths(variable.encoding)
        coordinates.update(str((variable.encoding | variable.attrs).get("coordinates", "")).split())
    return merged.set_coords(coordinates & merged.variables.keys())
