"""Flags that are made from the definitions of options."""

from dataclasses import dataclass
from typing import Literal

from teraeof.cli.flags import option_flag


@dataclass(frozen=True)
class ExampleOptions:
    """One option of each kind that the tests need."""

    detrend: bool = False
    """Remove a trend."""

    centre: bool | None = None
    """A mean is removed."""

    cache: bool | Literal["auto", "disk"] = "auto"
    """Where to keep the data."""

    n_eofs: int | None = None
    """EOFs to keep."""


def test_only_an_option_that_is_true_or_false_becomes_a_switch():
    assert option_flag(ExampleOptions, "detrend").count == 0
    assert option_flag(ExampleOptions, "centre").count == 0

    cache = option_flag(ExampleOptions, "cache")
    assert (cache.count, cache.value_type, cache.choices) == (1, str, ("auto", "disk"))


def test_help_starts_in_lower_case_unless_it_starts_with_an_acronym():
    assert option_flag(ExampleOptions, "detrend").help == "remove a trend"
    assert option_flag(ExampleOptions, "centre").help == "a mean is removed"
    assert option_flag(ExampleOptions, "n_eofs").help == "EOFs to keep"
