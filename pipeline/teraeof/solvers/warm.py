"""The warm start: a good first block from a single read.

The archive is read in random groups that grow in size. After each, a Nyström approximation of
the covariance so far gives the block for the next, so most of the data already meet a
block that is nearly right.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from teraeof.arrays import Array, Rng
from teraeof.solvers.subspaces import (
    Weigh,
    combined,
    descending_eigh,
    inner,
    orthonormal,
    topped_up,
    unweighted,
    whitening,
)


def warm_start(
    multiply: Callable[[Array, Array], Array],
    groups: Sequence[Array],
    shape: tuple[int, int],
    rng: Rng,
    known: Array | None = None,
    metric: Callable[[], Weigh] = lambda: unweighted,
) -> Array:
    """``multiply(block, group)`` applies one group's share of the covariance.

    ``known`` vectors, such as an earlier result's, meet every group unchanged, and come back with
    their exact images: a Krylov step ahead. The other columns learn what lies outside them.
    Without those, the ``metric`` may change from one group to the next.
    """
    (size, width), weigh = shape, metric()
    pinned = orthonormal(np.empty((size, 0)) if known is None else known, weigh)
    count = pinned.shape[1]
    pinned_image: Any = 0
    learned, variances = np.empty((size, 0)), np.empty(0)
    for group in groups:
        if (current := metric()) is not weigh:
            weigh, factor = current, learned * np.sqrt(variances)
            learned, variances = _principal(factor, np.eye(len(variances)), weigh(factor))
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
        learned, variances = _principal(image, whitening(inner(block, weighted), 1e-10), weighted)
    return np.hstack([pinned_image, pinned, learned]) if np.ndim(pinned_image) else learned


def _principal(image: Array, root: Array, weighted: Array) -> tuple[Array, Array]:
    """The eigenvectors and eigenvalues of F Fᵀ W, where F = image · root."""
    variances, rotation = descending_eigh(inner(root, inner(image, weighted) @ root))
    kept = variances > 1e-12 * variances.max(initial=0)
    return combined(image, root @ rotation[:, kept] / np.sqrt(variances[kept])), variances[kept]


def leading_series(scatter: Callable[[Array], Array], shape: tuple[int, int], rng: Rng) -> Array:
    """Roughly the leading eigenvectors of a matrix that is cheap to apply, by two power steps."""
    size, width = shape
    block = rng.standard_normal((size, min(2 * width, size)))
    for _ in range(2):
        basis = orthonormal(block, unweighted)
        block = scatter(basis)
    return _principal(block, whitening(inner(basis, block), 1e-10), block)[0][:, :width]
