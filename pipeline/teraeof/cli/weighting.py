"""Build the weights that flags describe, and open the arrays and matrices that they name."""

import os
from typing import Any

import numpy as np
import xarray as xr

from teraeof import weights
from teraeof.cf import axes
from teraeof.cli.flags import as_flag_name
from teraeof.cli.settings import Settings
from teraeof.errors import InputError, check_choice, unknown_name_error
from teraeof.sources import locations
from teraeof.sources.opening.datasets import open_source
from teraeof.weights.names import WEIGHTING_NAMES

# With any of these flags, the cells are weighted by their area only if --weights asks for it.
_KEYS_REPLACING_AREA = ("weights_from", "subgrid", "weight_matrix", "prewhiten", "noise_covariance")
_ENTRY_WEIGHT_KEYS = ("entry_weights", "counts", "error_variance")


def locate_array(text: str, source: str) -> tuple[str, str | None]:
    """Return the location and the variable that a flag's VAR, FILE or FILE:VAR stands for.

    A lone VAR is a variable of ``source``. For a lone FILE, the variable is None.
    """
    if os.path.exists(text):
        return text, None

    location, colon, variable = text.rpartition(":")
    if locations.is_remote(text) and "/" in variable:  # the last colon is part of the URL
        return text, None
    if colon:
        return location, variable
    if "." in text:  # a file's name, which will be reported as absent
        return text, None
    return source, text


def open_flag_array(settings: Settings, key: str, source: str) -> xr.DataArray:
    """Open the array that the flag ``key`` names as VAR (of ``source``), FILE or FILE:VAR."""
    location, variable = locate_array(settings.provided[key], source)
    storage_options = settings.storage_for_source(location)
    dataset = open_source(location, storage_options, settings.provided.get("csv"))

    # Bounds, cell areas and the like only describe other variables, so they are no candidates.
    ancillary_names = axes.find_metadata_names(dataset)
    candidates = [str(name) for name in dataset.data_vars if name not in ancillary_names]
    if variable is None:
        if len(candidates) != 1:
            raise InputError(
                f"{locations.redact(location)} holds {', '.join(candidates)}. "
                "Choose one as FILE:VAR."
            )
        variable = candidates[0]
    elif variable not in dataset.variables:
        raise unknown_name_error(f"variable for {as_flag_name(key)}", variable, candidates)

    array = dataset[variable]
    # A CSV table's columns are read as the dimension "station". A lone column is just a series.
    if array.sizes.get("station") == 1:
        return array.squeeze("station", drop=True)
    return array


def parse_weight_names(settings: Settings) -> list[str]:
    """Return the names in every ``--weights``, split at commas and asterisks, and checked."""
    text = ",".join(settings.weights or []).replace("*", ",")
    names = []
    for word in text.split(","):
        name = word.strip().replace("_", "-")
        if name:
            check_choice("weighting", name, WEIGHTING_NAMES)
            names.append(name)
    return names


def build_weights(settings: Settings, source: str) -> weights.Weights:
    """Return the product of the weightings that the flags ask for.

    Without ``--weights``, the weighting "auto" (the cells' areas, where they are known) is a factor
    too, unless another flag takes the place of the areas.
    """
    product = weights.Weights()  # of no factors yet; a factor may be a name, an array or a dict
    names = parse_weight_names(settings)
    for name in names:
        product *= name
    if not names and not any(key in settings.provided for key in _KEYS_REPLACING_AREA):
        product *= "auto"

    # Diagonal weights
    if settings.weights_from:
        product *= open_flag_array(settings, "weights_from", source)
    if settings.subgrid is not None:
        product *= weights.subgrid(settings.subgrid)
    if settings.mask:
        product *= weights.mask(open_flag_array(settings, "mask", source))
    if settings.emphasise:
        south, north, west, east, factor = settings.emphasise
        product *= weights.region(lat=(south, north), lon=(west, east), inside=factor, outside=1)
    if settings.variable_weight:
        product *= _parse_variable_weights(settings.variable_weight)

    # Full matrices
    if settings.weight_matrix:
        matrix = _load_matrix(settings.weight_matrix)
        if isinstance(matrix, dict):  # W = diag(diagonal) + factors · core · factorsᵀ
            product *= weights.low_rank(**matrix)
        else:
            product *= weights.matrix(matrix)
    if settings.prewhiten:
        noise = open_flag_array(settings, "prewhiten", source)
        product *= weights.prewhiten(noise, n_modes=settings.noise_modes)
    if settings.noise_covariance:
        covariance = _load_matrix(settings.noise_covariance)
        product *= weights.prewhiten(covariance=covariance, n_modes=settings.noise_modes)
    return product


def _parse_variable_weights(pairs: dict[str, Any]) -> dict[str, float]:
    """Return the values of ``--variable-weight`` as numbers, by variable."""
    numbers = {}
    for name, value in pairs.items():
        try:
            numbers[name] = float(value)
        except (ValueError, TypeError):
            raise InputError(f"The weight of {name} must be a number, not {value!r}.") from None
    return numbers


def _load_matrix(path: str) -> Any:
    """Return a file's dense array, its sparse matrix, or its arguments for ``weights.low_rank``."""
    import scipy.sparse

    try:
        stored = np.load(path, allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return stored
        with stored:
            if "factors" in stored:
                arguments = {"diagonal": stored["diagonal"], "factors": stored["factors"]}
                if "core" in stored:
                    arguments["core"] = stored["core"]
                return arguments
        return scipy.sparse.load_npz(path)
    except (OSError, ValueError, KeyError, EOFError):
        raise InputError(
            f"Cannot read a matrix from {path}. It must be a numeric .npy, a scipy.sparse .npz, or "
            "an .npz with diagonal and factors."
        ) from None


def build_entry_weights(settings: Settings, source: str) -> xr.DataArray | None:
    """Return the weight of each value for a fit through gaps, or None if no flag gives one."""
    keys = [key for key in _ENTRY_WEIGHT_KEYS if key in settings.provided]
    describes_counts = settings.saturation is not None or settings.log10_counts
    if len(keys) > 1 or (describes_counts and not settings.counts):
        raise InputError(
            "Give one of --entry-weights, --error-variance and --counts; "
            "--saturation and --log10-counts go with the last."
        )
    if not keys:
        return None

    array = open_flag_array(settings, keys[0], source)
    if settings.entry_weights:
        return array

    if not array.chunks:
        array = array.chunk("auto")  # the arithmetic below must not load it
    if settings.error_variance:
        return weights.inverse_variance(array)
    counts = 10**array if settings.log10_counts else array
    return weights.counts(counts, saturation=settings.saturation)
