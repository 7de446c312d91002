"""Violation against cost: one point for each run."""

from collections.abc import Mapping

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from cosim.analysis import style
from cosim.analysis.comparison import short_names
from cosim.analysis.style import Look
from cosim.analysis.view import View
from cosim.trace import layout


def tradeoff(view: View, looks: Mapping[str, Look]) -> Figure:
    return tradeoff_of_files([view], looks)


def tradeoff_of_files(views: list[View], looks: Mapping[str, Look]) -> Figure:
    """The colour tells the controller. With several files, the marker tells the file."""
    figure = style.new_figure(3.4)
    axes = figure.subplots()
    key: dict[str, Artist] = {}
    violations = []
    names = short_names([view.trace for view in views])
    for number, (name, view) in enumerate(zip(names, map(View.scored, views), strict=True)):
        for label in view.controllers:
            color, _, marker = looks[label]
            title = view.title(label)
            if len(views) > 1:
                title, marker = f"{name}: {title}", style.MARKERS[number % len(style.MARKERS)]
            cost, rows = _total(view, "cost", label)
            if not rows:
                key[f"{title}: no rows"] = axes.plot([], [], linestyle="none")[0]
                continue
            violations.append(_total(view, "violation_pu", label)[0] * view.step_s)
            key[title] = axes.plot(
                cost / rows,
                violations[-1],
                marker=marker,
                markersize=7,
                color=color,
                fillstyle="full" if view.status[label] == layout.COMPLETE else "none",
                linestyle="none",
                clip_on=False,
                zorder=3,
            )[0]
    positive = [value for value in violations if value > 0] or [0.0]
    least, most = min(positive), max(positive)
    if most > 20 * least:
        style.log_with_zero(axes, max(least, most * 1e-8), most)
    else:
        axes.set_ylim(0, 1.1 * most or 1.0)
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set(xlabel="Mean cost (pu)", ylabel="Violation (pu·s)")
    style.legend(figure, key)
    return figure


def _total(view: View, name: str, label: str) -> tuple[float, int]:
    """The sum of a series over the window, and its rows."""
    total, rows = 0.0, 0
    for block in view.blocks(name, label):
        total, rows = total + float(block.values.sum(dtype=float)), rows + len(block.values)
    return total, rows
