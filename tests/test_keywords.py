"""Classes of options become keywords, in the signature and in the docstring."""

import inspect
from dataclasses import dataclass

import pytest

from teraeof.keywords import with_keywords


@dataclass(frozen=True)
class Smoothing:
    width: int = 3
    """How many samples to average."""


ENTRY = "    The series.\nwidth : int, default 3\n    How many samples to average."
RETURNS = "\n\nReturns\n-------\nlist\n    The means."
EXAMPLES = "\n\nExamples\n--------\n>>> smooth([1])"


@pytest.mark.parametrize("later_sections", ["", EXAMPLES, RETURNS + EXAMPLES])
def test_keywords_are_documented_at_the_end_of_the_parameters(later_sections):
    def smooth(data, *, smoothing: Smoothing):
        return smoothing

    smooth.__doc__ = "Smooth.\n\nParameters\n----------\ndata : list\n    The series."
    smooth.__doc__ += later_sections
    public = with_keywords(smooth)

    assert public.__doc__.endswith(ENTRY + later_sections)
    assert list(inspect.signature(public).parameters) == ["data", "width"]
    assert public([1], width=5) == Smoothing(5)
