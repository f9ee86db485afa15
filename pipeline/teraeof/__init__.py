"""EOF analysis of climate archives of any size. ``__all__`` is the public interface."""

import lazy_loader

from teraeof import errors, version  # noqa: F401

# Each name is imported on first use, so that `teraeof --help` does not wait for xarray and Dask.
# Editors read __init__.pyi instead, which `python tools/make_stub.py` makes from these.
_NAMES = {
    "errors": ["ConvergenceWarning", "DataWarning", "InputError", "MissingExtraError", "ReadError"],
    "graph.progress": ["Progress"],
    "methods.catalogue": ["load"],
    "methods.comparison.models": ["compare_models"],
    "methods.coupled.cca": ["cca"],
    "methods.coupled.hilbert_mca": ["hilbert_mca"],
    "methods.coupled.mca": ["mca"],
    "methods.coupled.rda": ["rda"],
    "methods.coupled.result": [
        "CCAResult",
        "HilbertMCAResult",
        "MCAResult",
        "RDAResult",
        "RotatedMCAResult",
    ],
    "methods.dynamics.result": ["LFCAResult", "OPAResult", "POPResult"],
    "methods.eof.function": ["complex_eof", "eof"],
    "methods.eof.complex_result": ["ComplexResult"],
    "methods.eof.result": ["EOFResult", "RotatedResult"],
    "methods.gappy.function": ["gappy_eof"],
    "methods.gappy.result": ["GappyResult"],
    "methods.plans": ["plan"],
    "methods.propagating.extended": ["extended_eof"],
    "methods.propagating.hilbert": ["hilbert_eof"],
    "methods.propagating.result": ["ExtendedResult", "HilbertResult"],
    "methods.regression.function": ["regress"],
    "methods.regression.pattern_index": ["pattern_index"],
    "planning.plan": ["Plan"],
    "plots.taylor": ["taylor_diagram"],
    "version": ["__version__"],
}
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, ["weights"], _NAMES)
