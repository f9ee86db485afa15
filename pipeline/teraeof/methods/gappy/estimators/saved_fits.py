"""A fit through gaps as named arrays for a checkpoint, and back.

The fit is x ≈ dates · cellsᵀ, and each of the two factors has posterior means and covariances. The
arrays' names are part of the stored format. The cells' factor of a large fit lies on the Dask
workers. It is saved only if the client has room for it; otherwise the next sweep of the fit
computes it again from the dates' factor.
"""

import numpy as np

from teraeof.arrays import Array
from teraeof.methods.gappy.model.factors import Factor, Factors, Fit
from teraeof.methods.gappy.model.observations import Observations
from teraeof.operators.sweeps import FactorSide
from teraeof.solvers.interface import SavedState

_SIDES: tuple[FactorSide, FactorSide] = ("dates", "cells")


def fit_to_arrays(fit: Fit, observations: Observations) -> SavedState:
    """Return the fit's fields by name, and its factors as "dates_means", "cells_means", etc."""
    arrays = {name: np.asarray(value) for name, value in vars(fit).items() if name != "factors"}
    for side, factor in fit.factors.items():
        fetched = observations.fetch_arrays(factor)  # empty if the client has no room
        for name, values in fetched.items():
            if values is not None:
                arrays[f"{side}_{name}"] = values
    return arrays


def fit_from_arrays(arrays: SavedState, observations: Observations) -> Fit:
    """Return the saved fit, with its cells on the workers if this run keeps them there."""
    factors: Factors = {}
    for side in _SIDES:
        if f"{side}_means" in arrays:
            factors[side] = Factor(arrays[f"{side}_means"], arrays.get(f"{side}_covariances"))

    has_cells = "cells" in factors
    if has_cells and not observations.is_on_client(observations.row_weights["cells"]):
        # Cut the arrays into runs of cells, and make a ``Factor`` of each run on the workers.
        pieces = observations.passes.split(vars(factors["cells"]))
        factors["cells"] = observations.map_rows(_factor_from_fields, pieces)

    return Fit(
        factors=factors,
        noise=float(arrays["noise"]),
        prior=arrays["prior"],
        steps=arrays["steps"],
        misfit=float(arrays["misfit"]),
        converged=bool(arrays["converged"]) and has_cells,  # missing cells take one more sweep
    )


def _factor_from_fields(fields: dict[str, Array]) -> Factor:
    """Return the factor that has these "means" and "covariances"."""
    return Factor(**fields)
