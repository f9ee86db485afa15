"""What a result holds: its labelled arrays, and the facts that are stored beside them.

The *root* dataset has the arrays over modes and samples: ``pcs``, ``eigenvalues``,
``sample_weights`` and the like. Each variable has a dataset over its cells, called its *part*. A
part holds the patterns ``eofs``, the ``weights``, the ``variance``, and the *baseline*: the
``mean`` and, where they were fitted, the seasonal ``cycle``, the ``trend`` and the ``scale`` (the
standard deviation that was divided out). A coupled analysis has a record of its own for each of its
two fields, called its *sides*.

With the anomalies X (samples × cells), the patterns E (cells × modes) and the matrix of weights W
(cells × cells), the PCs of plain EOFs are X W E. ``weights`` is the diagonal of W, which usually
has no other entries.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time.axis import TimeAxis
from teraeof.cf.time.reading import axis_of_numbers, time_axis_of
from teraeof.errors import InputError
from teraeof.options import Options
from teraeof.results.details import Convergence, FieldDetails, RunDetails, from_json
from teraeof.sources.identity import SourceDetails

# A DataArray for one variable. For several, a Dataset, or a dict where their grids clash.
PerVariable = Any
# A count of leading modes, or the modes' numbers. None means all of them.
ModeChoice = int | Sequence[int] | None

# A matrix of weights counts as diagonal if the rest of it changes W e by no more than this share.
_DIAGONAL_TOLERANCE = 1e-6


class _LostFunction:
    """Stands for the fit's ``preprocess`` in a result that was loaded, which has only its name."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __call__(self, dataset: xr.Dataset) -> xr.Dataset:
        raise InputError(
            f"The fit read its data with preprocess={self.__name__}, and a saved result keeps no "
            "code. In Python, pass that function to project again, or pass an array that it has "
            "been applied to. For files that do not need it, pass preprocess=lambda data: data."
        )


@dataclass(frozen=True, eq=False)
class Record:
    """The labelled outcome of an analysis.

    ``details``, ``options`` and ``source`` are plain dictionaries, which are stored as JSON. The
    properties below read typed views of them, by ``from_json``.
    """

    analysis: str  # such as "eof" or "mca"
    root: xr.Dataset  # the arrays by mode and by sample
    parts: dict[str, xr.Dataset]  # for each variable, the arrays by cell
    details: dict[str, Any]  # facts of the field, of the solver's run, and of the method
    options: dict[str, Any]  # the keywords that the analysis was called with
    source: dict[str, Any]  # where the data came from
    versions: dict[str, str]  # of the software
    sides: dict[str, "Record"] = field(default_factory=dict)
    stores: tuple[str, ...] = ()  # the stores that the fit read; a loaded record has none
    # The options that cannot be stored, such as a function; a loaded record has none.
    unstored_options: dict[str, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        """Return what a pickle holds. Like a saved result, it has none of the user's code."""
        state = {name: value for name, value in vars(self).items() if name != "fit_options"}
        return state | {"unstored_options": {}}

    @cached_property
    def field_details(self) -> FieldDetails:
        """The fitted field's size and variables, and how it was prepared and weighted."""
        return from_json(FieldDetails, self.details)

    @property
    def run_details(self) -> RunDetails:
        """The solver, with its passes, reads and residuals."""
        return from_json(RunDetails, self.details)

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return from_json(Convergence, self.details).converged

    @property
    def is_coarse(self) -> bool:
        """Whether ``solver="coarse"`` was used.

        That solver takes rough modes from a low-resolution copy of the data. It does not iterate,
        and only estimates the residuals.
        """
        return self.details.get("solver") == "coarse"

    @cached_property
    def fit_options(self) -> Options:
        """The fit's options that affect its answer. ``weights`` holds only the weights' name."""
        options = self.options
        if "preprocess" in options:
            options = options | {"preprocess": _LostFunction(options["preprocess"])}
        return from_json(Options, options | self.unstored_options)

    @property
    def source_details(self) -> SourceDetails:
        """Where the fitted data came from, and the period that they covered."""
        return from_json(SourceDetails, self.source)

    @property
    def samples(self) -> xr.DataArray:
        """The samples' weights, with their dates and other labels as coordinates."""
        return self.root["sample_weights"]

    @cached_property
    def time(self) -> TimeAxis:
        """When the fitted samples are."""
        time = time_axis_of(self.samples)
        if time.is_dated and not self.field_details.terms.dated:  # as an earlier release read it
            return axis_of_numbers(self.samples[time.dim])
        return time

    @property
    def follows(self) -> Array:
        """For each sample, in C order, whether it comes one time step after the one before it."""
        return self.time.follows(self.samples.size)

    @property
    def is_format_1(self) -> bool:
        """Whether new data must be read by the rules of the first stored format.

        Such a result is known by its lack of ``reading``, the description of how each variable's
        time axis, grid and missing values were understood.
        """
        return any(variable.reading is None for variable in self.field_details.variables.values())

    @property
    def is_before_format_4(self) -> bool:
        """Whether it was fitted by a release that took each sample for an instant.

        Such a result is known by its lack of ``habit``, which says how its source stamps intervals.
        """
        return any(variable.habit is None for variable in self.field_details.variables.values())

    @property
    def weight_sum(self) -> float:
        """The trace of W. Patterns with lags count each cell's weight once for every lag."""
        # eofs.size / mean.size is modes × lags. The number of modes is divided out at the end.
        sums_over_modes = (
            part["weights"].sum() * part["eofs"].size / part["mean"].size
            for part in self.parts.values()
        )
        return float(sum(sums_over_modes)) / self.root.sizes["mode"]

    def map_variables(self, make_array: Callable[[str, xr.Dataset], xr.DataArray]) -> PerVariable:
        """Call ``make_array(name, part)`` for every variable, and combine the arrays."""
        arrays = {name: make_array(name, part) for name, part in self.parts.items()}
        return combine_variables(arrays, self.field_details.several)

    def in_data_units(self, name: str, array: xr.DataArray, label: str) -> xr.DataArray:
        """Return anomalies of the variable ``name`` in the data's units, named ``label``.

        Standardized anomalies are multiplied by each cell's scale. Logarithms get the unit "1".
        """
        part = self.parts[name]
        attrs = {key: value for key, value in part["mean"].attrs.items() if key != "long_name"}
        source_attrs = self.field_details.variables[name].attrs
        if "units" in source_attrs:
            attrs["units"] = "1" if self.fit_options.log else source_attrs["units"]

        rescaled = array * part.get("scale", 1)
        return rescaled.rename(label).drop_attrs(deep=False).assign_attrs(attrs)

    def mode_numbers(self, modes: ModeChoice) -> list[int]:
        """Return the numbers, from 1, of the modes that a user asks for. Raise if any is absent."""
        n_modes = self.root.sizes["mode"]
        available = list(range(1, n_modes + 1))
        if modes is None:
            return available

        numbers = list(range(1, modes + 1) if isinstance(modes, int | np.integer) else modes)
        has_repeats = len(set(numbers)) < len(numbers)
        if not numbers or has_repeats or not set(numbers) <= set(available):
            raise InputError(
                f"modes={modes!r} is not among the result's modes, 1 to {n_modes}. "
                "Pass a count, or a list of different mode numbers."
            )
        return numbers

    def projectors(self) -> dict[str, xr.DataArray]:
        """Return, for each variable, the maps whose products with the anomalies are the PCs.

        They are ``weights`` times ``eofs``, unless the fit stored others: as it does if W was given
        as a matrix, or if the modes are rotated.
        """
        projectors = {}
        for name, part in self.parts.items():
            if "projectors" in part:
                projectors[name] = part["projectors"]
            else:
                projectors[name] = part["eofs"] * part["weights"]
        return projectors

    def check_diagonal(self, what: str, remedy: str) -> None:
        """Raise if W is not diagonal.

        For the error, ``what`` names the step that needs a diagonal W, and ``remedy`` is advice.
        """
        weights_were_a_matrix = self.field_details.full_metric
        if not weights_were_a_matrix:
            return
        # W itself is not stored, but the projectors are W times the patterns.
        for name, part in self.parts.items():
            projectors = self.projectors()[name]
            largest_difference = abs(projectors - part["eofs"] * part["weights"]).max()
            if largest_difference > _DIAGONAL_TOLERANCE * abs(projectors).max():
                raise InputError(f"{what} needs a weight for each cell, and W is full. {remedy}")

    def in_memory(self) -> "Record":
        """Return the record with its arrays fetched from the workers, or from the store."""
        parts = {name: part.compute() for name, part in self.parts.items()}
        sides = {name: side.in_memory() for name, side in self.sides.items()}
        return replace(self, root=self.root.compute(), parts=parts, sides=sides)

    def leading_modes(self, count: int) -> "Record":
        """Return the record with only its first ``count`` modes."""
        first_modes = {"mode": slice(count)}
        parts = {name: part.isel(first_modes) for name, part in self.parts.items()}
        return replace(self, root=self.root.isel(first_modes), parts=parts)


def combine_variables(arrays: dict[str, xr.DataArray], several: bool) -> PerVariable:
    """Combine one array for each variable into what the user gets.

    If ``several`` is false, there is one array, and it is returned by itself. Otherwise the answer
    is a Dataset, or the dict itself if the variables' coordinates clash.
    """
    if not several:
        return next(iter(arrays.values()))
    try:
        named = [array.rename(name) for name, array in arrays.items()]
        merged = xr.merge(named, join="exact", compat="equals", combine_attrs="drop_conflicts")
        return merged.drop_attrs(deep=False)
    except ValueError:
        return arrays


def space_dims(part: xr.Dataset) -> tuple[str, ...]:
    """Return the dimensions of a variable's grid."""
    return tuple(map(str, part["mean"].dims))


def correlation_map(covariances: xr.DataArray, part: xr.Dataset) -> xr.DataArray:
    """Return the correlations of cells with series of unit variance, given their covariances.

    Constant cells get NaN.
    """
    variance = part.get("lag_variance", part["variance"])  # extended EOFs have one for each lag
    standard_deviation = variance.where(variance > 0) ** 0.5
    correlations = (covariances / standard_deviation).rename("correlation").drop_attrs(deep=False)
    if np.iscomplexobj(correlations):
        return correlations
    return correlations.clip(-1, 1)


def mode_variables(**arrays: Array) -> dict[str, Any]:
    """Return arrays with one value for each mode as variables for ``xarray.Dataset``."""
    return {name: ("mode", values) for name, values in arrays.items()}
