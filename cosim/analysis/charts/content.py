"""What each chart shows. A chart has one quantity, and as a rule one line for each run."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cosim.analysis import plotted, style
from cosim.analysis.marks import describe, events_in, marks_of
from cosim.analysis.style import Look
from cosim.analysis.view import View
from cosim.trace.reader import Selection

VOLTAGE_DIGITS, LOGARITHMIC_DIGITS = 6, 3
"""The significant digits that the page keeps. Each costs about 0.4 bytes for a noisy value."""
ALL_DECADES = 40


class Line(NamedTuple):
    name: str
    blocks: Callable[[], Iterator[Selection]]
    """Gives its rows anew at each call. They are evenly spaced in time."""
    color: str
    linestyle: str = "-"
    """As in Matplotlib. With "x", a cross at the top marks each row that is not NaN."""
    run: str | None = None
    """The label of the run with which it is hidden."""
    weight: float = 1.0
    """A factor on its width."""


class Limit(NamedTuple):
    name: str
    value: float
    linestyle: str = "--"


@dataclass(frozen=True)
class Chart:
    view: View
    title: str
    lines: list[Line]
    digits: int = plotted.LINEAR_DIGITS
    limits: tuple[Limit, ...] = ()
    """The first is always in sight until the reader zooms."""
    decades: int = 0
    """So many decades below the largest value are logarithmic."""
    least_span: float = 0.0
    """Of a linear scale."""
    importance: float = 1.0
    """In a page that is too large, it may be so many times as large as others before it thins."""


def timeline(view: View, looks: Mapping[str, Look]) -> dict[str, Any]:
    """What all charts of one trace share."""
    return {
        "start_s": view.start_s,
        "end_s": view.end_s,
        "step_s": view.step_s,
        "scored_from_s": view.scored_from_s,
        "runs": [
            {"run": run, "name": view.title(run)} | looks[run]._asdict() for run in view.controllers
        ],
        "marks": [mark._asdict() for mark in marks_of(view)],
        "events": [
            {"name": describe(event), "at_s": event.at, "duration_s": event.duration}
            for event in events_in(view)
        ],
    }


def voltage(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    """The two edges of the band apart, so that each can fill its own scale."""
    charts = []
    for title, name in (("Highest voltage (pu)", "v_max_pu"), ("Lowest voltage (pu)", "v_min_pu")):
        general = getattr(view.limits, name)
        others = sorted({getattr(at, name) for at in view.limits.at} - {None, general})
        limits = (
            Limit(f"limit {general:g} pu", general),
            *(
                Limit(f"{own:g} pu at some buses", own, ":")
                for own in others[: plotted.MOST_PANELS]
            ),
        )
        lines = _runs(view, looks, name)
        charts.append(Chart(view, title, lines, VOLTAGE_DIGITS, limits, importance=4.0))
    return charts


def violation(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    lines = _runs(view, looks, "violation_pu")
    return [Chart(view, "Violation index (pu)", lines, LOGARITHMIC_DIGITS, decades=3)]


def head_power(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    setpoint = Line("set-point", partial(view.blocks, "head_setpoint_kw"), style.INK, "--")
    lines = _runs(view, looks, "head_p_kw") + _if_any(setpoint)
    return [Chart(view, "Head power, import (kW)", lines)]


def loading(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    lines, limit = _runs(view, looks, "loading_max_pu"), Limit(*plotted.loading_limit(view))
    return [Chart(view, "Highest loading (pu)", lines, limits=(limit,))]


def devices(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    return _chart_each(view, looks, plotted.device_totals(view))


def metrics(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    return _chart_each(view, looks, plotted.metric_series(view))


def _chart_each(
    view: View, looks: Mapping[str, Look], quantities: Mapping[str, plotted.Quantity]
) -> list[Chart]:
    return [
        Chart(view, title, _runs(view, looks, blocks_of), least_span=least_span)
        for title, (blocks_of, least_span) in quantities.items()
    ]


def optimum(view: View, looks: Mapping[str, Look]) -> list[Chart]:
    def infeasible() -> Iterator[Selection]:
        for block in view.blocks("optimum/feasible"):
            yield replace(block, values=np.where(block.values == 0, 1.0, np.nan))

    lines = _runs(view, looks, "optimum_distance_kva")
    lines += _if_any(Line("infeasible instant", infeasible, style.INK, "x"))
    return [Chart(view, "Distance to the optimum (kVA)", lines, LOGARITHMIC_DIGITS, decades=2)]


def by_area(name: str, view: View, looks: Mapping[str, Look]) -> list[Chart]:
    """A chart for each run, with a line for each area, or the largest of all if they are many."""
    path, charts = f"diagnostics/{name}", []
    for run in view.having(path):
        if (first := next(view.blocks(path, run), None)) is None:
            continue
        areas = first.columns
        if 0 < len(areas) <= style.MOST_AREAS:
            lines = [
                Line(f"area {area}", partial(view.blocks, path, run, area), color, run=run)
                for area, color in zip(areas, style.area_colors(len(areas)), strict=True)
            ]
        elif areas:
            largest = partial(plotted.largest_column, view, path, run)
            lines = [Line(f"largest of {len(areas)} areas", largest, looks[run].color, run=run)]
        else:
            lines = [Line("all", partial(view.blocks, path, run), looks[run].color, run=run)]
        title = f"{view.title(run)}: {plotted.diagnostic_title(view, name)}"
        charts.append(Chart(view, title, lines, LOGARITHMIC_DIGITS, decades=ALL_DECADES))
    return charts


def _runs(view: View, looks: Mapping[str, Look], series: str | plotted.RunSeries) -> list[Line]:
    blocks_of = partial(view.blocks, series) if isinstance(series, str) else series
    lines, weights = [], style.weights(view.controllers)
    for run in view.controllers:
        blocks, look = partial(blocks_of, run), looks[run]
        lines.append(Line(view.title(run), blocks, look.color, look.linestyle, run, weights[run]))
    return lines


def _if_any(line: Line) -> list[Line]:
    return [line] if any(np.isfinite(block.values).any() for block in line.blocks()) else []
