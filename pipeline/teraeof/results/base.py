"""What every result can do: report on its run, show itself, and be saved.

A result wraps a *record*, which holds all that is stored of one analysis. ``record.root`` is the
dataset of its arrays by mode and by sample, such as the eigenvalues, residuals and PCs.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr
from zarr.abc.store import Store

from teraeof.errors import InputError, check_choice
from teraeof.results.display import figures
from teraeof.results.display.figures import Headline, PlotRequest
from teraeof.results.display.summary import Summary, summarise
from teraeof.results.fitted import FittedField
from teraeof.results.modes.mixing import flip_modes
from teraeof.results.record import ModeChoice, PerVariable, Record
from teraeof.results.stored_form import save_record
from teraeof.sources.locations import Location, StorageOptions

# What users of eofs and xeofs will type, and what to type here instead.
_NAMES_IN_OTHER_LIBRARIES = {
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

# Attributes of subclasses that refer to the fitted data and to the user's own objects, such as
# weights. They may be huge, so a deep copy shares them with its original.
_SHARED_BY_COPIES = {"_field", "_options"}


class Result:
    """The base of every result type.

    A subclass sets ``_TITLE``, and ``_HEADLINE`` if its modes are not ranked by their variance. It
    may extend ``_summary`` with remarks and ``_figures`` with further kinds of figure.
    """

    _TITLE: str
    # The number that ranks the modes in figures: its name in ``record.root``, and in words.
    _HEADLINE = Headline(variable="variance_fraction", description="variance")

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def converged(self) -> bool:
        """Whether the iteration reached its tolerance."""
        return self._record.converged

    @property
    def passes(self) -> int:
        """The number of passes over the data, from the archive or from the cache."""
        return self._record.run_details.passes

    @property
    def reads(self) -> int:
        """How many times the archive itself was read."""
        return self._record.run_details.reads

    @property
    def residuals(self) -> xr.DataArray:
        """The relative residual of each mode.

        For EOFs it is ‖S W e − λ e‖ / λ in the norm of the weights W, where S is the covariance, e
        the pattern and λ its eigenvalue. Other methods give their counterpart of it.
        """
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

        Returns
        -------
        None
        """
        save_record(self._record, path, overwrite, storage_options)

    def flip(self, mode: int | Sequence[int] = 1) -> Self:
        """Flip the sign of a mode, in its pattern and its series alike.

        Parameters
        ----------
        mode : int or list of int, default 1
            The number of the mode, or of several.

        Returns
        -------
        result
            A new result of the same type, whose figures, projections and stored copies follow your
            convention. This one is unchanged.
        """
        # As a list, a lone number means that mode, and not a count of modes.
        mode_numbers = self._record.mode_numbers(np.ravel(mode).tolist())
        return self._new_result(flip_modes(self._record, mode_numbers))

    def _new_result(self, record: Record) -> Self:
        """Return a result of this type that holds another record."""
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
        """Draw the modes, their spectrum, or how the fit went.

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

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, or the one that holds ``ax``.
        """
        if not isinstance(kind, str):
            raise InputError(
                f"The first argument is the kind of figure. Write plot(modes={kind!r})."
            )
        check_choice("figure of this result", kind, self._figures())

        user_axes = [] if ax is None else list(np.ravel(ax))
        if not all(hasattr(axes, "pcolormesh") for axes in user_axes):
            raise InputError("ax is Matplotlib axes, or a list of them.")
        if user_axes and projection is not None:
            raise InputError("Axes have their own projection. Pass ax or projection, not both.")

        if stipple is True:
            stipple = self._significant_cells()
        elif stipple is False:
            stipple = None

        draw = self._figures()[kind]
        return draw(PlotRequest(modes, projection, user_axes, stipple))

    def _significant_cells(self) -> PerVariable:
        """Refuse ``stipple=True``. A subclass with bootstrap intervals returns cells to mark."""
        raise InputError(
            "Only plain EOFs have intervals to stipple by. Pass your own cells, as stipple=mask."
        )

    def _figures(self) -> dict[str, Callable[[PlotRequest], Any]]:
        """Return the function that draws each kind of figure, given the arguments of ``plot``."""
        record = self._record
        headline = self._HEADLINE

        def draw_spectrum(request: PlotRequest) -> Any:
            summary = self._summary(with_tests=True)
            return figures.draw_spectrum(record, headline, summary, request.lone_axes)

        return {
            "modes": partial(figures.draw_modes, record, headline, with_series=True),
            "patterns": partial(figures.draw_modes, record, headline, with_series=False),
            "spectrum": draw_spectrum,
            "convergence": partial(figures.draw_convergence, record),
        }

    def _summary(self, with_tests: bool = False, red_noise: bool = False) -> Summary:
        """Return the facts and the table of modes that printing shows.

        The arguments serve subclasses that have significance tests. ``with_tests`` adds the tests'
        outcomes, and ``red_noise`` tests against serially correlated noise.
        """
        return summarise(self._record, self._TITLE)

    if not TYPE_CHECKING:  # a type checker that saw __getattr__ would accept any attribute

        def __getattr__(self, name: str) -> Any:
            """Raise AttributeError, with our name for it if it is a name of eofs or xeofs."""
            message = f"{type(self).__name__!r} object has no attribute {name!r}"
            if name in _NAMES_IN_OTHER_LIBRARIES:
                message += f". Use {_NAMES_IN_OTHER_LIBRARIES[name]}."
            raise AttributeError(message, name=name, obj=self)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the record, as ``save`` does, and not the open source of the fitted data."""
        return type(self), (self._record.in_memory(),)

    def __copy__(self) -> Self:
        """Return a shallow copy. Unlike a pickle, it can still read the fitted data."""
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Return a copy with arrays of its own, which shares the open source of the fitted data."""
        duplicate = self.__copy__()
        for name in vars(self).keys() - _SHARED_BY_COPIES:
            vars(duplicate)[name] = copy.deepcopy(vars(self)[name], memo)
        return duplicate

    def __repr__(self) -> str:
        return self._summary().as_text()

    def _repr_html_(self) -> str:
        """Return the summary as HTML, for notebooks."""
        return self._summary().as_html()


# The functions below give the rest of teraeof what is no part of a result's public interface.


def record_of(result: Result | FittedField) -> Record:
    """Return the record behind a result."""
    return result._record  # noqa: SLF001


def summary_with_tests(result: Result, red_noise: bool = False) -> Summary:
    """Return a result's summary with North's errors and a significance test, where they apply."""
    return result._summary(with_tests=True, red_noise=red_noise)  # noqa: SLF001


def figure_kinds(result: Result) -> list[str]:
    """Return the kinds of figure that a result's ``plot`` can draw."""
    return list(result._figures())  # noqa: SLF001
