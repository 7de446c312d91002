"""The optimum of the true problem at sampled instants, and each run's distance from it."""

import warnings
from typing import NamedTuple

import numpy as np

from cosim.clock import format_clock
from cosim.errors import InputError, RunError
from cosim.experiment.instant import Offer, Optimizer, Solution, Unsettled
from cosim.experiment.response import Response
from cosim.kernel import totals
from cosim.kernel.grids import GridDriver
from cosim.kernel.inputs import Inputs
from cosim.kernel.run import Outcome
from cosim.kernel.world import World
from cosim.physics.dispatch.program import SolverError
from cosim.series import Series


class Samples(NamedTuple):
    first: int
    time_s: np.ndarray
    series: dict[str, Series]


class OptimumSampler:
    """Solves every `optimum.every`. Close it after."""

    def __init__(self, world: World) -> None:
        if world.feeder.fleet:
            raise InputError(
                "optimum: what devices can offer depends on what each run did with them before, so "
                "no one optimum holds for an instant. Leave --optimum and [optimum] out"
            )
        assert world.sections.optimum
        solver, driver = world.sections.optimum.solver, GridDriver(world)
        self._world, self.close, self._has_warned = world, driver.close, False
        try:
            self._response = Response(world, driver, probes=solver == "clarabel")
        except BaseException:
            driver.close()
            raise
        self._optimizer = Optimizer(world, self._response, solver)

    def sample(self, inputs: Inputs, outcomes: dict[str, Outcome]) -> Samples | None:
        world, head = self._world, self._response.head
        steps = world.scenario.optimum_steps or 1
        rows = np.arange(-inputs.first % steps, len(inputs), steps)
        if not len(rows):
            return None
        time_s = world.timeline.time_s(inputs.first, len(inputs))[rows]
        der = np.full((len(rows), 2 * len(world.feeder.ders)), np.nan)
        values = np.full((len(rows), self._response.size), np.nan)
        for k, row in enumerate(rows.tolist()):
            found = self._solve(inputs, row, time_s[k])
            if found and found.is_feasible:
                der[k], values[k] = found.der, found.values

        p, q = np.split(der, 2, axis=1)
        feasible = ~np.isnan(values[:, head])
        cost = totals.of_power(world, p, q, inputs.p_available_kw[rows].astype(float))["cost"]
        cost = np.where(feasible, cost, np.nan)
        series = {
            "optimum/feasible": Series(feasible, "1"),
            "optimum/cost": Series(cost, "1"),
            "optimum/der_p_kw": Series(p, "kW", "der"),
            "optimum/der_q_kvar": Series(q, "kvar", "der"),
            "optimum/voltage_pu": Series(values[:, :head], "pu", "node"),
            "optimum/head_p_kw": Series(values[:, head], "kW"),
        }
        for label, outcome in outcomes.items():
            if outcome.series:
                distance, gap = _distances(outcome.series, rows, der, cost)
                series[f"runs/{label}/optimum_distance_kva"] = Series(distance, "kVA")
                series[f"runs/{label}/optimum_cost_gap"] = Series(gap, "1")
        return Samples(-(-inputs.first // steps), time_s, series)

    def _solve(self, inputs: Inputs, row: int, time_s: float) -> Solution | None:
        optimizer, head = self._optimizer, self._response.head
        self._response.move_to(inputs, row)
        setpoint_kw = inputs.head_setpoint_kw.item(row)
        band_kw = (-np.inf, np.inf) if np.isnan(setpoint_kw) else (setpoint_kw, setpoint_kw)
        optimizer.low[head], optimizer.high[head] = band_kw
        state = self._world.events.state(inputs.first + row)
        available = inputs.p_available_kw[row].astype(float)
        try:
            return optimizer.solve(Offer.of(state, 0 * available, available, available))
        except SolverError as error:
            raise RunError(
                f"the optimum at {format_clock(time_s)} is unknown: {error}. Bring the cost's "
                "weights nearer to each other, or leave --optimum out"
            ) from None
        except Unsettled as error:
            if not self._has_warned:
                self._has_warned = True
                warnings.warn(
                    f"no optimum was found at {format_clock(time_s)}: {error}. Such instants "
                    "count as infeasible, though they may not be",
                    stacklevel=2,
                )
            return None


def _distances(
    run: dict[str, Series], rows: np.ndarray, der: np.ndarray, cost: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In kVA and in cost, at those of `rows` that the run got to."""
    own = rows[rows < len(run["cost"].values)]
    delivered = np.hstack([run[name].values[own] for name in ("der_p_kw", "der_q_kvar")])
    distance = np.linalg.norm(delivered - der[: len(own)], axis=1)
    return distance, run["cost"].values[own] - cost[: len(own)]
