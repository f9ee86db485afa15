"""EOFs of a complex field u + iv: the fit, and its record as one variable or as two.

The data are read and prepared as two real variables, the *components*. Users get one complex
variable, so the record is converted to that after the fit, and back for projection and
reconstruction. A *record* holds a result's arrays, with a dataset of maps (a *part*) for each
variable, and its stored facts as JSON (the *details*).
"""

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
from teraeof.results.details import as_json, from_json
from teraeof.results.record import Record
from teraeof.sources.field import Field, Source
from teraeof.sources.opening.complex_values import ComplexValuesError, split_complex_variable
from teraeof.sources.opening.variables import open_field

# Stored arrays that are linear in the data, so that those of u + iv are u's plus i times v's.
_LINEAR_ARRAYS = ("mean", "cycle", "trend")


@dataclass(frozen=True)
class VectorDetails:
    """What a complex result stores of its two real variables."""

    components: dict[str, Any]  # by name, each one's dimensions, attributes and so on, as JSON


def fit_complex(data: Source, n_modes: int | str | None, options: Options) -> Record:
    """Find the leading EOFs of one complex variable, or of two real ones taken as u + iv."""
    check_choice(
        "solver for complex data", options.solver, ("auto", "krylov", "direct", "projection")
    )
    opened, name = _open_components(data, options)
    n_cells = opened.field.p // 2  # the field has each cell once for each component
    size_text = f"the data have {opened.field.n} samples and {n_cells} cells"
    count = mode_count(n_modes, min(opened.max_modes, n_cells), size_text)

    requirements = opened.requirements(
        count,
        copies=2,  # each of the solver's complex vectors is multiplied as two real columns
        vectors="series",  # those vectors run over the samples, and not over the cells
        client_needs_every_cell=True,  # it combines u and v at each cell
        weights_mix_cells=True,  # so no task can finish a product from its own cells alone
    )
    arguments = {"n_modes": n_modes}
    # The first pass over the data finds each cell's mean, cycle and trend.
    surveyed = survey(plan_passes(opened, requirements, opened.journal("complex", arguments)))

    # Only after that first pass is it known which cells are missing, and so have no weight.
    u_weights, v_weights = np.split(surveyed.anomalies.cell_weights, 2)
    if not np.allclose(u_weights, v_weights, atol=0):
        raise InputError(
            "The two components differ in their weights, or in the cells that they lack. Give "
            "both the same: u.where(v.notnull()), and no weight for one variable alone."
        )

    solver = solver_for(surveyed, CovarianceOfPair(surveyed.anomalies), count)
    solved = solve(surveyed, solver, count, warn_if_fewer=isinstance(n_modes, int))
    return _join_components(label_modes("complex", solved, arguments), name)


def _open_components(data: Source, options: Options) -> tuple[Opened, str]:
    """Open the data as two real variables. Also return a name for the complex one."""
    if options.standardize or options.log:
        raise InputError(
            "standardize and log would act on each component alone, and so turn the vectors. Leave "
            "them out; to even out the cells, divide the weights by their variance."
        )

    try:
        field = open_field(data, options)
        name = " + i·".join(part.name for part in field.parts)
    except ComplexValuesError as complex_variable:  # the error names it, and carries its dataset
        name = complex_variable.name
        if _asks_for_other_variables(data, options, name):
            raise
        component_names = [f"{name}_real", f"{name}_imaginary"]
        components = split_complex_variable(complex_variable.dataset, name, component_names)
        field = open_field(components, replace(options, variable=component_names))
    _check_components(field)

    opened = open_problem(field, options)
    if opened.metric.matrix is not None:
        raise InputError("Complex EOFs take a weight for each cell, and no full W.")
    return opened, name


def _asks_for_other_variables(data: Source, options: Options, complex_name: str) -> bool:
    """Return whether other variables were to be analysed beside the complex one."""
    if options.variable is not None:
        return not isinstance(options.variable, str) and len(set(options.variable)) > 1
    if isinstance(data, xr.Dataset):
        return axes.find_data_names(data) != [complex_name]
    return isinstance(data, dict) and len(data) > 1


def _check_components(field: Field) -> None:
    """Raise unless a field has two variables, on one grid and in one unit."""
    if len(field.parts) != 2:
        raise InputError(
            "complex_eof takes one complex variable, or two real ones as variable=['u', 'v'] "
            f"(--var u --var v); these data have {len(field.parts)}."
        )
    u, v = field.parts
    differences = (same_grid.describe_difference(u.array, v.array, dim) for dim in u.space_dims)
    if u.space_dims != v.space_dims or any(differences):
        raise InputError(f"{u.name} and {v.name} are on different grids. Interpolate them to one.")
    if units.find_conversion_between(v.array.attrs, u.array.attrs) != units.NO_CONVERSION:
        raise InputError(f"{u.name} and {v.name} are in different units. Convert them to one.")


def _join_components(record: Record, name: str) -> Record:
    """Return the record of two real variables as that of one complex variable, ``name``.

    The solver gives u the complex pattern e and v the pattern i e, and both have the same weights.
    So u's patterns and weights serve as they are.
    """
    u, v = record.parts.values()
    joined = {}
    for key in _LINEAR_ARRAYS:
        if key in u:
            joined[key] = u[key].copy(data=u[key].data + 1j * v[key].data)
    joined["variance"] = u["variance"].copy(data=u["variance"].data + v["variance"].data)

    # The complex variable is described as u is, but for u's long_name and standard_name.
    components = record.details["variables"]
    u_details = next(iter(components.values()))
    attrs = {key: value for key, value in u_details["attrs"].items() if not key.endswith("_name")}
    changes = {
        "several": False,  # the result has only one variable
        "cells": record.field_details.cells // 2,  # each was counted for both components
        "variables": {name: u_details | {"attrs": attrs}},
    }
    details = as_json(record.details, changes, VectorDetails(components))
    return replace(record, parts={name: u.assign(joined)}, details=details)


def split_components(record: Record) -> Record:
    """Return the record of a complex variable as that of its two real components.

    u is given the pattern e, and v the pattern i e. With the cells' weights W, the PC
    (u + iv) W e = u W e + v W (i e) is then a sum over the variables, as for any result.

    Each component is given half the variance, since only their sum is stored.
    """
    (part,) = record.parts.values()
    components = from_json(VectorDetails, record.details).components

    parts = {}
    for name, unit in zip(components, (1, 1j), strict=True):
        # For z = u + iv, Re(z / 1) is u and Re(z / i) is v.
        arrays = {key: (part[key] / unit).real for key in _LINEAR_ARRAYS if key in part}
        arrays["eofs"] = part["eofs"] * unit
        arrays["variance"] = part["variance"] / 2
        parts[name] = part.assign(arrays)

    details = as_json(record.details, {"several": True, "variables": components})
    return replace(record, parts=parts, details=details)
