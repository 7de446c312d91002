"""Figures along time. Each run has a panel of its own, and the panels share their scales."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.analysis import plotted, style
from cosim.analysis.panels import (
    REFERENCE,
    draw,
    finish,
    hide_rounding,
    run_panels,
    span,
    time_panels,
)
from cosim.analysis.style import Look
from cosim.analysis.thinning import thin
from cosim.analysis.view import View
from cosim.physics.limits import voltage_limits
from cosim.trace.reader import Selection


def voltage(view: View, looks: Mapping[str, Look]) -> Figure:
    if view.nodes:
        return _node_voltages(view, looks)
    figure, panels = run_panels(view, view.controllers, "Voltage (pu)")
    for label, axes in panels.items():
        color = looks[label].color
        edges = [
            draw(axes, view, view.blocks(name, label), color=color)[0].get_xydata()
            for name in ("v_max_pu", "v_min_pu")
        ]
        outline = np.vstack([edges[0], np.flipud(edges[1])])
        axes.fill(*outline.T, color=color, alpha=0.18, linewidth=0)
    band: dict[str, Artist] = {"highest and lowest of all nodes": Line2D([], [], color=style.GREY)}
    return finish(figure, view, band | _general_limits(view, list(panels.values())))


def _node_voltages(view: View, looks: Mapping[str, Look]) -> Figure:
    titles = [_noting_thinning(view, f"node {node}") for node in view.nodes]
    figure, panels = time_panels(view, titles, "Voltage (pu)")
    key: dict[str, Artist] = {}
    for node, axes in zip(view.nodes, panels, strict=True):
        for label in view.controllers:
            blocks = view.blocks("voltage_pu", label, node)
            key[view.title(label)] = _draw_run(axes, view, blocks, label, looks[label])
    if not view.limits.at:
        return finish(figure, view, key | _general_limits(view, panels))
    low, high = voltage_limits(view.limits, view.feeder)
    for index, axes in zip(map(view.trace.nodes.index, view.nodes), panels, strict=True):
        key["the node's limit"] = _near_limits([axes], low[index], high[index])[1]
    return finish(figure, view, key)


def _noting_thinning(view: View, title: str) -> str:
    """The title of a series with a column for each node or device, which may lack rows."""
    every = view.trace.scenario.get("record", {}).get("every")
    return f"{title}, recorded every {every}" if view.is_thinned else title


def violation(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = run_panels(view, view.controllers, "Violation index (pu)")
    for label, axes in panels.items():
        draw(axes, view, view.blocks("violation_pu", label), color=looks[label].color)
    # Three decades below the largest are logarithmic, so that no control does not flatten the rest.
    top = span(panels.values())[1]
    style.log_with_zero(axes, top / 1000, top)
    return finish(figure, view)


def head_power(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = run_panels(view, view.controllers, "Head power, import (kW)")
    setpoint = thin(view.blocks("head_setpoint_kw"), view.start_s, view.end_s)
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        draw(axes, view, view.blocks("head_p_kw", label), color=looks[label].color)
        if np.isfinite(setpoint.values).any():
            key["set-point"] = axes.plot(*setpoint, **REFERENCE)[0]
    hide_rounding(axes)
    return finish(figure, view, key)


def loading(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = run_panels(view, view.controllers, "Highest loading (pu)")
    name, limit_pu = plotted.loading_limit(view)
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        draw(axes, view, view.blocks("loading_max_pu", label), color=looks[label].color)
        key[name] = axes.axhline(limit_pu, **REFERENCE)
    return finish(figure, view, key)


def devices(view: View, looks: Mapping[str, Look]) -> Figure:
    totals = {_noting_thinning(view, key): own for key, own in plotted.device_totals(view).items()}
    return _panel_each(view, looks, totals, "Sum over the devices (kW, kWh)")


def metrics(view: View, looks: Mapping[str, Look]) -> Figure:
    return _panel_each(view, looks, plotted.metric_series(view), "Value (at each step)")


def _panel_each(
    view: View, looks: Mapping[str, Look], series: Mapping[str, plotted.Quantity], quantity: str
) -> Figure:
    """A panel for each series, with a line for each run."""
    figure, panels = time_panels(view, list(series), quantity, is_one_scale=False)
    key: dict[str, Artist] = {}
    for (blocks_of, least_span), axes in zip(series.values(), panels, strict=True):
        for run in view.controllers:
            key[view.title(run)] = _draw_run(axes, view, blocks_of(run), run, looks[run])
        hide_rounding(axes, least_span)
    return finish(figure, view, key)


def optimum(view: View, looks: Mapping[str, Look]) -> Figure:
    figure, panels = run_panels(view, view.controllers, "Distance to the optimum (kVA)")
    feasible = thin(view.blocks("optimum/feasible"), view.start_s, view.end_s)
    infeasible_s = np.unique(feasible.time_s[feasible.values == 0])
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        blocks = view.blocks("optimum_distance_kva", label)
        # Dots keep a lone feasible instant visible.
        draw(axes, view, blocks, color=looks[label].color, marker=".", markersize=1.5)
    top = span(panels.values())[1]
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
    return finish(figure, view, key)


def by_area(name: str, view: View, looks: Mapping[str, Look]) -> Figure:
    """A diagnostic with a line for each area, or the largest of all areas if they are many."""
    path = f"diagnostics/{name}"
    figure, panels = run_panels(view, view.having(path), plotted.diagnostic_title(view, name))
    key: dict[str, Artist] = {}
    for label, axes in panels.items():
        if (first := next(view.blocks(path, label), None)) is None:
            continue
        areas = first.columns
        if len(areas) > style.MOST_AREAS:
            draw(axes, view, plotted.largest_column(view, path, label), color=looks[label].color)
            axes.set_title(f"largest of {len(areas)} areas", loc="right")
            continue
        lines = draw(axes, view, view.blocks(path, label), color=looks[label].color)
        for area, line, color in zip(areas, lines, style.area_colors(len(areas)), strict=False):
            line.set_color(color)
            key[f"area {area}"] = line
    if span(panels.values())[1] > 0:
        axes.set_yscale("log")
    return finish(figure, view, key)


def _draw_run(axes: Axes, view: View, blocks: Iterable[Selection], run: str, look: Look) -> Line2D:
    weight = style.weights(view.controllers)[run]
    return draw(axes, view, blocks, weight, color=look.color, linestyle=look.linestyle)[0]


def _general_limits(view: View, panels: list[Axes]) -> dict[str, Artist]:
    near, line = _near_limits(panels, view.limits.v_min_pu, view.limits.v_max_pu)
    key: dict[str, Artist] = {f"limit {' and '.join(f'{limit:g}' for limit in near)} pu": line}
    lowest, highest = span(panels)
    others = {limit for at in view.limits.at for limit in (at.v_min_pu, at.v_max_pu) if limit}
    for limit in sorted(limit for limit in others if lowest <= limit <= highest)[
        : plotted.MOST_PANELS
    ]:
        for axes in panels:
            key["limit at some buses"] = axes.axhline(
                limit, color=style.INK, linestyle=":", linewidth=0.8
            )
    return key


def _near_limits(panels: list[Axes], low: float, high: float) -> tuple[list[float], Line2D]:
    """Draw the voltage limits. One that stays far off is left out, to leave room for the rest."""
    lowest, highest = span(panels)
    clearance = {low: lowest - low, high: high - highest}
    far = max(0.25 * (high - low), min(clearance.values()))
    near = [limit for limit in (low, high) if clearance[limit] <= far]
    lines = [axes.axhline(limit, **REFERENCE) for axes in panels for limit in near]
    return near, lines[0]
