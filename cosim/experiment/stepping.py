"""`cosim.Simulation`: one run whose controller is the caller."""

import copy
import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from cosim.errors import InputError, RunError, located
from cosim.experiment.feeders import recently_read
from cosim.experiment.outputs import check_trace_output
from cosim.experiment.setup import prepared
from cosim.kernel.block import Block
from cosim.kernel.failures import BadAnswer
from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Outcome
from cosim.plugin.controller import Context, Controller, Observation, Setpoints
from cosim.plugin.metric import Rows
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import load_scenario
from cosim.scenario.choices import dump
from cosim.scenario.paths import sources
from cosim.scenario.source import ScenarioSource
from cosim.series import Series
from cosim.trace import layout
from cosim.trace.metrics import Scores

LABEL = "outside"
FIRST_BLOCK_ROWS = 64
"""Blocks double in size from this, so that a short episode prepares few rows."""


class Outside(Controller):
    """Holds the caller's place in the loop. It is asked only until the caller's first command."""

    controls_devices = True
    replays_from_commands = True

    def step(self, obs: Observation) -> Setpoints:
        return Setpoints(0.0, 0.0, alone=True)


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
        table = {"plugin": self._outside} | ({} if period is None else {"period": period})
        checked = load_scenario(scenario, overrides, {LABEL: table}, plugins)
        path = Path(output).expanduser() if output else None
        if path:
            check_trace_output(path, force, sources(checked))
        with located(checked.place):
            source = recently_read(checked)
        self._rows, self._force = checked.timeline.rows, force
        self._period = checked.timeline.steps(checked.controllers[LABEL].period_s)
        ways = {label: choice.entry.cls.over_time for label, choice in checked.metrics.items()}
        stored = {name: dump(getattr(checked.sections, name)) for name in ("time", "limits")}
        self._scores, self._status = Scores(stored, ways), layout.RUNNING
        with ExitStack() as resources:
            self._experiment, _ = resources.enter_context(prepared(checked, source))
            self._loop = self._experiment.loops[LABEL]
            if self._loop.error:
                raise RunError(self._loop.error)
            if path:
                self._experiment.check_room(path)
            self._stations = self._loop.stations
            self._checked = np.zeros(2 * len(self._experiment.feeder.ders))
            self._row, self._block = -1, self._begin(0)
            """The last row that has been solved, and the block that holds it."""
            self._recording = self._experiment.record(path) if path else None
            self._resources = resources.pop_all()
        weakref.finalize(self, self._resources.close)  # Before Python starts to shut down.
        self._observations: list[Observation | None] = [None]
        self._go_to(0)
        while not self._observations[0] and not self.done:  # Until every sensor has been heard.
            self._go_to(self._period + self._row)

    @property
    def context(self) -> Context:
        """What a controller with `controls_devices` knows before the run."""
        return self._stations[0].controller.context

    @property
    def observation(self) -> Observation:
        """The measurements to answer next; once it is done, the last ones."""
        if (observation := self._observations[0]) is None:
            raise RunError("some sensors were never heard, so there is no observation")
        return observation

    @property
    def done(self) -> bool:
        """Whether the last row has been simulated, the run has failed, or it was closed."""
        return self._status != layout.RUNNING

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
        scores = self._scores
        if not self.done:
            scores, series = copy.deepcopy(scores), self._loop.series(self._solved())
            scores.add(self._block.first, _arrays(self._block.inputs, series))
        return scores.row(LABEL, LABEL, self._status, self._loop.error)

    def close(self) -> None:
        """Close the plug-ins, and end the trace with the rows so far. So does the last step."""
        if self.done:
            return
        is_whole = False
        with self._resources, ExitStack() as ending:
            self._status = layout.INTERRUPTED
            if recording := self._recording:
                ending.callback(recording.publish, self._force)
                ending.callback(lambda: recording.end(is_whole))
            if self._solved():
                self._finish(self._solved())
            is_whole = bool(self._loop.error) or self._row == self._rows - 1
            if is_whole:
                self._status = layout.FAILED if self._loop.error else layout.COMPLETE

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _step(self, commands: Sequence[Setpoints]) -> Rows:
        """With a command for each station."""
        if self.done:
            raise InputError("this simulation is done. Make a new one for another episode")
        for station, setpoints in zip(self._stations, commands, strict=True):
            try:
                station.accept(setpoints, self._checked)
            except BadAnswer as error:
                problem = str(error).replace("step() returned", "step() was given")
                raise InputError(problem.replace(". Return", ". Give")) from None
        self._loop.given = self._checked.copy()
        return _joined(self._go_to(self._row + self._period))

    def _go_to(self, row: int) -> list[tuple[Block, slice]]:
        """Simulate up to `row`, or to the end, and observe it. Returns the new rows."""
        row, parts, loop = min(row, self._rows - 1), [], self._loop
        while self._row < row and not loop.error:
            if self._solved() == len(self._block):
                self._finish(len(self._block))
                if loop.error:
                    break
                self._block = self._begin(self._row + 1)
            last = min(row - self._block.first, len(self._block) - 1)
            loop.pause_at(last)
            parts.append((self._block, slice(self._solved(), last + 1)))
            self._row = self._block.first + last
        if not loop.error:
            self._observations = [station.observe() for station in self._stations]
        if loop.error or self._row == self._rows - 1:
            self.close()
        if loop.error:
            error = loop.error_type(loop.error)
            error.path = self._recording.path if self._recording else None
            raise error
        return parts

    def _solved(self) -> int:
        """How many rows of the present block are solved, and not yet handed on."""
        return 0 if self._is_handed_on else self._row + 1 - self._block.first

    def _begin(self, first: int) -> Block:
        size = self._experiment.block_rows
        count = min(max(first, FIRST_BLOCK_ROWS), size - first % size, self._rows - first)
        self._loop.begin(self._experiment.read_inputs(first, count))
        self._is_handed_on = False
        return self._loop.now.block

    def _finish(self, rows: int) -> None:
        """Hand the block's first rows on to the scores and the trace."""
        self._is_handed_on, inputs = True, self._block.inputs
        inputs = replace(inputs, **inputs.arrays(slice(rows)))  # type: ignore[arg-type]
        outcomes: dict[str, Outcome] = {LABEL: self._loop.finish(rows)}
        self._scores.add(inputs.first, _arrays(inputs, outcomes[LABEL].series))
        if samples := self._experiment.samples(inputs, outcomes):
            names = (
                f"runs/{LABEL}/optimum_distance_kva",
                f"runs/{LABEL}/optimum_cost_gap",
                "optimum/cost",
            )
            sampled = (samples.series[name].values.astype(np.float32) for name in names)
            self._scores.add_samples(samples.time_s, *sampled)
        if self._recording:
            self._recording.write(inputs, outcomes, samples)


def _arrays(inputs: Inputs, series: Mapping[str, Series]) -> dict[str, np.ndarray]:
    return inputs.arrays() | {name: own.values for name, own in series.items()}


def _joined(parts: list[tuple[Block, slice]]) -> Rows:
    if len(parts) == 1:
        return parts[0][0].rows(parts[0][1])
    return Rows(
        parts[0][0].names,
        lambda name: np.concatenate([block.read(name, window) for block, window in parts]),
    )
