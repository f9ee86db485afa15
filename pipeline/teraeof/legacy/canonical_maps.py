"""Older CCA results, whose heterogeneous maps were made from each field's leading EOFs alone."""

from collections.abc import Mapping
from typing import Any

from teraeof.errors import warn


def warn_of_truncated_maps(details: Mapping[str, Any], has_whole_maps: bool) -> None:
    """Warn if the stored ``details`` are those of one field of such a result."""
    is_cca = "further_eigenvalues" in details  # only in CCA is each side an ``eof`` fit
    if is_cca and not has_whole_maps:
        warn(
            "This stored result has those maps for the leading EOFs alone, so they are too "
            "weak and misshapen. Fit it again for true correlations."
        )
