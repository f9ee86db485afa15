"""EOFs of a complex field u + iv: the fit, and its record as one variable or as two."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import axes, units
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError, check_choice
from teraeof.methods.stages.eigenproblem import solve, solver_for
from teraeof.methods.stages.execution import plan_passes
from teraeof.methods.stages.first_pass import survey
from teraeof.methods.stages.labels import label_modes
from teraeof.methods.stages.problem import Opened, mode_count, open_problem
from teraeof.operators.complex_pair import CovarianceOfPair
from teraeof.options import Options
from teraeof.results.details import as_json, typed
from teraeof.results.record import Record
from teraeof.sources.field import Source
from teraeof.sources.opening.complex_values import ComplexValuesError, split
from teraeof.sources.opening.variables import open_field

_LINEAR = ("mean", "cycle", "trend")


@dataclass(frozen=True)
class VectorDetails:
    """The two real variables, as ``FieldDetails.variables`` had them."""

    components: dict[str, Any]


def fit_complex(data: Source, n_modes: int | str | None, options: Options) -> Record:
    check_choice(
        "solver for complex data", options.solver, ("auto", "krylov", "direct", "projection")
    )
    opened, name = _open_pair(data, options)
    field, asked = opened.field, {"n_modes": n_modes}
    why = f"the data have {field.n} samples and {field.p // 2} cells"
    count = mode_count(n_modes, min(opened.most_modes, field.p // 2), why)
    needs = opened.requirements(count, copies=2, vectors="series", gathers_cells=True)
    needs = replace(needs, links_cells=True)  # each cell's two components
    surveyed = survey(plan_passes(opened, needs, opened.journal("complex", asked)))
    of_u, of_v = np.split(surveyed.anomalies.cell_weights, 2)
    if not np.allclose(of_u, of_v, atol=0):
        raise InputError(
            "The two components differ in their weights, or in the cells that they lack. Give "
            "both the same: u.where(v.notnull()), and no weight for one variable alone."
        )
    solver = solver_for(surveyed, CovarianceOfPair(surveyed.anomalies), count)
    solved = solve(surveyed, solver, count, isinstance(n_modes, int))
    return _as_one(label_modes("complex", solved, asked), name)


def _open_pair(data: Source, options: Options) -> tuple[Opened, str]:
    if options.standardize or options.log:
        raise InputError(
            "standardize and log would act on each component alone, and so turn the vectors. Leave "
            "them out; to even out the cells, divide the weights by their variance."
        )
    try:
        field = open_field(data, options)
        name = " + i·".join(part.name for part in field.parts)
    except ComplexValuesError as found:
        if _asks_for_more(data, options, found.name):
            raise
        name, names = found.name, [f"{found.name}_real", f"{found.name}_imaginary"]
        field = open_field(split(found.dataset, name, names), replace(options, variable=names))
    if len(field.parts) != 2:
        raise InputError(
            "complex_eof takes one complex variable, or two real ones as variable=['u', 'v'] "
            f"(--var u --var v); these data have {len(field.parts)}."
        )
    u, v = field.parts
    problems = (same_grid.difference(u.array, v.array, dim) for dim in u.space_dims)
    if u.space_dims != v.space_dims or any(problems):
        raise InputError(f"{u.name} and {v.name} are on different grids. Interpolate them to one.")
    if units.conversion_between(v.array.attrs, u.array.attrs) != units.SAME:
        raise InputError(f"{u.name} and {v.name} are in different units. Convert them to one.")
    opened = open_problem(field, options)
    if opened.metric.matrix is not None:
        raise InputError("Complex EOFs take a weight for each cell, and no full W.")
    return opened, name


def _asks_for_more(data: Source, options: Options, name: str) -> bool:
    """Whether other variables were to be analysed beside the complex one."""
    if options.variable is not None:
        return not isinstance(options.variable, str) and len(set(options.variable)) > 1
    if isinstance(data, xr.Dataset):
        return axes.data_names(data) != [name]
    return isinstance(data, dict) and len(data) > 1


def _as_one(pair: Record, name: str) -> Record:
    (u, v), variables = pair.parts.values(), pair.details["variables"]
    both = {key: u[key].copy(data=u[key].data + 1j * v[key].data) for key in _LINEAR if key in u}
    both["variance"] = u["variance"].copy(data=u["variance"].data + v["variance"].data)
    first = next(iter(variables.values()))
    attrs = {k: one for k, one in first["attrs"].items() if not k.endswith("_name")}
    about: dict[str, Any] = {"several": False, "cells": pair.about.cells // 2}
    about["variables"] = {name: first | {"attrs": attrs}}
    details = as_json(pair.details, about, VectorDetails(variables))
    return replace(pair, parts={name: u.assign(both)}, details=details)


def as_two(record: Record) -> Record:
    """The record of the two real variables, on which projection and reconstruction work."""
    (part,), variables = record.parts.values(), typed(VectorDetails, record.details).components
    halves = {
        name: part.assign(
            {key: (part[key] / turn).real for key in _LINEAR if key in part}
            | {"eofs": part["eofs"] * turn, "variance": part["variance"] / 2}
        )
        for name, turn in zip(variables, (1, 1j), strict=True)
    }
    details = as_json(record.details, {"several": True, "variables": variables})
    return replace(record, parts=halves, details=details)
