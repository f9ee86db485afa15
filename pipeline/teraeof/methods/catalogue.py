"""Opening a stored result as the type that saved it."""

from typing import Any

from zarr.abc.store import Store

from teraeof.errors import unknown_name_error
from teraeof.methods.coupled.result import (
    CCAResult,
    HilbertMCAResult,
    MCAResult,
    RDAResult,
    RotatedMCAResult,
)
from teraeof.methods.dynamics.result import LFCAResult, OPAResult, POPResult
from teraeof.methods.eof.complex_result import ComplexResult
from teraeof.methods.eof.result import EOFResult, RotatedResult
from teraeof.methods.gappy.result import GappyResult
from teraeof.methods.propagating.result import ExtendedResult, HilbertResult
from teraeof.results.base import Result
from teraeof.results.stored_form import read_record
from teraeof.sources.locations import Location, StorageOptions

# The type for each name of an analysis that a result can have stored.
_RESULT_TYPES: dict[str, type[Result]] = {
    "eof": EOFResult,
    "rotated": RotatedResult,
    "gappy": GappyResult,
    "extended": ExtendedResult,
    "hilbert": HilbertResult,
    "complex": ComplexResult,
    "mca": MCAResult,
    "cca": CCAResult,
    "rotated_mca": RotatedMCAResult,
    "hilbert_mca": HilbertMCAResult,
    "rda": RDAResult,
    "pop": POPResult,
    "lfca": LFCAResult,
    "opa": OPAResult,
}


def load(path: Location | Store, *, storage_options: StorageOptions = None) -> Any:
    """Open a result that ``save`` or a command wrote. One that is not complete is refused.

    Parameters
    ----------
    path : path, URL or Zarr store
        A Zarr store, or a netCDF file.
    storage_options : Mapping[str, Any] | None, default None
        For fsspec, to reach an object store.

    Returns
    -------
    result
        A result of the type that was saved, such as EOFResult or MCAResult.

    Examples
    --------
    >>> te.eof("sst.zarr", 3).save("modes.zarr")
    >>> r = te.load("modes.zarr")
    """
    record = read_record(path, storage_options)
    if record.analysis not in _RESULT_TYPES:
        raise unknown_name_error("kind of result", record.analysis, _RESULT_TYPES)
    result_type = _RESULT_TYPES[record.analysis]
    return result_type(record)
