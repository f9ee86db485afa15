"""Weights, masks and other arrays that flags name."""

import os
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof import weights
from teraeof.cf import axes
from teraeof.cli.flags import Settings
from teraeof.errors import InputError, check_choice, unknown
from teraeof.sources import locations
from teraeof.sources.opening.datasets import open_source
from teraeof.weights.names import WEIGHTING_NAMES


def array_source(text: str, source: str) -> tuple[str, str | None]:
    """VAR, FILE or FILE:VAR as a location and a variable."""
    location, colon, name = text.rpartition(":")
    bare_url = locations.is_remote(text) and "/" in name
    if os.path.exists(text) or bare_url or (not colon and "." in text):
        return text, None
    return (location, name) if colon else (source, text)


def named_array(settings: Settings, key: str, source: str) -> xr.DataArray:
    location, name = array_source(settings.given[key], source)
    dataset = open_source(location, settings.to_read(location), settings.given.get("csv"))
    names = [str(one) for one in dataset.data_vars if one not in axes.side_names(dataset)]
    if name is None and len(names) != 1:
        raise InputError(
            f"{locations.redact(location)} holds {', '.join(names)}. Choose one as FILE:VAR."
        )
    if name is not None and name not in dataset.variables:
        raise unknown(f"variable for --{key.replace('_', '-')}", name, names)
    array = dataset[name or names[0]]
    return array.squeeze("station", drop=True) if array.sizes.get("station") == 1 else array


def weight_names(settings: Settings) -> list[str]:
    given = ",".join(settings.weights or []).replace("*", ",")
    names = [name.strip().replace("_", "-") for name in given.split(",") if name.strip()]
    for name in names:
        check_choice("weighting", name, WEIGHTING_NAMES)
    return names


def weighting(settings: Settings, source: str) -> weights.Weights:
    """The product of every weight flag. "auto" joins unless something else stands for the area."""
    named_by, product = partial(named_array, settings, source=source), weights.Weights()
    own_area = {"weights_from", "subgrid", "weight_matrix", "prewhiten", "noise_covariance"}
    for name in weight_names(settings) or ["auto"] * own_area.isdisjoint(settings.given):
        product *= name
    if settings.weights_from:
        product *= named_by("weights_from")
    if settings.subgrid is not None:
        product *= weights.subgrid(settings.subgrid)
    if settings.mask:
        product *= weights.mask(named_by("mask"))
    if settings.emphasise:
        south, north, west, east, factor = settings.emphasise
        product *= weights.region(lat=(south, north), lon=(west, east), inside=factor, outside=1)
    if settings.variable_weight:
        product *= {name: _number(name, value) for name, value in settings.variable_weight.items()}
    if settings.weight_matrix:
        held = _matrix(settings.weight_matrix)
        product *= weights.low_rank(**held) if isinstance(held, dict) else weights.matrix(held)
    if settings.prewhiten:
        product *= weights.prewhiten(named_by("prewhiten"), n_modes=settings.noise_modes)
    if settings.noise_covariance:
        covariance = _matrix(settings.noise_covariance)
        product *= weights.prewhiten(covariance=covariance, n_modes=settings.noise_modes)
    return product


def _number(name: str, value: Any) -> float:
    try:
        return float(value)
    except (ValueError, TypeError):
        raise InputError(f"The weight of {name} must be a number, not {value!r}.") from None


def _matrix(path: str) -> Any:
    import scipy.sparse

    try:
        stored = np.load(path, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            if "factors" in stored:
                return {k: stored[k] for k in ("diagonal", "factors", *{"core"} & set(stored))}
        return scipy.sparse.load_npz(path)
    except (OSError, ValueError, KeyError, EOFError):
        raise InputError(
            f"Cannot read a matrix from {path}. It must be a numeric .npy, a scipy.sparse .npz, or "
            "an .npz with diagonal and factors."
        ) from None


def entry_weights_of(settings: Settings, source: str) -> xr.DataArray | None:
    given = {"entry_weights", "counts", "error_variance"} & set(settings.given)
    of_counts = settings.saturation is not None or settings.log10_counts
    if len(given) > 1 or (of_counts and not settings.counts):
        raise InputError(
            "Give one of --entry-weights, --error-variance and --counts; "
            "--saturation and --log10-counts go with the last."
        )
    array = named_array(settings, given.pop(), source) if given else None
    if array is None or settings.entry_weights:
        return array
    array = array if array.chunks else array.chunk("auto")  # arithmetic must not load it
    if settings.error_variance:
        return weights.inverse_variance(array)
    counts = 10**array if settings.log10_counts else array
    return weights.counts(counts, saturation=settings.saturation)
