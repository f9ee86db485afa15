"""Files that hold the same dates several times over, as the members of an ensemble.

Of each file, ``keys`` stand for its samples' intervals, and ``variables`` are those that vary in
time. A *group* here is a list of files with the same variables and dates, such as r1/1990.nc and
r2/1990.nc. A member's *label* is the value or the words that tell it from the others.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf import axes
from teraeof.cf.time.leads import is_lead
from teraeof.errors import InputError
from teraeof.sources.archives.dated_files import DatedFile, concatenate_keys
from teraeof.sources.archives.interest import ArchiveSelection

_MAX_LISTED_MEMBERS = 3  # in the note for the user
_WORD_SEPARATORS = r"[/_.\-]"
_CMIP_MEMBER = re.compile(r"r\d+i\d+p\d+(?:f\d+)?")
_MEMBER_NUMBER = re.compile(r"[a-z]*\d{1,3}")  # such as 001, r2 or ens05
_DATE = re.compile(r"\D?\d{4,}")  # such as 1990, 199001 or v20190308
_STATISTIC = re.compile(r"mean|avg|average|median|spread|std")
# Members have more than this share of the shortest one's dates in common with others.
_MIN_SHARED_DATES = 0.5

Opener = Callable[[DatedFile], xr.Dataset]


class Members(NamedTuple):
    """The files of each member, and what tells the members apart."""

    files: list[list[DatedFile]]
    labels: list[Any]
    coordinate: str | None = None  # a scalar coordinate of the files; None if their paths differ


def find_members(
    files: list[DatedFile], open_file: Opener, interest: ArchiveSelection
) -> Members | None:
    """Return the files as the members of an ensemble, or None if they are none.

    A scalar coordinate tells them apart, or else their paths do. The user's ``member_dim`` confirms
    that they are members, and ``duplicates`` says that other paths are only copies.
    """
    if not _count_repeats(files):
        return None
    is_confirmed = interest.member_dim is not None
    may_go_by_any_word = is_confirmed or interest.duplicates is None

    members = _match_groups(files, open_file)
    if members is not None and (members.coordinate or may_go_by_any_word):
        return members

    # The members' files are cut at different dates, or their paths differ in more than the member.
    by_path = sorted(files, key=lambda dated: dated.name)
    cmip_labels = [_find_cmip_member(dated.name) for dated in by_path]
    members = _divide(by_path, cmip_labels) or _match_scalars(by_path, open_file)
    if members is not None or not may_go_by_any_word:
        return members

    labellings = _label_by_words([dated.name for dated in by_path], is_confirmed)
    return min(
        filter(None, (_divide(by_path, labels) for labels in labellings)),
        key=lambda members: (len(members.labels), sum(map(_count_repeats, members.files))),
        default=None,
    )


def _count_repeats(files: list[DatedFile]) -> int:
    """Return how many samples repeat an earlier one, among files with the same variables."""
    files_by_variables = defaultdict(list)
    for dated in files:
        files_by_variables[_get_field_names(dated)].append(dated)
    each_keys = [concatenate_keys(alike) for alike in files_by_variables.values()]
    return sum(len(keys) - len(np.unique(keys)) for keys in each_keys)


def _get_field_names(dated: DatedFile) -> frozenset[str]:
    """Return a file's variables that vary in time, other than its dates and their bounds."""
    return frozenset(
        name
        for name, variable in dated.variables.items()
        if len(variable.dims) > 1 and name not in dated.labels
    )


def _match_groups(files: list[DatedFile], open_file: Opener) -> Members | None:
    """Return the members if each has one file in every group, with the same label; else None."""
    by_content = defaultdict[Any, list[DatedFile]](list)
    for dated in sorted(files, key=lambda dated: dated.name):
        by_content[_get_field_names(dated), tuple(dated.keys.tolist())].append(dated)
    groups = list(by_content.values())
    sizes = {len(group) for group in groups}
    if len(sizes) != 1 or sizes == {1}:
        return None

    # Paths are compared in every group. Files are opened only in the first and the last.
    coordinate, labels = _name_files(groups[0], open_file)
    if coordinate is None and any(_label_group(group) != labels for group in groups):
        return None
    if _name_files(groups[-1], open_file) != (coordinate, labels):
        return None
    return Members([list(its_files) for its_files in zip(*groups, strict=True)], labels, coordinate)


def _name_files(group: list[DatedFile], open_file: Opener) -> tuple[str | None, list[Any]]:
    """Return the scalar coordinate that tells a group's files apart, if any, and their labels."""
    datasets = [open_file(dated) for dated in group]
    for name, coordinate in datasets[0].coords.items():
        if coordinate.ndim == 0:
            values = [dataset[name].item() for dataset in datasets if name in dataset.coords]
            if len(set(values)) == len(datasets):
                return str(name), values
    return None, _label_group(group)


def _match_scalars(files: list[DatedFile], open_file: Opener) -> Members | None:
    """Return the members if a scalar coordinate numbers them, however their files are cut."""
    for name, coordinate in open_file(files[0]).coords.items():
        is_label = coordinate.ndim == 0 and coordinate.dtype.kind in "iuU"
        if not is_label or axes.find_axis_kind(coordinate) or is_lead(coordinate):
            continue
        scalars = (open_file(dated).coords.get(name) for dated in files)
        labels = [None if scalar is None or scalar.ndim else scalar.item() for scalar in scalars]
        if members := _divide(files, labels):
            return members._replace(coordinate=str(name))
    return None


def _find_cmip_member(path: str) -> str | None:
    """Return the last label such as r1i1p1f1 in a path, or None."""
    labels = _CMIP_MEMBER.findall(path)
    return labels[-1] if labels else None


def _label_by_words(paths: list[str], is_confirmed: bool) -> Iterator[list[str]]:
    """Yield ways to label the paths: by the word at some distance from one end.

    Dates are no labels. Unless the user has confirmed an ensemble, only a member's number is one.
    It may need the word before it, as in CESM2's 1001.001 and 1231.001.
    """
    words_by_path = [re.split(_WORD_SEPARATORS, path) for path in paths]
    n_words = min(map(len, words_by_path))
    for place in range(-n_words, n_words):
        labels = [words[place] for words in words_by_path]
        are_numbers = all(map(_MEMBER_NUMBER.fullmatch, labels))
        are_dates = any(map(_DATE.fullmatch, labels))
        if len(set(labels)) == 1 or not (are_numbers or (is_confirmed and not are_dates)):
            continue
        yield labels
        if place not in (0, -n_words):
            yield [f"{words[place - 1]}_{words[place]}" for words in words_by_path]


def _divide(files: list[DatedFile], labels: Sequence[Any]) -> Members | None:
    """Return the files divided by their labels, if the parts are like members; else None.

    Members hold the same fields and largely the same dates, and each holds most dates only once.
    """
    files_by_label = defaultdict(list)
    for dated, label in zip(files, labels, strict=True):
        files_by_label[label].append(dated)
    parts = list(files_by_label.values())
    if None in files_by_label or len(parts) < 2:
        return None
    if len({frozenset().union(*map(_get_field_names, part)) for part in parts}) > 1:
        return None

    each_keys = [np.unique(concatenate_keys(part)) for part in parts]
    longest = max(each_keys, key=len)
    for part, keys in zip(parts, each_keys, strict=True):
        least = _MIN_SHARED_DATES * len(keys)
        if np.isin(keys, longest).sum() <= least or _count_repeats(part) > least:
            return None
    return Members(parts, list(files_by_label))


def _label_group(group: list[DatedFile]) -> list[str]:
    """Return what tells the paths of a group's files apart."""
    return label_by_path([dated.name for dated in group])


def label_by_path(paths: Sequence[str]) -> list[str]:
    """Return for each file the words of its path that are not in all the paths; "_" if none.

    So sst_r1_1990.nc and sst_r2_1990.nc give "r1" and "r2".
    """
    words_by_file = [dict.fromkeys(re.split(_WORD_SEPARATORS, path)) for path in paths]
    common_words = set.intersection(*map(set, words_by_file))
    labels = []
    for words in words_by_file:
        label = "_".join(word for word in words if word not in common_words)
        labels.append(label if label else "_")
    return labels


def find_stations(members: Members, open_file: Opener, time_dim: str) -> dict[str, xr.Variable]:
    """Return the position of each supposed member along "station", if each is one other place.

    Return nothing if they are all at the same places. Raise if they are maps of different ones, as
    WRF's domains are, whose positions change with time and so are in no file's index.
    """
    first_files = [its_files[0] for its_files in members.files]
    datasets = [open_file(dated) for dated in first_files]
    stations = {}
    are_apart = False
    for name, coordinate in datasets[0].coords.items():
        is_position = axes.find_axis_kind(coordinate) in ("latitude", "longitude")
        if not is_position or (coordinate.ndim and time_dim not in coordinate.dims):
            continue
        if not all(name in dataset.coords for dataset in datasets):
            continue
        places = [one[name].isel({time_dim: 0}, missing_dims="ignore").values for one in datasets]
        is_other = [
            not np.allclose(place, places[0], atol=1e-3, equal_nan=True) for place in places
        ]
        if not coordinate.ndim:
            stations[str(name)] = xr.Variable("station", places, coordinate.attrs)
            are_apart |= any(is_other)
        elif any(is_other) and coordinate.ndim > 1:
            odd = first_files[is_other.index(True)]
            raise InputError(
                f"{odd.name} is on another grid than {first_files[0].name}: {name} differs. Name "
                "the files of one grid by a glob."
            )
    return stations if are_apart else {}


def warn_of_statistics(labels: list[Any]) -> list[str]:
    """Return a warning for each member whose label says that it is made from the others."""
    return [
        f"The member {label} seems to be a mean or a spread of the others, and is pooled with "
        "them. To leave it out, name only the members' files by a glob."
        for label in labels
        if _STATISTIC.search(str(label).lower())
    ]


def describe_guess(labels: list[str], time_dim: str) -> str:
    """Return the note that tells the user that files were taken for an ensemble by their paths."""
    listed = ", ".join(labels[:_MAX_LISTED_MEMBERS])
    if len(labels) > _MAX_LISTED_MEMBERS:
        listed += ", …"
    return (
        f"The files hold each date {len(labels)} times, and are pooled as the members of an "
        f"ensemble ({listed}). To confirm that, "
        f"pass dim=['member', {time_dim!r}]; otherwise name only one member's files."
    )
