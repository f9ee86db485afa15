"""Which of a result's arrays go into which figure. The drawing itself is in ``teraeof.plots``.

A result's *record* holds its arrays. ``record.root`` is the dataset of those by mode and sample,
such as the eigenvalues and PCs. ``record.parts`` has a dataset of maps for each variable. A coupled
result has a further record for each of its two fields, its *sides* "left" and "right".
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.plots import curves, fields, modes
from teraeof.plots.canvas import STIPPLE_COORDINATE
from teraeof.results.display.summary import Summary
from teraeof.results.record import ModeChoice, PerVariable, Record

_DEFAULT_MODES_SHOWN = 3
_MAX_LAGS_SHOWN = 4


class Headline(NamedTuple):
    """The number that says how much a mode matters, for titles and for the spectrum."""

    variable: str  # its name in the root dataset
    description: str  # what it measures, in words
    is_share: bool = True  # whether to show it as a percentage
    # Given one mode's values in the root dataset, a title to use in place of that number.
    caption: Callable[[xr.Dataset], str] | None = None


class PlotRequest(NamedTuple):
    """The arguments of a call of ``plot``."""

    modes: ModeChoice
    projection: Any
    axes: list[Any]  # the user's own; empty for a new figure
    stipple: PerVariable  # True where cells are to be marked; None for no marks

    @property
    def lone_axes(self) -> Any:
        """The user's axes for a figure that has only one, or None. Several are refused."""
        if len(self.axes) > 1:
            raise InputError(f"This figure is drawn on one axes, and ax has {len(self.axes)}.")
        return self.axes[0] if self.axes else None


def draw_modes(
    record: Record, headline: Headline, request: PlotRequest, *, with_series: bool
) -> Any:
    """Draw the patterns of some modes, one row for each, and beside them their series if asked."""
    mode_numbers = _modes_to_draw(record, headline, request)
    rows = [_mode_row(record, headline, mode, request.stipple) for mode in mode_numbers]
    if request.axes:
        return modes.draw_patterns_on_axes(request.axes, rows)
    if with_series:
        return modes.modes_figure(rows, request.projection)
    return modes.patterns_figure(rows, request.projection)


def draw_convergence(record: Record, request: PlotRequest) -> Any:
    """Draw the residual after each step of the solver, against the tolerance."""
    residuals = record.run_details.history
    if not residuals:  # the solver did not iterate
        residuals = [float(record.root["residuals"].max())]
    return curves.convergence_figure(request.lone_axes, residuals, record.fit_options.tol)


def draw_spectrum(record: Record, headline: Headline, summary: Summary, ax: Any) -> Any:
    """Draw each mode's headline number, with the errors and critical values in the summary."""
    columns = {name: np.array(values) for name, values in summary.columns.items()}
    if not headline.is_share:
        units = record.root[headline.variable].attrs.get("units")
        label = f"{headline.description} ({units})" if units else headline.description
        values = columns[headline.variable]
        return curves.spectrum_figure(ax, values, label, errors=None, critical=None)

    def as_percent_of_variance(name: str) -> Array | None:
        """Return a column as a percentage of the total variance.

        Return None if the column is absent, or if the result is coupled and so has no such total.
        """
        if name not in columns or record.sides:
            return None
        return columns[name] * 100 / float(record.root["total_variance"])

    errors = as_percent_of_variance("error")  # North's sampling errors of the eigenvalues
    critical_values = as_percent_of_variance("critical_value")  # of the test against noise
    percentages = 100 * columns[headline.variable]
    return curves.spectrum_figure(
        ax, percentages, f"{headline.description} (%)", errors, critical_values
    )


def _modes_to_draw(record: Record, headline: Headline, request: PlotRequest) -> list[int]:
    """Return the numbers of the modes: those asked for, or as many as fill the user's axes."""
    if request.modes is not None:
        return record.mode_numbers(request.modes)

    if request.axes:
        maps_per_mode = len(_mode_row(record, headline, mode=1, stipple=None).patterns)
        n_modes = max(len(request.axes) // maps_per_mode, 1)
    else:
        n_modes = _DEFAULT_MODES_SHOWN
    return record.mode_numbers(min(n_modes, record.root.sizes["mode"]))


def _mode_row(record: Record, headline: Headline, mode: int, stipple: PerVariable) -> modes.ModeRow:
    """Return one mode's title, its maps in the data's units, and its series at unit variance."""
    mode_values = record.root.sel(mode=mode)
    title = f"Mode {mode}: {_caption(headline, mode_values)}"
    sides = record.sides or {"": record}
    names = [name for side_record in sides.values() for name in side_record.parts]
    names_clash = len(set(names)) < len(names)  # both sides have a variable of the same name

    maps: dict[str, xr.DataArray] = {}
    series: dict[str, xr.DataArray] = {}
    for side, side_record in sides.items():
        prefix = f"{side} " if names_clash else ""
        pc = side_record.root["pcs"].sel(mode=mode, drop=True)
        # A result that has no eigenvalues is scaled by the mean square of its series instead.
        pc_variance = mode_values.get("eigenvalues", (abs(pc) ** 2).mean())
        pc_std = float(pc_variance) ** 0.5

        if not np.iscomplexobj(pc):
            series[prefix + " + ".join(side_record.parts)] = pc / pc_std
        elif side:  # there is room for two lines, so each side shows only its real part
            series[f"{side}, real"] = pc.real / pc_std
        else:
            series["real"] = pc.real / pc_std
            series["imaginary"] = pc.imag / pc_std

        for name, part in side_record.parts.items():
            pattern = part["eofs"].sel(mode=mode, drop=True) * pc_std
            # Arrays of one name share a colour scale, so each side and variable gets its own name.
            pattern = side_record.in_data_units(name, pattern, label=side + name)
            marks = _stipple_marks(stipple, side, name, mode)
            if marks is not None:
                pattern = _attach_marks(pattern, marks)
            maps |= _maps_to_show(prefix + name, pattern, name_the_variable=len(names) > 1)

    series_title = f"r = {float(mode_values['correlations']):.2f}" if record.sides else "PC"
    return modes.ModeRow(title, maps, series, series_title)


def _caption(headline: Headline, mode_values: xr.Dataset) -> str:
    """Return the words for one mode's importance, such as "41.2% of variance"."""
    if headline.caption:
        return headline.caption(mode_values)
    value = float(mode_values[headline.variable])
    if headline.is_share:
        return f"{value:.1%} of {headline.description}"
    return f"{headline.description} {value:.2f}"


def _stipple_marks(stipple: PerVariable, side: str, name: str, mode: int) -> xr.DataArray | None:
    """Return the cells to mark for one variable and mode, or None if the user gave none.

    ``stipple`` is a boolean array, perhaps within mappings by side and then by variable.
    """
    for key in (side, name):
        if key and isinstance(stipple, Mapping):
            stipple = stipple.get(key)
    if stipple is None:
        return None

    if not isinstance(stipple, xr.DataArray) or stipple.dtype != bool:
        raise InputError("stipple is True, or a DataArray of True and False such as p < 0.05.")
    if "mode" not in stipple.dims:
        return stipple
    if mode not in stipple["mode"]:
        raise InputError(f"The cells to stipple are not given for mode {mode}. Choose other modes.")
    return stipple.sel(mode=mode, drop=True)


def _attach_marks(pattern: xr.DataArray, marks: xr.DataArray) -> xr.DataArray:
    """Return a pattern with the cells to stipple as a coordinate, where the drawing finds them."""
    aligned = same_grid.align_to_grid(marks, pattern, "The cells to stipple").variable
    return pattern.assign_coords({STIPPLE_COORDINATE: aligned.set_dims(dict(pattern.sizes))})


def _maps_to_show(
    label: str, pattern: xr.DataArray, name_the_variable: bool
) -> dict[str, xr.DataArray]:
    """Return the maps that show one pattern, by title.

    A complex pattern takes two maps, its amplitude and its phase. A pattern with lags takes a map
    for each of a few evenly spaced lags.
    """
    prefix = f"{label}, " if name_the_variable else ""
    if np.iscomplexobj(pattern):
        amplitude = pattern.copy(data=np.abs(pattern.data))
        phase = pattern.copy(data=np.angle(pattern.data)).assign_attrs(units="rad")
        return {
            f"{prefix}amplitude": amplitude.rename("amplitude"),
            f"{prefix}phase": phase.rename("phase"),
        }

    if "lag" not in pattern.dims:
        return {label: pattern}
    if fields.is_line(pattern.isel(lag=0, drop=True)):
        return {label: pattern}  # one spatial dimension and the lags fit in one 2-D plot

    evenly_spaced = np.linspace(0, pattern.sizes["lag"] - 1, _MAX_LAGS_SHOWN)
    maps = {}
    for index in np.unique(evenly_spaced.round().astype(int)):
        lag = int(pattern["lag"][index])
        maps[f"{prefix}lag {lag}"] = pattern.isel(lag=index, drop=True)
    return maps
