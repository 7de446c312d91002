"""The optimum of the true problem, at sampled instants."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from cosim.errors import InputError, RunError
from cosim.kernel import totals
from cosim.kernel.events import State
from cosim.kernel.inputs import Inputs
from cosim.kernel.loop import Outcome
from cosim.kernel.plant import GridDriver, deliver
from cosim.kernel.world import World
from cosim.physics.dispatch import dispatch
from cosim.physics.feeder import Feeder
from cosim.physics.meters import Meters
from cosim.physics.powerflow import PowerFlow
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


class Instant(NamedTuple):
    """One problem. Its rows are the voltages, the watched loadings, and any head power."""

    solve: Solve
    """From every P and Q, in kW and kvar, to the readings and then the watched loadings."""
    available_kw: np.ndarray
    fixed_kw: np.ndarray
    """The P and Q of inverters that are tripped or overridden. NaN for all the rest."""
    head_kw: float


class OptimumSampler:
    """Solves every `optimum.every`, and measures each run against the solution. Close it after."""

    def __init__(self, world: World) -> None:
        if world.feeder.fleet:
            raise InputError(
                "optimum: what devices can offer depends on what each run did with them before, so "
                "no one optimum holds for an instant. Leave --optimum and [optimum] out"
            )
        self._world, self._watched = world, world.sites["branch"].sensed
        self._driver = GridDriver(world)
        self._flow: PowerFlow | None = None
        """In place of a grid that has memory."""
        self._feeder: Feeder | None = None
        self._metered = np.zeros(1 + len(world.phases))

    def close(self) -> None:
        self._driver.close()

    def sample(self, inputs: Inputs, outcomes: dict[str, Outcome]) -> Samples | None:
        world, feeder = self._world, self._world.feeder
        steps = world.scenario.optimum_steps or 1
        rows = np.arange(-inputs.first % steps, len(inputs), steps)
        if not len(rows):
            return None
        time_s = world.timeline.time_s(inputs.first, len(inputs))[rows]
        available = inputs.p_available_kw[rows].astype(float)
        der = np.full((len(rows), 2 * len(feeder.ders)), np.nan)
        readings = np.full((len(rows), feeder.readings.size), np.nan)
        for k, (row, load) in enumerate(zip(rows.tolist(), inputs.load()[rows], strict=True)):
            state = world.events.state(inputs.first + row)
            self._follow(
                state.feeder, None if inputs.slack_pu is None else inputs.slack_pu.item(row)
            )
            solve = partial(self._solve, time_s[k], load)
            fixed_kw = _fixed_kw(state, available[k])
            found = self._optimize(
                Instant(solve, available[k], fixed_kw, inputs.head_setpoint_kw.item(row))
            )
            if found is not None:
                der[k], readings[k] = found, solve(found)[: feeder.readings.size]
        p, q = np.split(der, 2, axis=1)
        voltage = readings[:, feeder.readings.voltage]
        feasible = ~np.isnan(voltage[:, 0])
        cost = totals.of_power(world, p, q, available)["cost"]
        series = {
            "optimum/feasible": Series(feasible, "1"),
            "optimum/cost": Series(np.where(feasible, cost, np.nan), "1"),
            "optimum/der_p_kw": Series(p, "kW", "der"),
            "optimum/der_q_kvar": Series(q, "kvar", "der"),
            "optimum/voltage_pu": Series(voltage, "pu", "node"),
            "optimum/head_p_kw": Series(readings[:, feeder.readings.head_p], "kW"),
        }
        for label, outcome in outcomes.items():
            if run := outcome.series:
                own = rows[rows < len(run["cost"].values)]
                delivered = np.hstack(
                    [run[name].values[own] for name in ("der_p_kw", "der_q_kvar")]
                )
                distance = np.linalg.norm(delivered - der[: len(own)], axis=1)
                gap = run["cost"].values[own] - series["optimum/cost"].values[: len(own)]
                series[f"runs/{label}/optimum_distance_kva"] = Series(distance, "kVA")
                series[f"runs/{label}/optimum_cost_gap"] = Series(gap, "1")
        return Samples(-(-inputs.first // steps), time_s, series)

    def _follow(self, feeder: Feeder, slack_pu: float | None) -> None:
        has_memory = self._driver.grid.has_memory
        if feeder is not self._feeder:
            self._feeder, self._meters = feeder, Meters(feeder, self._world.phases)
            self._flow = PowerFlow(feeder) if has_memory else None
        if not self._flow:
            self._driver.follow(feeder, slack_pu)
        elif slack_pu:
            self._flow.set_slack(slack_pu)

    def _solve(self, time_s: float, load: np.ndarray, der: np.ndarray) -> np.ndarray:
        flow, grid = self._flow, self._driver.grid
        readings = flow.solve(der, load) if flow else grid.solve(time_s, der, load)
        if len(self._watched):
            voltage = flow.voltage if flow else grid.conductor_voltages()
            self._meters.branches(
                voltage, None if flow else grid.terminal_currents(), self._metered
            )
        return np.concatenate((readings, self._metered[1 + self._watched]))

    def _optimize(self, instant: Instant) -> np.ndarray | None:
        """Every P and Q, or None if the instant is infeasible."""
        for share in (1.0, 0.0):  # The feeder may be unable to carry all that is available.
            try:
                return self._relinearize(instant, share)
            except RunError:
                continue
        return None

    def _relinearize(self, instant: Instant, starting_share: float) -> np.ndarray | None:
        world, layout = self._world, self._world.feeder.readings
        cost, base = world.sections.cost, world.sections.cost.base_kva
        is_free = np.isnan(instant.fixed_kw)
        ratings = np.tile(world.feeder.ders.rating_kva, 2)[is_free] / base
        free = np.r_[instant.available_kw, np.zeros(len(instant.available_kw))][is_free] / base
        count, nodes, watched = len(free) // 2, len(world.v_min_pu), len(self._watched)

        target = [] if np.isnan(instant.head_kw) else [instant.head_kw / base]
        limit_pu = world.sections.limits.loading_pu or np.inf
        low = np.r_[world.v_min_pu, np.full(watched, -np.inf), target]
        high = np.r_[world.v_max_pu, np.full(watched, limit_pu), target]
        picked = np.r_[:nodes, layout.size : layout.size + watched, layout.head_p][: len(low)]
        to_pu = np.r_[np.ones(nodes + watched), 1 / base][: len(low)]

        def whole_kw(x: np.ndarray) -> np.ndarray:
            der = instant.fixed_kw.copy()
            der[is_free] = x * base
            return der

        def measure(x: np.ndarray) -> np.ndarray:
            return instant.solve(whole_kw(x))[picked] * to_pu

        def miss(values: np.ndarray) -> float:
            return max(np.max(low - values), np.max(values - high))

        x = starting_share * free
        if miss(measure(x)) <= 0 and np.array_equal(x, free):
            return np.where(
                is_free, np.r_[instant.available_kw, 0 * instant.available_kw], instant.fixed_kw
            )
        if not count:
            return None
        weight = np.repeat([cost.curtailment, cost.reactive], count)
        dearest = 2 * np.max(weight * ratings) + cost.reactive_l1
        probes = np.diag(PROBE * ratings)
        for turn in range(MAX_ROUNDS):
            # Loads that jump at a voltage can keep the sensitivities from settling, so in the end
            # only the offset is measured again.
            if turn < MAX_LINEARIZATIONS:
                rows = np.array([measure(x + d) - measure(x - d) for d in probes]).T
                rows /= 2 * PROBE * ratings
            offset = measure(x) - rows @ x
            sizes = np.ones(len(low))
            for kind in (slice(nodes), slice(nodes, nodes + watched)):
                sizes[kind] = abs(rows[kind]).max(initial=0) or 1.0
            last = x
            x = dispatch(
                target=free,
                weight=weight,
                l1=cost.reactive_l1,
                available=free[:count],
                rating=ratings[:count],
                rows=rows / sizes[:, None],
                low=(low - offset) / sizes,
                high=(high - offset) / sizes,
                penalty=np.full(len(low), PENALTY * dearest),
            )
            if np.all(abs(x - last) <= STILL * ratings):
                break
        is_feasible = miss(offset + rows @ x) <= TOLERANCE and miss(measure(x)) <= JUMP_TOLERANCE
        return whole_kw(x) if is_feasible else None


def _fixed_kw(state: State, available_kw: np.ndarray) -> np.ndarray:
    """What tripped and overridden inverters give, and NaN for the rest."""
    command, given, fixed = np.zeros((3, 2 * len(available_kw)))
    command[state.overridden] = state.override
    offer = np.r_[0 * available_kw, available_kw, available_kw]
    deliver(command, offer, state.feeder.ders.rating_kva, given)
    fixed[:] = np.nan
    fixed[state.overridden] = given[state.overridden]
    fixed[state.tripped] = 0
    return fixed
