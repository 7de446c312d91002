"""The feeder's side of a loop: its devices, its grid and its sensors, as events leave them."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from cosim.errors import RunError
from cosim.jit import bound, compiled_in_place
from cosim.kernel.fleets import Fleet
from cosim.kernel.grids import takes_all_cases
from cosim.kernel.quantities import Columns
from cosim.kernel.run import Runs
from cosim.kernel.solver import Solver
from cosim.kernel.stack import Stack
from cosim.physics.meters import Meters


@compiled_in_place
def delivered(
    p: float, q: float, lowest: float, highest: float, preferred: float, rating: float
) -> tuple[float, float]:
    """What an inverter or a device gives for a command. A P of NaN leaves it alone.

    At the rating Q has priority, as in IEEE 1547-2018, but not over the P that a device must take.
    """
    needed = min(max(0.0, lowest), highest)
    q_room = np.sqrt(rating**2 - needed**2)
    q = min(max(q, -q_room), q_room)
    p_room = np.sqrt(max(rating**2 - q**2, 0.0))
    p = min(max(preferred if math.isnan(p) else p, -p_room), p_room)
    return max(lowest, min(p, highest)), q


@compiled_in_place
def _deliver(
    offer: tuple[int, int, int],
    rating: np.ndarray,
    der: np.ndarray,
    command: np.ndarray,
    table: np.ndarray,
    row: int,
) -> None:
    """`offer` has the columns at which the lowest, the highest and the preferred P begin."""
    n = len(rating)
    for case in range(len(command)):
        own = table[case, row]
        lowest, highest, preferred = own[offer[0] :], own[offer[1] :], own[offer[2] :]
        for i in range(n):
            p, q = command[case, i], command[case, n + i]
            p, q = delivered(p, q, lowest[i], highest[i], preferred[i], rating[i])
            der[case, i], der[case, n + i] = p, q


class Plant:
    """A case whose row cannot be simulated is marked as failed, with the time and the plug-in."""

    def __init__(self, runs: Runs, columns: Columns, plugins: ExitStack) -> None:
        """`plugins` closes what is made here."""
        self._runs, self._columns, self._world = runs, columns, runs[0].world
        world, cases = self._world, range(len(runs))
        self._rating = world.feeder.ders.rating_kva
        self._der = np.zeros((len(runs), 2 * len(self._rating)))
        self._solvers: list[Solver] = []
        groups = [cases] if takes_all_cases(world) else [cases[k : k + 1] for k in cases]
        meters = Meters(world.feeder, world.phases, len(groups[0]))
        for own in groups:
            self._solvers.append(Solver(runs, own, columns, self._der, meters))
            plugins.callback(self._solvers[-1].driver.close)
        self._fleets = [
            (case, Fleet(runs[case].world, columns, label, runs.sink([case], False), plugins))
            for case in cases
            for label in world.scenario.devices
        ]
        offer = tuple(columns.of[f"p_{x}_kw"].start for x in ("min", "max", "preferred"))
        then = "float64[:, ::1], float64[:, :, ::1], intp"
        self._deliver = bound(_deliver, offer, self._rating, self._der, then=then)
        self._state = world.events.state(-1)
        self._is_disturbed = False
        self._stack: Stack
        self._row_before: np.ndarray | None = None
        """[case, column]: the last row of the block before."""

    def begin(self, stack: Stack) -> None:
        if stack.first:
            self._row_before = self._stack.table[:, -1].copy()
        self._stack, rows = stack, self._world.events.rows - stack.first
        self._changes = set(rows[(rows >= 0) & (rows < len(stack))].tolist())
        for solver in self._solvers:
            solver.begin(stack)

    def step(self, index: int, command: np.ndarray) -> None:
        """Simulate one row of the block, under the commands that have reached the devices."""
        stack, runs = self._stack, self._runs
        time_s, follows = stack.time_s[index], stack.slack_pu is not None
        if index in self._changes:
            self._change_state(stack.first + index)
            follows = True
        if self._fleets or self._is_disturbed:
            self._deliver_in_full(time_s, index, command)
        else:
            self._deliver(command, stack.table, index)
        if runs.failed:  # An empty feeder settles at once, and so delays no other case.
            self._der[runs.failed] = stack.load[index, runs.failed] = 0
        for solver in self._solvers:
            if not (runs.failed and runs.have_failed(solver.cases)):
                solver.step(time_s, index, self._state.feeder if follows else None)
        if runs.failed:
            runs.stop_if_all_failed()
        if self._is_disturbed:
            self._disturb_sensors(index)

    def _change_state(self, row: int) -> None:
        earlier, state = self._state, self._world.events.state(row)
        if state.feeder is not earlier.feeder:
            meters = Meters(state.feeder, self._world.phases, len(self._solvers[0].cases))
            for solver in self._solvers:
                solver.meters = meters
        self._state = state
        self._is_disturbed = any(
            map(len, (state.tripped, state.overridden, state.frozen, state.biased))
        )

    def _deliver_in_full(self, time_s: float, index: int, command: np.ndarray) -> None:
        """With devices, trips and overrides."""
        state, table = self._state, self._stack.table
        self._with_each_fleet(lambda case, fleet: fleet.offer(time_s, table[case, index]))
        if len(state.overridden):
            command = command.copy()
            command[:, state.overridden] = state.override
        self._deliver(command, table, index)
        if len(state.tripped):
            self._der[:, state.tripped] = 0
        self._with_each_fleet(
            lambda case, fleet: fleet.advance(time_s, self._der[case], table[case, index])
        )

    def _with_each_fleet(self, act: Callable[[int, Fleet], None]) -> None:
        for case, fleet in self._fleets:
            try:
                if not self._runs[case].error:
                    act(case, fleet)
            except RunError as error:
                self._runs.fail([case], error)
                self._stack.table[case, self._runs[case].rows - self._stack.first] = 0

    def _disturb_sensors(self, index: int) -> None:
        state, of, measured = self._state, self._columns.of_measured, self._stack.table[:, index]
        measured[:, of["voltage_pu"].start + state.biased] += state.bias_pu
        last = self._stack.table[:, index - 1] if index else self._row_before
        if last is not None:  # A frozen sensor repeats its last reading.
            for name in of.keys() & {"voltage_pu", "angle_deg"}:
                frozen = of[name].start + state.frozen
                measured[:, frozen] = last[:, frozen]
