"""The public function that scores climate models' modes against observed ones."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from teraeof.methods.catalogue import load
from teraeof.methods.comparison.inputs import Models, name_models, open_model, prepare_reference
from teraeof.methods.comparison.scoring import score_models
from teraeof.methods.eof.result import EOFResult
from teraeof.options import Options
from teraeof.sources.locations import Location, StorageOptions


def compare_models(
    reference: EOFResult | Location,
    models: Models,
    n_modes: int | None = None,
    *,
    regrid: bool = False,
    variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    resample: str | None = None,
    anomaly: str | None = None,
    storage_options: StorageOptions = None,
) -> xr.Dataset:
    """Score each model's modes against those of a reference.

    A model is selected, reduced and weighted as the reference was, and has its own mean, seasonal
    cycle and trend removed. It is then scored on two bases. With the basis "own", its EOFs are
    matched to the reference's. With "common", the common basis functions of Lee et al. (2019), it
    is projected on the reference's patterns and regressed on the resulting series, so that no mode
    can swap or mix.

    Parameters
    ----------
    reference : result of eof or gappy_eof, or its path
        The observed modes.
    models : dict of sources by name, or list of paths
        The models' data, without scattered gaps.
    n_modes : int or None, default None
        How many of the reference's modes to score. By default all.
    regrid : bool, default False
        Interpolate models that are on another horizontal grid, linearly, to the reference's.
    variable : str or None, default None
        The models' variable, if it has another name than the reference's.
    select : mapping or None, default None
        As for ``eof``. The reference's season, box and levels apply; its period does not.
    resample, anomaly : str or None, default None
        As for ``eof``, for the models alone, where the reference's file held means or anomalies
        already. By default, those of the reference's fit.
    storage_options : mapping or None, default None
        For fsspec, to reach an object store.

    Returns
    -------
    Dataset
        The scores of ``EOFResult.compare`` over ``model``, ``basis`` and ``mode``, with each
        model's ``variance_fraction`` and the ``reference_variance_fraction``. On the common basis,
        ``amplitude_ratio`` is that of the series' standard deviations.

    Examples
    --------
    >>> observed = te.eof("sst.zarr", 2, anomaly="month")
    >>> scores = te.compare_models(observed, {"itself": "sst.zarr"})
    >>> correlations = scores.pattern_correlation.sel(basis="common")
    """
    if isinstance(reference, str | os.PathLike):
        reference = load(reference, storage_options=storage_options)
    options = Options(variable=variable, select=select, storage_options=storage_options)
    reference_record = prepare_reference(reference, n_modes, resample, anomaly)

    # Every model is opened before any is read, so that a mistake in the last shows at once.
    fields = {}
    for name, source in name_models(models).items():
        fields[name] = open_model(reference_record, name, source, options, regrid)
    return score_models(reference_record, fields)
