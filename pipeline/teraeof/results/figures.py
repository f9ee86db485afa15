"""Which of a record's arrays go into which figure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from teraeof.plots import curves, fields, modes
from teraeof.results.record import ModeChoice, Record
from teraeof.results.summary import Summary

_LAGS_SHOWN = 4


class Headline(NamedTuple):
    """The variable that says how much a mode matters, and what it measures."""

    variable: str
    what: str
    is_share: bool = True
    caption: Callable[[xr.Dataset], str] | None = None  # of one mode, if not that variable


def leading_modes(record: Record, headline: Headline, chosen: ModeChoice) -> Any:
    numbers = record.mode_numbers(min(3, record.root.sizes["mode"]) if chosen is None else chosen)
    return modes.modes_figure([_row(record, headline, mode) for mode in numbers])


def convergence(record: Record) -> Any:
    history = record.run.history or [float(record.root["residuals"].max())]
    return curves.convergence_figure(history, record.chosen.tol)


def spectrum(record: Record, headline: Headline, summary: Summary) -> Any:
    columns = {name: np.array(values) for name, values in summary.columns.items()}
    if not headline.is_share:
        units = record.root[headline.variable].attrs.get("units")
        label = headline.what + f" ({units})" * bool(units)
        return curves.spectrum_figure(columns[headline.variable], label, None, None)
    errors, critical = (
        columns[key] * 100 / float(record.root["total_variance"])
        if key in columns and not record.sides
        else None
        for key in ("error", "critical_value")
    )
    percent = 100 * columns[headline.variable]
    return curves.spectrum_figure(percent, f"{headline.what} (%)", errors, critical)


def _row(record: Record, headline: Headline, mode: int) -> modes.Row:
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
            patterns |= _panels(prefix + variable, pattern, len(names) > 1)
    beside = f"r = {float(root['correlations']):.2f}" if record.sides else "PC"
    return modes.Row(f"Mode {mode}: {share}", patterns, series, beside)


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
