"""Which of a result's arrays go into which figure."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.cf import times
from teraeof.errors import InputError, check_choice
from teraeof.markup import html_facts
from teraeof.plots import curves, fields, modes, page
from teraeof.results import summary
from teraeof.results.fitted import ModeChoice

HEADINGS = {
    "modes": "Patterns and series",
    "spectrum": "Spectrum",
    "convergence": "Convergence",
    "validation": "Cross-validation",
    "fill": "Observed and filled",
}
_LAGS_SHOWN = 4


def kinds(result: Any) -> list[str]:
    record = result._record
    absent = {
        "validation": not record.details.get("validation"),
        "fill": record.analysis != "gappy",
    }
    return [kind for kind in HEADINGS if not absent.get(kind)]


def figure(result: Any, kind: str, chosen: ModeChoice) -> Any:
    if not isinstance(kind, str):
        raise InputError(f"The first argument is the kind of figure. Write plot(modes={kind!r}).")
    check_choice("figure of this result", kind, kinds(result))
    record = result._record
    if kind == "modes":
        first = result.left if record.sides else result
        numbers = first._mode_numbers(
            min(3, record.root.sizes["mode"]) if chosen is None else chosen
        )
        return modes.modes_figure([_row(result, mode) for mode in numbers])
    if kind == "convergence":
        history = record.details["history"] or [float(result.residuals.max())]
        return curves.convergence_figure(history, record.options["tol"])
    if kind == "validation":
        errors = result.validation_error
        return curves.validation_figure(
            errors["rank"].values, errors.values, record.root.sizes["mode"]
        )
    return _spectrum(result) if kind == "spectrum" else _fill(result)


def _headline(result: Any) -> tuple[str, str]:
    """The variable that says how much a mode matters, and what it is a share of."""
    return {
        "mca": ("squared_covariance_fraction", "squared covariance"),
        "cca": ("correlations", "correlation"),
    }.get(result._record.analysis, ("variance_fraction", "variance"))


def _row(result: Any, mode: int) -> modes.Row:
    record, (name, what) = result._record, _headline(result)
    value = float(record.root[name].sel(mode=mode))
    share = f"{what} {value:.2f}" if name == "correlations" else f"{value:.1%} of {what}"
    sides = {side: getattr(result, side) for side in record.sides} or {"": result}
    names = [name for field in sides.values() for name in field._record.parts]
    patterns: dict[str, xr.DataArray] = {}
    series: dict[str, xr.DataArray] = {}
    for side, field in sides.items():
        pcs, parts = field.pcs.sel(mode=mode, drop=True), field._record.parts
        variance = (abs(pcs) ** 2).mean() if side else result.eigenvalues.sel(mode=mode)
        spread, prefix = float(variance) ** 0.5, f"{side} " * (len(set(names)) < len(names))
        if np.iscomplexobj(pcs):
            series |= {"real": pcs.real / spread, "imaginary": pcs.imag / spread}
        else:
            series[prefix + " + ".join(parts)] = pcs / spread
        for variable, part in parts.items():
            pattern = part["eofs"].sel(mode=mode, drop=True) * spread
            pattern = field._in_units(variable, pattern, side + variable)
            patterns |= _panels(prefix + variable, pattern, len(parts) > 1)
    beside = f"r = {float(result.correlations.sel(mode=mode)):.2f}" if record.sides else "PC"
    return modes.Row(f"Mode {mode}: {share}", patterns, series, beside)


def _panels(label: str, pattern: xr.DataArray, named: bool) -> dict[str, xr.DataArray]:
    prefix = f"{label}, " * named
    if np.iscomplexobj(pattern):
        phase = pattern.copy(data=np.angle(pattern.data)).assign_attrs(units="rad")
        amplitude = pattern.copy(data=np.abs(pattern.data))
        return {
            f"{prefix}{n}": a.rename(n) for n, a in (("amplitude", amplitude), ("phase", phase))
        }
    if "lag" not in pattern.dims or fields.is_line(pattern.isel(lag=0, drop=True)):
        return {label: pattern}  # a line's lags make a section
    places = np.unique(np.linspace(0, pattern.sizes["lag"] - 1, _LAGS_SHOWN).round().astype(int))
    return {f"{prefix}lag {int(pattern['lag'][i])}": pattern.isel(lag=i, drop=True) for i in places}


def _spectrum(result: Any) -> Any:
    (name, what), (values, _) = _headline(result), summary.columns(result, verdicts=True)
    if name == "correlations":
        return curves.spectrum_figure(np.array(values[name]), what, None, None)
    percent = 100 * np.array(values[name])
    errors, critical = (
        np.array(values[key]) * 100 / float(result.total_variance) if key in values else None
        for key in ("error", "critical_value")
    )
    return curves.spectrum_figure(percent, f"{what} (%)", errors, critical)


def _fill(result: Any) -> Any:
    """The date with the median number of gaps among those that have any."""
    record, name = result._record, next(iter(result._record.parts))
    counts = record.root["observations_by_date"]
    order = np.argsort(counts.values, None)
    gappy = [i for i in order if 0 < counts.values.flat[i] < counts.values.max()] or list(
        order[-1:]
    )
    at = dict(zip(counts.dims, np.unravel_index(gappy[len(gappy) // 2], counts.shape), strict=True))
    arrays = [result._observed(None, None)[name]]
    arrays += [
        one[name] if record.details["several"] else one
        for one in (result.fill(), result.fill_error())
    ]
    when = ", ".join(times.label(counts[dim].values[i]) for dim, i in at.items())
    return modes.fill_figure(when, *(array.isel(at, drop=True) for array in arrays))


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key}: {_in_words(item)}" for key, item in value.items())
    return ", ".join(map(_in_words, value)) if isinstance(value, list) else str(value)


def report(result: Any) -> str:
    record, sections = result._record, {}
    for kind in kinds(result):
        if kind == "convergence" and len(record.details["history"]) < 2:
            continue
        try:
            count = min(6, record.root.sizes["mode"])
            sections[HEADINGS[kind]] = page.image(figure(result, kind, count), HEADINGS[kind])
        except InputError as reason:  # the data are out of reach; the rest needs none
            sections[HEADINGS[kind]] = html_facts({"not shown": reason})
    for side, one in {"": record, **record.sides}.items():
        given = {
            key: _in_words(value)
            for key, value in one.options.items()
            if value not in (None, [], {})
        }
        sections[f"{side} options".strip().capitalize()] = html_facts(given)
        if one.parts:
            attributes = {name: about["attrs"] for name, about in one.details["variables"].items()}
            listed = {key: _in_words(value) for key, value in one.source.items()}
            listed["digest of the coordinates"] = listed.pop("coordinates")
            described = {
                f"{name}: {key}": v
                for name, attrs in attributes.items()
                for key, v in attrs.items()
            }
            sections[f"{side} source".strip().capitalize()] = html_facts(listed | described)
    sections["Software"] = html_facts(record.versions)
    return page.page(summary.title(result), summary.as_html(result, verdicts=True), sections)
