"""One controller's closed loop, scheduled by SimPy. Every way of running goes through it.

The clock counts `row * PHASES + phase`, so the order within an instant never rests on how SimPy
breaks ties. Inputs and the trace are dealt with a block of rows at a time, before and after it.
"""

import sys
import warnings
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np
import simpy
from simpy.events import ProcessGenerator

from cosim.errors import InputError, PluginError, RunError
from cosim.kernel.block import Block
from cosim.kernel.contexts import Knowledge
from cosim.kernel.cursor import Cursor
from cosim.kernel.diagnostics import Diagnostics, Held
from cosim.kernel.extremes import Extremes
from cosim.kernel.failures import failure
from cosim.kernel.forecasts import Forecaster
from cosim.kernel.inputs import Inputs
from cosim.kernel.links import Links
from cosim.kernel.plant import Plant
from cosim.kernel.quantities import Columns
from cosim.kernel.scoring import Scoring
from cosim.kernel.spool import Spool, as_stored
from cosim.kernel.station import AgentStation, Station
from cosim.kernel.wiring import Wiring
from cosim.kernel.world import World
from cosim.plugin.base import close_plugin
from cosim.plugin.controller import Agent
from cosim.series import Series

# In phase 0 commands arrive, inverters deliver, the grid solves and sensors sample.
CONTROL = 1
"""The phase in which controllers that are due step."""
PHASES = 2


class Outcome(NamedTuple):
    """The rows of a block that a run finished, as they are stored, and why it stopped if it did."""

    series: dict[str, Series]
    error: str | None = None
    extremes: dict[str, Series] = {}
    """Over the run so far."""
    spool: Spool | None = None
    """The diagnostics, if they were too wide to be among `series`."""
    rows_that_fit: int = sys.maxsize
    """The longest block whose diagnostics would need no spool."""


class Loop:
    """Raises InputError if a plug-in refuses the scenario. Any other failure is an outcome.

    It closes its plug-ins when it fails or has done its last row. Call `close` to leave it sooner.
    """

    def __init__(self, world: World, label: str) -> None:
        self._world, self._label, self._choice = world, label, world.scenario.controllers[label]
        self.now = Cursor()
        self.error: str | None = None
        self.error_type, self.has_warned_of_overload = RunError, False
        self.given: np.ndarray | None = None
        """A checked command from outside the loop, which is issued in the controllers' place."""
        self._columns, self._extremes = Columns(world), Extremes(world)
        self._diagnostics = Diagnostics(self.now, len(world.feeder.areas))
        feeder, self._warned = world.feeder, False
        # Until a controller speaks, PV gives all that it can and devices are left alone.
        p_kw = np.r_[feeder.ders.rating_kva[: feeder.pv_count], np.full(len(feeder.fleet), np.nan)]
        self._command = np.r_[p_kw, np.zeros(len(p_kw))]
        self._commands = Held(self._command, 0)
        with ExitStack() as plugins:
            record = partial(self._diagnostics.record, None)
            self._plant = Plant(world, self._columns, label, record, plugins)
            self._scoring = Scoring(world, label, plugins)
            self.stations: list[Station] = []
            try:
                self.stations = self._make_stations(plugins)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                self.error = str(failure(self._who(None), None, error))
            self._links = Links(world, self.stations, self._command)
            plugins.callback(self._warn_of_overload)
            self._plugins = plugins.pop_all()
        self._env = simpy.Environment()
        self._env.process(self._run_plant())
        for station in self.stations:
            self._env.process(self._run_controller(station))

    def advance(self, inputs: Inputs) -> Outcome:
        """Simulate the next block of rows."""
        self.begin(inputs)
        return self.finish(len(inputs))

    def begin(self, inputs: Inputs) -> None:
        self.now.block = block = Block(self._world, self._columns, inputs)
        self.now.index = 0
        self._commands.begin(len(block))
        for part in (self._plant, self._scoring, self._diagnostics, self._links):
            part.begin(block)

    def pause_at(self, index: int) -> None:
        """Go on to this row of the block: it is solved and sampled, but nobody has answered it."""
        env, until = self._env, (self.now.block.first + index) * PHASES + CONTROL
        try:
            while not self.error and env.peek() < until:
                env.step()
        except RunError as error:
            self.error, self.error_type = str(error), type(error)

    def finish(self, rows: int) -> Outcome:
        """Complete the first `rows` rows of the block."""
        block = self.now.block
        try:
            if not self.error:
                self._env.run(until=(block.first + rows) * PHASES)
        except RunError as error:
            self.error = str(error)
        rows = self.now.index if self.error else rows
        series = self.series(rows)
        self._extremes.update(block, rows)
        if self.error or block.first + rows == self._world.timeline.rows:
            self.close()
        extremes = as_stored(self._extremes.series())
        spool, fitting = self._diagnostics.spooled(rows), self._diagnostics.rows_that_fit()
        return Outcome(series, self.error, extremes, spool, fitting)

    def series(self, rows: int) -> dict[str, Series]:
        """What the trace keeps of the block's first `rows` rows."""
        try:
            self._scoring.score(rows)
        except RunError as error:
            self.error = self.error or str(error)
        series = self.now.block.series(rows) | self._scoring.series() | self._command_series(rows)
        return as_stored(series | self._diagnostics.series(rows) | self._links.series(rows))

    def close(self) -> None:
        self._plugins.close()

    def _warn_of_overload(self) -> None:
        if not self.has_warned_of_overload and (overload := self._extremes.unwatched_overload()):
            self.has_warned_of_overload = True
            warnings.warn(f"run {self._label!r} {overload}", stacklevel=2)

    def _run_plant(self) -> ProcessGenerator:
        now, timeout, step = self.now, self._env.timeout, self._plant.step
        uplink, downlink = self._links.uplink, self._links.downlink
        while True:
            block = now.block
            for index in range(len(block)):
                now.index, row = index, block.first + index
                if downlink:
                    downlink.receive(row - 1)
                step(index, downlink.held if downlink else self._command)
                if uplink:
                    uplink.send(row, block.measured[index])
                    uplink.receive(row)
                yield timeout(PHASES)

    def _run_controller(self, station: Station) -> ProcessGenerator:
        now, timeout, commands = self.now, self._env.timeout, self._commands
        period, downlink = self._world.timeline.steps(self._choice.period_s), self._links.downlink
        yield timeout(CONTROL)
        while True:
            if self.given is not None or (observation := station.observe()):
                self._command = commands.values[now.index + 1]
                try:
                    if self.given is None:
                        station.accept(station.controller.step(observation), self._command)  # type: ignore[arg-type]
                    else:
                        self._command[:] = self.given
                except (Exception, SystemExit) as error:
                    raise failure(self._who(station.wiring.area), now.time_s, error) from None
                commands.is_set[now.index + 1] = True
                if downlink:
                    downlink.send(now.row, self._command)
            yield timeout(period * PHASES)

    def _make_stations(self, plugins: ExitStack) -> list[Station]:
        world, choice, cls = self._world, self._choice, self._choice.entry.cls
        whole = Wiring(world, self._columns, None, cls.controls_devices)
        knowledge, stations = Knowledge(world, choice, whole), []
        others = self.now, self._diagnostics.record, self._warn_once
        if not issubclass(cls, Agent):
            controller = choice.make(knowledge.context(self._label, whole))
            plugins.callback(close_plugin, controller)
            stations.append(Station(controller, whole, *others))
        elif cls.replays_from_commands:
            raise PluginError(f"{choice.key}: an agent cannot set replays_from_commands. Remove it")
        for name in world.feeder.areas if issubclass(cls, Agent) else ():
            wiring = Wiring(world, self._columns, name, cls.controls_devices)
            context = knowledge.context(f"{self._label}/{name}", wiring)
            agent = choice.make(context, knowledge.area(wiring))
            plugins.callback(close_plugin, agent)
            stations.append(AgentStation(agent, wiring, *others))
        for station in stations if world.sections.forecast else ():
            station.forecaster = Forecaster(world, station.wiring)
        return stations

    def _command_series(self, rows: int) -> dict[str, Series]:
        p_kw, q_kvar = np.split(self._commands.filled()[:rows], 2, axis=1)
        whole, series = self._choice.entry.cls.replays_from_commands, {}
        if self._world.feeder.fleet:  # A device that is left alone follows its own wish.
            alone = np.isnan(p_kw)
            p_kw = np.where(alone, self.now.block.read("p_preferred_kw", slice(rows)), p_kw)
            series = {"command_alone": Series(alone, "1", "der", whole)} if whole else {}
        return series | {
            "command_p_kw": Series(p_kw, "kW", "der", whole),
            "command_q_kvar": Series(q_kvar, "kvar", "der", whole),
        }

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(f"{self._who(None)} {message}", stacklevel=2)

    def _who(self, area: str | None) -> str:
        where = f" in area {area!r}" if area else ""
        return f"controller {self._label!r} ({self._choice.entry.name}){where}"
