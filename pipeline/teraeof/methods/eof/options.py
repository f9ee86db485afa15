"""The options of ``eof`` alone."""

import os
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

from teraeof.errors import InputError
from teraeof.options import whole_number

if TYPE_CHECKING:
    import teraeof as te


@dataclass(frozen=True, eq=False)
class EOFOptions:
    """Other ways to say how many modes, and where to start."""

    variance: float | None = None
    """Instead of a number of modes, the fraction of the total variance to reach."""
    max_modes: int = 50
    """The cap when the number of modes is chosen for you."""
    red_noise: bool = False
    """Judge significance against serially correlated noise."""
    start: "te.EOFResult | str | os.PathLike[str] | None" = None
    """An earlier result, or its path, to start from and whose signs to keep."""

    def __post_init__(self) -> None:
        whole_number("max_modes", self.max_modes)
        share = 1 if self.variance is None else self.variance
        if not isinstance(share, Real) or not 0 < share <= 1:
            raise InputError(f"variance is a fraction up to 1, like 0.9; it is {share!r}.")
