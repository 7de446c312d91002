"""`cosim.replay`: run again from a trace alone, and verify it."""

import json
import tempfile
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import h5py
import numpy as np

from cosim.clock import format_clock, format_duration, parse_duration
from cosim.errors import InputError, RunError
from cosim.experiment.experiment import Experiment, Progress, environment
from cosim.experiment.launch import failure
from cosim.kernel.inputs import Inputs
from cosim.plugin.registry import PluginSource, Registry
from cosim.scenario.checked import add_controller, as_list, resolve
from cosim.scenario.source import Draft
from cosim.trace import layout
from cosim.trace.feeder import read_feeder
from cosim.trace.files import check_output
from cosim.trace.reader import Trace, open_trace, rows_to_read

RELATIVE_TOLERANCE = 1e-5
ABSOLUTE_TOLERANCE = {"pu": 1e-6, "kW": 0.01, "kvar": 0.01, "kVA": 0.01}
OTHER_TOLERANCE = 1e-6
"""Between installations, |new − old| may reach the absolute tolerance plus the relative one."""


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
    draft = Draft(original.scenario, str(file), original.path.parent)
    added = [add_controller(draft, registry, {"plugin": item}) for item in add]
    with open_trace(original.path) as stored:
        feeder = read_feeder(stored)
        _shorten_to_stored_rows(draft, original, stored)
        versions = json.loads(stored.attrs["plugin_versions"])
        installation = stored.attrs["cosim_version"], json.loads(stored.attrs["environment"])
    experiment = Experiment(resolve(draft, registry, with_sources=False), feeder)
    now = experiment.plugin_versions
    changed = [name for name in versions.keys() & now.keys() if versions[name] != now[name]]
    must_be_exact = not changed and installation == (version("gridcosim"), environment())
    experiment.plugin_versions = versions | now

    with tempfile.TemporaryDirectory() as scratch:
        path = Path(output).expanduser() if output else Path(scratch, "replay.h5")
        if added and not output:
            path = original.path.with_stem("+".join([original.path.stem, *added]))
        if path.exists() and path.samefile(original.path):
            raise InputError(f"a replay never changes its original, {file}. Choose another -o")
        check_output(path, force)
        experiment.check_room(path)
        inputs = partial(_stored_inputs, original)
        path, errors = experiment.run(inputs, path, force, None, progress)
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


def _shorten_to_stored_rows(draft: Draft, original: Trace, stored: h5py.File) -> None:
    if original.status in layout.FINISHED:
        return
    rows = min(len(stored["inputs"].get(name, ())) for name in layout.INPUTS)
    if not rows:
        raise InputError(f"{draft.place} is unfinished and has no rows. Run its scenario again")
    duration = format_duration(rows * parse_duration(draft.tables["time"]["step"]))
    draft.set("time.duration", duration)
    warnings.warn(
        f"{draft.place} is unfinished: replaying the {duration} that it has", stacklevel=3
    )


def _stored_inputs(original: Trace, first: int, count: int) -> Inputs:
    with open_trace(original.path) as stored:
        arrays = {name: stored["inputs"][name][first : first + count] for name in layout.INPUTS}
        if any(len(array) != count for array in arrays.values()):
            raise InputError(f"{original.path} lacks some of its inputs. Run its scenario again")
    return Inputs(first, **arrays)


def _verify(original: Trace, new: Trace, must_be_exact: bool) -> bool:
    """Whether the two agree bit for bit. Raises RunError at the first real difference."""
    series = [(f"runs/{c}/{name}") for c in original.controllers for name in original.names(c)]
    series += [name for name in original.names() if name.startswith("optimum/")]
    finished = original.status in layout.FINISHED
    exact, differences = True, []
    with open_trace(original.path) as old_file, open_trace(new.path) as new_file:
        for path in series:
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


def _pairs(old: h5py.Dataset, new: h5py.Dataset) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    rows, size = min(len(old), len(new)), rows_to_read(new)
    for first in range(0, rows, size):
        window = slice(first, min(first + size, rows))
        yield first, old[window], new[window]
