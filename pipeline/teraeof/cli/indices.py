"""The commands between fields and indices: project and regress."""

import csv
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.arrays import Array
from teraeof.cli import outputs
from teraeof.cli.arguments import data_options, on_cluster
from teraeof.cli.console import Console
from teraeof.cli.flags import Settings
from teraeof.errors import InputError
from teraeof.methods.eof.vector_result import matching_pair
from teraeof.results.base import record_of
from teraeof.results.new_data.matching import matching_field
from teraeof.results.record import Record
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.sources.opening.variables import open_field
from teraeof.sources.part_reader import end_of_values
from teraeof.storage import pc_tables, store
from teraeof.storage.encoding import restored


def project(name: str, settings: Settings, console: Console) -> None:
    result = te.load(settings.result, storage_options=settings.to_write(settings.result))
    if (record := record_of(result)).sides:
        raise InputError(
            "A coupled result has two fields. In Python, use result.left.project(data)."
        )
    if settings.append and not (settings.out and record.analysis not in ("extended", "hilbert")):
        needed = "--out, and PCs that depend on one date each: not lagged or Hilbert ones"
        raise InputError(f"--append needs {needed}.")
    if settings.append and settings.baseline == "own":
        raise InputError(
            "With --baseline own, each new date changes the earlier values. Use --overwrite "
            "instead of --append."
        )
    field = _to_project(record, settings)
    with outputs.reserved(settings), on_cluster(settings, console):
        if not settings.out:
            rows = pc_tables.table(_projected(result, field, settings, console))
            if console.as_json:
                return console.result("", {"status": "done", "columns": rows[0], "rows": rows[1:]})
            return csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
        index = _Index(settings, settings.out, field)
        todo = index.to_compute()
        added = todo.size and index.write(
            _projected(result, field.isel({index.dim: todo}), settings, console)
        )
    out = locations.redact(settings.out)
    text = f"Wrote {added} dates to {out}." if added else f"{out} has every date already."
    console.result(text, {"status": "done" if added else "current", "added": added, "out": out})


def _projected(result: Any, field: Field, settings: Settings, console: Console) -> xr.DataArray:
    pcs = result.project(field, baseline=settings.baseline or "fitted")
    if "variance_fraction" in pcs.coords:
        shares = pcs["variance_fraction"].values.tolist()
        listed = ", ".join(f"{share:.1%}" for share in shares)
        text = f"The modes explain {listed} of these data's variance."
        console.say("note", text, variance_fraction=shares)
    return pcs


def _to_project(record: Record, settings: Settings) -> Field:
    """A period is appended for good, so dates that an archive has laid out ahead do not count."""
    options = data_options(settings, settings.source)
    match = matching_pair if record.analysis == "complex" else matching_field
    how = settings.regrid, settings.baseline or "fitted"
    field = match(record, settings.source, options, *how)
    if not settings.append or record.chosen.resample is None:
        return field
    ends = [end for part in field.parts if (end := end_of_values(part.stored)) is not None]
    if not ends:
        return field
    period = {"time": (settings.time and settings.time[0], str(min(ends)))}
    options = replace(options, select={**(options.select or {}), **period})
    return match(record, settings.source, options, *how)


class _Index:
    """The output of ``project``, and what it holds already when it is appended to."""

    def __init__(self, settings: Settings, out: str, field: Field) -> None:
        self.settings, self.out, self.dim = settings, out, field.sample_dims[-1]
        self.dates = [
            pc_tables.as_text(date) for date in pc_tables.labels_along(field.samples, self.dim)
        ]
        self.stored: xr.DataArray | None = None
        self.rows: list[list[str]] = []
        self.place = len(field.sample_dims) - 1
        if not settings.append or not store.exists(out, settings.to_write(out)):
            return
        if outputs.is_table(settings, out):
            self.rows = pc_tables.read_rows(out)
            return
        with store.opened(out, settings.to_write(out)) as open_group:
            dataset = open_group("")
            if dataset.attrs.get("title") != "teraeof index":
                raise InputError("it is not an index that `teraeof project` wrote.")
            self.stored = restored(dataset)["pcs"].load()
        self.rows = pc_tables.table(self.stored)

    def to_compute(self) -> Array:
        """The new dates, and one old one to show that the patterns are still the same."""
        known = np.isin(self.dates, [row[self.place] for row in self.rows[1:]])
        if known.all():
            return np.empty(0, int)
        return np.sort(np.r_[np.flatnonzero(known)[-1:], np.flatnonzero(~known)])

    def _check(self, fresh: list[list[str]]) -> None:
        labels = self.place + 1
        old = {tuple(row[:labels]): row[labels:] for row in self.rows[1:]}
        same = fresh[0] == self.rows[0]
        for row in fresh[1:] if same else ():
            if (before := old.get(tuple(row[:labels]))) is not None:
                try:
                    now, then = (
                        np.array([v or "nan" for v in one], float) for one in (row[labels:], before)
                    )
                    slack = 1e-3 * np.nanmax(np.abs(now), initial=0)
                    same &= np.allclose(now, then, 0, slack, equal_nan=True)
                except ValueError:
                    same = False
        if not same:
            raise InputError(
                f"{locations.redact(self.out)} holds the index of other patterns or "
                "data, or was edited. Write it afresh with --overwrite instead of --append."
            )

    def write(self, pcs: xr.DataArray) -> int:
        settings, out = self.settings, self.out
        if self.rows:
            self._check(pc_tables.table(pcs))
            known = {row[self.place] for row in self.rows[1:]}
            is_new = [
                pc_tables.as_text(date) not in known
                for date in pc_tables.labels_along(pcs, self.dim)
            ]
            pcs = pcs.isel({self.dim: is_new})
        if settings.append:  # a date with no data yet is left for a later run
            pcs = pcs.dropna(self.dim, how="all")
        if not (added := pcs.sizes[self.dim]):
            return 0
        if outputs.is_table(settings, out):
            heading, *rows = pc_tables.table(pcs)
            order = {date: place for place, date in enumerate(self.dates)}
            rows = sorted(self.rows[1:] + rows, key=lambda row: order.get(row[self.place], -1))
            pc_tables.write_rows([heading, *rows], out, settings.overwrite or settings.append)
            return added
        if self.stored is not None:
            unshared = set(self.stored.coords) ^ set(pcs.coords)
            both = [one.drop_vars(unshared, errors="ignore") for one in (self.stored, pcs)]
            pcs = xr.concat(both, self.dim)
            pcs = pcs.isel({self.dim: np.argsort(pc_tables.labels_along(pcs, self.dim))})
        outputs.write(pcs.to_dataset(), "index", out, settings, {})
        return added


def regress(name: str, settings: Settings, console: Console) -> None:
    if not settings.out:
        raise InputError("regress needs --out, a .nc file or a Zarr path for the map.")
    options = replace(data_options(settings, settings.source), weights=None, cache=False)
    field, index = open_field(settings.source, options), index_of(settings)
    stamp = outputs.job_stamp(name, settings, [field])
    if outputs.says_current(settings, stamp, console):
        return
    with outputs.reserved(settings), on_cluster(settings, console):
        given = vars(options) | {"progress": console.progress}
        maps = te.regress(field, index, **given)  # type: ignore[arg-type]
        dataset = maps.to_dataset() if isinstance(maps, xr.DataArray) else xr.Dataset(maps)
        outputs.write(dataset, "regression", settings.out, settings, stamp)
    out = locations.redact(settings.out)
    console.result(f"Wrote the map to {out}.", {"status": "done", "out": out})


def index_of(settings: Settings) -> xr.DataArray | str:
    """The PCs of a teraeof output, or else the path for ``regress`` to open."""
    try:
        with store.opened(settings.index, settings.to_write(settings.index)) as open_group:
            return restored(open_group(""))["pcs"].load()
    except InputError:
        return settings.index
