"""One controller's closed loop, scheduled by SimPy. Every way of running goes through it.

A loop steps a *batch* of cases that differ only in their seed, and so pays Python's cost once for
all of them. A single run is a batch of one.

The clock counts `row * PHASES + phase`, so the order within an instant never rests on how SimPy
breaks ties. Inputs and the trace are dealt with a block of rows at a time, before and after it.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress

import numpy as np
import simpy
from simpy.events import ProcessGenerator

from cosim.errors import InputError, RunError
from cosim.kernel.answers import BadCases
from cosim.kernel.controllers import make_stations
from cosim.kernel.cursor import Cursor
from cosim.kernel.diagnostics import Held
from cosim.kernel.failures import failure
from cosim.kernel.inputs import Inputs
from cosim.kernel.links import Links
from cosim.kernel.noise import SensorNoise
from cosim.kernel.plant import Plant
from cosim.kernel.quantities import Columns
from cosim.kernel.run import AllFailed, Outcome, Run, Runs
from cosim.kernel.spool import as_stored
from cosim.kernel.stack import Stack
from cosim.kernel.station import Station
from cosim.kernel.world import World
from cosim.series import Series

# In phase 0 commands arrive, inverters deliver, the grid solves and sensors sample.
CONTROL = 1
"""The phase in which controllers that are due step."""
PHASES = 2


class Loop:
    """Raises InputError if a plug-in refuses the scenario. Any other failure is an outcome.

    It closes its plug-ins when every case has failed or has done its last row. Call `close` to
    leave it sooner.
    """

    def __init__(self, worlds: Sequence[World], label: str, for_a_trace: bool = True) -> None:
        """The worlds have equal feeders. Unless they are for a trace, outcomes hold only the series
        that scores are made from."""
        self._worlds, self._world, self._for_a_trace = worlds, worlds[0], for_a_trace
        self._choice, feeder = self._world.scenario.controllers[label], self._world.feeder
        self.now, self._columns = Cursor(), Columns(self._world)
        self._noise = [SensorNoise(world, self._columns) for world in worlds]
        # Until a controller speaks, PV gives all that it can and devices are left alone.
        p_kw = np.r_[feeder.ders.rating_kva[: feeder.pv_count], np.full(len(feeder.fleet), np.nan)]
        self._command = np.tile(np.r_[p_kw, np.zeros(len(p_kw))], (len(worlds), 1))
        self.given: np.ndarray | None = None
        """Commands to issue in the controller's place, from a caller who has observed."""
        self._issued = Held(self._command, 0)
        with ExitStack() as plugins:
            self.runs = Runs((Run(world, label, self.now, plugins) for world in worlds), self.now)
            self._plant = Plant(self.runs, self._columns, plugins)
            self.stations: list[Station] = []
            try:
                self.stations = make_stations(self.runs, self._columns, self.now, plugins)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                who = f"controller {label!r} ({self._choice.entry.name})"
                self.runs.fail(range(len(worlds)), failure(who, None, error), rows=0)
            self._links = Links(worlds, self.stations, self._command)
            for run in self.runs:
                plugins.callback(run.warn_of_the_whole)
            self.close = plugins.pop_all().close
        self._env = simpy.Environment()
        self._env.process(self._run_plant())
        self._env.process(self._run_controllers())

    @property
    def has_failed(self) -> bool:
        """Whether every case has."""
        return len(self.runs.failed) == len(self._worlds)

    def advance(self, inputs: Sequence[Inputs]) -> list[Outcome]:
        """Simulate the next block of rows, from the inputs of each case."""
        self.begin(inputs)
        return self.finish(len(inputs[0]))

    def begin(self, inputs: Sequence[Inputs]) -> None:
        self.now.block = stack = Stack(self._worlds, self._columns, inputs)
        self.now.index = 0
        for noise, table in zip(self._noise, stack.table, strict=True):
            noise.draw(stack.first, table)
        if self._for_a_trace:
            self._issued.begin(len(stack))
        self._plant.begin(stack)
        self._links.begin(stack)
        for run, block in zip(self.runs, stack.blocks, strict=True):
            run.begin(block)

    def pause_at(self, index: int) -> None:
        """Go on to this row of the block: it is solved and sampled, but nobody has answered it."""
        env, until = self._env, (self.now.block.first + index) * PHASES + CONTROL
        if self.has_failed:
            return
        try:
            while env.peek() < until:
                env.step()
        except AllFailed:
            pass

    def finish(self, rows: int) -> list[Outcome]:
        """Complete the first `rows` rows of the block."""
        end = self.now.block.first + rows
        if not self.has_failed:
            with suppress(AllFailed):
                self._env.run(until=end * PHASES)
        outcomes = [self._outcome(case, rows) for case in range(len(self.runs))]
        if self.has_failed or end == self._world.timeline.rows:
            self.close()
        return outcomes

    def series(self, case: int, rows: int) -> dict[str, Series]:
        """What is kept of one case's first `rows` rows of the block, or of those that it has."""
        run, rows = self.runs[case], self._rows_of(case, rows)
        try:
            run.scoring.score(rows)
        except RunError as error:
            self.runs.fail([case], error, run.block.first + rows)
        series = run.block.series(rows, self._for_a_trace) | run.scoring.series()
        series |= self._commands(case, rows) if self._for_a_trace else {}
        stored = as_stored(series | run.diagnostics.series(rows) | self._links.series(case, rows))
        return stored if self._for_a_trace else run.block.working(rows) | stored

    def _run_plant(self) -> ProcessGenerator:
        now, timeout, step = self.now, self._env.timeout, self._plant.step
        uplink, downlink = self._links.uplink, self._links.downlink
        while True:
            stack = now.block
            for index in range(len(stack)):
                now.index, row = index, stack.first + index
                if downlink:
                    downlink.receive(row - 1)
                step(index, downlink.held if downlink else self._command)
                if uplink:
                    uplink.send(row, stack.table[:, index])
                    uplink.receive(row)
                yield timeout(PHASES)

    def _run_controllers(self) -> ProcessGenerator:
        """The instances step in a fixed order, and none sees what another does in this instant."""
        now, runs, timeout, command = self.now, self.runs, self._env.timeout, self._command
        period, downlink = self._world.timeline.steps(self._choice.period_s), self._links.downlink
        yield timeout(CONTROL)
        while True:
            if self.given is not None:
                command[:] = self.given
                if downlink:
                    downlink.send(now.row, command)
            for station in self.stations if self.given is None else ():
                if runs.failed and runs.have_failed(station.cases):
                    continue
                if observation := station.observe():
                    try:
                        station.answers.accept(station.controller.step(observation), command)
                    except (Exception, SystemExit) as error:
                        self._blame(station, error)
                    if downlink:
                        downlink.send(now.row, command, station.cases)
            if self._for_a_trace:
                self._issued.set(now.index, command)
            yield timeout(period * PHASES)

    def _blame(self, station: Station, error: BaseException) -> None:
        area = f" in area {station.wiring.area!r}" if station.wiring.area else ""
        cases = error.cases if isinstance(error, BadCases) else station.cases
        self.runs.fail(cases, failure(station.answers.who + area, self.now.time_s, error))
        self.runs.stop_if_all_failed()

    def _rows_of(self, case: int, rows: int) -> int:
        return min(max(self.runs[case].rows - self.now.block.first, 0), rows)

    def _outcome(self, case: int, rows: int) -> Outcome:
        run, series, rows = self.runs[case], self.series(case, rows), self._rows_of(case, rows)
        run.extremes.update(run.block, rows, self._for_a_trace)
        return Outcome(
            series,
            str(run.error) if run.error else None,
            as_stored(run.extremes.series()) if self._for_a_trace else {},
            run.diagnostics.spooled(rows),
            run.diagnostics.rows_that_fit(),
        )

    def _commands(self, case: int, rows: int) -> dict[str, Series]:
        p_kw, q_kvar = np.split(self._issued.filled(case)[:rows], 2, axis=1)
        whole, series = self._choice.entry.cls.replays_from_commands, {}
        if self._world.feeder.fleet:  # A device that is left alone follows its own wish.
            is_alone = np.isnan(p_kw)
            preferred = self.runs[case].block.read("p_preferred_kw", slice(rows))
            p_kw = np.where(is_alone, preferred, p_kw)
            if whole:
                series["command_alone"] = Series(is_alone, "1", "der", whole)
        return series | {
            "command_p_kw": Series(p_kw, "kW", "der", whole),
            "command_q_kvar": Series(q_kvar, "kvar", "der", whole),
        }
