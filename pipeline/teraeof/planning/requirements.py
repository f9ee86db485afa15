"""What an analysis tells the planner about itself.

An analysis makes *passes* over the n samples × p cells of data X. The first pass, the *survey*,
finds each cell's *baseline*: its mean, seasonal cycle and trend. Each later one multiplies the data
by a *block* of vectors. A task holds one *panel* of the data at a time: whole "maps" for some
samples, whole time "series" for some cells, or "tiles" of some samples of some cells.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from teraeof.planning.layout import PanelKind


@dataclass(frozen=True, eq=False)
class Requirements:
    """What an analysis asks of its passes. The planner then chooses the panels."""

    n_modes: int
    dtype: np.dtype[Any]
    """The precision of the products."""
    solver: str = "auto"
    """The eigensolver: "krylov" (block Lanczos), "projection" (the power method), "direct" (a whole
    Gram matrix), "coarse" (one pass from a low-resolution guess), or "auto" for the planner's pick.
    """

    # The cache, which keeps the data between passes

    cache: bool | str = "auto"
    """The user's option: True, False, "auto" or "disk"."""
    scratch_folder: str | None = None
    """Where a cache on disk goes. None leaves that to each worker."""
    may_quantize: bool = False
    """Whether the accuracy that was asked for allows a cache of 16 bits a value."""
    field_memory_share: float = 1
    """This field's share of the room for a cache: 1, or ½ if the analysis reads two fields."""

    # The solver

    modes_option: str | None = "n_modes"
    """The option that sets the number of modes, for messages. None if the user has no say."""
    copies: int = 1
    """The real columns that one vector takes: 1, or one for each lag, or 2 if it is complex."""
    fixed_width: Callable[[int], int] | None = None
    """Gives the block's width for a number of modes. None leaves the width to the planner."""
    vectors: Literal["series"] | None = None
    """Set to "series" if the solver's vectors must be time series. None allows maps too."""
    has_start: bool = False
    """Whether the first block also holds the modes of an earlier result."""
    wants_coarse_copy: bool = False
    """Whether the survey should make a low-resolution copy for the solver to start from."""
    passes: int | None = None
    """The number of passes in all, or None if that depends on the solver."""
    extra_passes: int = 0
    """The passes that the method makes beside the survey and the solver's."""

    # What a task holds

    ancillary_field_count: int = 0
    """The number of ancillary fields that are read beside the data, such as entry weights."""
    working_memory: float = 0.5
    """The working memory of a task, as a multiple of the data that it is working on."""

    # What is held for each cell

    floats_per_cell: int = 4
    """The numbers that the survey sums for each cell."""
    baseline_floats: int = 2
    """The numbers that the survey leaves for each cell."""
    has_long_cycle: bool = False
    """Whether the seasonal cycle has so many terms that it is kept in the data's precision."""
    kept_per_cell: Callable[[int], int] | None = None
    """Gives the numbers kept for each cell, for a number of modes. None for just the patterns."""
    broadcasts_state: bool = False
    """Whether each task is sent its cells' current patterns, as in a fit to data with gaps."""
    sums_by_cell: bool = True
    """Whether passes sum anything for each cell. Projecting on known patterns does not."""
    prefers_shards: bool = False
    """Whether to leave the patterns in pieces on the workers, as when they are there already."""
    client_needs_every_cell: bool = False
    """Whether the client needs a value for every cell, as for a p × p matrix of weights."""
    weights_mix_cells: bool = False
    """Whether cells are mixed between the products with Xᵀ and X, as by a matrix of weights."""

    @property
    def has_own_solver(self) -> bool:
        """Whether the method runs its own passes in place of an eigensolver's.

        MCA, fits through gaps, regressions and projections do. They fix the block's width.
        """
        return self.fixed_width is not None

    @property
    def uses_krylov(self) -> bool:
        """Whether the Krylov eigensolver runs, and not a solver of the method's own."""
        return self.solver == "krylov" and not self.has_own_solver

    @property
    def panel_kinds(self) -> tuple[PanelKind, ...]:
        """The kinds of panel that the solver can work with.

        Panels of maps make the solver's vectors maps, and the other kinds make them time series.
        The coarse solver's guess is a set of time series, so it cannot use panels of maps.
        """
        if self.vectors == "series" or self.solver == "coarse":
            return ("series", "tiles")
        # With lags or complex values, only the direct solver can take maps as its vectors.
        if self.copies > 1 and self.solver != "direct":
            return ("series", "tiles")
        return ("maps", "series", "tiles")
