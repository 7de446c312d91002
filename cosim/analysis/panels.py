"""Panels along time, and the drawing of a long series in one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.analysis import style
from cosim.analysis.clock_axis import show_clock
from cosim.analysis.marks import mark
from cosim.analysis.plotted import LINEAR_DIGITS
from cosim.analysis.thinning import thin
from cosim.analysis.view import View
from cosim.trace.reader import Selection

LINE_WIDTH = 0.8
FEW_POINTS = 50
"""Up to this many points are marked, since a line through one or two can hardly be seen."""
LEAST_UNITS = 6
"""A linear scale spans at least so many units of the last digit that it shows."""
REFERENCE: dict[str, Any] = {"color": style.INK, "linestyle": (0, (4, 2)), "linewidth": 0.8}


def run_panels(view: View, labels: list[str], quantity: str) -> tuple[Figure, dict[str, Axes]]:
    figure, panels = time_panels(view, [view.title(label) for label in labels], quantity)
    return figure, dict(zip(labels, panels, strict=True))


def time_panels(
    view: View, titles: list[str], quantity: str, is_one_scale: bool = True
) -> tuple[Figure, list[Axes]]:
    columns = 1 if len(titles) <= 4 else 2
    rows = -(-len(titles) // columns)
    figure = style.new_figure(max(2.7, 0.6 + 1.25 * rows))
    panels: list[Axes] = []
    for number, title in enumerate(titles):
        first = panels[0] if panels else None
        axes = figure.add_subplot(
            rows, columns, number + 1, sharex=first, sharey=first if is_one_scale else None
        )
        axes.set_title(style.plain(title, 90 // columns))
        is_lowest = number + columns >= len(titles)
        axes.tick_params(labelbottom=is_lowest, labelleft=number % columns == 0 or not is_one_scale)
        if is_lowest:
            axes.set_xlabel("Time of day")
        panels.append(axes)
    show_clock(panels[0], view.start_s, view.end_s, 8 if columns == 1 else 5)
    figure.supylabel(style.plain(quantity))
    return figure, panels


def draw(
    axes: Axes, view: View, blocks: Iterable[Selection], weight: float = 1.0, **keywords: Any
) -> list[Line2D]:
    """A line for each column."""
    thinned = thin(blocks, view.start_s, view.end_s)
    if len(thinned.time_s) <= 2 * FEW_POINTS:
        keywords |= {"marker": ".", "markersize": 3}
    return axes.plot(*thinned, linewidth=LINE_WIDTH * weight, **keywords)


def span(panels: Iterable[Axes]) -> tuple[float, float]:
    """The lowest and the highest value that is drawn; NaN if there is none."""
    values = np.hstack([np.nan, *(line.get_ydata() for axes in panels for line in axes.lines)])
    return np.fmin.reduce(values), np.fmax.reduce(values)


def hide_rounding(axes: Axes, least_span: float = 0.0) -> None:
    """Widen a linear scale that is narrower than `least_span`, or that shows too many digits."""
    low, high = axes.get_ylim()
    last_digit = max(abs(low), abs(high)) * 10 ** (1 - LINEAR_DIGITS)
    missing = max(least_span, LEAST_UNITS * last_digit) - (high - low)
    if missing > 0:
        axes.set_ylim(low - missing / 2, high + missing / 2)


def finish(figure: Figure, view: View, key: Mapping[str, Artist] | None = None) -> Figure:
    """Mark the events on every panel, and add the key."""
    style.legend(figure, {**(key or {}), **mark(view, figure.axes)})
    return figure
