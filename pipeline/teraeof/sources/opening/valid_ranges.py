"""Deciding whether to believe the valid range and the flags that a variable's attributes declare.

Such a range is often wrong: it may be in other units, or left over from before the data were made
into anomalies. A *part* is one variable of a field. Its range is ``part.declared.valid`` if it is
applied, and ``part.declared.ignored`` if it is not.
"""

from dataclasses import replace

import numpy as np

from teraeof.arrays import Array
from teraeof.cf.missing import Flags
from teraeof.sources.field import Part

# The values outside a range are taken for flags, such as "land" or "ice", if there are at most so
# many different ones, and they occur at least so often each, on average.
_MAX_FLAGS = 8
_MIN_REPEATS_PER_FLAG = 4

_USUAL_SCALES = (0.1, 0.01, 0.004, 0.001, 0.0001)  # of packed values

# Values look like anomalies if their mean is near zero, and the excluded value nearest to zero is
# no outlier. Both limits are in standard deviations.
_MAX_ANOMALY_MEAN = 0.1
_MAX_NEAREST_EXCLUDED = 5


def verify_valid_range(part: Part, is_forced: bool) -> Part:
    """Read a few chunks, and return the part with its valid range either kept or ignored.

    A range that looks wrong is ignored with a warning, unless ``is_forced``.
    """
    valid_range = part.declared.valid
    assert valid_range is not None
    values = part.sample_values()
    excluded = values[valid_range.excludes(values)]

    if is_forced or not _is_range_wrong(part, values, excluded):
        declared = replace(part.declared, has_invalid_values=excluded.size > 0)
        return replace(part, declared=declared)

    declared = replace(part.declared, valid=None, ignored=valid_range)
    return replace(part, declared=declared).with_note(
        f"The valid range of {part.name}, {valid_range}, would mask "
        f"{len(excluded) / len(values):.0%} of a sample of its values, which run from "
        f"{values.min():.4g} to {values.max():.4g}. It is ignored. To choose, pass "
        "valid_range='ignore' or 'apply' (--valid-range)."
    )


def verify_flags(part: Part) -> Part:
    """Read a few chunks, and return the part with its flags taken as data if it has no other."""
    flags = part.declared.flags
    assert flags is not None
    values = part.sample_values()
    is_flag = flags.marks(values)
    # A lone flag, such as for land, may well fill all the chunks that were read.
    has_only_flags = is_flag.all() and len(np.unique(values)) > 1
    # Means and anomalies of classes 0, 1, ... keep the attribute, and their 0s and 1s are data.
    counts_classes = len(flags.values) > 1 and sorted(flags.values) == list(
        range(len(flags.values))
    )
    if has_only_flags or (counts_classes and (values % 1).any()):
        return replace(part, declared=replace(part.declared, flags=None)).with_note(
            f"{part.name} seems to be made only of its flag_values, {flags}. Those are classes, "
            "and are analysed as if they were amounts. To mask them, pass valid_range='apply' "
            "(--valid-range)."
        )

    part = replace(part, declared=replace(part.declared, has_flag_values=bool(is_flag.any())))
    if is_flag.any() or part.array.encoding or not values.size:
        return part
    # Arithmetic in xarray, and ``where``, drop the scale that the flags were packed with.
    for scale in _USUAL_SCALES:
        scaled = Flags(tuple(scale * value for value in flags.values), step=scale)
        if scaled.marks(values.max(keepdims=True)).any() and (values == values.max()).sum() > 2:
            return part.with_note(
                f"The flag_values of {part.name} seem to have lost their scale_factor, so {scaled} "
                "are analysed as data. Pass the path, or mask them with where."
            )
    return part


def _is_range_wrong(part: Part, values: Array, excluded: Array) -> bool:
    """Return whether the valid range seems to be at fault, rather than the values it excludes.

    ``values`` are a sample of the part's, and ``excluded`` are those of them outside the range.
    """
    if not excluded.size:
        return False
    if len(excluded) == len(values):
        return True

    # A few values that recur are flags, which the range is there to mask.
    flag_limit = min(_MAX_FLAGS, len(excluded) // _MIN_REPEATS_PER_FLAG)
    if len(np.unique(excluded)) <= flag_limit:
        return False
    if len(excluded) > len(values) / 2:
        return True

    # Arithmetic in xarray, such as removing a mean, keeps the valid range and drops the encoding.
    # So an array without an encoding may be anomalies that carry the range of the raw data.
    return not part.array.encoding and _looks_like_anomalies(values, excluded)


def _looks_like_anomalies(values: Array, excluded: Array) -> bool:
    """Return whether the values have a mean near zero, and not all excluded ones are outliers."""
    if len(excluded) < _MAX_FLAGS:  # too few to tell from flags
        return False
    spread = values.std()
    is_centred = abs(values.mean()) < _MAX_ANOMALY_MEAN * spread
    return bool(is_centred and np.abs(excluded).min() < _MAX_NEAREST_EXCLUDED * spread)
