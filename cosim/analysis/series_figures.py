"""Figures along time. Each run has a panel of its own, and the panels share their scales."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.analysis import style
from cosim.analysis.clock_axis import show_clock
from cosim.analysis.style import Look
from cosim.analysis.thinning import thin
from cosim.analysis.view import View
from cosim.trace.reader import Selection

FEW_POINTS = 50
"""Up to this many points are marked, since a line through one or two can hardly be seen."""
_REFERENCE: dict[str, Any] = {"color": style.INK, "linestyle": (0, (4, 2)), "linewidth": 0.8}


def voltage(view: View, looks: Mapping[str, Look]) -> Figure:
    if view.nodes:
        return _node_voltages(view, looks)
    figure, panels = _run_panels(view, view.controllers, "Voltage (pu)")
    for label, axes in panels.items():
        color = looks[label].color
        edges = [
            _draw(axes, view, view.blocks(name, label), color=color)[0].get_xydata()
            for name in ("v_max_pu", "v_min_pu")
        ]
        outline = np.vstack([edges[0], np.flipud(edges[1])])
        axes.fill(*outline.T, color=color, alpha=0.18, linewidth=0)
    band: dict[str, Artist] = {"highest and lowest of all nodes": Line2D([], [], color=style.GREY)}
    style.legend(figure, band | _limits(view, list(panels.values())))
    return figure


def _node_voltages(view: View, looks: Mapping[str, Look]) -> Figure:
    every = view.trace.scenario.get("record", {}).get("every")
    note = f", recorded every {every}" if view.is_thinned else ""
    figure, panels = _panels(view, [f"node {node}{note}" for node in view.nodes], "Voltage (pu)")
    key: dict[str, Artist] = {}
    for node, axes in zip(view.nodes, panels, strict=True):
        for label in view.controllers:
            color, dashes, _ = looks[label]
            blocks = view.blocks("voltage_pu", label, node)
            key[view.title(label)] = _draw(axes, view, blocks, color=color, linestyle=dashes)[0]
    style.legend(figure, key | _limits(view, panels))
    return figure


def violation(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = _run_panels(view, view.controllers, "Violation index (pu)")
    for label, axes in panels.items():
        _draw(axes, view, view.blocks("violation_pu", label), color=looks[label].color)
    # Three decades below the largest are logarithmic, so that no control does not flatten the rest.
    top = _span(panels.values())[1]
    style.log_with_zero(axes, top / 1000, top)
    return figure


def head_power(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = _run_panels(view, view.controllers, "Head power, import (kW)")
    setpoint = thin(view.blocks("head_setpoint_kw"), view.start_s, view.end_s)
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        _draw(axes, view, view.blocks("head_p_kw", label), color=looks[label].color)
        if np.isfinite(setpoint.values).any():
            key["set-point"] = axes.plot(*setpoint, **_REFERENCE)[0]
    style.legend(figure, key)
    return figure


def optimum(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = _run_panels(view, view.controllers, "Distance to the optimum (kVA)")
    feasible = thin(view.blocks("optimum/feasible"), view.start_s, view.end_s)
    infeasible_s = np.unique(feasible.time_s[feasible.values == 0])
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        blocks = view.blocks("optimum_distance_kva", label)
        # Dots keep a lone feasible instant visible.
        _draw(axes, view, blocks, color=looks[label].color, marker=".", markersize=1.5)
    top = _span(panels.values())[1]
    style.log_with_zero(axes, top / 100, 3 * top)  # The marks go above the lines.
    if len(infeasible_s):
        for axes in panels.values():
            key["infeasible instant: no dispatch meets the constraints"] = axes.plot(
                infeasible_s,
                np.full(len(infeasible_s), 0.95),
                "x",
                color=style.INK,
                markersize=3.5,
                markeredgewidth=0.6,
                transform=axes.get_xaxis_transform(),
            )[0]
    style.legend(figure, key)
    return figure


def by_area(name: str, view: View, looks: Mapping[str, Look]) -> Figure:
    """A diagnostic with a line for each area, or the largest of all areas if they are many."""
    path = f"diagnostics/{name}"
    labels = view.having(path)
    units = next(view.trace.blocks(path, labels[0])).units.replace("^2", "²")
    quantity = f"{name.replace('_', ' ').capitalize()} ({units})"
    figure, panels = _run_panels(view, labels, quantity)
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        blocks = view.blocks(path, label)
        if (first := next(blocks, None)) is None:
            continue
        areas, rows = first.columns, chain([first], blocks)
        if len(areas) > style.MOST_AREAS:
            largest = (replace(block, values=np.fmax.reduce(block.values, 1)) for block in rows)
            _draw(axes, view, largest, color=looks[label].color)
            axes.set_title(f"largest of {len(areas)} areas", loc="right")
            continue
        lines = _draw(axes, view, rows, color=looks[label].color)
        for area, line, color in zip(areas, lines, style.area_colors(len(areas)), strict=False):
            line.set_color(color)
            key[f"area {area}"] = line
    if _span(panels.values())[1] > 0:
        axes.set_yscale("log")
    style.legend(figure, key)
    return figure


def _run_panels(view: View, labels: list[str], quantity: str) -> tuple[Figure, dict[str, Axes]]:
    figure, panels = _panels(view, [view.title(label) for label in labels], quantity)
    return figure, dict(zip(labels, panels, strict=True))


def _panels(view: View, titles: list[str], quantity: str) -> tuple[Figure, list[Axes]]:
    columns = 1 if len(titles) <= 4 else 2
    rows = -(-len(titles) // columns)
    figure = style.new_figure(max(2.7, 0.6 + 1.25 * rows))
    panels: list[Axes] = []
    for number, title in enumerate(titles):
        first = panels[0] if panels else None
        axes = figure.add_subplot(rows, columns, number + 1, sharex=first, sharey=first)
        axes.set_title(style.plain(title, 90 // columns))
        is_lowest = number + columns >= len(titles)
        axes.tick_params(labelbottom=is_lowest, labelleft=number % columns == 0)
        if is_lowest:
            axes.set_xlabel("Time of day")
        panels.append(axes)
    show_clock(panels[0], view.start_s, view.end_s, 8 if columns == 1 else 5)
    figure.supylabel(style.plain(quantity))
    return figure, panels


def _draw(axes: Axes, view: View, blocks: Iterable[Selection], **keywords: Any) -> list[Line2D]:
    """A line for each column."""
    thinned = thin(blocks, view.start_s, view.end_s)
    if len(thinned.time_s) <= 2 * FEW_POINTS:
        keywords |= {"marker": ".", "markersize": 3}
    return axes.plot(*thinned, linewidth=0.8, **keywords)


def _span(panels: Iterable[Axes]) -> tuple[float, float]:
    """The lowest and the highest value that is drawn; NaN if there is none."""
    values = np.hstack([np.nan, *(line.get_ydata() for axes in panels for line in axes.lines)])
    return np.fmin.reduce(values), np.fmax.reduce(values)


def _limits(view: View, panels: list[Axes]) -> dict[str, Artist]:
    """Draw the voltage limits. One that stays far off is left out, to leave room for the rest."""
    low, high = (view.trace.scenario["limits"][key] for key in ("v_min_pu", "v_max_pu"))
    lowest, highest = _span(panels)
    clearance = {low: lowest - low, high: high - highest}
    far = max(0.25 * (high - low), min(clearance.values()))
    near = [limit for limit in (low, high) if clearance[limit] <= far]
    lines = [axes.axhline(limit, **_REFERENCE) for axes in panels for limit in near]
    return {f"limit {' and '.join(f'{limit:g}' for limit in near)} pu": lines[0]}
