"""EOF analysis of climate archives of any size. ``__all__`` is the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from teraeof.errors import ConvergenceWarning, DataWarning, InputError, MissingExtraError, ReadError
from teraeof.version import __version__

if TYPE_CHECKING:
    from teraeof import weights
    from teraeof.graph.progress import Progress
    from teraeof.methods.catalogue import load
    from teraeof.methods.coupled.cca import cca
    from teraeof.methods.coupled.mca import mca
    from teraeof.methods.coupled.result import CCAResult, MCAResult
    from teraeof.methods.eof.function import eof, plan
    from teraeof.methods.eof.result import EOFResult, RotatedResult
    from teraeof.methods.gappy.function import gappy_eof
    from teraeof.methods.gappy.result import GappyResult
    from teraeof.methods.propagating.extended import extended_eof
    from teraeof.methods.propagating.hilbert import hilbert_eof
    from teraeof.methods.propagating.result import ExtendedResult, HilbertResult
    from teraeof.methods.regression.function import regress
    from teraeof.planning.plan import Plan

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
    "methods.coupled.cca": ["cca"],
    "methods.eof.function": ["eof", "plan"],
    "methods.propagating.extended": ["extended_eof"],
    "methods.gappy.function": ["gappy_eof"],
    "methods.propagating.hilbert": ["hilbert_eof"],
    "methods.catalogue": ["load"],
    "methods.coupled.mca": ["mca"],
    "methods.regression.function": ["regress"],
    "graph.plan": ["Plan"],
    "graph.progress": ["Progress"],
    "methods.coupled.result": ["CCAResult", "MCAResult"],
    "methods.eof.result": ["EOFResult", "RotatedResult"],
    "methods.gappy.result": ["GappyResult"],
    "methods.propagating.result": ["ExtendedResult", "HilbertResult"],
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
