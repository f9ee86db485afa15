"""Reading checkpoints of format 1.

A checkpoint has a *header*, which describes its run so that no other run resumes from it, and saved
*states*, each a dictionary of arrays under a name. In format 1 the header may lack the digest of
the cells (a hash of the cells and dates in use), and the solvers' states have other names.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from teraeof.solvers.interface import SavedState

_SOLVERS = ("krylov", "projection")  # those that iterate; "projection" is the power method
_CELLS_DIGEST = "the cells' digest"  # a coupled analysis has one for each side, with a prefix
WHOLE_ARRAY_DIGEST = "the whole array's digest"  # which early headers of format 2 lack as well


def may_lack(run: Mapping[str, Any], key: str) -> bool:
    """Return whether a run's description lacks ``key``, which is one that not all of them have.

    The absence of such a key does not mean that the checkpoint is of another run.
    """
    return key.endswith((_CELLS_DIGEST, WHOLE_ARRAY_DIGEST)) and key not in run


def load_solver_state(name: str, load: Callable[[str], SavedState | None]) -> SavedState | None:
    """Return a solver's state as format 1 saved it, or None if there is none by that name.

    ``name`` is the state's name in later formats, such as "krylov" or "left-krylov", and ``load``
    reads a state by its stored name. Format 1 said in the name whether the solver's vectors were
    series ("time-krylov") or maps ("space-krylov"). Later formats say it in the entry "on_maps".
    """
    if not name.endswith(_SOLVERS):
        return None
    solver = name.rpartition("-")[2]
    prefix = name.removesuffix(solver)  # such as "left-", or ""
    for vectors, on_maps in (("time", False), ("space", True)):
        state = load(f"{prefix}{vectors}-{solver}")
        if state is not None:
            return state | {"on_maps": np.array(on_maps)}
    return None
