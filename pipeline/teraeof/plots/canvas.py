"""Figures that behave in scripts and notebooks alike, and labels that stay text."""

from typing import Any

from teraeof.errors import require

BLUE, RED, GREY = "#2166ac", "#b2182b", "0.45"


def new_figure(width: float, height: float) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)  # a notebook would show it twice: as the cell's value, and as open
    return figure


def text(label: object) -> str:
    """Matplotlib reads what lies between dollar signs as mathematics."""
    return str(label).replace("$", r"\$")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
