"""The warm start: a good first block from a single read.

The archive is read in random groups that grow in size. After each, a Nyström approximation of
the covariance so far gives the block for the next, so most of the data already meet a
block that is nearly right.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.subspaces import descending_eigh, inner, orthonormal, topped_up, whitening


def warm_start(
    multiply: Callable[[Array, Array], Array],
    groups: Sequence[Array],
    weigh: Callable[[Array], Array],
    shape: tuple[int, int],
    rng: Rng,
    known: Array | None = None,
) -> Array:
    """``multiply(block, group)`` applies one group's share of the covariance.

    ``known`` vectors, such as an earlier result's, meet every group unchanged, and come back with
    their exact images: a Krylov step ahead. The other columns learn what lies outside them.
    """
    size, width = shape
    pinned = orthonormal(np.empty((size, 0)) if known is None else known, weigh)
    count = pinned.shape[1]
    pinned_image: Any = 0
    learned, variances = np.empty((size, 0)), np.empty(0)
    for group in groups:
        block = topped_up(learned, width - 2 * count, weigh, rng, [pinned])
        image = multiply(np.hstack([pinned, block]) if count else block, group)
        if not np.isfinite(image).all():  # bad values: the caller is about to name them
            continue
        if count:
            pinned_image = pinned_image + image[:, :count]
            image = image[:, count:] - pinned @ inner(weigh(pinned), image[:, count:])
        if not block.shape[1]:
            continue
        image[:, : len(variances)] += learned * variances
        weighted = weigh(image)
        root = whitening(inner(block, weighted), 1e-10)
        variances, rotation = descending_eigh(inner(root, inner(image, weighted) @ root))
        kept = variances > 1e-12 * variances.max(initial=0)
        variances = variances[kept]
        learned = image @ (root @ rotation[:, kept] / np.sqrt(variances))
    return np.hstack([pinned_image, pinned, learned]) if np.ndim(pinned_image) else learned
