"""Older CCA results, whose heterogeneous maps were made from each field's leading EOFs alone."""

from collections.abc import Mapping
from typing import Any

from teraeof.errors import warn


def warn_of_truncated_maps(details: Mapping[str, Any], has_whole_maps: bool) -> None:
    """Warn if one field of a coupled result has heterogeneous maps of its leading EOFs alone.

    ``details`` are the facts that are stored as JSON for that field. ``has_whole_maps`` is the
    stored mark that its maps were made from the whole field; the older results lack it.
    """
    # Only an EOF fit stores this key, and CCA begins with an EOF fit of each field. MCA does not.
    is_cca = "further_eigenvalues" in details
    if is_cca and not has_whole_maps:
        warn(
            "This stored result has those maps for the leading EOFs alone, so they are too "
            "weak and misshapen. Fit it again for true correlations."
        )
