"""The result of a fit through gaps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import times
from teraeof.errors import InputError
from teraeof.graph.slabs import Slab
from teraeof.methods.eof.north import north_table
from teraeof.methods.eof.result import EOFResult, Shrinkage
from teraeof.methods.eof.significance import RuleN
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.gappy import fill as filling
from teraeof.methods.gappy.bounds import Bounds, limits
from teraeof.methods.gappy.final_form import GappyDetails
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.least_squares import LeastSquares
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.posterior.evidence import Evidence
from teraeof.methods.gappy.significance import judge_gappy
from teraeof.operators.survey import entry_weights
from teraeof.operators.sweeps import Entries
from teraeof.plots import curves
from teraeof.plots.modes import fill_figure
from teraeof.results.details import typed
from teraeof.results.display.figures import Drawing
from teraeof.results.new_data import projection
from teraeof.results.record import PerVariable
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import StorageOptions
from teraeof.statistics.rule_n import Outcome

_INERTIA = ["total_inertia", "explained_inertia", "residual_inertia", "inertia_fraction"]


def _normal_equations(
    model: LeastSquares,
    regressors: Array,
    slab: Slab,
    eofs: Array,
    weights: Array,
    moments: Array | None = None,
    leverages: Array | None = None,
) -> Array:
    w = entry_weights(slab).astype(float)
    if leverages is not None:
        w[regressors[slab.rows] @ leverages.T > leverage.MAX_LEVERAGE] = 0
    constant = np.zeros((w.shape[1], model.size - model.rank))  # the baseline has taken the mean
    cells = np.nan_to_num(np.hstack([eofs, constant, *([] if moments is None else [moments])]))
    x = np.where(w > 0, slab.values, 0.0)
    return model.contract(Entries(x, w, None, cells, weights, "dates"))


class GappyResult(EOFResult):
    """Modes fitted to the observed entries. ``variance_fraction`` is Terray's I_q."""

    _TITLE = "Gappy EOFs"
    _TAKES_GAPS = True

    @property
    def _details(self) -> GappyDetails:
        return typed(GappyDetails, self._record.details)

    @property
    def inertia(self) -> xr.Dataset:
        """Weighted sums of squares over the observations (total, explained and residual);
        ``inertia_fraction`` (Terray's I_tot); and the residual by date."""
        return self._record.root[[*_INERTIA, "residual_inertia_by_date"]]

    @property
    def residual_inertia_by_cell(self) -> PerVariable:
        """The weighted sum of squares that the fit leaves at each cell."""
        return self._record.each(lambda _, part: part["residual_inertia_by_cell"])

    @property
    def gradient_norm(self) -> xr.DataArray:
        """The norm of the objective's gradient at each sweep."""
        norms = self._details.gradient_norms
        return xr.DataArray(norms, {"sweep": np.arange(1, len(norms) + 1)}, name="gradient_norm")

    @property
    def sweeps(self) -> int:
        """Sweeps of the iteration, those that chose the rank included."""
        return len(self._details.gradient_norms)

    @property
    def validation_error(self) -> xr.DataArray | None:
        """The weighted RMS error on the held-out entries by ``rank``, if the rank was chosen."""
        curve = self._details.validation
        if not curve:
            return None
        ranks = {"rank": list(map(int, curve))}
        return xr.DataArray(list(curve.values()), ranks, name="validation_error")

    @property
    def negative_eigenvalues(self) -> xr.DataArray:
        """Those of the pairwise covariance, which need not be semi-definite. Others have none."""
        return xr.DataArray(np.array(self._details.negative_eigenvalues, float), dims="negative")

    def north(self) -> xr.Dataset:
        """North's rule of thumb, as for ``eof``. A date counts by how well its observations fix the
        PC, and the error of the pattern at cells that were seldom seen is added."""
        if (stored := self._details.evidence) is None:
            return super().north()
        return north_table(self._record, np.array(typed(Evidence, stored).samples))

    def _judge(self, spectrum: Spectrum, test: RuleN, data: Source | None) -> Outcome:
        stored = self._details.evidence
        if stored is None or not typed(Shrinkage, self._record.details).shrunk:
            raise InputError(
                "Rule N does not apply here: through gaps it needs a new fit with the default "
                "method and shrinkage. n_modes='auto' (--modes auto) cross-validates any method."
            )
        return judge_gappy(spectrum, typed(Evidence, stored), test)

    def _project(self, field: Field) -> xr.DataArray:
        record, details, rank = self._record, self._details, self.eigenvalues.size
        shrunk = typed(Shrinkage, record.details).shrunk
        arrays = {
            name: {"eofs": part["eofs"], "weights": part["weights"] * details.weight_scale}
            | ({"moments": part["factor_moments"]} if shrunk else {})
            | ({"leverages": part["leverage"]} if "leverage" in part else {})
            for name, part in record.parts.items()
        }
        penalty = np.array(details.date_penalty)
        model = LeastSquares(rank, len(penalty), date_penalty=penalty)
        width = algebra.packed_size(model.size + 1)
        kernel = partial(_normal_equations, model, filling.regressors_at(record, field.samples))
        sums = projection.sums_by_sample(record, field, kernel, arrays, width)
        pcs = model.solve(sums, None, "dates")[:, :rank] * np.array(details.pc_gains or 1)
        return self._as_pcs(np.where(sums[:, -1:] > 0, pcs, np.nan), field.samples)

    def fill(
        self,
        data: Source | None = None,
        *,
        storage_options: StorageOptions = None,
        missing_dates: bool = False,
        local: bool = True,
        bounds: Bounds | None = None,
    ) -> PerVariable:
        """The data with their gaps filled, lazily. Observed values are untouched; cells with no
        observation stay missing, as do values whose seasonal cycle or trend is not determined.
        ``fill_error`` gives the standard errors.

        Parameters
        ----------
        data : as for the fit, or None, default None
            The fitted data again, where a loaded result cannot reopen its source.
        storage_options : mapping or None, default None
            For fsspec, to reach an object store.
        missing_dates : bool, default False
            Also fill dates with no observation, from the dates around them.
        local : bool, default True
            Use the local covariance, if the fit chose one. The modes alone are much quicker.
        bounds : (low, high), a dict of those by variable, or None, default None
            Filled values keep within these; None leaves an end open. By default, within the valid
            range that the source declares.
        """
        ranges = limits(bounds, self._details.valid_ranges or {}, list(self._record.parts))
        observed, unlogged = self._observed(data, storage_options)
        asked = filling.FillRequest(missing_dates, local, bounds=ranges, unlogged=unlogged)
        return filling.filled(self._record, observed, asked)

    def fill_error(
        self,
        data: Source | None = None,
        *,
        storage_options: StorageOptions = None,
        missing_dates: bool = False,
        local: bool = True,
    ) -> PerVariable:
        """The standard error of each filled value, lazily; NaN where nothing was filled.

        It adds the uncertainty of both factors, and of the cell's seasonal cycle, trend and scale,
        to the cell's unexplained variance.

        Parameters
        ----------
        data : as for the fit, or None, default None
            The fitted data again, where a loaded result cannot reopen its source.
        storage_options : mapping or None, default None
            For fsspec, to reach an object store.
        missing_dates : bool, default False
            Also fill dates with no observation, from the dates around them.
        local : bool, default True
            Use the local covariance, if the fit chose one. The modes alone are much quicker.
        """
        observed, unlogged = self._observed(data, storage_options)
        asked = filling.FillRequest(missing_dates, local, unlogged=unlogged)
        return filling.standard_errors(self._record, observed, asked)

    def _observed(
        self, data: Source | None, options: StorageOptions
    ) -> tuple[filling.Observed, filling.Observed]:
        """As they were fitted, and before their logarithm if that was taken."""
        record, field = self._record, self._source(data, options)
        return filling.observed_values(record, field), filling.unlogged_values(record, field)

    def _figures(self) -> dict[str, Callable[[Drawing], Any]]:
        drawn, errors = super()._figures(), self.validation_error
        if errors is not None:
            curve = errors["rank"].values, errors.values, self.eigenvalues.size
            drawn["validation"] = lambda asked: curves.validation_figure(asked.lone_axes, *curve)
        return drawn | {"fill": self._fill_figure}

    def _fill_figure(self, asked: Drawing) -> Any:
        """The date with the median number of gaps among those that have any."""
        if asked.axes:
            raise InputError("This figure makes its own axes. Leave out ax.")
        record, name = self._record, next(iter(self._record.parts))
        counts = record.root["observations_by_date"]
        order = np.argsort(counts.values, None)
        gappy = [i for i in order if 0 < counts.values.flat[i] < counts.values.max()] or [order[-1]]
        median = np.unravel_index(gappy[len(gappy) // 2], counts.shape)
        at = dict(zip(counts.dims, median, strict=True))
        observed, unlogged = self._observed(None, None)
        arrays = [(unlogged or observed)[name]]
        made = self.fill(), self.fill_error()
        arrays += [one[name] if record.about.several else one for one in made]
        when = ", ".join(times.label(counts[dim].values[i]) for dim, i in at.items())
        seen, filled, error = (array.isel(at, drop=True) for array in arrays)
        return fill_figure(when, seen, filled, error, asked.projection)

    def extend(self, n_more: int, *, data: Source | None = None, **options: Any) -> EOFResult:
        """Refused: modes that are fitted through gaps change with the rank."""
        raise InputError("Modes fitted through gaps change with the rank. Run gappy_eof with more.")
