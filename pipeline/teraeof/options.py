"""The options of every analysis, each defined once by its type, its default and its meaning.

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
    from numpy.typing import ArrayLike

    import teraeof as te

REDUCTIONS = ("resample", "average", "coarsen", "log", "log_offset", "periods")  # in their order
FORMAT_2, FORMAT_3 = {"format": 2}, {"format": 3}  # mark fields that are stored only when set


@dataclass(frozen=True, eq=False)
class Options:
    """How to choose, prepare and weigh the data, and how to run. All is checked before a read."""

    variable: str | Sequence[str] | None = None
    """The variable, or several to analyse together; "u@850" is one level of u. A lone candidate
    need not be named."""
    dim: str | Sequence[str] | None = None
    """The sample dimension, or several. By default it is the time axis."""
    select: Mapping[str, Any] | None = None
    """The part to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
    "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes run
    east. The step is a forecast's lead if the data have such a dimension, and else a stride."""
    missing_value: float | Sequence[float] | None = None
    """A fill value that the file does not declare, or several."""
    allow_absent_chunks: bool = False
    """Read absent Zarr chunks as the fill value."""
    csv: dict[str, Any] | None = None
    """For an ambiguous table: encoding, decimal or date_order."""
    storage_options: Mapping[str, Any] | None = None
    """For fsspec, to reach an object store."""
    valid_range: Literal["auto", "apply", "ignore"] = field(
        default="auto", kw_only=True, metadata=FORMAT_3
    )
    """Whether values outside a declared valid range are missing. With auto they are, unless that
    would mask most of the data."""
    resample: str | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Analyse means over calendar periods, such as 1D, 1MS, QS-DEC or YS. Incomplete periods are
    left out, and each mean is of the values that are present."""
    average: str | Sequence[str] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Average over this dimension of the grid, or several, with cells weighted by their area."""
    coarsen: Mapping[str, int] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Analyse means of blocks of cells, with so many along each of these dimensions."""
    log: bool = field(default=False, kw_only=True, metadata=FORMAT_3)
    """Analyse the natural logarithm, as for chlorophyll or rain. Fills and reconstructions come
    back in the data's units."""
    log_offset: float = field(default=0.0, kw_only=True, metadata=FORMAT_3)
    """What to add before the logarithm, where the data have zeros."""
    periods: tuple[Any, Any] | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """The shortest and longest period to keep, such as 20D and 100D, by a Lanczos filter. With
    None at one end it is a high-pass or a low-pass."""
    weights: "te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None" = "auto"
    """The metric W (cos(lat), not its root): "auto" for cell areas where they are known, a name
    such as "area" or "coslat", a DataArray, a product of ``teraeof.weights``, or None."""
    anomaly: Literal["mean", "month", "dayofyear", "harmonic"] | None = "mean"
    """What to remove from each cell: its mean, a seasonal cycle, or nothing."""
    base_period: tuple[Any, Any] | None = None
    """The first and last date of the seasonal cycle's period. By default, the whole record."""
    harmonics: int = 3
    """How many annual waves make up a harmonic seasonal cycle."""
    diurnal: bool = field(default=False, kw_only=True, metadata=FORMAT_2)
    """Also remove the mean daily cycle of sub-daily data."""
    baseline_by: str | None = field(default=None, kw_only=True, metadata=FORMAT_2)
    """Fit a mean, cycle and trend for each label of this sample dimension, such as a model."""
    detrend: bool = False
    """Remove a linear trend."""
    standardize: bool = False
    """Divide each cell by its standard deviation."""
    solver: Literal["auto", "krylov", "direct", "projection", "coarse"] = "auto"
    """The eigensolver. Auto is direct for small problems, and else krylov. Coarse finds the modes
    in two reads, and only estimates their residuals."""
    tol: float = 1e-4
    """The relative residual that every mode must reach."""
    max_passes: int | None = None
    """Give up after about this many passes. By default, 200 Krylov steps or 1000 sweeps."""
    seed: int = 0
    """The seed of every random choice."""
    cache: bool | Literal["auto", "disk"] = "auto"
    """Keep what is read: in memory as far as it fits, then on a disk if that beats reading again
    ("auto"); on the workers' disks ("disk"); all in memory (True); or nothing (False)."""
    scratch: str | os.PathLike[str] | None = field(default=None, kw_only=True)
    """A folder on each worker for the cache. By default, Dask's or the system's temporary one."""
    memory_limit: str | float | None = None
    """The memory to plan for on each worker, or in this process, such as 2GB."""
    checkpoint: str | os.PathLike[str] | None = None
    """Save progress in this folder, and resume from it."""
    checkpoint_storage_options: Mapping[str, Any] | None = None
    """For fsspec, to reach the checkpoint. By default, ``storage_options``."""
    progress: "Callable[[te.Progress], None] | bool | None" = None
    """Whether to show progress, or a function to receive it. By default, a bar in notebooks."""

    def __post_init__(self) -> None:
        for name in ("solver", "anomaly", "valid_range"):
            check_choice(name, getattr(self, name), allowed_by(Options.__annotations__[name]))
        if not isinstance(self.cache, bool) and self.cache not in ("auto", "disk"):
            raise InputError(f"cache is 'auto', 'disk', True or False, not {self.cache!r}.")
        for name in ("log", "diurnal", "detrend", "standardize", "allow_absent_chunks"):
            if type(getattr(self, name)).__name__ != "bool":  # NumPy's too
                raise InputError(f"{name} is True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.tol, Real) or not 0 < self.tol < 1:
            raise InputError(f"tol must lie between 0 and 1, like 1e-4; it is {self.tol!r}.")
        if not isinstance(self.log_offset, Real) or not math.isfinite(self.log_offset):
            raise InputError(f"log_offset is a number, like 0.1; it is {self.log_offset!r}.")
        if self.log_offset and not self.log:
            raise InputError("log_offset is for the logarithm. Pass log=True (--log) too.")
        whole_number("harmonics", self.harmonics)
        whole_number("seed", self.seed, least=0)
        if self.max_passes is not None:
            whole_number("max_passes", self.max_passes)
        if not isinstance(self.coarsen, Mapping | None):
            raise InputError(f"coarsen is like {{'lat': 4, 'lon': 4}}, not {self.coarsen!r}.")
        for dim, factor in (self.coarsen or {}).items():
            whole_number(f"The factor to coarsen {dim} by", factor)
        if not isinstance(self.average, Sequence | None):
            raise InputError(f"average names a dimension, or several; it is {self.average!r}.")

    @property
    def averaged(self) -> Sequence[str]:
        return [self.average] if isinstance(self.average, str) else self.average or []

    @property
    def missing_values(self) -> tuple[float, ...]:
        import numpy as np

        given = () if self.missing_value is None else np.atleast_1d(self.missing_value)
        return tuple(map(float, given))


def whole_number(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name} must be a whole number, {least} or more; it is {value!r}.")
    return int(value)


def allowed_by(annotation: object) -> list[object]:
    """The types and literal values that an annotation is made of, with None as itself."""
    inner = [leaf for one in get_args(annotation) for leaf in allowed_by(one)]
    return inner or [None if annotation is type(None) else annotation]
