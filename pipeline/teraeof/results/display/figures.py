"""Which of a record's arrays go into which figure."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.cf.geometry import same_grid
from teraeof.errors import InputError
from teraeof.plots import curves, fields, modes
from teraeof.plots.canvas import STIPPLED
from teraeof.results.display.summary import Summary
from teraeof.results.record import ModeChoice, PerVariable, Record

_LAGS_SHOWN = 4


class Headline(NamedTuple):
    """The variable that says how much a mode matters, and what it measures."""

    variable: str
    what: str
    is_share: bool = True
    caption: Callable[[xr.Dataset], str] | None = None  # of one mode, if not that variable


class Drawing(NamedTuple):
    """What ``plot`` was asked for."""

    modes: ModeChoice
    projection: Any
    axes: list[Any]  # the user's own, if any
    stipple: PerVariable  # True where cells are to be marked

    @property
    def lone_axes(self) -> Any:
        if len(self.axes) > 1:
            raise InputError(f"This figure is drawn on one axes, and ax has {len(self.axes)}.")
        return self.axes[0] if self.axes else None


def leading_modes(record: Record, headline: Headline, with_series: bool, asked: Drawing) -> Any:
    chosen, count = asked.modes, record.root.sizes["mode"]
    if chosen is None and asked.axes:
        chosen = min(
            max(len(asked.axes) // len(_row(record, headline, 1, None).patterns), 1), count
        )
    numbers = record.mode_numbers(min(3, count) if chosen is None else chosen)
    rows = [_row(record, headline, mode, asked.stipple) for mode in numbers]
    if asked.axes:
        return modes.patterns_on(asked.axes, rows)
    return (modes.modes_figure if with_series else modes.patterns_figure)(rows, asked.projection)


def convergence(record: Record, asked: Drawing) -> Any:
    history = record.run.history or [float(record.root["residuals"].max())]
    return curves.convergence_figure(asked.lone_axes, history, record.chosen.tol)


def spectrum(record: Record, headline: Headline, summary: Summary, ax: Any) -> Any:
    columns = {name: np.array(values) for name, values in summary.columns.items()}
    if not headline.is_share:
        units = record.root[headline.variable].attrs.get("units")
        label = headline.what + f" ({units})" * bool(units)
        return curves.spectrum_figure(ax, columns[headline.variable], label, None, None)
    errors, critical = (
        columns[key] * 100 / float(record.root["total_variance"])
        if key in columns and not record.sides
        else None
        for key in ("error", "critical_value")
    )
    percent = 100 * columns[headline.variable]
    return curves.spectrum_figure(ax, percent, f"{headline.what} (%)", errors, critical)


def _row(record: Record, headline: Headline, mode: int, stipple: PerVariable) -> modes.Row:
    root, sides = record.root.sel(mode=mode), record.sides or {"": record}
    value, what = float(root[headline.variable]), headline.what
    share = f"{value:.1%} of {what}" if headline.is_share else f"{what} {value:.2f}"
    share = headline.caption(root) if headline.caption else share
    names = [name for field in sides.values() for name in field.parts]
    patterns: dict[str, xr.DataArray] = {}
    series: dict[str, xr.DataArray] = {}
    for side, field in sides.items():
        pcs, parts = field.root["pcs"].sel(mode=mode, drop=True), field.parts
        variance = root.get("eigenvalues", (abs(pcs) ** 2).mean())
        spread, prefix = float(variance) ** 0.5, f"{side} " * (len(set(names)) < len(names))
        if np.iscomplexobj(pcs):
            both = {"real": pcs.real, "imaginary": pcs.imag}
            shown = {f"{side}, real": pcs.real} if side else both
            series |= {name: one / spread for name, one in shown.items()}
        else:
            series[prefix + " + ".join(parts)] = pcs / spread
        for variable, part in parts.items():
            pattern = part["eofs"].sel(mode=mode, drop=True) * spread
            pattern = field.in_units(variable, pattern, side + variable)
            if (marks := _marks_for(stipple, side, variable, mode)) is not None:
                cells = same_grid.aligned(marks, pattern, "The cells to stipple").variable
                pattern = pattern.assign_coords({STIPPLED: cells.set_dims(dict(pattern.sizes))})
            patterns |= _panels(prefix + variable, pattern, len(names) > 1)
    beside = f"r = {float(root['correlations']):.2f}" if record.sides else "PC"
    return modes.Row(f"Mode {mode}: {share}", patterns, series, beside)


def _marks_for(stipple: PerVariable, side: str, variable: str, mode: int) -> xr.DataArray | None:
    for key in (side, variable):
        stipple = stipple.get(key) if key and isinstance(stipple, Mapping) else stipple
    if stipple is None:
        return None
    if not isinstance(stipple, xr.DataArray) or stipple.dtype != bool:
        raise InputError("stipple is True, or a DataArray of True and False such as p < 0.05.")
    if "mode" in stipple.dims and mode not in stipple["mode"]:
        raise InputError(f"The cells to stipple are not given for mode {mode}. Choose other modes.")
    return stipple.sel(mode=mode, drop=True) if "mode" in stipple.dims else stipple


def _panels(label: str, pattern: xr.DataArray, named: bool) -> dict[str, xr.DataArray]:
    prefix = f"{label}, " * named
    if np.iscomplexobj(pattern):
        phase = pattern.copy(data=np.angle(pattern.data)).assign_attrs(units="rad")
        amplitude = pattern.copy(data=np.abs(pattern.data))
        both = {"amplitude": amplitude, "phase": phase}
        return {prefix + name: array.rename(name) for name, array in both.items()}
    if "lag" not in pattern.dims or fields.is_line(pattern.isel(lag=0, drop=True)):
        return {label: pattern}  # a line's lags make a section
    places = np.unique(np.linspace(0, pattern.sizes["lag"] - 1, _LAGS_SHOWN).round().astype(int))
    return {f"{prefix}lag {int(pattern['lag'][i])}": pattern.isel(lag=i, drop=True) for i in places}
