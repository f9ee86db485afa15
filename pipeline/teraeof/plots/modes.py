"""Lay out the figures of modes: a row for each mode, with its patterns and perhaps its series.

A mode has several patterns if there are several variables or lags, or an amplitude and a phase.
Each is a column of the figure. A *panel* draws the patterns of one column, which share a grid.
Sizes are in inches.
"""

import math
from typing import Any, NamedTuple

import xarray as xr

from teraeof.errors import InputError
from teraeof.plots.canvas import escape_label, new_figure, set_left_title
from teraeof.plots.colour_scales import choose_colour_scale, draw_colour_bar
from teraeof.plots.fields import PatternPanel, panel_size, reduce_for_display
from teraeof.plots.series import draw_series

_SERIES_WIDTH = 4.5  # with its labels
_MAX_FIGURE_WIDTH = 13  # where modes of one pattern each stand side by side


class ModeRow(NamedTuple):
    """What a figure shows of one mode."""

    title: str
    patterns: dict[str, xr.DataArray]  # by label; arrays with the same name share a colour scale
    series: dict[str, xr.DataArray]  # by label
    series_title: str


class _PatternTable:
    """The patterns of some modes, as rows and columns, each cut down to what a panel can show."""

    def __init__(self, rows: list[ModeRow]) -> None:
        self._rows = rows
        self.n_columns = len(rows[0].patterns)
        self.n_patterns = len(rows) * self.n_columns
        self._displayed = [
            [reduce_for_display(pattern) for pattern in row.patterns.values()] for row in rows
        ]

    def make_panel(self, row: int, column: int, projection: Any) -> PatternPanel:
        """Return a panel for the grid of one pattern."""
        return PatternPanel(self._displayed[row][column].array, projection)

    def make_column_panels(self, projection: Any) -> list[PatternPanel]:
        """Return a panel for each column."""
        first_row = 0  # all rows of a column have the same grid
        return [self.make_panel(first_row, column, projection) for column in range(self.n_columns)]

    def draw(self, axes: Any, panel: PatternPanel, row: int, column: int) -> None:
        """Draw one pattern with its title. The last in its row to use a colour scale gets a bar."""
        patterns = [displayed.array for displayed in self._displayed[row]]
        pattern = patterns[column]
        scale = choose_colour_scale([other for other in patterns if other.name == pattern.name])

        artist = panel.draw(axes, pattern, **scale.colours)
        set_left_title(axes, escape_label(self._title(row, column)))

        is_last_of_scale = all(other.name != pattern.name for other in patterns[column + 1 :])
        if artist is not None and is_last_of_scale:  # a pattern drawn as a line has no artist
            draw_colour_bar(axes, artist, pattern.attrs.get("units", ""), scale.extend)

    def _title(self, row: int, column: int) -> str:
        """Return a pattern's label, with the mode's title above it in the first column."""
        labels = list(self._rows[row].patterns)
        label = labels[column] if self.n_columns > 1 else ""
        shown_slice = self._displayed[row][column].note  # such as "level 500", or ""
        subtitle = _join_nonempty(", ", [label, shown_slice])
        mode_title = self._rows[row].title if column == 0 else ""
        return _join_nonempty("\n", [mode_title, subtitle])


def _join_nonempty(separator: str, texts: list[str]) -> str:
    """Join those of the texts that are not empty."""
    return separator.join(text for text in texts if text)


def modes_figure(rows: list[ModeRow], projection: Any) -> Any:
    """Return a figure with each mode's patterns on the left, and its series on the right."""
    table = _PatternTable(rows)
    panels = table.make_column_panels(projection)
    n_columns = table.n_columns

    # One pattern may be 6 inches wide. Several share 8, but each keeps at least 2.4.
    max_width = 6.0 if n_columns == 1 else max(2.4, 8 / n_columns)
    width, height = panel_size(panels, max_width)
    figure = new_figure(width * n_columns + _SERIES_WIDTH, height * len(rows))

    # The ratios are those of the axes themselves, without their labels and colour bars.
    pattern_ratios = [width - 1] * n_columns
    series_ratio = _SERIES_WIDTH - 0.5
    grid = figure.add_gridspec(
        len(rows), n_columns + 1, width_ratios=[*pattern_ratios, series_ratio]
    )

    for row, mode in enumerate(rows):
        for column, panel in enumerate(panels):
            axes = figure.add_subplot(grid[row, column], projection=panel.projection)
            table.draw(axes, panel, row, column)
        series_axes = figure.add_subplot(grid[row, -1])
        draw_series(series_axes, mode.series)
        set_left_title(series_axes, mode.series_title)
    return figure


def patterns_figure(rows: list[ModeRow], projection: Any) -> Any:
    """Return a figure of the patterns alone. Modes with one pattern stand side by side."""
    table = _PatternTable(rows)
    panels = table.make_column_panels(projection)
    width, height = panel_size(panels, max_width=5.0 if table.n_columns < 3 else 3.0)

    if table.n_columns > 1:
        n_across = table.n_columns
    else:
        n_across = min(table.n_patterns, int(_MAX_FIGURE_WIDTH // width))
    n_down = math.ceil(table.n_patterns / n_across)
    figure = new_figure(width * n_across, height * n_down)

    for position in range(table.n_patterns):
        row, column = divmod(position, table.n_columns)
        panel = panels[column]
        axes = figure.add_subplot(n_down, n_across, position + 1, projection=panel.projection)
        table.draw(axes, panel, row, column)
    return figure


def draw_patterns_on_axes(user_axes: list[Any], rows: list[ModeRow]) -> Any:
    """Draw the patterns on the user's axes, each in its own projection, and return their figure."""
    table = _PatternTable(rows)
    if len(user_axes) != table.n_patterns:
        raise InputError(
            f"ax has {len(user_axes)} axes, and these modes need {table.n_patterns}: one for "
            f"each mode's {', '.join(rows[0].patterns)}. Pass as many, or choose other modes."
        )

    for position, axes in enumerate(user_axes):
        row, column = divmod(position, table.n_columns)
        projection = getattr(axes, "projection", "flat")  # only Cartopy's axes have one
        table.draw(axes, table.make_panel(row, column, projection), row, column)
    return user_axes[0].figure
