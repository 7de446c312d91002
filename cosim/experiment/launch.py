"""`cosim.run`: from a scenario to a trace."""

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from cosim.errors import InputError, RunError
from cosim.experiment.experiment import Progress
from cosim.experiment.outputs import check_trace_output, default_output
from cosim.experiment.setup import prepared
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import Controllers, load_scenario
from cosim.scenario.paths import sources
from cosim.scenario.source import ScenarioSource
from cosim.trace.reader import Trace


def failure(errors: Iterable[str], path: Path) -> RunError:
    error = RunError("\n".join(errors) + f"\nAll that was simulated is in {path}")
    error.path = path
    return error


def run(
    scenario: ScenarioSource,
    output: str | PathLike[str] | None = None,
    *,
    controllers: Controllers | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    plugins: Iterable[PluginSource] = (),
    optimum: bool = False,
    force: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> Trace:
    """Simulate each controller of a scenario, and write one trace.

    Args:
        scenario: A TOML file, a bundled scenario's name, or the same tables as a dict.
        output: The trace file; by default results/NAME.h5.
        controllers: Run only these: labels of the scenario, plug-ins' names, or classes. A dict
            gives each a label, and may hold whole tables such as {"plugin": Droop, "period": "5s"}.
        overrides: Values by dotted key, such as {"sensors.voltage_noise_pu": 1e-3}.
        seed: In place of the scenario's.
        plugins: Python files, modules or classes, which the scenario may then name.
        optimum: Also solve and store the true optimum at sampled instants.
        force: Replace `output` if it exists, once the new trace is finished.
        jobs: The most processes to simulate in. By default, several when that pays.
        progress: Called now and then with the rows done and the rows in all.

    Raises:
        InputError: Before the start, if anything is wrong with the scenario.
        RunError: At the end, if a run failed. The error's `path` is the trace, with all the rest.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs is {jobs}. Give 1 or more")
    overrides = dict(overrides or {}) | ({} if seed is None else {"seed": seed})
    checked = load_scenario(scenario, overrides, controllers, plugins, optimum)
    path = Path(output).expanduser() if output else default_output(checked.sections.name, ".h5")
    check_trace_output(path, force, sources(checked))
    with prepared(checked) as (experiment, inputs):
        experiment.check_room(path)
        inputs.check(experiment.block_rows)
        path, errors = experiment.run(path, force, jobs, progress)
    if errors:
        raise failure(errors.values(), path)
    return Trace(path)
