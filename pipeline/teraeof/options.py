"""The options that all analyses share, each defined once by its type, default and meaning.

Signatures, help texts, the stub that editors read and the command line are all made from these
definitions. Nothing heavy is imported, so that ``teraeof --help`` answers at once.
"""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, get_args

from teraeof.errors import InputError, check_choice

if TYPE_CHECKING:
    import xarray as xr
    from numpy.typing import ArrayLike

    import teraeof as te

# The options that change the data as they are read, in the order in which they are applied.
REDUCTIONS = (
    "accumulated",
    "resample",
    "weight_by_days",
    "average",
    "coarsen",
    "log",
    "log_offset",
    "periods",
)

GRID_IN_MEMORY = "a Dataset"  # what a result stores of the option ``grid``, if it was no path

_SWITCHES = (
    "accumulated",
    "allow_absent_chunks",
    "detrend",
    "diurnal",
    "log",
    "standardize",
    "weight_by_days",
)

# Results are saved with their options, in a format that has a version. These mark a dataclass's
# field as new in that version. Such a field is saved only if it differs from its default.
FORMAT_2 = {"format": 2}
FORMAT_3 = {"format": 3}
FORMAT_4 = {"format": 4}
FORMAT_5 = {"format": 5}


@dataclass(frozen=True, eq=False)
class Options:
    """How to choose, prepare and weight the data, and how to run. All is checked before a read."""

    # Choosing the data

    variable: str | Sequence[str] | None = None
    """The variable to analyse, or several to analyse together. Write ``u@850`` for one level of u.
    If the source has only one candidate, it need not be named."""

    dim: str | Sequence[str] | None = None
    """The dimension that holds the samples, or several, such as time and ensemble member. By
    default it is the time axis. For forecasts, valid_time puts all starts and leads in a row."""

    date_from: str | None = field(default=None, kw_only=True, metadata=FORMAT_4)
    """Where to find the date of files that hold none: in their names, by a format such as %Y%m%d,
    or in a global attribute, such as time_coverage_start."""

    duplicates: Literal["first", "last"] | None = field(
        default=None, kw_only=True, metadata=FORMAT_5
    )
    """Which copy to keep of a date that several files hold, in the order in which they are given
    or named. By default equal copies count once, and others are refused."""

    grid: "str | os.PathLike[str] | xr.Dataset | None" = field(
        default=None, kw_only=True, metadata=FORMAT_5
    )
    """Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or the
    grid file of ICON or MPAS."""

    preprocess: "Callable[[xr.Dataset], xr.Dataset] | None" = field(
        default=None, kw_only=True, metadata=FORMAT_5
    )
    """A function that is applied to each file's Dataset before the files are joined, as in
    xarray's open_mfdataset. A saved result keeps only its name."""

    select: Mapping[str, Any] | None = None
    """The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
    "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes run
    east. The step is a forecast's lead time if the data have such a dimension, and otherwise a
    stride in time."""

    missing_value: float | Sequence[float] | None = None
    """A fill value that the file does not declare, such as -9999, or several."""

    allow_absent_chunks: bool = False
    """Read Zarr chunks that are absent from the store as the fill value, instead of stopping."""

    csv: dict[str, Any] | None = None
    """How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
    mdy), or clock (local or utc, for dates with a time zone)."""

    storage_options: Mapping[str, Any] | None = None
    """Options for fsspec, such as credentials, to reach an object store."""

    valid_range: Literal["auto", "apply", "ignore"] = field(
        default="auto", kw_only=True, metadata=FORMAT_3
    )
    """Whether to mask values outside the valid range that the file declares, and its flag_values.
    With auto they are masked, unless that would mask most of the data."""

    # Reducing them as they are read

    accumulated: bool = field(default=False, kw_only=True, metadata=FORMAT_4)
    """The values are running totals since the start of each forecast, as rain often is. Analyse
    the amount in each step instead."""

    resample: str | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC (seasonal) or
    YS (annual). Incomplete periods are left out, and each mean is of the values that are
    present."""

    weight_by_days: bool = field(default=False, kw_only=True, metadata=FORMAT_4)
    """In the means of resample, weight each month by its days, so that February counts less than
    January. By default all samples count alike."""

    average: str | Sequence[str] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Average over this dimension of the grid, or several, with cells weighted by their area. The
    longitude gives a zonal mean."""

    coarsen: Mapping[str, int] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Coarsen the grid by averaging this many neighbouring cells along each dimension named."""

    log: bool = field(default=False, kw_only=True, metadata=FORMAT_3)
    """Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed fields
    come back in the data's units."""

    log_offset: float = field(default=0.0, kw_only=True, metadata=FORMAT_3)
    """A constant to add before taking the logarithm, for data that have zeros."""

    periods: tuple[Any, Any] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and 100D.
    With None as the shortest it is a high-pass filter, and as the longest a low-pass."""

    # Weighting and preparing them

    weights: "te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None" = "auto"
    """The weights of the cells, which form the metric W (cos(lat), not its square root): "auto" for
    cell areas where they are known, a name such as "area" or "coslat", a DataArray, a product of
    ``teraeof.weights``, or None for equal weights."""

    anomaly: Literal["mean", "month", "dayofyear", "harmonic"] | None = "mean"
    """The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
    month, by day of the year, or as annual harmonics), or nothing."""

    base_period: tuple[Any, Any] | None = None
    """The first and last date of the period from which the seasonal cycle is computed. By default,
    the whole record."""

    harmonics: int = 3
    """How many annual harmonics make up a harmonic seasonal cycle."""

    diurnal: bool = field(default=False, kw_only=True, metadata=FORMAT_2)
    """Also remove the mean diurnal cycle of sub-daily data."""

    baseline_by: str | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Remove a separate mean, seasonal cycle and trend for each label of this sample dimension,
    such as each model of an ensemble."""

    detrend: bool = False
    """Remove a linear trend from each cell."""

    standardize: bool = False
    """Divide each cell by its standard deviation, to analyse correlations and not covariances."""

    # Solving and running

    solver: Literal["auto", "krylov", "direct", "projection", "coarse"] = "auto"
    """The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
    finds the modes in two reads of the data, and only estimates their residuals."""

    tol: float = 1e-4
    """The relative residual that every mode must reach."""

    max_passes: int | None = None
    """Give up after about this many passes over the data. By default, after 200 Krylov steps, or
    1000 sweeps of a fit through gaps."""

    seed: int = 0
    """The seed of all random numbers."""

    cache: bool | Literal["auto", "disk"] = "auto"
    """Where to keep the data between passes: in memory as far as they fit, then on a disk if that
    beats reading them again ("auto"); on the workers' disks ("disk"); all in memory (True); or
    nowhere (False)."""

    scratch: str | os.PathLike[str] | None = field(default=None, kw_only=True)
    """A folder on each worker for the cache. By default, Dask's or the system's temporary one."""

    memory_limit: str | float | None = None
    """The memory to plan for on each worker, or in this process, such as 2GB."""

    checkpoint: str | os.PathLike[str] | None = None
    """Save progress in this folder, and resume from it."""

    checkpoint_storage_options: Mapping[str, Any] | None = None
    """Options for fsspec, to reach the checkpoint. By default, ``storage_options``."""

    progress: "Callable[[te.Progress], None] | bool | None" = None
    """Whether to show progress, or a function to receive it. By default, a bar in notebooks."""

    def __post_init__(self) -> None:
        """Raise an InputError for any value that is wrong whatever the data are."""
        self._check_choices()
        self._check_numbers()
        self._check_dimensions()

    def _check_choices(self) -> None:
        """Raise if an option that has a fixed set of values has another."""
        for name in ("solver", "anomaly", "valid_range", "duplicates"):
            check_choice(
                name, getattr(self, name), allowed_types_and_values(Options.__annotations__[name])
            )

        if not isinstance(self.cache, bool) and self.cache not in ("auto", "disk"):
            raise InputError(f"cache is 'auto', 'disk', True or False, not {self.cache!r}.")

        if not isinstance(self.date_from, str | None) or self.date_from == "":
            raise InputError(
                "date_from is a format such as '%Y%m%d', or the name of an attribute; it is "
                f"{self.date_from!r}."
            )

        if self.preprocess is not None and not callable(self.preprocess):
            raise InputError(
                f"preprocess is a function from a Dataset to a Dataset, not {self.preprocess!r}."
            )
        is_dataset = hasattr(self.grid, "data_vars")  # without importing xarray
        if not (isinstance(self.grid, str | os.PathLike | None) or is_dataset):
            raise InputError(f"grid is a path or a Dataset, not a {type(self.grid).__name__}.")

        for name in _SWITCHES:
            value = getattr(self, name)
            # Going by the type's name admits NumPy's bool without importing NumPy.
            if type(value).__name__ != "bool":
                raise InputError(f"{name} is True or False, not {value!r}.")
        if self.weight_by_days and self.resample is None:
            raise InputError(
                "weight_by_days is for the means of resample. Pass that too, or to weight the "
                "samples themselves, use weights=te.weights.area() * te.weights.time()."
            )

    def _check_numbers(self) -> None:
        """Raise if a numeric option is not a number, or is out of range."""
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must lie between 0 and 1, like 1e-4; it is {self.tol!r}.")

        if not isinstance(self.log_offset, Real) or not math.isfinite(self.log_offset):
            raise InputError(f"log_offset is a number, like 0.1; it is {self.log_offset!r}.")
        if self.log_offset and not self.log:
            raise InputError("log_offset is for the logarithm. Pass log=True (--log) too.")

        check_whole_number("harmonics", self.harmonics)
        check_whole_number("seed", self.seed, least=0)
        if self.max_passes is not None:
            check_whole_number("max_passes", self.max_passes)

    def _check_dimensions(self) -> None:
        """Raise if ``coarsen`` or ``average``, which name dimensions, has the wrong form."""
        if self.coarsen is not None:
            if not isinstance(self.coarsen, Mapping):
                raise InputError(f"coarsen is like {{'lat': 4, 'lon': 4}}, not {self.coarsen!r}.")
            for dim, factor in self.coarsen.items():
                check_whole_number(f"The factor to coarsen {dim} by", factor)

        if not isinstance(self.average, Sequence | None):
            raise InputError(f"average names a dimension, or several; it is {self.average!r}.")

    @property
    def averaged_dims(self) -> Sequence[str]:
        """The dimensions that ``average`` names: none, one or several."""
        if isinstance(self.average, str):
            return [self.average]
        return self.average or []

    @property
    def missing_values(self) -> tuple[float, ...]:
        """The values that ``missing_value`` names: none, one or several."""
        import numpy as np

        if self.missing_value is None:
            return ()
        return tuple(float(value) for value in np.atleast_1d(self.missing_value))


def name_function(function: Callable[..., Any]) -> str:
    """Return a function's name. Unlike its repr, that shows none of the values bound to it."""
    inner = getattr(function, "func", function)  # of a functools.partial
    return str(getattr(inner, "__name__", type(inner).__name__))


def check_whole_number(name: str, value: object, least: int = 1) -> int:
    """Return an option's value as an int, or raise unless it is an integer of ``least`` or more."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; it is {value!r}.")
    return int(value)


def allowed_types_and_values(annotation: object) -> list[object]:
    """Return the types and literal values that an annotation is made of.

    For example, ``int | Literal["auto"] | None`` gives ``[int, "auto", None]``.
    """
    if annotation is type(None):
        return [None]
    members = get_args(annotation)
    if not members:
        return [annotation]

    allowed = []
    for member in members:
        allowed.extend(allowed_types_and_values(member))
    return allowed
