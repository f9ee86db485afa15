"""Results whose values come from a dense SVD, in the labels of a real fit.

A fit of a small field spends its time on labels, which thousands of trials have in common.
``test_calibration`` checks that these results say what real ones do.
"""

from contextlib import contextmanager
from dataclasses import replace
from unittest.mock import patch

import numpy as np

import teraeof as te
from teraeof.methods.coupled import significance as coupled
from teraeof.methods.eof import significance, spectrum
from teraeof.results.base import record_of
from teraeof.results.noise import noise_of


def with_values(dataset, **arrays):
    """Return a copy of a dataset in which the named variables have these values."""
    copy = dataset.copy(deep=False)
    for name, values in arrays.items():
        copy.variables[name].data = np.reshape(values, copy.variables[name].shape)
    return copy


class DenseFits:
    """Fits of fields like ``example``. ``preparation`` is the matrix that makes anomalies."""

    def __init__(self, example, preparation, options):
        self.preparation = preparation
        self.standardize = options.get("standardize")

        # Real fits, whose labels every trial borrows.
        self.fits = {count: te.eof(example, count, **options) for count in (1, 3)}
        self.pairs = {"mca": te.mca(example, example, 1, **options)}
        self.pairs["cca"] = te.cca(example, example, 1, n_eofs=5, **options)

        record = record_of(self.fits[1])
        self.roots = np.sqrt(self.fits[1].weights.values.ravel())
        self.later = np.flatnonzero(record.follows)
        sample_weights = record.samples.values.ravel()
        self.noises = [noise_of(record, sample_weights, for_pairs) for for_pairs in (False, True)]
        self.diffusion = significance.DiffusionRule(record, self.fits[1]._fitted_data(None), 0)

    @contextmanager
    def sharing_nulls(self):
        """Let all trials share the nulls, which depend on the preparation and not on the values."""
        with (
            patch.object(spectrum, "noise_of", lambda *_: self.noises[0]),
            patch.object(coupled, "noise_of", lambda *_, **__: self.noises[1]),
            patch.object(significance, "DiffusionRule", lambda *_: self.diffusion),
        ):
            yield

    def decomposed(self, values):
        """Return a field's anomalies X, and the SVD of X √W."""
        x = self.preparation @ values.reshape(-1, len(self.roots))
        if self.standardize:
            x = x / x.std(0, ddof=1)
        return x, *np.linalg.svd(x * self.roots, False)

    def lagged(self, x):
        """Return the stored detail that holds the anomalies' lag-one covariance."""
        products = x[self.later] * x[self.later - 1] @ self.roots**2
        return {"lag_covariance": products.mean() * len(x) / (len(x) - 1)}

    def eof(self, decomposed, count):
        """Return that many modes as a result. Only the latest one's diffusion rule has its data."""
        x, series, spreads, patterns = decomposed
        like = self.fits[count]
        record = record_of(like)
        values = spreads**2 / (len(x) - 1)

        root = with_values(
            record.root,
            pcs=(series * spreads)[:, :count],
            eigenvalues=values[:count],
            total_variance=values.sum(),
        )
        part = with_values(
            record.parts["x"], eofs=patterns[:count] / self.roots, variance=x.var(0, ddof=1)
        )
        details = self.lagged(x) | {"further_eigenvalues": values[count : count + 1]}
        self.diffusion._anomalies = x[:, self.diffusion._read_cells]
        record = replace(record, root=root, parts={"x": part}, details=record.details | details)
        return te.EOFResult(record, like._fitted_data(None))

    def coupled(self, name, *decomposed):
        """Return an "mca" or a "cca" result that holds what its test of significance needs."""
        record = record_of(self.pairs[name])
        sides = {}
        for key, (x, series, spreads, _) in zip(record.sides, decomposed, strict=True):
            side = record.sides[key]
            count = side.root.sizes["component"]
            if name == "mca":
                root = with_values(side.root, independent_series=(series * spreads)[:, :count])
            else:
                total = spreads @ spreads / (len(x) - 1)
                root = with_values(
                    side.root, independent_series=series[:, :count], total_variance=total
                )
                side = replace(side, details=side.details | self.lagged(x))
            sides[key] = replace(side, root=root)
        return type(self.pairs[name])(replace(record, sides=sides))
