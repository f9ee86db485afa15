"""The commands between fields and indices.

``project`` turns a field into the index (the PCs) of a stored result's patterns. ``regress`` goes
the other way, from an index to its map in a field.

A *field* is data opened as samples × cells. A result's *record* holds its arrays and the options of
its fit. A job's *stamp* is the attribute by which a later run sees that the output is up to date.
"""

import csv
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

import teraeof as te
from teraeof.cli import outputs, stamps
from teraeof.cli.arguments import options_without_weights
from teraeof.cli.cluster import on_cluster_if_requested
from teraeof.cli.console import Console
from teraeof.cli.index_file import IndexFile
from teraeof.cli.late_data import find_whole_samples
from teraeof.cli.settings import Settings
from teraeof.errors import InputError, UnavailableError
from teraeof.methods.eof.complex_result import open_matching_components
from teraeof.options import Options
from teraeof.results.base import record_of
from teraeof.results.new_data.matching import open_matching_field
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.sources.opening.variables import open_field
from teraeof.storage import pc_tables
from teraeof.storage.encoding import decode_dataset
from teraeof.storage.loading import read_output


def project(name: str, settings: Settings, console: Console) -> None:
    """Project a source on a stored result's patterns, and print, write or append the PCs."""
    result = te.load(settings.result, storage_options=settings.storage_for_output(settings.result))
    record = record_of(result)
    _check_can_project(record, settings)
    open_source = partial(_open_matching_field, record, settings)
    options = options_without_weights(settings, settings.source)
    field = open_source(options)

    with outputs.reserve(settings, console), on_cluster_if_requested(settings, console):
        if not settings.out:
            _print_pcs(_compute_pcs(result, field, settings, console), console)
            return

        index_file = IndexFile(settings.out, field, settings)
        compute_pcs = partial(_compute_pcs, result, settings=settings, console=console)
        if not settings.append:
            n_added = index_file.add(compute_pcs(field))
        else:
            find_whole = partial(find_whole_samples, field, open_source, options)
            n_added = _append(index_file, field, find_whole, compute_pcs)

    n_waiting = index_file.count_lacking_dates() if settings.append else 0
    _report_index(n_added, n_waiting, locations.redact(settings.out), console)


def _append(
    index_file: IndexFile,
    field: Field,
    find_whole: Callable[[], xr.DataArray],
    compute_pcs: Callable[[Field], xr.DataArray],
) -> int:
    """Add the lacking samples whose data have come, and return how many dates gain."""
    positions = index_file.dates_to_compute()
    if not positions.size:
        return 0

    # This looks before the values are read, in case the late ones come in between.
    is_whole = find_whole()
    has_whole_sample = is_whole.any(field.sample_dims[:-1]).values
    positions = positions[has_whole_sample[positions]]
    if not positions.size:
        return 0

    wanted = {index_file.time_dim: positions}
    return index_file.add(compute_pcs(field.isel(wanted)).where(is_whole.isel(wanted)))


def _report_index(n_added: int, n_waiting: int, out: str, console: Console) -> None:
    """Print how many dates an index has gained, and how many wait for their data."""
    if n_added:
        text = f"Wrote {n_added} dates to {out}."
    elif n_waiting:
        text = f"{out} has every date whose data have come."
    else:
        text = f"{out} has every date already."
    if n_waiting:
        text += f" Dates that still lack values, a variable or a member: {n_waiting}."

    status = "done" if n_added else "current"
    summary = {"status": status, "added": n_added, "waiting": n_waiting, "out": out}
    console.print_result(text, summary)


def _check_can_project(record: Record, settings: Settings) -> None:
    """Raise if the stored result has two fields, or if ``--append`` could not give true values."""
    is_coupled = bool(record.sides)
    if is_coupled:
        raise InputError(
            "A coupled result has two fields. In Python, use result.left.project(data)."
        )
    if not settings.append:
        return

    if not settings.out or record.analysis in ("extended", "hilbert"):
        raise InputError(
            "--append needs --out, and PCs that depend on one date each: not lagged or Hilbert "
            "ones."
        )
    if settings.baseline == "own":
        raise InputError(
            "With --baseline own, each new date changes the earlier values. Use --overwrite "
            "instead of --append."
        )


def _open_matching_field(record: Record, settings: Settings, options: Options) -> Field:
    """Open the source with the variables, cells, means and filters of a stored result."""
    # Complex EOFs, of u + iv, need two variables of the source.
    open_data = open_matching_components if record.analysis == "complex" else open_matching_field
    baseline = settings.baseline or "fitted"
    return open_data(record, settings.source, options, settings.regrid, baseline, settings.append)


def _compute_pcs(result: Any, field: Field, settings: Settings, console: Console) -> xr.DataArray:
    """Return the field's PCs, and print how much of its variance they explain if that is known."""
    pcs = result.project(field, baseline=settings.baseline or "fitted")
    if "variance_fraction" in pcs.coords:
        fractions = pcs["variance_fraction"].values.tolist()
        percentages = ", ".join(f"{fraction:.1%}" for fraction in fractions)
        text = f"The modes explain {percentages} of these data's variance."
        console.print_message("note", text, variance_fraction=fractions)
    return pcs


def _print_pcs(pcs: xr.DataArray, console: Console) -> None:
    """Print the PCs on standard output, as CSV or as JSON."""
    header, *rows = pc_tables.tabulate_pcs(pcs)
    if console.as_json:
        console.print_result("", {"status": "done", "columns": header, "rows": rows})
    else:
        csv.writer(sys.stdout, lineterminator="\n").writerows([header, *rows])


def regress(name: str, settings: Settings, console: Console) -> None:
    """Regress a source on an index, and write the map to ``--out``."""
    if not settings.out:
        raise InputError("regress needs --out, a .nc file or a Zarr path for the map.")
    options = options_without_weights(settings, settings.source)
    # Each cell is regressed by itself, so the cells need no weights.
    options = replace(options, weights=None, cache=False)
    field = open_field(settings.source, options)
    index = load_index(settings)

    stamp = stamps.job_stamp(name, settings, [field])
    if stamps.is_up_to_date(settings, stamp):
        stamps.report_up_to_date(settings, console)
        return

    with outputs.reserve(settings, console), on_cluster_if_requested(settings, console):
        keywords = vars(options) | {"progress": console.show_progress}
        maps = te.regress(field, index, **keywords)  # type: ignore[arg-type]
        dataset = maps.to_dataset() if isinstance(maps, xr.DataArray) else xr.Dataset(maps)
        outputs.write_dataset(dataset, settings.out, settings, title="regression", stamp=stamp)

    out = locations.redact(settings.out)
    console.print_result(f"Wrote the map to {out}.", {"status": "done", "out": out})


def load_index(settings: Settings) -> xr.DataArray | str:
    """Return the PCs if INDEX is a teraeof output, and else its path, for ``regress`` to open."""
    try:
        storage_options = settings.storage_for_output(settings.index)
        return read_output(
            settings.index,
            storage_options,
            lambda open_group: decode_dataset(open_group(""))["pcs"].load(),
        )
    except UnavailableError:
        raise
    except InputError:
        return settings.index
