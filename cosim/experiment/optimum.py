"""The optimum of the true problem, at sampled instants."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.errors import RunError
from cosim.kernel.block import totals
from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Outcome
from cosim.physics.dispatch import dispatch
from cosim.physics.feeder import Feeder
from cosim.physics.powerflow import PowerFlow
from cosim.plugin.grid import GridContext
from cosim.scenario.checked import Scenario
from cosim.series import Series

MAX_LINEARIZATIONS = 10
MAX_ROUNDS = 30
PROBE = 0.02
"""The size of the central differences that give the sensitivities, as a share of the rating."""
STILL = 1e-4
"""The solution stands still when no inverter moves by more than this share of its rating."""
PENALTY = 1000.0
"""The price of breaking a limit, as a multiple of the dearest marginal cost."""
TOLERANCE = 1e-5
"""In pu: an instant is infeasible if the last program misses a limit or the set-point by more."""
JUMP_TOLERANCE = 1e-3
"""The same for the grid itself, which a load that jumps at the limit may keep from meeting it."""

Solve = Callable[[np.ndarray], np.ndarray]


class Samples(NamedTuple):
    first: int
    time_s: np.ndarray
    series: dict[str, Series]


class OptimumSampler:
    """Solves every `optimum.every`, and measures each run against the solution."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._scenario, self._feeder = scenario, feeder
        self._grid = scenario.grid.make(GridContext(feeder, scenario.timeline.step_s))
        self._flow = PowerFlow(feeder) if self._grid.has_memory else None

    def sample(self, inputs: Inputs, outcomes: dict[str, Outcome]) -> Samples | None:
        steps, feeder = self._scenario.optimum_steps or 1, self._feeder
        rows = np.arange(-inputs.first % steps, len(inputs), steps)
        if not len(rows):
            return None
        time_s = self._scenario.timeline.time_s(inputs.first, len(inputs))[rows]
        available = inputs.p_available_kw[rows].astype(float)
        der = np.full((len(rows), 2 * len(feeder.ders)), np.nan)
        readings = np.full((len(rows), feeder.readings.size), np.nan)
        for k, load in enumerate(inputs.load()[rows]):
            solve = partial(self._solve, time_s[k], load)
            found = self._optimize(solve, available[k], float(inputs.head_setpoint_kw[rows[k]]))
            if found is not None:
                der[k], readings[k] = found, solve(found)
        p, q = np.split(der, 2, axis=1)
        voltage = readings[:, feeder.readings.voltage]
        feasible = ~np.isnan(voltage[:, 0])
        cost = totals(self._scenario.sections, voltage, p, q, available)["cost"]
        series = {
            "optimum/feasible": Series(feasible, "1"),
            "optimum/cost": cost._replace(values=np.where(feasible, cost.values, np.nan)),
            "optimum/der_p_kw": Series(p, "kW", "der"),
            "optimum/der_q_kvar": Series(q, "kvar", "der"),
            "optimum/voltage_pu": Series(voltage, "pu", "node"),
            "optimum/head_p_kw": Series(readings[:, feeder.readings.head_p], "kW"),
        }
        for label, (run, _) in outcomes.items():
            if run:
                own = rows[rows < len(run["cost"].values)]
                delivered = np.hstack(
                    [run[name].values[own] for name in ("der_p_kw", "der_q_kvar")]
                )
                distance = np.linalg.norm(delivered - der[: len(own)], axis=1)
                gap = run["cost"].values[own] - series["optimum/cost"].values[: len(own)]
                series[f"runs/{label}/optimum_distance_kva"] = Series(distance, "kVA")
                series[f"runs/{label}/optimum_cost_gap"] = Series(gap, "1")
        return Samples(-(-inputs.first // steps), time_s, series)

    def _solve(self, time_s: float, load: np.ndarray, der: np.ndarray) -> np.ndarray:
        return self._flow.solve(der, load) if self._flow else self._grid.solve(time_s, der, load)

    def _optimize(self, solve: Solve, available: np.ndarray, head_kw: float) -> np.ndarray | None:
        """Every P and Q, or None if the instant is infeasible."""
        free = np.r_[available, np.zeros(len(available))]
        for start in (free, 0 * free):  # The feeder may be unable to carry the first.
            try:
                return self._relinearize(solve, start, free, head_kw)
            except RunError:
                continue
        return None

    def _relinearize(
        self, solve: Solve, x_kw: np.ndarray, free_kw: np.ndarray, head_kw: float
    ) -> np.ndarray | None:
        cost, limits = self._scenario.sections.cost, self._scenario.sections.limits
        base, nodes = cost.base_kva, len(self._feeder.nodes)
        rating = self._feeder.ders.rating_kva / base
        # The rows are the voltages and then, while there is a set-point, the head power.
        target = [] if np.isnan(head_kw) else [head_kw / base]
        low = np.r_[np.full(nodes, limits.v_min_pu), target]
        high = np.r_[np.full(nodes, limits.v_max_pu), target]
        to_pu = np.r_[np.ones(nodes), 1 / base][: len(low)]

        def measure(x: np.ndarray) -> np.ndarray:
            return solve(x * base)[: len(low)] * to_pu

        def miss(values: np.ndarray) -> float:
            return max(np.max(low - values), np.max(values - high))

        x, free, ratings = x_kw / base, free_kw / base, np.tile(rating, 2)
        if miss(measure(x)) <= 0 and np.array_equal(x, free):
            return free_kw
        if not len(rating):
            return None
        weight = np.repeat([cost.curtailment, cost.reactive], len(rating))
        dearest = 2 * np.max(weight * ratings) + cost.reactive_l1
        probes = np.diag(PROBE * ratings)
        for count in range(MAX_ROUNDS):
            # Loads that jump at a voltage can keep the sensitivities from settling, so in the end
            # only the offset is measured again.
            if count < MAX_LINEARIZATIONS:
                rows = np.array([measure(x + d) - measure(x - d) for d in probes]).T
                rows /= 2 * PROBE * ratings
            offset = measure(x) - rows @ x
            sizes = np.r_[np.full(nodes, abs(rows[:nodes]).max() or 1.0), 1.0][: len(low)]
            last = x
            x = dispatch(
                target=free,
                weight=weight,
                l1=cost.reactive_l1,
                available=free[: len(rating)],
                rating=rating,
                rows=rows / sizes[:, None],
                low=(low - offset) / sizes,
                high=(high - offset) / sizes,
                penalty=np.full(len(low), PENALTY * dearest),
            )
            if np.all(abs(x - last) <= STILL * ratings):
                break
        is_feasible = miss(offset + rows @ x) <= TOLERANCE and miss(measure(x)) <= JUMP_TOLERANCE
        return x * base if is_feasible else None
