"""What every result can do: say how it went, show itself, and be saved."""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from teraeof.errors import InputError, check_choice
from teraeof.results.display import figures
from teraeof.results.display.figures import Drawing, Headline
from teraeof.results.display.summary import Summary, summarise
from teraeof.results.fitted import FittedField
from teraeof.results.modes.signs import flipped
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.results.stored_form import save_record
from teraeof.sources.locations import Location, StorageOptions

# What users of eofs and xeofs will type, and what to type here instead.
_OTHER_LIBRARIES = {
    "components": "eofs",
    "scores": "pcs",
    "explained_variance": "eigenvalues",
    "explained_variance_ratio": "variance_fraction",
    "varianceFraction": "variance_fraction",
    "totalAnomalyVariance": "total_variance",
    "eofsAsCorrelation": "correlation_maps()",
    "eofsAsCovariance": "covariance_maps()",
    "northTest": "north()",
    "projectField": "project(data)",
    "transform": "project(data)",
    "reconstructedField": "reconstruct(modes)",
    "inverse_transform": "reconstruct(pcs=...)",
}


class Result:
    """The base of every result type. A type names itself, and may add remarks and figures."""

    _TITLE: str
    _HEADLINE = Headline("variance_fraction", "variance")

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return self._record.converged

    @property
    def passes(self) -> int:
        """Passes over the data, from the archive or from the cache."""
        return self._record.run.passes

    @property
    def reads(self) -> int:
        """How many times the archive itself was read."""
        return self._record.run.reads

    @property
    def residuals(self) -> xr.DataArray:
        """‖S W e − λ e‖ / λ under W, for each mode; or the method's counterpart of it."""
        return self._record.root["residuals"]

    def save(
        self,
        path: Location | Store,
        *,
        overwrite: bool = False,
        storage_options: StorageOptions = None,
    ) -> None:
        """Write a Zarr store, or netCDF if the path ends in .nc. ``teraeof.load`` reads it back.

        An interrupted write leaves the previous result.

        Parameters
        ----------
        path : path, URL or Zarr store
            Where to write. It must lie outside the source.
        overwrite : bool, default False
            Replace an earlier result. Nothing else is ever replaced.
        storage_options : mapping or None, default None
            For fsspec, to reach an object store.
        """
        save_record(self._record, path, overwrite, storage_options)

    def flip(self, mode: int | Sequence[int] = 1) -> Self:
        """The same result with a mode's sign changed, in its pattern and its series alike.

        Its figures, projections and stored copies then follow your convention.

        Parameters
        ----------
        mode : int or list of int, default 1
            The number of the mode, or of several.
        """
        return self._with(flipped(self._record, self._record.mode_numbers(np.ravel(mode).tolist())))

    def _with(self, record: Record) -> Self:
        return type(self)(record)

    def plot(
        self,
        kind: str = "modes",
        *,
        modes: ModeChoice = None,
        projection: Any = None,
        ax: Any = None,
        stipple: Any = None,
    ) -> Any:
        """A Matplotlib figure.

        Parameters
        ----------
        kind : str, default "modes"
            "modes" (patterns beside their series), "patterns", "spectrum", "convergence", or for
            gappy fits "validation" and "fill".
        modes : int, list of int or None, default None
            A count, or the modes' numbers. By default the first three.
        projection : str, Cartopy projection or None, default None
            "robinson", "polar", "conic" or "flat". By default the one that suits the region, or
            "flat" without the ``maps`` extra.
        ax : axes, list of axes or None, default None
            Draw on these, under their own projections. Modes take one for each pattern, and are
            then drawn without their series.
        stipple : bool, DataArray or None, default None
            True marks the cells where a pattern's 95% bootstrap interval leaves out zero. Or mark
            your own: an array of True and False, in a dict by side or variable if need be.
        """
        if not isinstance(kind, str):
            raise InputError(
                f"The first argument is the kind of figure. Write plot(modes={kind!r})."
            )
        check_choice("figure of this result", kind, self._figures())
        axes = [] if ax is None else list(np.ravel(ax))
        if not all(hasattr(one, "pcolormesh") for one in axes):
            raise InputError("ax is Matplotlib axes, or a list of them.")
        if axes and projection is not None:
            raise InputError("Axes have their own projection. Pass ax or projection, not both.")
        marks = (
            self._significant_cells() if stipple is True else None if stipple is False else stipple
        )
        return self._figures()[kind](Drawing(modes, projection, axes, marks))

    def _significant_cells(self) -> PerVariable:
        raise InputError(
            "Only plain EOFs have intervals to stipple by. Pass your own cells, as stipple=mask."
        )

    def _figures(self) -> dict[str, Callable[[Drawing], Any]]:
        record, headline = self._record, self._HEADLINE

        def spectrum(asked: Drawing) -> Any:
            return figures.spectrum(record, headline, self._summary(judged=True), asked.lone_axes)

        return {
            "modes": partial(figures.leading_modes, record, headline, True),
            "patterns": partial(figures.leading_modes, record, headline, False),
            "spectrum": spectrum,
            "convergence": partial(figures.convergence, record),
        }

    def _summary(self, judged: bool = False, red_noise: bool = False) -> Summary:
        return summarise(self._record, self._TITLE)

    if not TYPE_CHECKING:  # which would stop checking attributes

        def __getattr__(self, name: str) -> Any:
            instead = _OTHER_LIBRARIES.get(name)
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            raise AttributeError(message + f". Use {instead}." * bool(instead), name=name, obj=self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds what ``save`` writes: not the fitted data, nor the way to them."""
        return type(self), (self._record.in_memory(),)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Unlike a pickle, a copy can still read the data."""
        other = self.__copy__()
        for name in vars(self).keys() - {"_field", "_options"}:
            vars(other)[name] = copy.deepcopy(vars(self)[name], memo)
        return other

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        return self._summary().as_html()


def record_of(result: Result | FittedField) -> Record:
    """For teraeof's own use: the record is no part of a result's public interface."""
    return result._record  # noqa: SLF001


def judged_summary(result: Result, red_noise: bool = False) -> Summary:
    """With North's errors and Rule N, where they apply."""
    return result._summary(True, red_noise)  # noqa: SLF001


def figure_kinds(result: Result) -> list[str]:
    return list(result._figures())  # noqa: SLF001
