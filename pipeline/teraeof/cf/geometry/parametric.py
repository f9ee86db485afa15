"""Vertical coordinates that are given by a formula (CF 4.3.3 and appendix D).

The axis's ``standard_name`` says which formula. Its ``formula_terms`` say which variable holds each
*term*, as in "sigma: lev eta: zeta depth: h". The formulae's parameters are CF's names for the
terms, in lower case. A *grid* is a Dataset of a variable's coordinates, which keeps the terms too.

The terms that recur are the surface pressure ``ps``, the height ``eta`` of the sea surface, the
``depth`` of the sea floor, the critical depth ``depth_c`` above which s-levels crowd together, and
the levels' own coordinate ``sigma`` or ``s``.
"""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf import axes, units
from teraeof.errors import InputError

# The names under which a grid keeps a term, and its values at each layer's two edges.
_TERM_NAME = "formula_{}"
_EDGES_NAME = "formula_{}_edges"
_CDO_LAYERS = "nhym"  # the dimension along which CDO writes the terms of hybrid levels
# The mean of a term such as the surface pressure is taken from about this many values at most,
_MAX_VALUES_FOR_MEAN = 5e7
_MIN_DATES_FOR_MEAN = 24  # but from no fewer dates than this.


def _ln_pressure(p0: Any, lev: Any) -> Any:
    """Return the pressure p on levels that are given as ``lev`` = −ln(p / ``p0``)."""
    return p0 * np.exp(-lev)


def _sigma_pressure(sigma: Any, ps: Any, ptop: Any = 0) -> Any:
    """Return the pressure at the share ``sigma`` of the way from the top to the surface, ``ps``."""
    return ptop + sigma * (ps - ptop)


def _hybrid_pressure(b: Any, ps: Any, ap: Any = None, a: Any = None, p0: Any = None) -> Any:
    """Return the pressure on hybrid levels, whose fixed part is ``ap``, or else ``a * p0``."""
    fixed_part = a * p0 if ap is None else ap
    return fixed_part + b * ps


def _hybrid_height(a: Any, b: Any, orog: Any) -> Any:
    """Return the height on hybrid levels, over ground of the height ``orog``."""
    return a + b * orog


def _ocean_sigma_height(sigma: Any, depth: Any, eta: Any = 0) -> Any:
    """Return the height on sigma levels, which run from −1 at the floor to 0 at the surface."""
    return eta + sigma * (depth + eta)


def _ocean_s_height(s: Any, eta: Any, depth: Any, a: Any, b: Any, depth_c: Any) -> Any:
    """Return the height on s-levels. ``a`` crowds them at the surface, and ``b`` at the floor."""
    toward_both_ends = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    stretching = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * toward_both_ends
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretching


def _ocean_s_g1_height(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    """Return the height on s-levels of generic form 1, whose stretching function is ``c``."""
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _ocean_s_g2_height(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    """Return the height on s-levels of generic form 2, whose stretching function is ``c``."""
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


# By the axis's standard name, without "_coordinate".
_PRESSURE_FORMULAE: dict[str, Callable[..., Any]] = {
    "atmosphere_ln_pressure": _ln_pressure,
    "atmosphere_sigma": _sigma_pressure,
    "atmosphere_hybrid_sigma_pressure": _hybrid_pressure,
}
_HEIGHT_FORMULAE: dict[str, Callable[..., Any]] = {
    "atmosphere_hybrid_height": _hybrid_height,
    "ocean_sigma": _ocean_sigma_height,
    "ocean_s": _ocean_s_height,
    "ocean_s_g1": _ocean_s_g1_height,
    "ocean_s_g2": _ocean_s_g2_height,
}
_FORMULAE = _PRESSURE_FORMULAE | _HEIGHT_FORMULAE


def is_parametric(levels: xr.DataArray) -> bool:
    """Return whether a vertical axis stands for a formula, whether or not that is known here."""
    return bool(_parse_formula_terms(levels)) or _get_formula_name(levels) in _FORMULAE


def gives_pressure(levels: xr.DataArray) -> bool:
    """Return whether a vertical axis's formula gives a pressure, and not a height."""
    return _get_formula_name(levels) in _PRESSURE_FORMULAE


def _parse_formula_terms(variable: xr.DataArray) -> dict[str, str]:
    """Return, for each term of a variable's formula, the name of the variable that holds it."""
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", axes.get_attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def _get_formula_name(levels: xr.DataArray) -> str:
    """Return a vertical axis's standard name, without "_coordinate"."""
    name = axes.get_attribute(levels, "standard_name").replace("_coordinate", "")
    return f"atmosphere_{name}" if name == "hybrid_sigma_pressure" else name  # as CDO spells it


def gather_formula_terms(dataset: xr.Dataset, levels: xr.DataArray) -> dict[str, xr.Variable]:
    """Return the formula's terms for a grid to keep, unread, with their values at layers' edges."""
    variables = {}
    for term, name in _parse_formula_terms(levels).items():
        if name not in dataset.variables:
            continue
        values = dataset.variables[name].to_base_variable()
        edges = _find_term_at_edges(dataset, levels, term, name)
        if values.dims == (_CDO_LAYERS,) != levels.dims:
            values, edges = _take_cdo_layers(dataset, levels, name)
        variables[_TERM_NAME.format(term)] = values
        if edges is not None:
            variables[_EDGES_NAME.format(term)] = xr.Variable((*levels.dims, "layer_edge"), edges)
    return variables


def _take_cdo_layers(
    dataset: xr.Dataset, levels: xr.DataArray, name: str
) -> tuple[xr.Variable, Array | None]:
    """Return a term such as hyam at a file's levels, and at their edges if hyai has those.

    CDO keeps the terms of all the model's layers, and the levels are their numbers from 1.
    """
    term = dataset.variables[name]
    layers = levels.values.astype(int) - 1
    if not ((layers + 1 == levels.values) & (layers >= 0) & (layers < term.size)).all():
        return term, None  # which is refused if it is needed
    values = xr.Variable(levels.dims, term.values[layers], term.attrs)

    interfaces = dataset.variables.get(re.sub("m$", "i", name))
    if interfaces is None or interfaces.shape != (term.size + 1,):
        return values, None
    return values, np.column_stack([interfaces.values[layers], interfaces.values[layers + 1]])


def _find_term_at_edges(
    dataset: xr.Dataset, levels: xr.DataArray, term: str, name: str
) -> Array | None:
    """Return a term, held in the variable ``name``, at the edges of the layers: levels × 2.

    Return None unless it varies with the level alone, and the dataset has it at the edges.
    """
    if dataset[name].dims != levels.dims:
        return None

    # The axis's bounds may have a formula of their own. Otherwise the term may have bounds.
    edges_name = axes.get_attribute(dataset[name], "bounds")
    level_bounds = dataset.get(axes.get_attribute(levels, "bounds"))
    if level_bounds is not None:
        edges_name = _parse_formula_terms(level_bounds).get(term, edges_name)
    edges = dataset.get(edges_name)
    if edges is not None and edges.size == 2 * levels.size:
        return edges.transpose(*levels.dims, ...).values

    # CAM and ROMS write a second vertical axis, of the interfaces between the layers.
    for other_axis in dataset.coords.values():
        if _get_formula_name(other_axis) != _get_formula_name(levels):
            continue
        interfaces = dataset.get(_parse_formula_terms(other_axis).get(term, ""))
        if interfaces is not None and interfaces.shape == (levels.size + 1,):
            return np.column_stack([interfaces.values[:-1], interfaces.values[1:]])
    return None


def compute_layers(
    grid: xr.Dataset, levels: xr.DataArray, sample_dims: tuple[str, ...]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return each cell's pressure or height, and its thickness in the same units.

    The weights are the same for all dates, so terms that vary in time enter by their means.
    """
    formula = _FORMULAE.get(_get_formula_name(levels))
    if formula is None:
        raise _formula_error(levels, lacking=None)
    stored_terms = _get_stored_terms(grid, levels)
    if _parse_formula_terms(levels).get("ps", "").lower() == "lnsp":  # ECMWF's ln(ps / 1 Pa)
        stored_terms["ps"] = _undo_logarithm(stored_terms["ps"], sample_dims)
    means = {term: _average_in_time(stored, sample_dims) for term, stored in stored_terms.items()}
    terms = {term: mean.astype(float) * _find_scale(mean, means) for term, mean in means.items()}
    if "eta" in _parse_formula_terms(levels) and "eta" not in terms:
        terms["eta"] = xr.Variable((), 0)  # a sea surface at rest

    (level_dim,) = levels.dims
    try:
        centres = formula(**terms)
    except TypeError:  # the terms are not those that the formula takes
        raise _formula_error(levels, lacking=["some terms"]) from None

    # If each term that varies with the level is also known at the layers' edges, the formula gives
    # the edges exactly. Otherwise they are estimated from the centres.
    terms_by_level = [term for term, values in terms.items() if level_dim in values.dims]
    if all(_EDGES_NAME.format(term) in grid.variables for term in terms_by_level):
        terms_at_edges = dict(terms)
        for term in terms_by_level:
            scale = _find_scale(stored_terms[term], stored_terms)
            terms_at_edges[term] = grid.variables[_EDGES_NAME.format(term)] * scale
        edges = formula(**terms_at_edges)
        thickness = abs(edges.isel(layer_edge=1) - edges.isel(layer_edge=0))
    else:
        limits = _get_column_limits(levels, terms)
        thickness = _estimate_thickness(centres.transpose(level_dim, ...), limits)
    return xr.DataArray(centres), xr.DataArray(thickness)


def _undo_logarithm(log_pressure: xr.Variable, sample_dims: tuple[str, ...]) -> xr.Variable:
    """Return the mean surface pressure from its logarithm, which lies on a level of its own."""
    mean = _average_in_time(log_pressure, sample_dims).squeeze()
    return xr.Variable(mean.dims, np.exp(mean.values.astype(float)), {"units": "Pa"})


def _get_stored_terms(grid: xr.Dataset, levels: xr.DataArray) -> dict[str, xr.Variable]:
    """Return the terms that a grid keeps. Raise if it lacks any but the sea surface, ``eta``."""
    variable_names = _parse_formula_terms(levels)
    stored = {
        term: grid.variables[_TERM_NAME.format(term)]
        for term in variable_names
        if _TERM_NAME.format(term) in grid.variables
    }
    stored = {term: values for term, values in stored.items() if _CDO_LAYERS not in values.dims}
    absent = [term for term in variable_names if term not in stored]
    if not variable_names or any(term != "eta" for term in absent):
        raise _formula_error(levels, lacking=[variable_names[term] for term in absent])
    return stored


def _average_in_time(term: xr.Variable, sample_dims: tuple[str, ...]) -> xr.Variable:
    """Return a term's mean over the samples, in memory.

    A large term is averaged over a random subset of its dates, which is the same in every run.
    """
    time_dims = [dim for dim in term.dims if dim in sample_dims]
    if not time_dims:
        return term.compute()

    if term.size > _MAX_VALUES_FOR_MEAN:
        n_dates = term.sizes[time_dims[-1]]
        n_affordable = int(n_dates * _MAX_VALUES_FOR_MEAN / term.size)
        n_read = max(n_affordable, min(n_dates, _MIN_DATES_FOR_MEAN))
        chosen = np.random.default_rng(0).permutation(n_dates)[:n_read]
        term = term.isel({time_dims[-1]: np.sort(chosen)})
    return term.compute().astype(float).mean(time_dims, keep_attrs=True)


def _find_scale(term: xr.Variable, terms: Mapping[str, xr.Variable]) -> float:
    """Return the factor that brings a term to the units of the surface pressure, depth or height.

    For example, p0 may be in hPa beside a ps in Pa. The factor is 1 if the units do not convert.
    """
    for surface in ("ps", "depth", "orog"):
        if surface in terms:
            to_surface = units.find_conversion(
                term.attrs.get("units"), terms[surface].attrs.get("units")
            )
            return 1.0 if to_surface is None else to_surface.scale
    return 1.0


def _get_column_limits(levels: xr.DataArray, terms: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the least and the greatest pressure or height in the column of air or water."""
    if gives_pressure(levels):  # from the model's top to the surface
        return terms.get("ptop", 0), terms.get("ps", np.inf)
    if "depth" in terms:  # from the sea floor to the sea surface
        return -terms["depth"], terms.get("eta", 0)
    return terms["orog"], np.inf  # from the ground up


def _estimate_thickness(centres: xr.Variable, limits: tuple[Any, Any]) -> xr.Variable:
    """Return the thickness of layers from their centres, which have the levels on the first axis.

    Edges lie half-way to the neighbours and are mirrored at the ends, but stay within ``limits``.
    A lone level has no neighbours, and gets a thickness of 1.
    """
    values = centres.values
    if len(values) == 1:
        return centres.copy(data=np.ones_like(values))

    before_first = 2 * values[:1] - values[1:2]
    after_last = 2 * values[-1:] - values[-2:-1]
    padded = np.concatenate([before_first, values, after_last])
    edges = xr.Variable(centres.dims, (padded[1:] + padded[:-1]) / 2)
    edges = xr.apply_ufunc(np.clip, edges, *limits).transpose(*centres.dims)
    return xr.Variable(centres.dims, np.abs(np.diff(edges.values, axis=0)))


def _formula_error(levels: xr.DataArray, lacking: list[str] | None) -> InputError:
    """Return the error for a formula whose variables are ``lacking``, or for an unknown formula.

    ``lacking`` is None for an unknown formula, and empty if the axis has no ``formula_terms``.
    """
    if lacking is None:
        reason = "that teraeof does not know"
    else:
        reason = (
            f"that needs {', '.join(lacking) or 'formula_terms'}, which the data lack. "
            "Pass the path, or the whole Dataset with variable="
        )
    return InputError(
        f"{levels.name} holds no pressures or heights. They follow from a formula "
        f"({axes.get_attribute(levels, 'standard_name') or 'unnamed'}) {reason}. Or pass the "
        "layers' thickness as a DataArray: weights=te.weights.area() * thickness."
    )
