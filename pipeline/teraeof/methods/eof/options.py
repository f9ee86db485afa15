"""The options of ``eof`` alone. The string below each field is its text in ``help``."""

import os
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Literal

from teraeof.errors import InputError, check_choice
from teraeof.options import FORMAT_3, allowed_types_and_values, check_whole_number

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
    """Test significance against serially correlated noise."""
    start: "te.EOFResult | str | os.PathLike[str] | None" = None
    """An earlier result, or its path, to start from and whose signs to keep."""
    rule: Literal["modified-n", "diffusion"] = field(
        default="modified-n", kw_only=True, metadata=FORMAT_3
    )
    """The test that chooses the number of modes and marks them as significant. Rule N takes cells
    as independent; diffusion fits noise that is correlated in space and time, and takes one more
    read."""

    def __post_init__(self) -> None:
        """Raise if the rule is unknown, or ``max_modes`` or ``variance`` is out of range."""
        check_choice(
            "rule", self.rule, allowed_types_and_values(EOFOptions.__annotations__["rule"])
        )
        check_whole_number("max_modes", self.max_modes)
        if self.variance is None:
            return
        share: object = self.variance
        if not isinstance(share, Real) or not 0 < self.variance <= 1:
            raise InputError(f"variance is a fraction up to 1, like 0.9; it is {share!r}.")
