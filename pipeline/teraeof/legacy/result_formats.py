"""Compatibility between stored results and releases that know other formats (1 to 5).

Saving: a release refuses a result whose format number is higher than it knows. So a result is
marked with the lowest number that is safe. It needs a higher one only if it uses something that an
older release would ignore, and so would project new data wrongly.

Loading: the releases of format 1 read dates and valid ranges by simpler rules. New data that are
projected on one of their results are read by those rules too, to match the fitted data.

docs/reference/format.md describes the formats.
"""

from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any, Literal

import xarray as xr

from teraeof.legacy.dates import attach_format_1_times
from teraeof.options import Options

ValidRange = Literal["auto", "apply", "ignore"]

_SELECTIONS_SINCE_FORMAT_2 = {"hour", "step"}  # keys of the option ``select``
_DETAILS_SINCE_FORMAT_3 = {"pc_gains", "valid_ranges"}  # which a fit through gaps needs to fill


def oldest_format_for_fit(options: Mapping[str, Any], detail_names: Collection[str]) -> int:
    """Return the oldest format that knows all of a result's stored options and details.

    ``options`` are the keywords of the fit. The *details* are the other facts that are stored as
    JSON beside the arrays, and ``detail_names`` are their keys.
    """
    formats = [1]
    for option in fields(Options):
        # An option that came after format 1 has metadata such as {"format": 2}. It is among the
        # stored options only if it differs from its default.
        if option.metadata and option.name in options:
            formats.append(option.metadata["format"])
    if not _SELECTIONS_SINCE_FORMAT_2.isdisjoint(options.get("select") or ()):
        formats.append(2)
    if not _DETAILS_SINCE_FORMAT_3.isdisjoint(detail_names):
        formats.append(3)
    return max(formats)


def oldest_format_for_variable(
    name: str,
    *,
    has_stride: bool,
    has_masked_values: bool,
    needs_redating: bool,
    needs_intervals: bool,
) -> int:
    """Return the oldest format whose releases read new data as this variable was read.

    ``has_stride`` means that only every k-th date was taken, and ``has_masked_values`` that
    some values lay outside the valid range. ``needs_redating`` means that the answer depends on
    dates that are not the time stamps, such as the middles of their bounds, and ``needs_intervals``
    that it depends on the whole interval that each sample stands for.
    """
    if needs_intervals:
        return 4
    if has_masked_values or needs_redating:
        return 3
    names_a_level = "@" in name  # as "u@850" does
    if names_a_level or has_stride:
        return 2
    return 1


def restore_format_1_dates(root: xr.Dataset) -> xr.Dataset:
    """Return a loaded dataset with the time coordinates that the rules of format 1 give it.

    ``root`` holds a result's arrays by mode and sample, such as its PCs. Their values are kept.
    """
    samples = root["sample_weights"]  # it has just the samples' dimensions and coordinates
    return root.assign_coords(attach_format_1_times(samples, samples.dims).coords)


def valid_range_in_format_1(valid_range: ValidRange) -> ValidRange:
    """Return the option ``valid_range`` for new data that are projected on a result of format 1.

    That fit did not mask values outside a declared valid range, so "auto" must not either.
    """
    if valid_range == "auto":
        return "ignore"
    return valid_range
