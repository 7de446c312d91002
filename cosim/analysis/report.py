"""`cosim.report`: the comparison, the figures and the way to repeat a run, on one page."""

import json
import shlex
import subprocess
import sys
import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.analysis import style
from cosim.analysis.charts.content import timeline
from cosim.analysis.comparison import TraceSource, caveats, rows_of, short_names, traces_of
from cosim.analysis.figures import FIGURES, applies
from cosim.analysis.metric_tables import tables_of
from cosim.analysis.page import Page, check_page
from cosim.analysis.studies.report import study_report
from cosim.analysis.tradeoff_figure import tradeoff_of_files
from cosim.analysis.view import View
from cosim.errors import InputError, counted
from cosim.trace.files import check_output
from cosim.trace.reader import Trace, input_files, open_trace

_METRICS = (
    "Violation is how far the true voltages lay outside their limits, summed over nodes and time. "
    "Beyond is the time for which any node was more than 0.001 pu outside. "
    "Cost is the price of curtailment and reactive power, "
    "and does not count violation, so read the two together."
)
_UNDERCUT = (
    "A cost below the optimum's is bought with violation: the optimum is the cheapest dispatch "
    "that meets the voltage limits and any set-point, so a run is cheaper only while it breaks "
    "one. The cost gap therefore counts either side as a miss, and “cheaper by violating” is the "
    "share of sampled instants at which the run was cheaper. Infeasible instants are left out."
)


def report(
    *files: TraceSource, output: str | PathLike[str] | None = None, force: bool = False
) -> Path:
    """Write one self-contained HTML page on some traces, or on the folder of a study.

    The page is `output`, or NAME.html beside the first trace. Returns its path.
    """
    path = Path(output).expanduser() if output else None
    places = [Path(file).expanduser() for file in files if not isinstance(file, Trace)]
    if folders := [place for place in places if place.is_dir()]:
        if len(files) > 1:
            raise InputError(f"{folders[0]} is a folder. Give one study's folder, or trace files")
        return study_report(folders[0], path, force)

    traces = traces_of(files)
    path = path or traces[0].path.with_suffix(".html")
    check_output(path, True, [file for trace in traces for file in input_files(trace)])
    check_page(path, force)
    found, names = caveats(traces), short_names(traces)
    for caveat in found:
        warnings.warn(caveat, stacklevel=2)
    title = ", ".join(dict.fromkeys(trace.scenario["name"] for trace in traces))
    page = Page(title, "; ".join(map(_summary, names, traces)), found)
    _comparison(page, rows_of(traces))
    with style.styled():
        looks = style.looks(label for trace in traces for label in trace.controllers)
        _figures(page, names, [View(trace) for trace in traces], looks)
    page.heading("Repeating the run" if len(traces) == 1 else "Repeating the runs")
    for name, trace in zip(names, traces, strict=True):
        if len(traces) > 1:
            page.heading(name, 3)
        _repetition(page, name, trace)
    return page.write(path, force)


def _summary(name: str, trace: Trace) -> str:
    time, limits = trace.scenario["time"], trace.scenario["limits"]
    with_devices = " and devices" * ("devices" in trace.scenario)
    at = " but at some buses" * ("at" in limits)
    warm_up = f", scored after the first {time['warm_up']}" if "warm_up" in time else ""
    return (
        f"{name}: {time['duration']} from {time['start']} in steps of {time['step']}, "
        f"{counted(len(trace.nodes), 'node')}, "
        f"{counted(len(trace.ders), 'inverter')}{with_devices}, "
        f"limits {limits['v_min_pu']:g} to {limits['v_max_pu']:g} pu{at}{warm_up}"
    )


def _comparison(page: Page, rows: list[dict[str, Any]]) -> None:
    page.heading("Comparison")
    for table in tables_of(rows):
        page.table(*table)
    page.paragraph(_METRICS)
    if any(row["optimum_infeasible"] is not None for row in rows):
        page.paragraph(_UNDERCUT)


def _figures(
    page: Page, names: list[str], views: list[View], looks: Mapping[str, style.Look]
) -> None:
    several = len(views) > 1
    if several and any(applies("tradeoff", view) for view in views):
        kind = FIGURES["tradeoff"]
        page.figure(tradeoff_of_files(views, looks), kind.title, kind.caption)
    for name, view in zip(names, views, strict=True):
        page.heading(f"Figures of {name}" if several else "Figures")
        fitting = [figure for figure in FIGURES if applies(figure, view)]
        if not fitting:
            page.paragraph("No run has any rows, so there is nothing to draw.")
            continue
        with page.along(timeline(view, looks)):
            for figure in fitting:
                if not (several and figure == "tradeoff"):
                    kind = FIGURES[figure]
                    drawn, charts = kind.draw(view, looks), kind.charts(view, looks)
                    page.figure(drawn, kind.title, kind.caption, charts)


def _repetition(page: Page, name: str, trace: Trace) -> None:
    with open_trace(trace) as file:
        scenario = file["scenario"].asstr()[()]
        facts = {"seed": file.attrs["seed"], "cosim": file.attrs["cosim_version"]}
        for key in ("plugin_versions", "environment"):
            facts |= json.loads(file.attrs[key])
    page.paragraph(
        "The trace holds its own feeder and inputs. This runs it again and verifies the result. "
        "Add --plugin FILE.py for a plug-in that is not installed."
    )
    command_line = subprocess.list2cmdline if sys.platform == "win32" else shlex.join
    page.code(command_line(["cosim", "replay", "./" * name.startswith("-") + name]))
    page.paragraph(
        "Without the trace, save the resolved scenario below as scenario.toml and run that. "
        "It needs the feeder and profile files that it names."
    )
    page.code("cosim run scenario.toml")
    page.table(["Made with", "Value"], [[key, str(value)] for key, value in facts.items()], 2)
    page.code(scenario, "The resolved scenario")
