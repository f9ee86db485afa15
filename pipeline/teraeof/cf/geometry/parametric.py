"""Vertical coordinates that are given by a formula (CF 4.3.3 and appendix D)."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import axes, units
from teraeof.errors import InputError

_TERM, _EDGES = "formula_{}", "formula_{}_edges"
_MOST_VALUES = 5e7  # of a term such as the surface pressure, to take its mean from


def _ocean_s(s: Any, eta: Any, depth: Any, a: Any, b: Any, depth_c: Any) -> Any:
    bent = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    stretched = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bent
    return eta * (1 + s) + depth_c * s + (depth - depth_c) * stretched


def _ocean_g1(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    at_rest = depth_c * s + (depth - depth_c) * c
    return at_rest + eta * (1 + at_rest / depth)


def _ocean_g2(s: Any, c: Any, eta: Any, depth: Any, depth_c: Any) -> Any:
    return eta + (eta + depth) * (depth_c * s + depth * c) / (depth_c + depth)


def _hybrid_pressure(b: Any, ps: Any, ap: Any = None, a: Any = None, p0: Any = None) -> Any:
    return (a * p0 if ap is None else ap) + b * ps


_PRESSURES: dict[str, Callable[..., Any]] = {
    "atmosphere_ln_pressure": lambda p0, lev: p0 * np.exp(-lev),
    "atmosphere_sigma": lambda sigma, ps, ptop=0: ptop + sigma * (ps - ptop),
    "atmosphere_hybrid_sigma_pressure": _hybrid_pressure,
}
_FORMULAE: dict[str, Callable[..., Any]] = _PRESSURES | {
    "atmosphere_hybrid_height": lambda a, b, orog: a + b * orog,
    "ocean_sigma": lambda sigma, depth, eta=0: eta + sigma * (depth + eta),
    "ocean_s": _ocean_s,
    "ocean_s_g1": _ocean_g1,
    "ocean_s_g2": _ocean_g2,
}


def _terms(variable: xr.DataArray) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", axes.attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def _formula_name(levels: xr.DataArray) -> str:
    return axes.attribute(levels, "standard_name").replace("_coordinate", "")


def is_parametric(levels: xr.DataArray) -> bool:
    return bool(_terms(levels)) or _formula_name(levels) in _FORMULAE


def gives_pressure(levels: xr.DataArray) -> bool:
    return _formula_name(levels) in _PRESSURES


def term_variables(dataset: xr.Dataset, levels: xr.DataArray) -> dict[str, xr.Variable]:
    """The formula's terms for a grid to keep, unread, with their values at the layers' edges."""
    found = {}
    for term, name in _terms(levels).items():
        if name in dataset.variables:
            found[_TERM.format(term)] = dataset.variables[name].to_base_variable()
            if (edges := _edges_of(dataset, levels, term, name)) is not None:
                found[_EDGES.format(term)] = xr.Variable((*levels.dims, "layer_edge"), edges)
    return found


def _edges_of(dataset: xr.Dataset, levels: xr.DataArray, term: str, name: str) -> Any:
    """By the bounds' own formula, the term's bounds, or the interfaces that CAM and ROMS write."""
    if dataset[name].dims != levels.dims:
        return None
    bounds = dataset.get(axes.attribute(levels, "bounds"))
    named = _terms(bounds).get(term) if bounds is not None else None
    edges = dataset.get(named or axes.attribute(dataset[name], "bounds"))
    if edges is not None and edges.size == 2 * levels.size:
        return edges.transpose(*levels.dims, ...).values
    for other in dataset.coords.values():
        faces = dataset.get(_terms(other).get(term, ""))
        is_alike = _formula_name(other) == _formula_name(levels)
        if is_alike and faces is not None and faces.shape == (levels.size + 1,):
            return np.column_stack([faces.values[:-1], faces.values[1:]])
    return None


def _mean_in_time(term: xr.Variable, sample_dims: tuple[str, ...]) -> xr.Variable:
    """W is one matrix for all dates, so it takes the mean surface."""
    dims = [dim for dim in term.dims if dim in sample_dims]
    if dims and term.size > _MOST_VALUES:
        size = term.sizes[dims[-1]]
        count = max(int(size * _MOST_VALUES / term.size), min(size, 24))
        term = term.isel({dims[-1]: np.sort(np.random.default_rng(0).permutation(size)[:count])})
    return term.compute().astype(float).mean(dims, keep_attrs=True) if dims else term.compute()


def layers(
    grid: xr.Dataset, levels: xr.DataArray, sample_dims: tuple[str, ...]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Each cell's pressure or height, and its thickness in the same units."""
    terms = {term: grid.variables.get(_TERM.format(term)) for term in _terms(levels)}
    lacking = [_terms(levels)[term] for term, one in terms.items() if one is None]
    formula = _FORMULAE.get(_formula_name(levels))
    if formula is None or not terms or any(v is None and k != "eta" for k, v in terms.items()):
        raise _not_evaluated(levels, lacking if formula else None)
    known = {k: _mean_in_time(v, sample_dims) for k, v in terms.items() if v is not None}
    known = _in_one_unit(known) | dict.fromkeys(
        {"eta"} & set(terms) - set(known), xr.Variable((), 0)
    )
    (dim,) = levels.dims
    try:
        centres = formula(**known)
    except TypeError:
        raise _not_evaluated(levels, ["some terms"]) from None
    edges = {k: grid.variables.get(_EDGES.format(k)) for k, v in known.items() if dim in v.dims}
    if all(one is not None for one in edges.values()):
        scaled = {k: v * _scale(terms[k], terms) for k, v in edges.items() if v is not None}
        ends = formula(**known | scaled)
        thickness = abs(ends.isel(layer_edge=1) - ends.isel(layer_edge=0))
    else:
        thickness = _between_centres(centres.transpose(dim, ...), _limits(levels, known))
    return xr.DataArray(centres), xr.DataArray(thickness)


def _scale(term: Any, terms: Mapping[str, Any]) -> float:
    """To the units of the surface pressure or the depth: p0 may be in hPa beside a ps in Pa."""
    surface = next((terms[k] for k in ("ps", "depth", "orog") if terms.get(k) is not None), term)
    found = units.conversion(term.attrs.get("units"), surface.attrs.get("units"))
    return found.scale if found else 1.0


def _in_one_unit(terms: dict[str, xr.Variable]) -> dict[str, xr.Variable]:
    return {name: one.astype(float) * _scale(one, terms) for name, one in terms.items()}


def _limits(levels: xr.DataArray, terms: Mapping[str, Any]) -> tuple[Any, Any]:
    """The column's two ends."""
    if gives_pressure(levels):
        return terms.get("ptop", 0), terms.get("ps", np.inf)
    if "depth" in terms:
        return -terms["depth"], terms.get("eta", 0)
    return terms["orog"], np.inf


def _between_centres(centres: xr.Variable, limits: tuple[Any, Any]) -> xr.Variable:
    """Half-way to the neighbours and mirrored at the ends, but within the column."""
    values = centres.values
    if len(values) == 1:
        return centres.copy(data=np.ones_like(values))
    padded = np.concatenate([2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]])
    faces = xr.Variable(centres.dims, (padded[1:] + padded[:-1]) / 2)
    faces = xr.apply_ufunc(np.clip, faces, *limits).transpose(*centres.dims)
    return xr.Variable(centres.dims, np.abs(np.diff(faces.values, axis=0)))


def _not_evaluated(levels: xr.DataArray, lacking: list[str] | None) -> InputError:
    why = "that teraeof does not know"
    if lacking is not None:
        why = f"that needs {', '.join(lacking) or 'formula_terms'}, which the data lack. "
        why += "Pass the path, or the whole Dataset with variable="
    return InputError(
        f"{levels.name} holds no pressures or heights. They follow from a formula "
        f"({axes.attribute(levels, 'standard_name') or 'unnamed'}) {why}. Or pass the layers' "
        "thickness as a DataArray: weights=te.weights.area() * thickness."
    )
