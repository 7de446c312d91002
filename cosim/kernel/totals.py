"""For each row, the sums and extremes over the feeder from which the metrics follow."""

from collections.abc import Callable

import numpy as np

from cosim.jit import compiled
from cosim.kernel.world import World

UNITS = {
    "violation_pu": "pu",
    "excess_pu": "pu",
    "v_max_pu": "pu",
    "v_min_pu": "pu",
    "curtailed_kw": "kW",
    "reactive_kvar": "kvar",
    "cost": "1",
    "loading_max_pu": "pu",
    "overload_pu": "pu",
}
OF_VOLTAGE = ("violation_pu", "excess_pu", "v_max_pu", "v_min_pu")
OF_POWER = ("curtailed_kw", "reactive_kvar", "cost")
OF_LOADING = ("loading_max_pu", "overload_pu")


def along_with(name: str, world: World, read: Callable[[str], np.ndarray]) -> dict[str, np.ndarray]:
    """This total, and those that are worked out together with it. `read` gives [row, site]."""
    if name in OF_VOLTAGE:
        return of_voltage(world, read("voltage_pu"))
    if name in OF_LOADING:
        return of_loading(world, read("loading_pu"))
    return of_power(world, *map(read, ("der_p_kw", "der_q_kvar", "p_preferred_kw")))


def of_voltage(world: World, voltage: np.ndarray) -> dict[str, np.ndarray]:
    found = _of_voltage(voltage, world.v_min_pu, world.v_max_pu)
    return {name: found[k] for k, name in enumerate(OF_VOLTAGE)}


@compiled
def _of_voltage(voltage: np.ndarray, v_min: np.ndarray, v_max: np.ndarray) -> np.ndarray:
    found = np.empty((4, len(voltage)))
    for row in range(len(voltage)):
        violation, excess, highest, lowest = 0.0, 0.0, -np.inf, np.inf
        for node in range(len(v_min)):
            v = voltage[row, node]
            if v > v_max[node] or v < v_min[node]:
                outside = max(v - v_max[node], v_min[node] - v)
                violation, excess = violation + outside, max(excess, outside)
            highest, lowest = max(highest, v), min(lowest, v)
        found[:, row] = (violation, excess, highest, lowest)
    return found


def of_power(
    world: World, p: np.ndarray, q: np.ndarray, preferred: np.ndarray
) -> dict[str, np.ndarray]:
    cost = world.sections.cost
    weights = world.weight, cost.reactive, cost.reactive_l1
    found = _of_power(p, q, preferred, world.feeder.pv_count, cost.base_kva, *weights)
    return {name: found[k] for k, name in enumerate(OF_POWER)}


@compiled
def _of_power(
    p: np.ndarray,
    q: np.ndarray,
    preferred: np.ndarray,
    pv_count: int,
    base: float,
    weight: np.ndarray,
    c_q: float,
    c_l1: float,
) -> np.ndarray:
    found = np.empty((3, len(p)))
    for row in range(len(p)):
        curtailed_kw = reactive_kvar = squares = 0.0
        for i in range(p.shape[1]):
            cut, size = preferred[row, i] - p[row, i], abs(q[row, i])
            curtailed_kw += cut if i < pv_count else 0.0
            reactive_kvar += size
            squares += weight[i] * cut**2 + c_q * size**2
        cost = squares / base**2 + c_l1 * reactive_kvar / base
        found[:, row] = (curtailed_kw, reactive_kvar, cost)
    return found


def of_loading(world: World, loading: np.ndarray) -> dict[str, np.ndarray]:
    """A branch's loading is that of its worst phase."""
    firsts = np.flatnonzero(np.diff(world.phases.branch, prepend=-1))
    by_branch = np.maximum.reduceat(loading, firsts, axis=1)
    excess = np.maximum(by_branch - (world.sections.limits.loading_pu or 1.0), 0)
    return dict(zip(OF_LOADING, (by_branch.max(axis=1), excess.sum(axis=1)), strict=True))
