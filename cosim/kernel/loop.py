"""One controller's closed loop, scheduled by SimPy.

The clock counts `row * PHASES + phase`, so the order within an instant never rests on how SimPy
breaks ties. Profiles and the recorder work on a block of rows at a time, before and after it.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import simpy
from simpy.events import ProcessGenerator

from cosim.clock import format_clock
from cosim.errors import InputError, RunError
from cosim.jit import compiled_in_place
from cosim.kernel.block import Block
from cosim.kernel.contexts import make_stations
from cosim.kernel.inputs import Inputs
from cosim.kernel.network import Channel, Fates, Route, is_perfect
from cosim.kernel.station import AgentStation, BadCommand, Station
from cosim.physics.feeder import HEAD_AREA, Feeder
from cosim.plugin.grid import Grid, GridContext
from cosim.plugin.registry import own_traceback
from cosim.scenario.checked import Scenario
from cosim.series import Series

# In phase 0 commands arrive, inverters deliver, the grid solves and sensors sample.
CONTROL = 1
"""The phase in which controllers that are due step."""
PHASES = 2


class Outcome(NamedTuple):
    """The rows of a block that a run finished, and why it stopped if it did."""

    series: dict[str, Series]
    error: str | None = None


@compiled_in_place
def deliver(
    command: np.ndarray, available: np.ndarray, rating: np.ndarray, der: np.ndarray
) -> None:
    """What inverters give. At the rating, Q has priority, as in IEEE 1547-2018."""
    n = len(rating)
    for i in range(n):
        q = min(max(command[n + i], -rating[i]), rating[i])
        room = np.sqrt(rating[i] ** 2 - q**2)
        der[i], der[n + i] = max(0.0, min(command[i], available[i], room)), q


@compiled_in_place
def _copy_finite(source: np.ndarray, target: np.ndarray) -> bool:
    finite = True
    for k in range(len(target)):
        target[k] = source[k]
        finite &= math.isfinite(source[k])
    return finite


class Loop:
    """Raises InputError if a plug-in refuses the scenario. Any other failure is an outcome."""

    def __init__(self, scenario: Scenario, feeder: Feeder, label: str) -> None:
        self._scenario, self._feeder, self._label = scenario, feeder, label
        self.stays_here = scenario.grid.entry.is_live or scenario.controllers[label].entry.is_live
        """The user may be watching such a plug-in's state, which a forked process would hide."""
        self._block = Block(scenario.sections, feeder)
        self._command = self._block.command.values[0]
        self._uplink: Channel | None = None
        self._downlink: Channel | None = None
        self._links: list[Channel | Route] = []
        with scenario.grid.blamed():
            self._grid: Grid = scenario.grid.make(GridContext(feeder, scenario.timeline.step_s))
        self._grid._sink = partial(self._block.record, None)
        self.setup_error = None
        try:
            stations = make_stations(scenario, feeder, label, self._block)
        except InputError:
            raise
        except (Exception, SystemExit) as error:
            self.setup_error = str(self._failure(self._who(None), "during set-up", error))
            return
        self._connect(stations)
        self._env = simpy.Environment()
        self._env.process(self._plant())
        for station in stations:
            self._env.process(self._control(station))

    def advance(self, inputs: Inputs) -> Outcome:
        """Simulate the next block of rows."""
        block, rows, error = self._block, len(inputs), self.setup_error
        block.begin(inputs)
        for link in self._links:
            link.begin(inputs.first, rows)
        try:
            if not error:
                self._env.run(until=(inputs.first + rows) * PHASES)
        except RunError as failure:
            error = str(failure)
        if error:
            rows = block.index
        series = block.series(rows)
        if self._links:
            sent, lost = np.sum([link.counts() for link in self._links], axis=0)[:, :rows]
            series |= {"messages_sent": Series(sent, "1"), "messages_lost": Series(lost, "1")}
        return Outcome(series, error)

    def _plant(self) -> ProcessGenerator:
        block, columns, uplink, downlink = (
            self._block,
            self._block.columns,
            self._uplink,
            self._downlink,
        )
        timeout, solve = self._env.timeout, self._grid.solve
        rating, shape = self._feeder.ders.rating_kva, (columns.grid.size,)
        while True:
            parts = (
                block.true[:, part] for part in (columns.available, columns.der, columns.readings)
            )
            rows = zip(block.time_s, block.load, *parts, strict=True)
            for block.index, (time_s, load, available, der, readings) in enumerate(rows):
                if downlink:
                    downlink.receive(block.first + block.index - 1)
                deliver(downlink.held if downlink else self._command, available, rating, der)
                try:
                    solved = solve(time_s, der, load)
                    if solved.shape != shape or not _copy_finite(solved, readings):
                        raise RunError(f"solve() must return {shape[0]} finite readings")
                except (Exception, SystemExit) as error:
                    who = f"grid {self._scenario.grid.entry.name!r} of run {self._label!r}"
                    raise self._failure(who, self._now(), error) from None
                if uplink:
                    row = block.first + block.index
                    uplink.send(row, block.true[block.index] + block.noise[block.index])
                    uplink.receive(row)
                yield timeout(PHASES)

    def _control(self, station: Station) -> ProcessGenerator:
        block, timeout, downlink = self._block, self._env.timeout, self._downlink
        period = self._scenario.timeline.steps(self._scenario.controllers[self._label].period_s)
        yield timeout(CONTROL)
        while True:
            if observation := station.observe():
                self._command = block.command.values[block.index + 1]
                try:
                    station.accept(station.controller.step(observation), self._command)
                except (Exception, SystemExit) as error:
                    raise self._failure(self._who(station.area), self._now(), error) from None
                block.command.is_set[block.index + 1] = True
                if downlink:
                    downlink.send(block.first + block.index, self._command)
            yield timeout(period * PHASES)

    def _connect(self, stations: list[Station]) -> None:
        """Put the network between agents, or between a central controller and its devices."""
        sections, feeder = self._scenario.sections, self._feeder
        fates = partial(Fates, sections.network, self._scenario.timeline, sections.seed)
        agents = {s.agent.area.name: s for s in stations if isinstance(s, AgentStation)}
        for name, station in agents.items():
            for boundary in station.agent.area.boundaries:
                for other in boundary.neighbours:
                    route = Route(fates(f"messages/{name}/{other}", [{name, other}]))
                    station.mailbox.routes[other] = route, agents[other].mailbox
                    self._links.append(route)
        if agents or stations[0].controller.local or is_perfect(sections.network):
            return
        # Each sensor and each inverter has a link of its own.
        nodes, ders = ([{feeder.area[c]} for c in at.plus] for at in (feeder.nodes, feeder.ders))
        ties = [{area} for area in feeder.ties.area]
        tie, der = len(nodes) + 1 + np.arange(len(ties)), np.arange(len(ders))
        link = np.r_[
            : len(nodes) + 1, len(nodes), tie, tie, np.tile(len(nodes) + 1 + len(ties) + der, 3)
        ]
        ends = [*nodes, {HEAD_AREA}, *ties, *ders]
        self._uplink = Channel(fates("measurements", ends), link, np.zeros(len(link)))
        self._downlink = Channel(fates("commands", ders), np.tile(der, 2), self._command)
        self._links += [self._uplink, self._downlink]
        stations[0].uplink = self._uplink

    def _who(self, area: str | None) -> str:
        plugin = self._scenario.controllers[self._label].entry.name
        return f"controller {self._label!r} ({plugin})" + (f" in area {area!r}" if area else "")

    def _now(self) -> str:
        return f"at {format_clock(self._block.time_s[self._block.index])}"

    @staticmethod
    def _failure(who: str, when: str, error: BaseException) -> RunError:
        if isinstance(error, RunError | BadCommand):
            return RunError(f"{who} failed {when}: {error}")
        summary = f"{type(error).__name__}: {error}"
        return RunError(f"{who} failed {when}: {summary}\n{own_traceback(error)}")
