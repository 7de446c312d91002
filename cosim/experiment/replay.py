"""`cosim.replay`: run again from a trace alone, and verify it."""

import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from cosim.clock import format_clock, format_duration
from cosim.errors import InputError, RunError
from cosim.experiment.experiment import Experiment, Progress
from cosim.experiment.launch import failure
from cosim.experiment.outputs import check_trace_output
from cosim.experiment.recording import environment
from cosim.experiment.stored_commands import stand_ins
from cosim.kernel.inputs import Inputs
from cosim.plugin.registry import PluginSource, Registry
from cosim.scenario.checked import Scenario, add_controller, as_list, resolve
from cosim.scenario.paths import sources
from cosim.scenario.source import Draft
from cosim.series import INPUTS
from cosim.trace import layout
from cosim.trace.feeder import read_feeder
from cosim.trace.reader import Trace, input_files, open_trace, rows_to_read

RELATIVE_TOLERANCE = 1e-5
ABSOLUTE_TOLERANCE = {"pu": 1e-6, "kW": 0.01, "kvar": 0.01, "kVA": 0.01}
OTHER_TOLERANCE = 1e-6
"""Between installations, |new − old| may reach the absolute tolerance plus the relative one."""

EARLIER_OPTIMUM = {"solver": "clarabel"}
EARLIER_OPTIONS: dict[str, dict[str, Any]] = {
    "projected_gradient": {"solver": "clarabel", "feedback_share": 1.0},
    "volt_var": {"each_phase": True},
}
"""What ran before these options existed. Clarabel's own error can exceed the tolerance."""


@dataclass(frozen=True)
class Replay:
    """A replay that agreed with its original."""

    exact: bool
    """True if every value was the same bit for bit; False if only within the tolerance."""
    trace: Trace | None
    """The new trace, if one was kept."""


def replay(
    file: str | PathLike[str],
    output: str | PathLike[str] | None = None,
    *,
    add: Iterable[str | type] = (),
    plugins: Iterable[PluginSource] = (),
    force: bool = False,
    progress: Progress | None = None,
) -> Replay:
    """Run a trace's controllers again on its stored feeder and inputs, and compare the results.

    `add` names further controllers, or gives their classes. The new trace is kept at `output`, or
    with `add` by default beside the original. Raises RunError at the first value that differs.
    """
    original, add = Trace(file), as_list(add)
    registry = Registry([*as_list(plugins), *(item for item in add if isinstance(item, type))])
    draft = Draft(_as_it_ran(original.scenario), str(file), original.path.parent)
    added = [add_controller(draft, registry, {"plugin": item}) for item in add]
    with open_trace(original) as stored:
        feeder = read_feeder(stored)
        rows = min(map(len, stored["inputs"].values()), default=0)
        versions = json.loads(stored.attrs["plugin_versions"])
        installation = stored.attrs["cosim_version"], json.loads(stored.attrs["environment"])
        standing_in = stand_ins(original, stored, versions)
    scenario = resolve(draft, registry, with_sources=False, stand_ins=standing_in)
    # A simulation that failed while it was stepped from outside has no inputs beyond that.
    stopped = original.status == layout.FAILED and standing_in and rows < scenario.timeline.rows
    if stopped or original.status not in layout.FINISHED:
        scenario = _shortened(
            scenario, rows, needs_forecasts=len(standing_in) < len(scenario.controllers)
        )
    experiment = Experiment(scenario, feeder, partial(_stored_inputs, original))

    with closing(experiment), tempfile.TemporaryDirectory() as scratch:
        experiment.open_loops()
        now = experiment.plugin_versions
        changed = [name for name in versions.keys() & now.keys() if versions[name] != now[name]]
        must_be_exact = not changed and installation == (version("gridcosim"), environment())
        experiment.plugin_versions = versions | now
        path = Path(output).expanduser() if output else Path(scratch, "replay.h5")
        if added and not output:
            path = original.path.with_stem("+".join([original.path.stem, *added]))
        if path.exists() and path.samefile(original.path):
            raise InputError(f"a replay never changes its original, {file}. Choose another -o")
        check_trace_output(path, force, [*input_files(original), *sources(scenario)])
        experiment.check_room(path)
        path, errors = experiment.run(path, force, None, progress)
        try:
            exact = _verify(original, Trace(path), must_be_exact)
        except RunError as error:
            notes = [f"The {name} plug-in has changed since." for name in sorted(changed)]
            notes += [errors[label] for label in original.controllers if label in errors]
            notes += [f"The replay is in {path}"] * bool(output or added)
            raise RunError("\n".join([str(error), *notes])) from None
        if new := [errors[label] for label in added if label in errors]:
            raise failure(new, path)
        for label in errors:
            warnings.warn(f"run {label!r} fails in the replay where it failed before", stacklevel=2)
        return Replay(exact, Trace(path) if output or added else None)


def _as_it_ran(tables: dict[str, Any]) -> dict[str, Any]:
    """A trace stores every option. One that it lacks came later, and gets its earlier value."""
    runs = {
        label: EARLIER_OPTIONS.get(table.get("plugin"), {}) | table
        for label, table in tables.get("controllers", {}).items()
    }
    optimum = {"optimum": EARLIER_OPTIMUM | tables["optimum"]} if "optimum" in tables else {}
    return tables | {"controllers": runs} | optimum


def _shortened(scenario: Scenario, rows: int, needs_forecasts: bool) -> Scenario:
    """The scenario of an unfinished trace, cut to the rows that its inputs serve."""
    sections, timeline = scenario.sections, scenario.timeline
    if not rows:
        raise InputError(f"{scenario.place} is unfinished and has no rows. Run its scenario again")
    duration_s = rows * timeline.step_s
    if sections.forecast and needs_forecasts and rows < timeline.rows:
        raise InputError(
            f"{scenario.place} is unfinished, so it lacks the later inputs that its forecasts were "
            "of. Run its scenario again"
        )
    message = (
        f"{scenario.place} is unfinished: replaying the {format_duration(duration_s)} that it has"
    )
    warnings.warn(message, stacklevel=3)
    warm_up_rows = scenario.warm_up_rows if scenario.warm_up_rows < rows else 0
    time = {"duration": duration_s, "warm_up": sections.time.warm_up * bool(warm_up_rows)}
    sections = sections.model_copy(update={"time": sections.time.model_copy(update=time)})
    timeline = replace(timeline, rows=rows)
    return replace(scenario, sections=sections, timeline=timeline, warm_up_rows=warm_up_rows)


def _stored_inputs(original: Trace, first: int, count: int) -> Inputs:
    with open_trace(original) as stored:
        arrays = {
            name: own[first : first + count]
            for name, own in stored["inputs"].items()
            if name in INPUTS
        }
        if any(len(array) != count for array in arrays.values()):
            raise InputError(f"{original.path} lacks some of its inputs. Run its scenario again")
    return Inputs(first, **arrays)


def _verify(original: Trace, new: Trace, must_be_exact: bool) -> bool:
    """Whether the two agree bit for bit. Raises RunError at the first real difference."""
    series = [(f"runs/{c}/{name}") for c in original.controllers for name in original.names(c)]
    series += [name for name in original.names() if name.startswith("optimum/")]
    finished = original.status in layout.FINISHED
    exact, differences = True, []
    with open_trace(original) as old_file, open_trace(new) as new_file:
        for path in series:
            if (
                "/diagnostics/" in path
                and path not in new_file
                and _is_stood_in_for(old_file, path)
            ):
                continue
            old, time = old_file[path], old_file[path].dims[0][0]
            if path not in new_file or new_file[path].shape[1:] != old.shape[1:]:
                differences.append((np.inf, 2, f"/{path}: the replay has no such dataset"))
                continue
            again = new_file[path]
            for first, stored, replayed in _pairs(old, again):
                unequal = (stored != replayed) & ~(np.isnan(stored) & np.isnan(replayed))
                exact &= not unequal.any()
                if not must_be_exact:
                    margin = ABSOLUTE_TOLERANCE.get(old.attrs["units"], OTHER_TOLERANCE)
                    unequal &= ~np.isclose(replayed, stored, RELATIVE_TOLERANCE, margin)
                if unequal.any():
                    at = tuple(np.argwhere(unequal)[0])
                    time_s = time[first + at[0]]
                    message = (
                        f"/{path} at {format_clock(time_s)} (row {first + at[0]}): "
                        f"stored {stored[at]:.9g}, replayed {replayed[at]:.9g}"
                    )
                    differences.append((time_s, int(not path.endswith("/voltage_pu")), message))
                    break
            if len(again) < len(old) or (finished and len(again) > len(old)):
                time_s = time[min(len(old), len(again), len(time) - 1)]
                message = f"/{path} at {format_clock(time_s)}: {len(old)} rows stored"
                differences.append((time_s, 2, f"{message}, {len(again)} replayed"))
    if differences:
        standard = "bit for bit" if must_be_exact else "within the tolerance"
        raise RunError(f"the replay does not match {standard}. First at {min(differences)[2]}")
    return exact


def _is_stood_in_for(file: h5py.File, path: str) -> bool:
    """Whether a dataset's run replays from its commands, and so without its own diagnostics."""
    return bool(file["runs"][path.split("/")[1]].attrs.get("replays_from_commands"))


def _pairs(old: h5py.Dataset, new: h5py.Dataset) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    rows, size = min(len(old), len(new)), rows_to_read(new)
    for first in range(0, rows, size):
        window = slice(first, min(first + size, rows))
        yield first, old[window], new[window]
