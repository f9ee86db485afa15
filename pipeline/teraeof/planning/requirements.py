"""What an analysis tells the planner about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from teraeof.planning.layout import PanelKind


@dataclass(frozen=True, eq=False)
class Requirements:
    """What an analysis asks of each pass. It names no layout: the planner chooses that."""

    n_modes: int
    dtype: np.dtype[Any]
    solver: str = "auto"
    cache: bool | str = "auto"
    scratch_folder: str | None = None
    may_round: bool = False  # ``tol`` is loose enough for a cache of 16 bits a value
    cache_share: float = 1  # of the room for a cache, where several fields are read side by side
    companions: int = 0  # fields that are read beside the data
    modes_option: str | None = "n_modes"  # what sets their number, where the user can
    copies: int = 1  # columns multiplied for each vector: lags, or real and imaginary parts
    own_width: Callable[[int], int] | None = None  # by number of modes, where no basis is kept
    floats_per_cell: int = 4  # what the survey gathers
    baseline_floats: int = 2  # of those that it leaves, for each cell
    has_long_cycle: bool = False  # which is kept in the data's precision
    kept_per_cell: Callable[[int], int] | None = None  # numbers, by modes, if not for patterns
    broadcasts_state: bool = False  # passes take as many numbers for each cell as they sum
    sums_by_cell: bool = True  # or only by sample, as in a projection
    prefers_shards: bool = False  # its inputs by cell are on the workers already
    scratch: float = 0.5  # working space of a kernel, in panels
    vectors: Literal["series"] | None = None  # where the solver takes no others
    gathers_cells: bool = False  # the client needs a value for every cell
    has_start: bool = False  # the first block also holds an earlier result
    passes: int | None = None  # in all, where no solver decides that
    own_passes: int = 0  # that it makes beside the survey and the solver's
    wants_coarse_copy: bool = False  # from the survey, for the solver to start from
    links_cells: bool = False  # W joins any two cells, so that no strip can be multiplied alone

    @property
    def kinds(self) -> tuple[PanelKind, ...]:
        """The kinds of panel that can serve."""
        # Only the direct solver multiplies maps of several copies.
        has_copies = self.copies > 1 and self.solver != "direct"
        if self.vectors == "series" or has_copies or self.solver == "coarse":
            return ("series", "tiles")
        return ("maps", "series", "tiles")
