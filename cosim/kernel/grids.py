"""Where a grid plug-in meets the plant."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.errors import InputError, RunError
from cosim.jit import compiled_in_place
from cosim.kernel.failures import NoSolution, failure
from cosim.kernel.quantities import Columns
from cosim.kernel.run import Runs
from cosim.kernel.stack import Stack
from cosim.kernel.world import World
from cosim.physics.feeder import Feeder
from cosim.physics.meters import Meters
from cosim.plugin.base import close_plugin
from cosim.plugin.grid import Grid, GridContext, offers

HARMLESS = 1.0
"""What stands for a failed case's readings, so that a batched controller meets no NaN."""


def takes_all_cases(world: World) -> bool:
    """Whether one instance of the grid serves a whole batch."""
    cls = world.scenario.grid.entry.cls
    return cls.batched and (offers(cls, "set_slack") or "slack" not in world.sections.profiles)


class GridDriver:
    """A grid, kept up with the switches and the voltage at the head.

    One that has no method for such a change is made again, on the changed feeder. Its methods take
    and give arrays with a leading axis of cases, whether or not the grid does.
    """

    def __init__(
        self, world: World, cases: int = 1, sink: Callable[..., None] | None = None
    ) -> None:
        self._choice, self._step_s, self._sink = world.scenario.grid, world.timeline.step_s, sink
        self._feeder, self._cases = world.feeder, cases
        self._slack_pu: np.ndarray | None = None
        self.grid = self._make(world.feeder)
        self._is_batched = self.grid.batched
        self._shape = (*[cases] * self._is_batched, world.feeder.readings.size)
        changes = {"change_feeder": "switching"} if world.events.switches else {}
        if "slack" in world.sections.profiles:
            changes["set_slack"] = "profiles.slack"
        for method, change in changes.items():
            if not offers(type(self.grid), method):
                self._check_that_it_can_be_made_again(method, change)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        try:
            if self._is_batched:
                readings = self.grid.solve(time_s, der, load)
            else:
                readings = self.grid.solve(time_s, der[0], load[0])
        except RunError as error:
            raise NoSolution(error) from None
        if readings.shape != self._shape:
            raise RunError(
                f"solve() must return {self._shape[-1]} finite readings, as {self._shape}"
            )
        return readings if self._is_batched else readings[None]

    def voltages(self) -> np.ndarray:
        voltages = self.grid.conductor_voltages()
        return voltages if self._is_batched else voltages[None]

    def currents(self) -> np.ndarray | None:
        currents = self.grid.terminal_currents()
        return currents if currents is None or self._is_batched else currents[None]

    def follow(self, feeder: Feeder, slack_pu: np.ndarray | None) -> None:
        """`slack_pu` is [case], if there is such a profile."""
        is_switched = feeder is not self._feeder
        is_moved = is_switched or not np.array_equal(slack_pu, self._slack_pu)  # type: ignore[arg-type]
        self._feeder, self._slack_pu = feeder, slack_pu
        if slack_pu is not None and not offers(type(self.grid), "set_slack"):
            if is_moved:
                factor = feeder.slack_factor(slack_pu.item())
                self._change(replace(feeder, slack_pu=factor * feeder.slack_pu))
            return
        if is_switched:
            self._change(feeder)
        if slack_pu is not None and is_moved:
            own: Any = slack_pu if self._is_batched else slack_pu.item()
            self.grid.set_slack(own)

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
            grid = self._choice.make(GridContext(feeder, self._step_s, self._cases))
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


@compiled_in_place
def _sample(
    readings: np.ndarray, der: np.ndarray, true: np.ndarray, measured: np.ndarray, row: int
) -> bool:
    """Put the readings and then `der` first in each case's row of `true`, and add the whole row to
    the noise in `measured`. Returns whether all of it is finite."""
    finite, size = True, readings.shape[1]
    for case in range(len(readings)):
        own, sensed = true[case, row], measured[case, row]
        for k in range(size):
            own[k] = readings[case, k]
        for k in range(der.shape[1]):
            own[size + k] = der[case, k]
        for k in range(len(own)):
            sensed[k] += own[k]
            finite &= math.isfinite(own[k])
    return finite


class Solver:
    """One instance of the grid, with the meters and the sensors of the cases that it serves."""

    def __init__(self, runs: Runs, cases: range, columns: Columns, der: np.ndarray) -> None:
        """`der` is where the plant puts what the inverters of all cases deliver."""
        self._runs, self.cases, self._world = runs, cases, runs[0].world
        self._own = slice(cases.start, cases.stop)
        sink = runs.sink(cases, self._world.scenario.grid.entry.cls.batched)
        self.driver, self._der = GridDriver(self._world, len(cases), sink), der[self._own]
        self._branch_columns = columns.span(
            "losses_kw", "loading_pu", "branch_p_kw", "branch_q_kvar"
        )
        self._angle_columns = columns.of.get("angle_deg")
        self._load_columns = columns.of.get("load_p_kw") and columns.span(
            "load_p_kw", "load_q_kvar"
        )

    def begin(self, stack: Stack) -> None:
        self._true, self._measured = stack.true[self._own], stack.measured[self._own]
        self._load = stack.load[:, self._own]
        self._of_branches = self._true[:, :, self._branch_columns].swapaxes(0, 1)
        self._slack_pu = None if stack.slack_pu is None else stack.slack_pu[:, self._own]

    def step(self, time_s: float, index: int, feeder: Feeder | None, meters: Meters) -> None:
        """Solve and sample one row. `feeder` is given when the grid may have to follow a change."""
        driver, load = self.driver, self._load[index]
        try:
            if feeder:
                driver.follow(feeder, None if self._slack_pu is None else self._slack_pu[index])
            readings = driver.solve(time_s, self._der, load)
            if self._world.has_phasors:
                self._read_meters(meters, load, index)
            elif self._load_columns:  # Then no load depends on its voltage.
                self._true[:, index, self._load_columns] = load
            if _sample(readings, self._der, self._true, self._measured, index):
                return
            is_finite = np.isfinite(self._true[:, index]).all(axis=1)
            failed: Any = self.cases.start + np.flatnonzero(~is_finite)
            error: BaseException = RunError(
                f"solve() must return {readings.shape[1]} finite readings"
            )
            if len(self.cases) > 1:
                error = NoSolution("there is no solution")
        except (Exception, SystemExit) as raised:
            failed, error = self.cases, raised
        who = f"grid {self._world.scenario.grid.entry.name!r} of run {self._runs[0].label!r}"
        self._runs.fail(map(int, failed), failure(who, time_s, error))
        np.nan_to_num(self._measured[:, index], False, HARMLESS, HARMLESS, HARMLESS)

    def _read_meters(self, meters: Meters, load: np.ndarray, index: int) -> None:
        voltage, true = self.driver.voltages(), self._true
        meters.branches(voltage, self.driver.currents(), self._of_branches[index])
        if self._load_columns:
            meters.loads(voltage, load, true[:, index, self._load_columns])
        if self._angle_columns:
            meters.angles(voltage, true[:, index, self._angle_columns])
