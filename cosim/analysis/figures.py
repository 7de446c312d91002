"""`cosim.plot`: the figures by name, and which of them a trace can give."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from cosim.analysis import series_figures, style
from cosim.analysis.charts import content
from cosim.analysis.comparison import TraceSource, caveats, traces_of
from cosim.analysis.feeder_figure import feeder
from cosim.analysis.tradeoff_figure import tradeoff
from cosim.analysis.view import Names, View
from cosim.errors import InputError, suggest
from cosim.trace.files import check_output
from cosim.trace.reader import Moment, input_files


class Kind(NamedTuple):
    draw: Callable[[View, Mapping[str, style.Look]], Figure]
    title: str
    caption: str
    series: str
    """The figure applies if some run has rows of this series, or of one in this group."""
    needs: str = "a run with rows in the window"
    charts: Callable[[View, Mapping[str, style.Look]], list[content.Chart]] = lambda *_: []
    """What takes its place in a report, when the browser runs scripts."""


_BY_AREA = "a controller that records it, such as multi_area_admm"
FIGURES = {
    "voltage": Kind(
        series_figures.voltage,
        "Voltage",
        "The highest and the lowest true voltage of all nodes, at every step.",
        "v_max_pu",
        charts=content.voltage,
    ),
    "violation": Kind(
        series_figures.violation,
        "Violation index",
        "How far the voltages lie outside their limits, summed over the nodes. "
        "The scale is logarithmic above its first mark.",
        "violation_pu",
        charts=content.violation,
    ),
    "tradeoff": Kind(
        tradeoff,
        "Violation against cost",
        "Lower and further left is better. A hollow marker is a run that did not finish.",
        "cost",
    ),
    "head-power": Kind(
        series_figures.head_power,
        "Power at the feeder head",
        "Negative power is export. A set-point is drawn while there is one.",
        "head_p_kw",
        charts=content.head_power,
    ),
    "loading": Kind(
        series_figures.loading,
        "Loading",
        "The current over the rated current, in the branch where that is highest at each step.",
        "loading_max_pu",
        "a feeder whose branches have ratings",
        charts=content.loading,
    ),
    "devices": Kind(
        series_figures.devices,
        "Devices",
        "Negative power is drawn from the grid.",
        "der_energy_kwh",
        "a scenario with [devices], and a recorded row in the window",
        charts=content.devices,
    ),
    "metrics": Kind(
        series_figures.metrics,
        "The scenario's own metrics",
        "The series from which those columns of the comparison are made.",
        "metrics/",
        "a scenario with [metrics]",
        charts=content.metrics,
    ),
    "optimum": Kind(
        series_figures.optimum,
        "Distance to the optimum",
        "The Euclidean distance of all inverters' P and Q from the optimum, at sampled instants. "
        "The scale is logarithmic above its first mark.",
        "optimum_distance_kva",
        "a run made with --optimum, and one of its sampled instants in the window",
        charts=content.optimum,
    ),
    "power-violation": Kind(
        partial(series_figures.by_area, "power_violation"),
        "Power violation by area",
        "The squared residual of each area's power balance.",
        "diagnostics/power_violation",
        _BY_AREA,
        charts=partial(content.by_area, "power_violation"),
    ),
    "consensus-violation": Kind(
        partial(series_figures.by_area, "consensus_violation"),
        "Consensus violation",
        "The squared disagreement of each area with its neighbours on the power between them.",
        "diagnostics/consensus_violation",
        _BY_AREA,
        charts=partial(content.by_area, "consensus_violation"),
    ),
    "feeder": Kind(
        feeder,
        "The feeder and its worst voltages",
        "The worst voltage is the one farthest outside its limits, or nearest to them. "
        "The drawing follows the branches' lengths, but stretches a short one that is marked. "
        "It is not a map.",
        "v_max_pu",
    ),
}


def applies(name: str, view: View) -> bool:
    wanted = FIGURES[name].series
    return any(
        next(view.blocks(series, label), None)
        for label in view.controllers
        for series in view.series[label]
        if wanted in (series, series.partition("/")[0] + "/")
    )


def plot(
    file: TraceSource,
    figure: str,
    output: str | PathLike[str] | None = None,
    *,
    start: Moment = None,
    end: Moment = None,
    controllers: Names = None,
    nodes: Names = None,
    force: bool = False,
) -> Figure:
    """Draw one figure of a trace.

    Args:
        file: A trace, or its path.
        figure: voltage, violation, tradeoff, head-power, loading, devices, metrics, optimum,
            power-violation, consensus-violation or feeder.
        output: A .pdf, .svg or .png file. Without one, nothing is written.
        start: The first time shown, as "12:30" or in seconds since the first midnight.
        end: The time at which the figure ends.
        controllers: Show only the runs with these labels.
        nodes: For the voltage figure: show these nodes, in place of the band of all.
        force: Replace `output` if it exists.
    """
    (trace,) = traces_of([file])
    view = View(trace, controllers, nodes, start, end)
    _check(figure, view)
    path = Path(output).expanduser() if output else None
    if path:
        check_output(path, True, input_files(trace))
        style.check_image(path, force)
    for caveat in caveats([trace]):
        warnings.warn(caveat, stacklevel=2)
    with style.styled():
        drawn = FIGURES[figure].draw(view, style.looks(trace.controllers))
    if path:
        style.save(drawn, path, force)
    return drawn


def _check(name: str, view: View) -> None:
    if name not in FIGURES or not applies(name, view):
        fitting = ", ".join(other for other in FIGURES if applies(other, view)) or "none"
        if name in FIGURES:
            fault = f"the figure {name} needs {FIGURES[name].needs}."
        else:
            near = suggest(str(name), FIGURES)
            fault = f"there is no figure {name!r}." + f" {near}" * near.endswith("?")
        raise InputError(f"{fault} Figures that apply to {view.trace.path.name}: {fitting}")
    if view.nodes and name != "voltage":
        raise InputError(f"the figure {name} has no nodes to choose. Leave --node out")
    if name == "feeder" and view.is_windowed and view.is_thinned:
        raise InputError(
            f"{view.trace.path} was thinned by record.every, so each node's worst voltage is known "
            "only for the whole run. Leave --from and --to out"
        )
    if view.nodes and not any(next(view.blocks("voltage_pu", c), None) for c in view.controllers):
        raise InputError(
            f"{view.trace.path} was thinned by record.every, and has no node's voltage in that "
            "window. Widen it, or leave --node out"
        )
