"""What keeps stored results compatible with the earlier formats, in both directions.

A result is marked with the oldest format that can hold it, so that a release which knows only that
format opens it and projects rightly. A result of format 1 goes on reading data as it did when it
was fitted. docs/reference/format.md describes the formats.
"""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, Literal

import xarray as xr

from teraeof.legacy.dates import attach_format_1_times
from teraeof.options import Options

ValidRange = Literal["auto", "apply", "ignore"]

_SELECTIONS_SINCE_FORMAT_2 = {"hour", "step"}
_DETAILS_SINCE_FORMAT_3 = {"pc_gains", "valid_ranges"}


def oldest_format_for_fit(options: Mapping[str, Any], detail_names: Collection[str]) -> int:
    """Return the oldest format that knows all of a result's stored options and details."""
    formats = [1]
    for option in fields(Options):
        # Options that came after format 1 have metadata, and are stored only if they were set.
        if option.metadata and option.name in options:
            formats.append(option.metadata["format"])
    if not _SELECTIONS_SINCE_FORMAT_2.isdisjoint(options.get("select") or ()):
        formats.append(2)
    if not _DETAILS_SINCE_FORMAT_3.isdisjoint(detail_names):
        formats.append(3)
    return max(formats)


def oldest_format_for_variable(
    name: str, *, has_stride: bool, has_masked_values: bool, needs_redating: bool
) -> int:
    """Return the oldest format whose releases read new data as this variable was read.

    ``has_stride`` means that only every so many dates were taken, and ``has_masked_values`` that
    some values lay outside the valid range. ``needs_redating`` means that the answer depends on
    dates that are not the time stamps, such as the middles of their bounds.
    """
    if has_masked_values or needs_redating:
        return 3
    names_a_level = "@" in name
    if names_a_level or has_stride:
        return 2
    return 1


def restore_format_1_dates(root: xr.Dataset) -> xr.Dataset:
    """Return a stored result's PCs and sample weights with the dates that format 1 saw in them."""
    samples = root["sample_weights"]
    return root.assign_coords(attach_format_1_times(samples, samples.dims).coords)


def valid_range_in_format_1(valid_range: ValidRange) -> ValidRange:
    """Return what the option means for a result of format 1, which ignored valid ranges."""
    if valid_range == "auto":
        return "ignore"
    return valid_range
