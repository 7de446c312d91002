"""Setting runs side by side, and saying when that is not a fair thing to do."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from dataclasses import fields
from os import PathLike
from typing import Any

import numpy as np
import scipy.sparse as sp

from cosim.errors import InputError
from cosim.physics.feeder import Feeder
from cosim.trace import layout
from cosim.trace.feeder import read_feeder
from cosim.trace.reader import Trace, open_trace

TraceSource = str | PathLike[str] | Trace
_STATUS = {
    layout.RUNNING: "is unfinished: it is still being written, or its run was killed",
    layout.INTERRUPTED: "is unfinished: its run was interrupted",
}
_SECTIONS = (
    *("time", "grid", "limits", "cost", "sensors", "model", "forecast", "network"),
    *("events", "devices"),
)
_INPUTS = {
    "sun": ["p_available_kw"],
    "load": ["load_p_kw", "load_q_kvar"],
    "head set-point": ["head_setpoint_kw"],
    "slack voltage": ["slack_pu"],
    "price": ["price"],
}
_CERTAIN_DEVICES = ("battery", "ev", "flexible_load")
"""Those known to draw no random numbers, unless they have habits."""


def traces_of(sources: Iterable[TraceSource]) -> list[Trace]:
    # A list will do where several files are expected.
    flat = [one for item in sources for one in (item if isinstance(item, list | tuple) else [item])]
    traces = [source if isinstance(source, Trace) else Trace(source) for source in flat]
    if not traces:
        raise InputError("there is nothing to compare. Give at least one trace file")
    return traces


def short_names(traces: list[Trace]) -> list[str]:
    """Each file's path without the folders that all of them share."""
    try:
        common = os.path.commonpath([trace.path.parent for trace in traces])
    except ValueError:  # They are on different drives.
        return [str(trace.path) for trace in traces]
    return [str(trace.path.relative_to(common)) for trace in traces]


def compare(*files: TraceSource) -> list[dict[str, Any]]:
    """One row of metrics for each run of each file. Warns of what makes them unlike."""
    traces = traces_of(files)
    for caveat in caveats(traces):
        warnings.warn(caveat, stacklevel=2)
    return rows_of(traces)


def rows_of(traces: list[Trace]) -> list[dict[str, Any]]:
    named = zip(short_names(traces), traces, strict=True)
    return [{"file": name} | row for name, trace in named for row in trace.metrics()]


def caveats(traces: list[Trace]) -> list[str]:
    """Unfinished files, failed runs, and files whose conditions differ from the first's."""
    names, found = short_names(traces), []
    conditions = [_conditions(trace) for trace in traces] if len(traces) > 1 else [{}]
    for name, trace, own in zip(names, traces, conditions, strict=True):
        if trace.status in _STATUS:
            found.append(f"{name} {_STATUS[trace.status]}. Its metrics cover only its rows so far.")
        with open_trace(trace) as file:
            for run in file["runs"].values():
                if run.attrs["status"] == layout.FAILED:
                    reason = run.attrs.get("error", "a run failed").partition("\n")[0].rstrip(".")
                    found.append(f"{name}: {reason}. Its metrics cover only its rows until then.")
        if differing := [key for key, value in own.items() if value != conditions[0][key]]:
            found.append(
                f"The inputs of {name} and {names[0]} differ, in: {', '.join(differing)}. "
                "Their runs did not meet the same conditions."
            )
        own_metrics, first = (one.scenario.get("metrics", {}) for one in (trace, traces[0]))
        if unlike := [
            label
            for label in own_metrics
            if first.get(label, own_metrics[label]) != own_metrics[label]
        ]:
            found.append(
                f"{name} and {names[0]} define these metrics differently: {', '.join(unlike)}."
            )
    return found


def _conditions(trace: Trace) -> dict[str, Any]:
    """All that a controller meets or is scored by, in a form that can be compared.

    Areas are a controller's own arrangement, and count only where an outage names one.
    """
    scenario = trace.scenario
    found = {key: scenario.get(key) for key in _SECTIONS}
    found["seed"] = scenario.get("seed") if _draws_more_than_inputs(scenario) else None
    with open_trace(trace) as file:
        feeder = read_feeder(file)
        for what, names in _INPUTS.items():
            stored = [file["inputs"][name] for name in names if name in file["inputs"]]
            found[what] = [dataset.attrs.get("sha256") for dataset in stored]
    uses_ratings = "loading_pu" in scenario["limits"]
    found["feeder"] = _physics(feeder, bool(scenario.get("events")), uses_ratings)
    cut = {name for own in scenario["network"]["outages"] for name in own.get("areas", ())}
    found["areas of outages"] = [area in cut and area for area in feeder.area] if cut else None
    return found


def _draws_more_than_inputs(scenario: dict[str, Any]) -> bool:
    """Whether the seed decides anything that the stored inputs and feeder do not show."""
    sensors, network = scenario["sensors"], scenario["network"]
    devices = scenario.get("devices", {}).values()
    return any(
        [
            sensors["voltage_noise_pu"] or sensors["power_noise_kw"],
            network["loss"] or network["jitter"] != "0s",
            "model" in scenario or scenario.get("forecast", {}).get("error"),
            *(own["plugin"] not in _CERTAIN_DEVICES or "habits" in own for own in devices),
        ]
    )


def _physics(feeder: Feeder, with_switches: bool, with_ratings: bool) -> bytes:
    """A digest of all that decides a feeder's power flow."""
    terminals = feeder.terminals
    arrays = [feeder.slack, feeder.slack_pu, *sp.find(feeder.admittance)]
    arrays += sp.find(terminals.switched_admittance) if with_switches else ()
    arrays += [terminals.rating_kva] * with_ratings
    for table in (feeder.nodes, feeder.ders, feeder.loads):
        arrays += [getattr(table, field.name) for field in fields(table)[1:]]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.asarray(array, complex).tobytes())
    return digest.digest()
