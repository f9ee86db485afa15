"""What a task adds up while it streams, and how two such totals merge."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from teraeof.arrays import Array, Rows


@dataclass(eq=False)
class Opaque:
    """Carries a value past Dask, which would otherwise look inside containers for keys."""

    value: Any

    def __sizeof__(self) -> int:
        return _size(self.value)


def _size(value: Any) -> int:
    if isinstance(value, dict):
        return sum(map(_size, value.values()))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    if hasattr(value, "__dataclass_fields__"):
        return _size(vars(value))
    return int(sizeof(value))


@dataclass(eq=False)
class Slab:
    values: Array  # samples × cells
    rows: Rows
    row_tile: tuple[int, int]
    strip: int
    weights: Array | None = None  # a weight for each entry, in gappy analyses
    held_out: Array | None = None


Panel = list[Slab]


@dataclass(eq=False)
class Tally:
    """Sums by name, by name and tile of samples, and by strip. Arrays add up in float64."""

    totals: dict[Any, Any] = field(default_factory=dict)
    by_rows: dict[Any, Any] = field(default_factory=dict)
    by_strip: dict[Any, Any] = field(default_factory=dict)
    travels_as: np.dtype[Any] | None = None  # the type of the patterns between tasks

    def add(self, name: Any, value: Any) -> None:
        """The tally takes the value over, and may change it."""
        _accumulate(self.totals, name, value)

    def add_rows(self, name: str, slab: Slab, value: Array) -> None:
        _accumulate(self.by_rows, (name, slab.row_tile), value)

    def add_strip(self, name: str, slab: Slab, value: Any) -> None:
        _accumulate(self.by_strip, (name, slab.strip), value)

    def rounded(self) -> "Tally":
        """Halves what crosses the network, for no more error than one product has."""
        for key, value in self.by_strip.items():
            if self.travels_as is not None and key[0] == "patterns":
                self.by_strip[key] = value.astype(self.travels_as, copy=False)
        return self

    def __sizeof__(self) -> int:
        return _size(self)


def _accumulate(sums: dict[Any, Any], key: Any, value: Any, owned: bool = True) -> None:
    if key not in sums:
        sums[key] = value
    elif not isinstance(value, np.ndarray):
        sums[key] = sums[key] + value
    elif owned and sums[key].dtype == np.float64:
        sums[key] += value
    else:
        sums[key] = np.add(sums[key], value, dtype=np.float64)


@np.errstate(all="ignore")  # the client names bad values
def merge(*tallies: Tally) -> Tally:
    """Inputs stay as they are, since Dask may run this again."""
    merged = Tally(travels_as=tallies[0].travels_as)
    for kind in ("totals", "by_rows", "by_strip"):
        sums, summed = vars(merged)[kind], set()
        for tally in tallies:
            for key, value in vars(tally)[kind].items():
                seen = key in sums
                _accumulate(sums, key, value, owned=key in summed)
                if seen:
                    summed.add(key)
    return merged.rounded()
