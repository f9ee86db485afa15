"""The commands between fields and indices: project and regress."""

import csv
import sys
from typing import Any

import numpy as np
import xarray as xr

import teraeof as te
from teraeof.cli import outputs, translating
from teraeof.cli.console import Console
from teraeof.cli.fitting import say_current
from teraeof.cli.parser import Settings
from teraeof.errors import InputError
from teraeof.methods.stages.problem import open_data
from teraeof.options import Options
from teraeof.results.base import record_of
from teraeof.results.projection import matching_field
from teraeof.sources import locations
from teraeof.sources.field import Field
from teraeof.storage import pc_tables, store
from teraeof.storage.encoding import restored, storable


def project(name: str, settings: Settings, console: Console) -> None:
    translating.validate(name, settings)
    result = te.load(settings["result"], storage_options=outputs.options(settings, "result"))
    if record_of(result).sides:
        raise InputError(
            "A coupled result has two fields. In Python, use result.left.project(data)."
        )
    if "append" in settings and (
        "out" not in settings or record_of(result).analysis in ("hilbert", "extended")
    ):
        raise InputError(
            "--append needs --out, and PCs that depend on one date each: "
            "not lagged or Hilbert ones."
        )
    given = translating.data_options(settings, settings["source"])
    field = matching_field(
        record_of(result),
        settings["source"],
        given.get("variable"),
        given["storage_options"],
        given.get("select"),
    )
    with outputs.reserved(settings):
        index = _Index(settings, field)
        pcs = None
        if (todo := index.to_compute()).size:
            with translating.on_cluster(settings, console):
                pcs = result.project(field.isel({field.sample_dims[-1]: todo}))
        if pcs is not None and "out" not in settings:
            rows = pc_tables.table(pcs)
            if console.as_json:
                return console.result("", {"status": "done", "columns": rows[0], "rows": rows[1:]})
            return csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
        added = 0 if pcs is None else index.write(pcs)
    out = locations.redact(settings["out"])
    text = f"Wrote {added} dates to {out}." if added else f"{out} has every date already."
    console.result(text, {"status": "done" if added else "current", "added": added, "out": out})


class _Index:
    """The output of ``project``, and what it holds already when it is appended to."""

    def __init__(self, settings: Settings, field: Field) -> None:
        self.settings, self.dim = settings, field.sample_dims[-1]
        self.dates = [pc_tables.as_text(date) for date in field.samples[self.dim].values]
        self.stored: xr.DataArray | None = None
        self.rows: list[list[str]] = []
        self.place = len(field.sample_dims) - 1
        if "append" not in settings or not store.exists(settings["out"], outputs.options(settings)):
            return
        if outputs.is_table(settings):
            self.rows = pc_tables.read_rows(settings["out"])
            return
        with store.opened(settings["out"], outputs.options(settings)) as open_group:
            dataset = open_group("")
            if dataset.attrs.get("title") != "teraeof index":
                raise InputError("it is not an index that `teraeof project` wrote.")
            self.stored = restored(dataset)["pcs"].load()
        self.rows = pc_tables.table(self.stored)

    def to_compute(self) -> np.ndarray:  # type: ignore[type-arg]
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
                    same &= np.allclose(
                        now, then, 0, 1e-3 * np.nanmax(np.abs(now), initial=0), True
                    )
                except ValueError:
                    same = False
        if not same:
            raise InputError(
                f"{locations.redact(self.settings['out'])} holds the index of other patterns or "
                "data, or was edited. Write it afresh with --overwrite instead of --append."
            )

    def write(self, pcs: xr.DataArray) -> int:
        settings, appending = self.settings, "append" in self.settings
        if self.rows:
            self._check(pc_tables.table(pcs))
            known = {row[self.place] for row in self.rows[1:]}
            pcs = pcs.isel(
                {self.dim: [pc_tables.as_text(d) not in known for d in pcs[self.dim].values]}
            )
        if appending:  # a date with no data yet is left for a later run
            pcs = pcs.dropna(self.dim, how="all")
        if not (added := pcs.sizes[self.dim]):
            return 0
        overwrite = appending or "overwrite" in settings
        if outputs.is_table(settings):
            heading, *rows = pc_tables.table(pcs)
            order = {date: place for place, date in enumerate(self.dates)}
            rows = sorted(self.rows[1:] + rows, key=lambda row: order.get(row[self.place], -1))
            pc_tables.write_rows([heading, *rows], settings["out"], overwrite)
            return added
        if self.stored is not None:
            pcs = xr.concat([self.stored, pcs], self.dim).sortby(self.dim)
        dataset = storable(pcs.to_dataset()).assign_attrs(title="teraeof index")
        store.write_groups({"": dataset}, settings["out"], overwrite, outputs.options(settings))
        return added


def regress(name: str, settings: Settings, console: Console) -> Any:
    translating.validate(name, settings)
    if "out" not in settings:
        raise InputError("regress needs --out, a .nc file or a Zarr path for the map.")
    options = translating.data_options(settings, settings["source"])
    field, index = open_data(settings["source"], Options(**options)), _index(settings)
    stamp = {"job_digest": outputs.job_digest(name, settings, [field])} if "job" in settings else {}
    if stamp and outputs.is_current(settings, stamp["job_digest"]):
        return say_current(settings, console)
    with outputs.reserved(settings), translating.on_cluster(settings, console):
        maps = te.regress(field, index, progress=console.progress, **options)  # type: ignore[arg-type]
        dataset = maps.to_dataset() if isinstance(maps, xr.DataArray) else xr.Dataset(maps)
        dataset = storable(dataset).assign_attrs(stamp, title="teraeof regression")
        store.write_groups(
            {"": dataset}, settings["out"], "overwrite" in settings, outputs.options(settings)
        )
    out = locations.redact(settings["out"])
    console.result(f"Wrote the map to {out}.", {"status": "done", "out": out})
    return True


def _index(settings: Settings) -> Any:
    """The PCs of a teraeof output, or else the path for ``regress`` to open."""
    try:
        with store.opened(settings["index"], outputs.options(settings, "index")) as open_group:
            return restored(open_group(""))["pcs"].load()
    except InputError:
        return settings["index"]
