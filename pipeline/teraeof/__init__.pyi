"""Made by tools/make_stub.py for editors and type checkers. Do not edit it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

import teraeof as te
from teraeof import weights as weights
from teraeof.sources.field import Source
from teraeof.sources.locations import Location
from teraeof.errors import ConvergenceWarning as ConvergenceWarning, DataWarning as DataWarning, InputError as InputError, MissingExtraError as MissingExtraError, ReadError as ReadError
from teraeof.graph.progress import Progress as Progress
from teraeof.methods.catalogue import load as load
from teraeof.methods.comparison.models import compare_models as compare_models
from teraeof.methods.coupled.result import CCAResult as CCAResult, HilbertMCAResult as HilbertMCAResult, MCAResult as MCAResult, RDAResult as RDAResult, RotatedMCAResult as RotatedMCAResult
from teraeof.methods.dynamics.result import LFCAResult as LFCAResult, OPAResult as OPAResult, POPResult as POPResult
from teraeof.methods.eof.complex_result import ComplexResult as ComplexResult
from teraeof.methods.eof.result import EOFResult as EOFResult, RotatedResult as RotatedResult
from teraeof.methods.gappy.result import GappyResult as GappyResult
from teraeof.methods.propagating.result import ExtendedResult as ExtendedResult, HilbertResult as HilbertResult
from teraeof.planning.plan import Plan as Plan
from teraeof.plots.taylor import taylor_diagram as taylor_diagram
from teraeof.version import __version__ as __version__

def cca(left: Source, right: Source, n_modes: int | None=None, *, lag: int = 0,
        left_options: Mapping[str, Any] | None = None,
        right_options: Mapping[str, Any] | None = None, n_eofs: int | tuple[int, int] | None = None,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> CCAResult:
    """Find the most correlated combinations of two fields' leading PCs.

    The fields are matched by date, as in ``mca``. It costs one ``eof`` of each, and one more read
    for the maps of its correlation with the other field's series.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.
    lag : int, default 0
        Pair the left field at t with the right one this many steps later.
    left_options : Mapping[str, Any] | None, default None
        Options for the left field alone.
    right_options : Mapping[str, Any] | None, default None
        Options for the right field alone.
    n_eofs : int | tuple[int, int] | None, default None
        The EOFs of each field to use; keep them far fewer than the samples. By default 10, or
        as many as the modes if that is more.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    CCAResult
        Each pair's correlation, with the fields' patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> c = te.cca("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> three_months_on = c.predict("sst.zarr")
    """

def complex_eof(data: Source, n_modes: int | str | None=None, *,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> ComplexResult:
    """Find the leading EOFs of a complex field, such as the wind u + iv.

    One mode holds a pattern of vectors that rotate together. Each step of the solver takes two
    passes, and the patterns must fit on the client.

    Parameters
    ----------
    data : as for ``eof``
        One complex variable, or two real ones on one grid: first the real part.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    ComplexResult
        Complex patterns and PCs, which it also gives as amplitudes and phases.

    Examples
    --------
    >>> wind = te.complex_eof("winds.nc", 2, variable=["u", "v"])
    >>> speed, turn = wind.amplitude, wind.pc_phase
    """

def eof(data: Source, n_modes: int | str | None=None, *, variance: float | None = None,
        max_modes: int = 50, red_noise: bool = False,
        start: te.EOFResult | str | os.PathLike[str] | None = None,
        rule: Literal['modified-n', 'diffusion'] = 'modified-n',
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> EOFResult:
    """Find the leading EOFs of a field, each verified to a relative residual of ``tol``.

    It takes one read if the data fit in memory, and about five otherwise. Complex data go to
    ``complex_eof``.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        By default 10, or as many as there are. "auto" keeps those that pass ``rule``.
    variance : float | None, default None
        Instead of a number of modes, the fraction of the total variance to reach.
    max_modes : int, default 50
        The cap when the number of modes is chosen for you.
    red_noise : bool, default False
        Test significance against serially correlated noise.
    start : te.EOFResult | str | os.PathLike[str] | None, default None
        An earlier result, or its path, to start from and whose signs to keep.
    rule : Literal['modified-n', 'diffusion'], default 'modified-n'
        The test that chooses the number of modes and marks them as significant. Rule N takes
        cells as independent; diffusion fits noise that is correlated in space and time, and
        takes one more read.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    EOFResult
        The patterns (``eofs``), their series (``pcs``) and their variances (``eigenvalues``), with
        methods to test, rotate, project, plot and save them. A ComplexResult for complex data.

    Examples
    --------
    >>> r = te.eof("sst.zarr", 5, variable="sst", anomaly="month")
    >>> patterns, pcs = r.scaled("physical")
    """

def extended_eof(data: Source, n_modes: int | str | None=None, *, lags: int | Iterable[int] = 12,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> ExtendedResult:
    """Find the EOFs of the field beside lagged copies of itself, without making those copies.

    No window bridges a break in time, a missing step or two members. A step of the solver
    multiplies ``len(lags)`` times as much as one of ``eof``, in two passes if chunks are maps.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.
    lags : int | Iterable[int], default 12
        Steps along the time axis. A single number n means 0 to n − 1.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    ExtendedResult
        The eigenvalues, patterns with a ``lag`` dimension, and a PC for each whole window of lags.

    Examples
    --------
    >>> x = te.extended_eof("sst.zarr", 2, lags=range(0, 9, 2), anomaly="month")
    >>> evolution = x.eofs.sel(mode=1)
    """

def gappy_eof(data: Source, n_modes: int | str='auto', *,
        method: Literal['weighted', 'dineof', 'pairwise'] = 'weighted',
        entry_weights: xr.DataArray | None = None, shrinkage: float = 1.0,
        holdout: xr.DataArray | None = None, max_modes: int = 30, time_filter: float = 0.0,
        time_filter_steps: int = 3, variable: str | Sequence[str] | None = None,
        dim: str | Sequence[str] | None = None, date_from: str | None = None,
        duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> GappyResult:
    """Fit EOFs to the observed entries alone.

    One sweep of the fit is one pass over the data, or two with tiled chunks or ``time_filter``.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int or "auto", default "auto"
        "auto" chooses the rank by cross-validation.
    method : Literal['weighted', 'dineof', 'pairwise'], default 'weighted'
        Weighted least squares (Terray 2002), iterative filling, or the covariance over shared
        samples, for small grids.
    entry_weights : xr.DataArray | None, default None
        A weight for each value. It multiplies the cells' weights; 0 or NaN leaves a value out.
    shrinkage : float, default 1.0
        Scales the weighted fit's Bayesian shrinkage. 0 is Terray's estimator, which can blow up
        under real clouds.
    holdout : xr.DataArray | None, default None
        A mask of the values to validate on, instead of seeded cloud-shaped patches.
    max_modes : int, default 30
        The cap when the number of modes is chosen for you.
    time_filter : float, default 0.0
        For "dineof", the strength of its filter in time, up to 0.5. The program ships with
        0.01.
    time_filter_steps : int, default 3
        How many times that filter is applied.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    GappyResult
        The modes, with ``fill`` for the completed data and ``fill_error`` for its standard errors.

    Examples
    --------
    >>> g = te.gappy_eof("cloudy.zarr", 3)
    >>> filled, error = g.fill(), g.fill_error()
    """

def hilbert_eof(data: Source, n_modes: int | str | None=None, *,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> HilbertResult:
    """Find the EOFs of the analytic signal X + iH(X). One complex mode holds one travelling wave.

    The Hilbert transform H is an FFT, without padding, over each unbroken run of time steps;
    distrust the PCs within a period of a run's ends. On whole-map chunks a step takes two reads.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all" or None, default None
        By default 10, or as many as there are.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    HilbertResult
        The eigenvalues, and complex patterns and PCs, with their amplitudes and phases.

    Examples
    --------
    >>> h = te.hilbert_eof("sst.zarr", 2, anomaly="month")
    >>> amplitude, phase = h.amplitude, h.phase
    """

def hilbert_mca(left: Source, right: Source, n_modes: int | None=None, *, lag: int = 0,
        left_options: Mapping[str, Any] | None = None,
        right_options: Mapping[str, Any] | None = None, variable: str | Sequence[str] | None = None,
        dim: str | Sequence[str] | None = None, date_from: str | None = None,
        duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> HilbertMCAResult:
    """Find pairs of travelling patterns: ``mca`` of the two fields' analytic signals.

    It finds coupling at any difference of phase, which shows as the difference between the two
    patterns' phases. The transform is that of ``hilbert_eof``.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.
    lag : int, default 0
        Pair the left field at t with the right one this many steps later.
    left_options : Mapping[str, Any] | None, default None
        Options for the left field alone.
    right_options : Mapping[str, Any] | None, default None
        Options for the right field alone.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    HilbertMCAResult
        Each pair's singular value, with complex patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> h = te.hilbert_mca("sst.zarr", "sst.zarr", 2, left_options=pacific, right_options=indian)
    >>> amplitude, phase = h.right.amplitude, h.right.phase
    """

def mca(left: Source, right: Source, n_modes: int | None=None, *, lag: int = 0,
        left_options: Mapping[str, Any] | None = None,
        right_options: Mapping[str, Any] | None = None,
        gaps: Literal['fill', 'pairwise'] | None = None,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> MCAResult:
    """Find the pairs of patterns whose series have the greatest covariance.

    The cross-covariance is never formed. The fields may differ in grid and chunks, and are matched
    by date. A positive ``lag`` means that the left field leads.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.
    lag : int, default 0
        Pair the left field at t with the right one this many steps later.
    left_options : Mapping[str, Any] | None, default None
        Options for the left field alone.
    right_options : Mapping[str, Any] | None, default None
        Options for the right field alone.
    gaps : Literal['fill', 'pairwise'] | None, default None
        How to treat gaps: fill them first, or use the samples that each pair of cells shares.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    MCAResult
        Each pair's singular value, with the fields' patterns and series in ``left`` and ``right``.

    Examples
    --------
    >>> pacific, indian = {"select": {"lon": (150, -80)}}, {"select": {"lon": (45, 100)}}
    >>> m = te.mca("sst.zarr", "sst.zarr", 2, lag=3, left_options=pacific, right_options=indian)
    >>> maps = m.right.heterogeneous_maps()
    """

def pattern_index(data: Source, pattern: xr.DataArray | Mapping[Any, xr.DataArray], *,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = False,
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> xr.DataArray:
    """Return the amplitude of a pattern e in the anomalies X at each date: X W e / (eᵀ W e).

    This is Baldwin's Eq. 4.3, the counterpart of ``regress``; it takes two reads. The data have
    their own mean, cycle and trend removed. Cells that the pattern or a date lacks are left out of
    both sums; a full W allows neither. With ``standardize`` the pattern is in standard deviations,
    as ``r.eofs`` then are. The solver's and the checkpoint's options have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    pattern : DataArray, or a Dataset or dict with one for each variable
        On the grid of the selected data. Each pattern along a further dimension gets its own index.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default False
        Keep what is read, as for ``eof``. By default, nothing.
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    DataArray
        A series for each pattern. It is NaN at the dates that have no data where the pattern is.

    Examples
    --------
    >>> pattern = te.eof("sst.zarr", 1, anomaly="month").scaled("physical").eofs
    >>> index = te.pattern_index("sst.zarr", pattern, anomaly="month")
    """

def plan(data: Source, n_modes: int | str | None=None, *,
        analysis: Literal['eof', 'gappy', 'mca', 'cca', 'extended', 'hilbert', 'regress', 'complex', 'hilbert-mca', 'rda'] = 'eof',
        arguments: Mapping[str, Any] | None = None, variance: float | None = None,
        max_modes: int = 50, red_noise: bool = False,
        start: te.EOFResult | str | os.PathLike[str] | None = None,
        rule: Literal['modified-n', 'diffusion'] = 'modified-n',
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> Plan:
    """Return how an analysis would run: its reads, tasks and memory. No values are read.

    A job that cannot fit raises the error that the analysis would. Of two fields, the plan is that
    of the one that needs more memory.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    n_modes : int, "all", "auto" or None, default None
        As for the analysis.
    analysis : Literal['eof', 'gappy', 'mca', 'cca', 'extended', 'hilbert', 'regress', 'complex', 'hilbert-mca', 'rda'], default 'eof'
        The analysis to plan.
    arguments : Mapping[str, Any] | None, default None
        The arguments that only that analysis has, such as {"lags": 12} or {"right":
        "slp.zarr"}.
    variance : float | None, default None
        Instead of a number of modes, the fraction of the total variance to reach.
    max_modes : int, default 50
        The cap when the number of modes is chosen for you.
    red_noise : bool, default False
        Test significance against serially correlated noise.
    start : te.EOFResult | str | os.PathLike[str] | None, default None
        An earlier result, or its path, to start from and whose signs to keep.
    rule : Literal['modified-n', 'diffusion'], default 'modified-n'
        The test that chooses the number of modes and marks them as significant. Rule N takes
        cells as independent; diffusion fits noise that is correlated in space and time, and
        takes one more read.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    Plan
        Print it for a summary. Its attributes hold the figures.

    Examples
    --------
    >>> reads = te.plan("sst.zarr", 10, cache=False).reads
    >>> lagged = te.plan("sst.zarr", 2, analysis="extended", arguments={"lags": 6})
    """

def rda(left: Source, right: Source, n_modes: int | None=None, *, lag: int = 0,
        left_options: Mapping[str, Any] | None = None,
        right_options: Mapping[str, Any] | None = None, n_eofs: int | None = None,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None = 'auto',
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = 'auto',
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> RDAResult:
    """Find the series of the left field that explain the most variance of the right one.

    The left field predicts, through its leading EOFs; the right one is used whole. They are matched
    by date, as in ``mca``. It costs an ``eof`` and one more read of the left, and three or four
    passes over the right.

    Parameters
    ----------
    left, right : as the data of ``eof``
        The two fields. The options hold for both, but ``variable`` and ``weights`` may be a
        (left, right) tuple.
    n_modes : int or None, default None
        How many pairs. By default 10, or as many as there are.
    lag : int, default 0
        Pair the left field at t with the right one this many steps later.
    left_options : Mapping[str, Any] | None, default None
        Options for the left field alone.
    right_options : Mapping[str, Any] | None, default None
        Options for the right field alone.
    n_eofs : int | None, default None
        The EOFs of the left field to predict from; keep them far fewer than the samples. By
        default 10, or as many as the modes if that is more.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | ArrayLike | dict[str, Any] | Sequence[Any] | None, default 'auto'
        The weights of the cells, which form the metric W (cos(lat), not its square root):
        "auto" for cell areas where they are known, a name such as "area" or "coslat", a
        DataArray, a product of ``teraeof.weights``, or None for equal weights.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default 'auto'
        Where to keep the data between passes: in memory as far as they fit, then on a disk if
        that beats reading them again ("auto"); on the workers' disks ("disk"); all in memory
        (True); or nowhere (False).
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    RDAResult
        The share of the right field's variance that each pair explains, with the fields' patterns
        and series in ``left`` and ``right``.

    Examples
    --------
    >>> r = te.rda("sst.zarr", "sst.zarr", 2, n_eofs=4, lag=3, anomaly="month")
    >>> explained, three_months_on = r.variance_fraction, r.predict("sst.zarr")
    """

def regress(data: Source, index: xr.DataArray | Location, *,
        variable: str | Sequence[str] | None = None, dim: str | Sequence[str] | None = None,
        date_from: str | None = None, duplicates: Literal['first', 'last'] | None = None,
        grid: str | os.PathLike[str] | xr.Dataset | None = None,
        preprocess: Callable[[xr.Dataset], xr.Dataset] | None = None,
        select: Mapping[str, Any] | None = None,
        missing_value: float | Sequence[float] | None = None, allow_absent_chunks: bool = False,
        csv: dict[str, Any] | None = None, storage_options: Mapping[str, Any] | None = None,
        valid_range: Literal['auto', 'apply', 'ignore'] = 'auto', accumulated: bool = False,
        resample: str | None = None, weight_by_days: bool = False,
        average: str | Sequence[str] | None = None, coarsen: Mapping[str, int] | None = None,
        log: bool = False, log_offset: float = 0.0, periods: tuple[Any, Any] | None = None,
        weights: te.weights.Weights | xr.DataArray | str | None = None,
        anomaly: Literal['mean', 'month', 'dayofyear', 'harmonic'] | None = 'mean',
        base_period: tuple[Any, Any] | None = None, harmonics: int = 3, diurnal: bool = False,
        baseline_by: str | None = None, detrend: bool = False, standardize: bool = False,
        solver: Literal['auto', 'krylov', 'direct', 'projection', 'coarse'] = 'auto',
        tol: float = 0.0001, max_passes: int | None = None, seed: int = 0,
        cache: bool | Literal['auto', 'disk'] = False,
        scratch: str | os.PathLike[str] | None = None, memory_limit: str | float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_storage_options: Mapping[str, Any] | None = None,
        progress: Callable[[te.Progress], None] | bool | None = None) -> Any:
    """Regress every cell on an index, giving a map in the data's units per unit of the index.

    This is Baldwin's Eq. 4.1 over the dates that both have; it takes two reads. Gaps in either are
    skipped. The index is prepared as the data are, so a cell on itself gives 1: it gets their means
    and filter in time, has its own cycle and trend removed, and with ``standardize`` is
    standardised too. Only ``log`` is for the data alone. The solver's and the checkpoint's options
    have no effect.

    Parameters
    ----------
    data : xarray object, path, URL, list of files, Zarr store, array, table, or a dict of those
        A path may be Zarr, a netCDF file, folder or glob, GRIB, or a CSV table.
    index : DataArray or path
        One or more series, such as ``r.pcs``, or a CSV table of them.
    variable : str | Sequence[str] | None, default None
        The variable to analyse, or several to analyse together. Write ``u@850`` for one level
        of u. If the source has only one candidate, it need not be named.
    dim : str | Sequence[str] | None, default None
        The dimension that holds the samples, or several, such as time and ensemble member. By
        default it is the time axis. For forecasts, valid_time puts all starts and leads in a
        row.
    date_from : str | None, default None
        Where to find the date of files that hold none: in their names, by a format such as
        %Y%m%d, or in a global attribute, such as time_coverage_start.
    duplicates : Literal['first', 'last'] | None, default None
        Which copy to keep of a date that several files hold, in the order in which they are
        given or named. By default equal copies count once, and others are refused.
    grid : str | os.PathLike[str] | xr.Dataset | None, default None
        Another file with the cells' positions, areas and mask, such as NEMO's mesh_mask.nc or
        the grid file of ICON or MPAS.
    preprocess : Callable[[xr.Dataset], xr.Dataset] | None, default None
        A function that is applied to each file's Dataset before the files are joined, as in
        xarray's open_mfdataset. A saved result keeps only its name.
    select : Mapping[str, Any] | None, default None
        The subset to read, with both ends included: {"time": ("1980", "2010"), "season": "DJF",
        "hour": 12, "step": 5, "levels": [500], "lat": (20, 90), "lon": (-80, 40)}. Longitudes
        run east. The step is a forecast's lead time if the data have such a dimension, and
        otherwise a stride in time.
    missing_value : float | Sequence[float] | None, default None
        A fill value that the file does not declare, such as -9999, or several.
    allow_absent_chunks : bool, default False
        Read Zarr chunks that are absent from the store as the fill value, instead of stopping.
    csv : dict[str, Any] | None, default None
        How to read an ambiguous CSV table: its encoding, decimal (the mark), date_order (dmy or
        mdy), or clock (local or utc, for dates with a time zone).
    storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, such as credentials, to reach an object store.
    valid_range : Literal['auto', 'apply', 'ignore'], default 'auto'
        Whether to mask values outside the valid range that the file declares, and its
        flag_values. With auto they are masked, unless that would mask most of the data.
    accumulated : bool, default False
        The values are running totals since the start of each forecast, as rain often is.
        Analyse the amount in each step instead.
    resample : str | None, default None
        Analyse means over calendar periods, such as 1D (daily), 1MS (monthly), QS-DEC
        (seasonal) or YS (annual). Incomplete periods are left out, and each mean is of the
        values that are present.
    weight_by_days : bool, default False
        In the means of resample, weight each month by its days, so that February counts less
        than January. By default all samples count alike.
    average : str | Sequence[str] | None, default None
        Average over this dimension of the grid, or several, with cells weighted by their area.
        The longitude gives a zonal mean.
    coarsen : Mapping[str, int] | None, default None
        Coarsen the grid by averaging this many neighbouring cells along each dimension named.
    log : bool, default False
        Analyse the natural logarithm, as for chlorophyll or rain. Filled and reconstructed
        fields come back in the data's units.
    log_offset : float, default 0.0
        A constant to add before taking the logarithm, for data that have zeros.
    periods : tuple[Any, Any] | None, default None
        The shortest and longest period that a Lanczos band-pass filter keeps, such as 20D and
        100D. With None as the shortest it is a high-pass filter, and as the longest a low-pass.
    weights : te.weights.Weights | xr.DataArray | str | None, default None
        Only weights in time have an effect.
    anomaly : Literal['mean', 'month', 'dayofyear', 'harmonic'] | None, default 'mean'
        The climatology to remove from each cell: its time mean, its seasonal cycle (by calendar
        month, by day of the year, or as annual harmonics), or nothing.
    base_period : tuple[Any, Any] | None, default None
        The first and last date of the period from which the seasonal cycle is computed. By
        default, the whole record.
    harmonics : int, default 3
        How many annual harmonics make up a harmonic seasonal cycle.
    diurnal : bool, default False
        Also remove the mean diurnal cycle of sub-daily data.
    baseline_by : str | None, default None
        Remove a separate mean, seasonal cycle and trend for each label of this sample
        dimension, such as each model of an ensemble.
    detrend : bool, default False
        Remove a linear trend from each cell.
    standardize : bool, default False
        Divide each cell by its standard deviation, to analyse correlations and not covariances.
    solver : Literal['auto', 'krylov', 'direct', 'projection', 'coarse'], default 'auto'
        The eigensolver. Auto means direct for small problems, and krylov for the others. Coarse
        finds the modes in two reads of the data, and only estimates their residuals.
    tol : float, default 0.0001
        The relative residual that every mode must reach.
    max_passes : int | None, default None
        Give up after about this many passes over the data. By default, after 200 Krylov steps,
        or 1000 sweeps of a fit through gaps.
    seed : int, default 0
        The seed of all random numbers.
    cache : bool | Literal['auto', 'disk'], default False
        Keep what is read, as for ``eof``. By default, nothing.
    scratch : str | os.PathLike[str] | None, default None
        A folder on each worker for the cache. By default, Dask's or the system's temporary one.
    memory_limit : str | float | None, default None
        The memory to plan for on each worker, or in this process, such as 2GB.
    checkpoint : str | os.PathLike[str] | None, default None
        Save progress in this folder, and resume from it.
    checkpoint_storage_options : Mapping[str, Any] | None, default None
        Options for fsspec, to reach the checkpoint. By default, ``storage_options``.
    progress : Callable[[te.Progress], None] | bool | None, default None
        Whether to show progress, or a function to receive it. By default, a bar in notebooks.

    Returns
    -------
    DataArray, or one for each variable
        A map for each of the index's series. It is NaN where a cell has too few dates for a slope.
        Its attribute ``lead`` says which dates were paired.

    Examples
    --------
    >>> index = te.eof("sst.zarr", 1, anomaly="month", select={"lon": (150, -80)}).pcs
    >>> everywhere = te.regress("sst.zarr", index, anomaly="month")
    """
