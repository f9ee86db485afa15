"""EOF analysis of climate archives of any size. ``__all__`` is the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from teraeof.errors import ConvergenceWarning, DataWarning, InputError, MissingExtraError, ReadError
from teraeof.version import __version__

if TYPE_CHECKING:
    from teraeof import weights
    from teraeof.analyses.cca import cca
    from teraeof.analyses.eof import eof, plan
    from teraeof.analyses.extended import extended_eof
    from teraeof.analyses.gappy import gappy_eof
    from teraeof.analyses.hilbert import hilbert_eof
    from teraeof.analyses.loading import load
    from teraeof.analyses.mca import mca
    from teraeof.analyses.regress import regress
    from teraeof.graph.progress import Progress
    from teraeof.planning.plan import Plan
    from teraeof.results.coupled import CCAResult, MCAResult
    from teraeof.results.eof import EOFResult, RotatedResult
    from teraeof.results.gappy import GappyResult
    from teraeof.results.propagating import ExtendedResult, HilbertResult

__all__ = [
    "CCAResult",
    "ConvergenceWarning",
    "DataWarning",
    "EOFResult",
    "ExtendedResult",
    "GappyResult",
    "HilbertResult",
    "InputError",
    "MCAResult",
    "MissingExtraError",
    "Plan",
    "Progress",
    "ReadError",
    "RotatedResult",
    "__version__",
    "cca",
    "eof",
    "extended_eof",
    "gappy_eof",
    "hilbert_eof",
    "load",
    "mca",
    "plan",
    "regress",
    "weights",
]

# Imported on first use, so that `teraeof --help` does not wait for xarray and Dask.
_HOMES = {
    "analyses.cca": ["cca"],
    "analyses.eof": ["eof", "plan"],
    "analyses.extended": ["extended_eof"],
    "analyses.gappy": ["gappy_eof"],
    "analyses.hilbert": ["hilbert_eof"],
    "analyses.loading": ["load"],
    "analyses.mca": ["mca"],
    "analyses.regress": ["regress"],
    "graph.plan": ["Plan"],
    "graph.progress": ["Progress"],
    "results.coupled": ["CCAResult", "MCAResult"],
    "results.eof": ["EOFResult", "RotatedResult"],
    "results.gappy": ["GappyResult"],
    "results.propagating": ["ExtendedResult", "HilbertResult"],
}


def __getattr__(name: str) -> Any:
    if name == "weights":
        return import_module("teraeof.weights")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"teraeof.{module}"), name)
    raise AttributeError(f"module 'teraeof' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
