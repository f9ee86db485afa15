"""The result of a fit through gaps: its diagnostics, its projection of new data, and its fill.

A result keeps everything in its *record*, which has the labelled arrays (``root`` for those by date
or by mode, and one of ``parts`` for each variable's maps) and the stored facts (``details``).
A *shrunk* fit is the default kind, whose Bayesian priors damp the PCs and the patterns.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from teraeof.arrays import Array
from teraeof.cf.time import labels as time_labels
from teraeof.errors import InputError
from teraeof.graph.slabs import Slab
from teraeof.methods.eof.result import EOFResult, Shrinkage
from teraeof.methods.eof.sampling_errors import north_table
from teraeof.methods.eof.significance import SignificanceTest
from teraeof.methods.eof.spectrum import Spectrum
from teraeof.methods.gappy import fill as filling
from teraeof.methods.gappy.bounds import Bounds, resolve_bounds
from teraeof.methods.gappy.labelling import GappyDetails
from teraeof.methods.gappy.model import factors as algebra
from teraeof.methods.gappy.model.least_squares import LeastSquares, NormalSums
from teraeof.methods.gappy.posterior import leverage
from teraeof.methods.gappy.posterior.evidence import Evidence
from teraeof.methods.gappy.significance import rule_n_through_gaps
from teraeof.operators.survey import entry_weights
from teraeof.operators.sweeps import Entries
from teraeof.plots import curves
from teraeof.plots.fills import fill_figure
from teraeof.results.details import from_json
from teraeof.results.display.figures import PlotRequest
from teraeof.results.new_data import projection
from teraeof.results.record import PerVariable
from teraeof.sources.field import Field, Source
from teraeof.sources.locations import StorageOptions
from teraeof.statistics.rule_n import Outcome

_INERTIA_TOTALS = ["total_inertia", "explained_inertia", "residual_inertia", "inertia_fraction"]


def _sum_normal_equations(
    model: LeastSquares,
    leverage_regressors: Array,
    slab: Slab,
    eofs: Array,
    weights: Array,
    covariances: Array | None = None,
    leverage_coefficients: Array | None = None,
) -> Array:
    """Return each date's normal equations for its PCs, over one slab (rectangle) of new data.

    The slab holds anomalies, as the dates ``slab.rows`` × cells, and the last four arguments run
    over those cells. ``covariances`` are the posterior ones of a shrunk fit's loadings.

    An entry's *leverage* is the variance of the fitted cycle and trend there, over that of the
    anomalies. It is the product of its date's ``leverage_regressors`` and its cell's
    ``leverage_coefficients``. Entries whose leverage is too large are left out.
    """
    weights_by_entry = entry_weights(slab).astype(float)
    if leverage_coefficients is not None:
        leverages = leverage_regressors[slab.rows] @ leverage_coefficients.T
        weights_by_entry[leverages > leverage.MAX_LEVERAGE] = 0
        del leverages  # it is as large as the slab

    # The model takes each cell as [loadings | mean | covariances]. Its column for the mean, if it
    # has one, is zero here, since the fitted mean has been subtracted from the slab.
    n_cells = weights_by_entry.shape[1]
    columns = [eofs, np.zeros((n_cells, model.size - model.rank))]
    if covariances is not None:
        columns.append(covariances)
    cell_states = np.nan_to_num(np.hstack(columns))

    values = np.where(weights_by_entry > 0, slab.values, 0.0)
    entries = Entries(
        values,
        weights_by_entry,
        state=None,
        other_state=cell_states,
        other_weights=weights,
        side="dates",
    )
    return model.sum_entries(entries)


def _typical_gappy_date(counts: xr.DataArray) -> dict[Hashable, Any]:
    """Return the index of the date with the median count, among those that are partly observed.

    ``counts`` has the observations at each date. If no date is partly observed, the fullest serves.
    """
    flat_counts = counts.values.ravel()
    ascending = np.argsort(flat_counts)
    is_partial = (flat_counts > 0) & (flat_counts < flat_counts.max())
    candidates = ascending[is_partial[ascending]]
    chosen = candidates[len(candidates) // 2] if candidates.size else ascending[-1]
    return dict(zip(counts.dims, np.unravel_index(chosen, counts.shape), strict=True))


class GappyResult(EOFResult):
    """Modes fitted to the observed entries. ``variance_fraction`` is Terray's I_q."""

    _TITLE = "Gappy EOFs"
    _TAKES_GAPS = True

    @property
    def _details(self) -> GappyDetails:
        """The facts that the fit stored about itself."""
        return from_json(GappyDetails, self._record.details)

    @property
    def _is_shrunk(self) -> bool:
        """Whether the fit used the default method with shrinkage."""
        return from_json(Shrinkage, self._record.details).shrunk

    @property
    def inertia(self) -> xr.Dataset:
        """The weighted sums of squares over the observations: total, explained and residual.

        It also has ``inertia_fraction`` (Terray's I_tot), and the residual by date.
        """
        return self._record.root[[*_INERTIA_TOTALS, "residual_inertia_by_date"]]

    @property
    def residual_inertia_by_cell(self) -> PerVariable:
        """The weighted sum of squares that the fit leaves at each cell."""
        return self._record.map_variables(lambda _, part: part["residual_inertia_by_cell"])

    @property
    def gradient_norm(self) -> xr.DataArray:
        """The norm of the objective's gradient at each sweep."""
        norms = self._details.gradient_norms
        return xr.DataArray(norms, {"sweep": np.arange(1, len(norms) + 1)}, name="gradient_norm")

    @property
    def sweeps(self) -> int:
        """The number of sweeps of the iteration, those that chose the rank included."""
        return len(self._details.gradient_norms)

    @property
    def validation_error(self) -> xr.DataArray | None:
        """The weighted RMS error on the held-out entries by ``rank``, if the rank was chosen."""
        errors = self._details.validation
        if not errors:
            return None
        ranks = [int(rank) for rank in errors]  # JSON has stored them as text
        return xr.DataArray(list(errors.values()), {"rank": ranks}, name="validation_error")

    @property
    def negative_eigenvalues(self) -> xr.DataArray:
        """The negative eigenvalues of a pairwise covariance. The other methods have none."""
        return xr.DataArray(np.array(self._details.negative_eigenvalues, float), dims="negative")

    def north(self) -> xr.Dataset:
        """Apply North's rule of thumb, allowing for the gaps.

        A date counts by how well its observations fix the PC, and the error of the pattern at cells
        that were seldom seen is added.

        Returns
        -------
        xarray.Dataset
            By mode, as for ``eof``. Its ``effective_samples`` says what the gaps have cost.
        """
        evidence = self._details.evidence
        if evidence is None:  # the result was stored before format 3
            return super().north()
        return north_table(self._record, np.array(from_json(Evidence, evidence).samples))

    def _test_significance(
        self, spectrum: Spectrum, test: SignificanceTest, data: Source | None
    ) -> Outcome:
        """Run Rule N in its form for gaps, or raise if this fit does not allow it.

        It needs a shrunk fit, and the *evidence* that the fit stored: the sum of squares that each
        mode explains, and the noise to compare it with. Results of older formats lack that.
        """
        evidence = self._details.evidence
        if evidence is None or not self._is_shrunk:
            raise InputError(
                "Rule N does not apply here: through gaps it needs a new fit with the default "
                "method and shrinkage. n_modes='auto' (--modes auto) cross-validates any method."
            )
        return rule_n_through_gaps(spectrum, from_json(Evidence, evidence), test)

    def _project(self, field: Field) -> xr.DataArray:
        """Return the PCs of new data with gaps, by the fit's own least squares for each date.

        A date's PCs a solve (Σ w E[e eᵀ] + penalty) a = Σ w x e, summed over its observed cells,
        which have the anomalies x, the weights w and the loadings e. The expectation is over a
        shrunk fit's posterior, and the penalty is its prior's; other fits have neither. For a
        shrunk fit of centred data, the mean is one more column of e, whose "PC" is known to be 1.
        """
        record = self._record
        details = self._details
        rank = self.eigenvalues.size
        penalty = np.array(details.date_penalty)
        model = LeastSquares(rank=rank, size=len(penalty), date_penalty=penalty)

        # By variable, the last arguments of ``_sum_normal_equations``.
        cell_arrays = {}
        for name, part in record.parts.items():
            arrays = {"eofs": part["eofs"], "weights": part["weights"] * details.weight_scale}
            if self._is_shrunk:
                arrays["covariances"] = part["factor_moments"]
            if "leverage" in part:
                arrays["leverage_coefficients"] = part["leverage"]
            cell_arrays[name] = arrays

        regressors = filling.leverage_regressors(record, field.samples)
        summand = partial(_sum_normal_equations, model, regressors)
        # For planning memory: a date's sums are about one triangle of a matrix of side size + 1.
        width = algebra.packed_size(model.size + 1)
        sums = projection.sums_by_sample(record, field, summand, cell_arrays, width)

        pcs = model.solve(sums, row_constants=None, side="dates")[:, :rank]
        if details.pc_gains:  # shrunk PCs are scaled up, as the stored ones were
            pcs = pcs * np.array(details.pc_gains)
        is_observed = NormalSums.from_columns(sums, model.size).scaled_count > 0
        return self._as_pcs(np.where(is_observed[:, None], pcs, np.nan), field.samples)

    def fill(
        self,
        data: Source | None = None,
        *,
        storage_options: StorageOptions = None,
        missing_dates: bool = False,
        local: bool = True,
        bounds: Bounds | None = None,
    ) -> PerVariable:
        """Return the data with their gaps filled, lazily.

        Observed values are untouched. Cells with no observation stay missing, as do values whose
        seasonal cycle or trend is not determined. ``fill_error`` gives the standard errors.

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

        Returns
        -------
        xarray.DataArray, or one for each variable
            The filled data in their own units, backed by Dask.
        """
        ranges = resolve_bounds(bounds, self._details.valid_ranges or {}, list(self._record.parts))
        observed, unlogged = self._observed(data, storage_options)
        request = filling.FillRequest(missing_dates, local, bounds=ranges, unlogged=unlogged)
        return filling.fill_gaps(self._record, observed, request)

    def fill_error(
        self,
        data: Source | None = None,
        *,
        storage_options: StorageOptions = None,
        missing_dates: bool = False,
        local: bool = True,
    ) -> PerVariable:
        """Return the standard error of each filled value, lazily; NaN where nothing was filled.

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

        Returns
        -------
        xarray.DataArray, or one for each variable
            The standard errors in the data's units, backed by Dask.
        """
        observed, unlogged = self._observed(data, storage_options)
        request = filling.FillRequest(missing_dates, local, unlogged=unlogged)
        return filling.standard_errors(self._record, observed, request)

    def _observed(
        self, data: Source | None, storage_options: StorageOptions
    ) -> tuple[filling.Observed, filling.Observed]:
        """Return the data by variable as they were fitted, and as they were before a logarithm.

        The second is empty if no logarithm was taken, or if the logarithms were then averaged or
        filtered. With ``data`` None, the fit's source is used.
        """
        field = self._fitted_data(data, storage_options)
        observed = filling.observed_values(self._record, field)
        return observed, filling.unlogged_values(self._record, field)

    def _figures(self) -> dict[str, Callable[[PlotRequest], Any]]:
        """Return what draws each kind of figure: the usual ones, "validation" and "fill"."""
        figures = super()._figures()
        if self.validation_error is not None:
            figures["validation"] = self._validation_figure
        return figures | {"fill": self._fill_figure}

    def _validation_figure(self, drawing: PlotRequest) -> Any:
        """Draw the held-out error against the rank, and mark the number of modes."""
        errors = self.validation_error
        assert errors is not None
        ranks = errors["rank"].values
        n_modes = self.eigenvalues.size
        return curves.validation_figure(drawing.lone_axes, ranks, errors.values, n_modes)

    def _fill_figure(self, drawing: PlotRequest) -> Any:
        """Draw the first variable's observations, fill and standard error on a typical date."""
        if drawing.axes:
            raise InputError("This figure makes its own axes. Leave out ax.")
        record = self._record
        name = next(iter(record.parts))
        counts = record.root["observations_by_date"]
        date = _typical_gappy_date(counts)

        has_several_variables = record.field_details.several
        as_fitted, unlogged = self._observed(data=None, storage_options=None)
        arrays = [unlogged[name] if unlogged else as_fitted[name]]
        for by_variable in (self.fill(), self.fill_error()):
            arrays.append(by_variable[name] if has_several_variables else by_variable)
        observed, filled, error = (array.isel(date, drop=True) for array in arrays)

        title = ", ".join(
            time_labels.format_label(counts[dim].values[index]) for dim, index in date.items()
        )
        return fill_figure(title, observed, filled, error, drawing.projection)

    def extend(self, n_more: int, *, data: Source | None = None, **options: Any) -> EOFResult:
        """Refused: this raises an error, since modes fitted through gaps change with the rank."""
        raise InputError("Modes fitted through gaps change with the rank. Run gappy_eof with more.")
