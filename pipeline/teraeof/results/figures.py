"""Which of a result's arrays go into which figure."""

from typing import Any

import numpy as np
import xarray as xr

from teraeof.errors import InputError, check_choice
from teraeof.markup import html_facts
from teraeof.plots import curves, modes, page
from teraeof.results import summary
from teraeof.results.fitted import Modes
from teraeof.sources import times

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


def figure(result: Any, kind: str, chosen: Modes) -> Any:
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
    title = f"Mode {mode}: " + (
        f"{what} {value:.2f}" if name == "correlations" else f"{value:.1%} of {what}"
    )
    patterns: dict[str, xr.DataArray] = {}
    series: dict[str, xr.DataArray] = {}
    for side, field in {side: getattr(result, side) for side in record.sides}.items() or [
        ("", result)
    ]:
        pcs = field.pcs.sel(mode=mode, drop=True)
        spread = (
            float(np.sqrt(np.nanmean(np.abs(pcs.values) ** 2)))
            if side
            else float(result.eigenvalues.sel(mode=mode)) ** 0.5
        )
        unit = pcs / spread
        series |= (
            {"real": unit.real, "imaginary": unit.imag} if np.iscomplexobj(unit) else {side: unit}
        )
        for variable, part in field._record.parts.items():
            pattern = field._in_units(
                variable, part["eofs"].sel(mode=mode, drop=True) * spread, side + variable
            )
            patterns |= _panels(f"{side} {variable}".strip(), pattern, len(field._record.parts) > 1)
    return modes.Row(title, patterns, series)


def _panels(label: str, pattern: xr.DataArray, named: bool) -> dict[str, xr.DataArray]:
    prefix = f"{label}, " * named
    if np.iscomplexobj(pattern):
        phase = pattern.copy(data=np.angle(pattern.data)).assign_attrs(units="rad")
        amplitude = pattern.copy(data=np.abs(pattern.data))
        return {
            f"{prefix}{n}": a.rename(n) for n, a in (("amplitude", amplitude), ("phase", phase))
        }
    if "lag" not in pattern.dims:
        return {label: pattern}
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


def report(result: Any) -> str:
    record, sections = result._record, {}
    for kind in kinds(result):
        try:
            count = min(6, record.root.sizes["mode"])
            sections[HEADINGS[kind]] = page.image(figure(result, kind, count), HEADINGS[kind])
        except InputError as reason:  # the data are out of reach; the rest needs none
            sections[HEADINGS[kind]] = html_facts({"not shown": reason})
    for side, one in {"": record, **record.sides}.items():
        given = {key: value for key, value in one.options.items() if value not in (None, [], {})}
        sections[f"{side} options".strip().capitalize()] = html_facts(given)
        if one.parts:
            attributes = {name: about["attrs"] for name, about in one.details["variables"].items()}
            listed = {
                key: ", ".join(map(str, v)) if isinstance(v, list) else v
                for key, v in one.source.items()
            }
            described = {
                f"{name}: {key}": v
                for name, attrs in attributes.items()
                for key, v in attrs.items()
            }
            sections[f"{side} source".strip().capitalize()] = html_facts(listed | described)
    sections["Software"] = html_facts(record.versions)
    return page.page(summary.title(result), summary.as_html(result, verdicts=True), sections)
