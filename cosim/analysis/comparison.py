"""Setting runs side by side, and saying when that is not a fair thing to do."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from os import PathLike
from typing import Any

from cosim.errors import InputError
from cosim.trace import layout
from cosim.trace.reader import Trace, open_trace

TraceSource = str | PathLike[str] | Trace
_STATUS = {
    layout.RUNNING: "is unfinished: it is still being written, or its run was killed",
    layout.INTERRUPTED: "is unfinished: its run was interrupted",
}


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
    conditions = [_conditions(trace) for trace in traces]
    for name, trace, own in zip(names, traces, conditions, strict=True):
        if trace.status in _STATUS:
            found.append(f"{name} {_STATUS[trace.status]}. Its metrics cover only its rows so far.")
        with open_trace(trace.path) as file:
            for run in file["runs"].values():
                if run.attrs["status"] == layout.FAILED:
                    reason = run.attrs.get("error", "a run failed").partition("\n")[0].rstrip(".")
                    found.append(f"{name}: {reason}. Its metrics cover only its rows until then.")
        if differing := [key for key, value in own.items() if value != conditions[0][key]]:
            found.append(
                f"The inputs of {name} and {names[0]} differ, in: {', '.join(differing)}. "
                "Their runs did not meet the same conditions."
            )
    return found


def _conditions(trace: Trace) -> dict[str, Any]:
    """All that a controller meets, in a form that can be compared."""
    scenario = trace.scenario
    found = {
        key: scenario.get(key) for key in ("time", "grid", "limits", "cost", "sensors", "network")
    }
    network = scenario.get("network", {})
    is_random = any(scenario.get("sensors", {}).values()) or network.get("loss")
    found["seed"] = (
        scenario.get("seed") if is_random or network.get("jitter", "0s") != "0s" else None
    )
    with open_trace(trace.path) as file:
        feeder = hashlib.sha256()
        for dataset in file["feeder"].values():
            if dataset.dtype.kind != "O":
                feeder.update(dataset[()].tobytes())
        found["feeder"], found["areas"] = feeder.digest(), layout.texts(file["area"])
        for what, names in {
            "sun": ["p_available_kw"],
            "load": ["load_p_kw", "load_q_kvar"],
            "head set-point": ["head_setpoint_kw"],
        }.items():
            stored = [file["inputs"][name] for name in names if name in file["inputs"]]
            found[what] = [dataset.attrs.get("sha256") for dataset in stored]
    return found
