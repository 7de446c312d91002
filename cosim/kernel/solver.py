"""From a grid's solution to a working row: its true values, and its measurements."""

import math
from typing import Any

import numpy as np

from cosim.errors import RunError
from cosim.jit import bound, compiled_in_place
from cosim.kernel.failures import NoSolution, failure
from cosim.kernel.grids import GridDriver
from cosim.kernel.quantities import Columns
from cosim.kernel.run import Runs
from cosim.kernel.stack import Stack
from cosim.physics.feeder import Feeder
from cosim.physics.meters import Meters
from cosim.plugin.grid import offers

HARMLESS = 1.0
"""What stands for a failed case's readings, so that a batched controller meets no NaN."""


@compiled_in_place
def _sample(
    der: np.ndarray, sources: np.ndarray, readings: np.ndarray, table: np.ndarray, row: int
) -> bool:
    """Put the readings and then `der` first in each case's row, and add to the noise in its last
    columns the true values at `sources`. Returns whether all true values are finite."""
    finite, size = True, readings.shape[1]
    for case in range(len(readings)):
        own = table[case, row]
        true, delivered, measured = own[: -len(sources)], own[size:], own[-len(sources) :]
        for k in range(size):
            true[k] = readings[case, k]
        for k in range(der.shape[1]):
            delivered[k] = der[case, k]
        for k in range(len(true)):
            finite &= math.isfinite(true[k])
        for k in range(len(sources)):
            measured[k] += true[sources[k]]
    return finite


class Solver:
    """One instance of the grid, with the meters and the sensors of the cases that it serves."""

    def __init__(
        self, runs: Runs, cases: range, columns: Columns, der: np.ndarray, meters: Meters
    ) -> None:
        """`der` is where the plant puts what the inverters of all cases deliver."""
        self._runs, self.cases, self._world, self.meters = runs, cases, runs[0].world, meters
        self._own, grid = slice(cases.start, cases.stop), self._world.scenario.grid.entry.cls
        self._der, self._gives_currents = der[self._own], offers(grid, "terminal_currents")
        then = "float64[:, :], float64[:, :, ::1], intp"
        self._sample = bound(_sample, self._der, columns.sources, then=then)
        self._branch_columns = columns.span(
            "losses_kw", "loading_pu", "branch_p_kw", "branch_q_kvar"
        )
        self._angle_columns = columns.of.get("angle_deg")
        self._load_columns = columns.of.get("load_p_kw") and columns.span(
            "load_p_kw", "load_q_kvar"
        )
        self.driver = GridDriver(self._world, len(cases), runs.sink(cases, grid.batched))

    def begin(self, stack: Stack) -> None:
        self._table, self._load = stack.table[self._own], stack.load[:, self._own]
        self._of_branches = self._table[:, :, self._branch_columns]
        self._slack_pu = None if stack.slack_pu is None else stack.slack_pu[:, self._own]

    def step(self, time_s: float, index: int, feeder: Feeder | None) -> None:
        """Solve and sample one row. `feeder` is given when the grid may have to follow a change."""
        driver, load = self.driver, self._load[index]
        try:
            if feeder:
                driver.follow(feeder, None if self._slack_pu is None else self._slack_pu[index])
            readings = driver.solve(time_s, self._der, load)
            if self._world.has_phasors:
                self._read_meters(load, index)
            elif self._load_columns:  # Then no load depends on its voltage.
                self._table[:, index, self._load_columns] = load
            if self._sample(readings, self._table, index):
                return
            is_finite = np.isfinite(self._table[:, index]).all(axis=1)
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
        np.nan_to_num(self._table[:, index], False, HARMLESS, HARMLESS, HARMLESS)

    def _read_meters(self, load: np.ndarray, index: int) -> None:
        meters, voltage = self.meters, self.driver.voltages()
        current = self.driver.currents() if self._gives_currents else None
        meters.branches(voltage, current, self._of_branches, index)
        if self._load_columns:
            meters.loads(voltage, load, self._table[:, index, self._load_columns])
        if self._angle_columns:
            meters.angles(voltage, self._table[:, index, self._angle_columns])
