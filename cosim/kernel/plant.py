"""One run's side of the feeder: its devices, its grid and its sensors, as events leave them."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from cosim.errors import InputError, RunError
from cosim.jit import compiled_in_place
from cosim.kernel.block import Block
from cosim.kernel.failures import NoSolution, failure
from cosim.kernel.fleets import Fleet
from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.physics.feeder import Feeder
from cosim.physics.meters import Meters
from cosim.plugin.base import close_plugin
from cosim.plugin.grid import Grid, GridContext, offers


@compiled_in_place
def deliver(command: np.ndarray, offer: np.ndarray, rating: np.ndarray, der: np.ndarray) -> None:
    """What inverters and devices give. `offer` is every lowest, highest and preferred P.

    At the rating Q has priority, as in IEEE 1547-2018, but not over the P that a device must take.
    A commanded P of NaN leaves it alone.
    """
    n = len(rating)
    for i in range(n):
        lowest, highest, preferred = offer[i], offer[n + i], offer[2 * n + i]
        needed = min(max(0.0, lowest), highest)
        q_room = np.sqrt(rating[i] ** 2 - needed**2)
        q = min(max(command[n + i], -q_room), q_room)
        p_room = np.sqrt(max(rating[i] ** 2 - q**2, 0.0))
        p = preferred if math.isnan(command[i]) else command[i]
        p = min(max(p, -p_room), p_room)
        der[i], der[n + i] = max(lowest, min(p, highest)), q


@compiled_in_place
def _sample(readings: np.ndarray, true: np.ndarray, measured: np.ndarray) -> bool:
    """Put the grid's readings first in `true`, and add all of it to the noise in `measured`."""
    for k in range(len(readings)):
        true[k] = readings[k]
    finite = True
    for k in range(len(true)):
        measured[k] += true[k]
        finite &= math.isfinite(true[k])
    return finite


class GridDriver:
    """A grid, kept up with the switches and the voltage at the head.

    One that has no method for such a change is made again, on the changed feeder.
    """

    def __init__(self, world: World, sink: Callable[..., None] | None = None) -> None:
        self._choice, self._step_s, self._sink = world.scenario.grid, world.timeline.step_s, sink
        self._feeder = world.feeder
        self._slack_pu: float | None = None
        self.grid = self._make(world.feeder)
        changes = {"change_feeder": "switching"} if world.events.switches else {}
        if "slack" in world.sections.profiles:
            changes["set_slack"] = "profiles.slack"
        for method, change in changes.items():
            if not offers(type(self.grid), method):
                self._check_that_it_can_be_made_again(method, change)

    def follow(self, feeder: Feeder, slack_pu: float | None) -> None:
        is_switched = feeder is not self._feeder
        is_moved = slack_pu is not None and (is_switched or slack_pu != self._slack_pu)
        self._feeder, self._slack_pu, cls = feeder, slack_pu, type(self.grid)
        if is_moved and not offers(cls, "set_slack"):
            assert slack_pu is not None
            self._change(replace(feeder, slack_pu=feeder.slack_factor(slack_pu) * feeder.slack_pu))
            return
        if is_switched:
            self._change(feeder)
        if is_moved:
            assert slack_pu is not None
            self.grid.set_slack(slack_pu)

    def close(self) -> None:
        close_plugin(self.grid)

    def _change(self, feeder: Feeder) -> None:
        if offers(type(self.grid), "change_feeder"):
            self.grid.context = replace(self.grid.context, feeder=feeder)
            self.grid.change_feeder(feeder)
        else:
            earlier, self.grid = self.grid, self._make(feeder)
            close_plugin(earlier)

    def _make(self, feeder: Feeder) -> Grid:
        with self._choice.blamed():
            grid = self._choice.make(GridContext(feeder, self._step_s))
        grid._sink = self._sink
        return grid

    def _check_that_it_can_be_made_again(self, method: str, change: str) -> None:
        if offers(type(self.grid), "change_feeder"):
            return
        problem = f"the grid {self._choice.entry.name!r} has no method {method}() for {change}"
        if self.grid.has_memory:
            self.close()
            raise InputError(f"{problem}. Give it one, or use the ac grid")
        warnings.warn(
            f"{problem}, so it is set up again at each change. That is right only if it takes "
            "the network and the slack from context.feeder",
            stacklevel=2,
        )


class Plant:
    """Raises RunError, with the time and the plug-in, when a row cannot be simulated."""

    def __init__(
        self,
        world: World,
        columns: Columns,
        label: str,
        sink: Callable[..., None],
        plugins: ExitStack,
    ) -> None:
        """`sink` takes diagnostics, and `plugins` closes what is made here."""
        self._world, self._columns, self._label = world, columns, label
        self._driver = GridDriver(world, sink)
        plugins.callback(self._driver.close)
        self._fleets = [
            Fleet(world, columns, name, sink, plugins) for name in world.scenario.devices
        ]
        self._rating, self._shape = world.feeder.ders.rating_kva, (world.feeder.readings.size,)
        self._der = columns.span("der_p_kw", "der_q_kvar")
        self._offer = columns.span("p_min_kw", "p_max_kw", "p_preferred_kw")
        self._branches = columns.span("losses_kw", "loading_pu", "branch_p_kw", "branch_q_kvar")
        self._has_other_meters = "angle_deg" in columns.of or "load_p_kw" in columns.of
        self._state = world.events.state(-1)
        self._is_disturbed = False
        self._meters = Meters(world.feeder, world.phases)
        self._last_measured: np.ndarray | None = None

    def begin(self, block: Block) -> None:
        self._block, rows = block, self._world.events.rows - block.first
        self._changes = set(rows[(rows >= 0) & (rows < len(block))].tolist())
        slack_pu = block.inputs.slack_pu
        self._slack_pu = [None] * len(block) if slack_pu is None else slack_pu.tolist()

    def step(self, index: int, command: np.ndarray) -> None:
        """Simulate one row of the block, under the command that has reached the devices."""
        block = self._block
        time_s, true, measured = block.time_s[index], block.true[index], block.measured[index]
        if index in self._changes:
            self._change_state(block.first + index)
        for fleet in self._fleets:
            fleet.offer(time_s, true)
        der = true[self._der]
        if self._is_disturbed:
            self._deliver_disturbed(command, true[self._offer], der)
        else:
            deliver(command, true[self._offer], self._rating, der)
        for fleet in self._fleets:
            fleet.advance(time_s, true)
        try:
            if index in self._changes or self._slack_pu[index]:
                self._driver.follow(self._state.feeder, self._slack_pu[index])
            readings = self._solve(time_s, der, block.load[index], true)
            if readings.shape != self._shape or not _sample(readings, true, measured):
                raise RunError(f"solve() must return {self._shape[0]} finite readings")
        except (Exception, SystemExit) as error:
            who = f"grid {self._world.scenario.grid.entry.name!r} of run {self._label!r}"
            raise failure(who, time_s, error) from None
        if self._is_disturbed:
            self._disturb_sensors(measured)
        self._last_measured = measured

    def _solve(
        self, time_s: float, der: np.ndarray, load: np.ndarray, true: np.ndarray
    ) -> np.ndarray:
        """The grid's readings. What meters add to them goes straight into `true`."""
        grid, voltage = self._driver.grid, None
        try:
            readings = grid.solve(time_s, der, load)
        except RunError as error:
            raise NoSolution(error) from None
        if self._world.has_phasors:
            voltage = grid.conductor_voltages()
            self._meters.branches(voltage, grid.terminal_currents(), true[self._branches])
        if self._has_other_meters:
            loads = true[self._columns.span("load_p_kw", "load_q_kvar")]
            if voltage is None:  # Then no load depends on it, and no angle is asked for.
                loads[:] = load
                return readings
            if len(loads):
                self._meters.loads(voltage, load, loads)
            if "angle_deg" in self._columns.of:
                self._meters.angles(voltage, true[self._columns.of["angle_deg"]])
        return readings

    def _change_state(self, row: int) -> None:
        earlier, state = self._state, self._world.events.state(row)
        if state.feeder is not earlier.feeder:
            self._meters = Meters(state.feeder, self._world.phases)
        self._state = state
        self._is_disturbed = any(
            map(len, (state.tripped, state.overridden, state.frozen, state.biased))
        )

    def _deliver_disturbed(self, command: np.ndarray, offer: np.ndarray, der: np.ndarray) -> None:
        command = command.copy()
        command[self._state.overridden] = self._state.override
        deliver(command, offer, self._rating, der)
        der[self._state.tripped] = 0

    def _disturb_sensors(self, measured: np.ndarray) -> None:
        state, of = self._state, self._columns.of
        measured[of["voltage_pu"]][state.biased] += state.bias_pu
        if self._last_measured is not None:  # A frozen sensor repeats its last reading.
            for where in (of[name] for name in ("voltage_pu", "angle_deg") if name in of):
                measured[where][state.frozen] = self._last_measured[where][state.frozen]
