"""`cosim.Simulation`: one run whose controller is the caller."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

from cosim.errors import RunError, located
from cosim.experiment.batch import batches
from cosim.experiment.feeders import recently_read
from cosim.experiment.outputs import check_trace_output
from cosim.experiment.setup import prepared
from cosim.experiment.stepper import LABEL, Outside, Stepper, rows_of
from cosim.plugin.controller import Context, Observation, Setpoints
from cosim.plugin.metric import Rows
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import Scenario, load_scenario
from cosim.scenario.paths import sources
from cosim.scenario.source import ScenarioSource


def controllers_of(outside: type[Outside], period: str | None) -> dict[str, Any]:
    return {LABEL: {"plugin": outside} | ({} if period is None else {"period": period})}


def steppers(
    scenario: Scenario, seeds: Sequence[int], output: Path | None = None, force: bool = False
) -> list[tuple[list[int], Stepper]]:
    """One for each batch that the seeds make, with the indices of its seeds."""
    with located(scenario.place):
        source = recently_read(scenario)
    with ExitStack() as if_failed:
        cases, resources, found = [], [], []
        for seed in seeds:
            resources.append(own := if_failed.enter_context(ExitStack()))
            seeded = scenario.with_seed(seed)
            cases.append(own.enter_context(prepared(seeded, source, is_alone=False))[0])
        for batch in batches(cases):
            shared = ExitStack()
            for number in batch:
                shared.push(resources[number])
            stepper = Stepper([cases[number] for number in batch], shared, output, force)
            if_failed.callback(stepper.close)
            found.append((batch, stepper))
        if_failed.pop_all()
    return found


class Simulation:
    """A scenario's feeder, weather, noise and network, stepped from outside.

        with cosim.Simulation("ieee37-steady") as sim:
            while not sim.done:
                rows = sim.step(my_rule(sim.observation, sim.context))
            print(sim.metrics())

    It starts at the first row that a controller would answer. The scenario's own controllers take
    no part. Commands are rounded to float32, as a trace stores them.

    Args:
        scenario, overrides, seed, plugins, force: As in `cosim.run`.
        period: How far `step` advances, such as "5s". By default, one step.
        output: A trace to write, whose run is labelled "outside". By default there is no file.
    """

    _outside: ClassVar[type[Outside]] = Outside

    def __init__(
        self,
        scenario: ScenarioSource,
        *,
        seed: int | None = None,
        overrides: Mapping[str, Any] | None = None,
        plugins: Iterable[PluginSource] = (),
        period: str | None = None,
        output: str | PathLike[str] | None = None,
        force: bool = False,
    ) -> None:
        overrides = dict(overrides or {}) | ({} if seed is None else {"seed": seed})
        checked = load_scenario(scenario, overrides, controllers_of(self._outside, period), plugins)
        path = Path(output).expanduser() if output else None
        if path:
            check_trace_output(path, force, sources(checked))
        [(_, self._stepper)] = steppers(checked, [checked.sections.seed], path, force)
        self._experiment = self._stepper.cases[0]
        self._raise_any_failure()

    @property
    def context(self) -> Context:
        """What a controller with `controls_devices` knows before the run."""
        return self._stepper.loop.stations[0].controller.context

    @property
    def observation(self) -> Observation:
        """The measurements to answer next; once it is done, the last ones."""
        if (observation := self._stepper.observations[0]) is None:
            raise RunError("some sensors were never heard, so there is no observation")
        return observation

    @property
    def done(self) -> bool:
        """Whether the last row has been simulated, the run has failed, or it was closed."""
        return self._stepper.done

    def step(self, setpoints: Setpoints) -> Rows:
        """Issue a command, and return the true rows of the period in which it is the newest.

        Those are the rows after the present one, up to that of the next observation.

        Raises:
            InputError: If the command is malformed. Nothing has happened, so try another.
            RunError: If the run fails, as when a power flow has no solution. It is then done.
        """
        return self._step([setpoints])

    def metrics(self) -> dict[str, Any]:
        """Of the rows so far, as a row of `Trace.metrics`. The optimum's are whole at the end."""
        return self._stepper.metrics(0)

    def close(self) -> None:
        """Close the plug-ins, and end the trace with the rows so far. So does the last step."""
        self._stepper.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _step(self, commands: Sequence[Setpoints]) -> Rows:
        """With a command for each instance of the controller."""
        parts = self._stepper.step(commands)
        self._raise_any_failure()
        return rows_of(parts, 0)

    def _raise_any_failure(self) -> None:
        if error := self._stepper.loop.runs[0].error:
            error.path = self._stepper.recording.path if self._stepper.recording else None
            raise error
