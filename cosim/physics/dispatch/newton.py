"""Newton's method on the multipliers λ of a few rows A.

At these prices each inverter takes x(λ), the nearest point to aim = target − Aᵀλ / 2 weight. The
dual function is concave. Its slope is A x(λ) − side − softness λ, and its curvature is
A (−∂x/∂price) Aᵀ + softness.
"""

from typing import Any

import numpy as np

from cosim.jit import compiled, compiled_in_place
from cosim.physics.dispatch.box import minimise_in_box
from cosim.physics.dispatch.nearest import nearest

SIDE, SOFTNESS, LEAST, MOST, SLACK = range(5)
"""What `terms` holds of each row: its limit, its softness, the range of λ, and its tolerance."""
LEAST_DAMPING = 1e-12
"""Rows may be parallel, or have no inverter left to move, so the curvature gets at least this
share of what it would be with every inverter free."""
DAMPING_FACTOR = 10.0
SHORT_STEP = 0.5
"""Damping rises after a step of less than this share of Newton's, and falls after any other."""
FLAT_BEFORE, FLAT_AFTER = 0.1, 1e-3
"""A step ends where the slope is within these shares of its first, before and after the top."""
MAX_TRIALS = 60


@compiled
def ascend(
    rows: np.ndarray,
    terms: np.ndarray,
    prices: np.ndarray,
    steps: int,
    aim: np.ndarray,
    x: np.ndarray,
    give: np.ndarray,
    cost_and_set: Any,
) -> bool:
    """Move `prices`, and `aim`, `x` and `give` with them. True if they are optimal in the end."""
    m, weight = len(rows), cost_and_set[0]
    stiffest = np.zeros(m)
    for j in range(m):
        for i in range(len(x)):
            stiffest[j] += rows[j, i] ** 2 / (2 * weight[i])
    slope, below, above, damping = np.zeros(m), np.zeros(m), np.zeros(m), LEAST_DAMPING

    for _ in range(steps):
        values, is_optimal = np.dot(rows, x), True
        for j in range(m):
            slope[j] = values[j] - terms[SIDE, j] - terms[SOFTNESS, j] * prices[j]
            below[j], above[j] = terms[LEAST, j] - prices[j], terms[MOST, j] - prices[j]
            has_room = above[j] > 0 if slope[j] > 0 else below[j] < 0
            is_optimal &= not has_room or abs(slope[j]) <= terms[SLACK, j]
        if is_optimal:
            return True

        curvature = _curvature(rows, give)
        for j in range(m):
            curvature[j, j] += terms[SOFTNESS, j] + damping * (stiffest[j] or 1.0)
        step = minimise_in_box(curvature, slope, below, above, terms[SLACK])
        rise = bend = 0.0
        for j in range(m):
            rise, bend = rise + slope[j] * step[j], bend + terms[SOFTNESS, j] * step[j] ** 2
        share = _climb(np.dot(step, rows), rise, bend, aim, x, give, cost_and_set)
        for j in range(m):
            prices[j] += share * step[j]
            if share == 1 and (step[j] == below[j] or step[j] == above[j]):  # Without rounding.
                prices[j] = terms[LEAST if step[j] == below[j] else MOST, j]
        factor = DAMPING_FACTOR / np.sqrt(share) if share < SHORT_STEP else 1 / DAMPING_FACTOR
        damping = min(max(damping * factor, LEAST_DAMPING), 1.0)
    return False


@compiled
def _curvature(rows: np.ndarray, give: np.ndarray) -> np.ndarray:
    n, root = len(give), np.empty(rows.shape)
    for j in range(len(rows)):
        for i in range(n):
            root[j, i] = rows[j, i] * give[i, 0] + rows[j, n + i] * give[i, 1]
            root[j, n + i] = rows[j, n + i] * give[i, 2]
    return np.dot(root, root.T)


@compiled
def _climb(
    pull: np.ndarray,
    rise: float,
    bend: float,
    aim: np.ndarray,
    x: np.ndarray,
    give: np.ndarray,
    cost_and_set: Any,
) -> float:
    """Go along a step, whose Aᵀ is `pull`, until the dual function is flat. Returns how far.

    `rise` is the slope at the start, and `bend` the part of its fall that comes from softness.
    """
    weight, l1, lowest, highest, rating = cost_and_set
    first_aim, first_x = aim.copy(), x.copy()
    near, near_slope, far, far_slope, share = 0.0, rise, 1.0, 0.0, 1.0
    for trial in range(MAX_TRIALS):
        if trial:
            share = _between(near, near_slope, far, far_slope, trial)
        for i in range(len(x)):
            aim[i] = first_aim[i] - share * pull[i] / (2 * weight[i])
        nearest(aim, weight, l1, lowest, highest, rating, x, give)
        slope = rise - share * bend
        for i in range(len(x)):
            slope += pull[i] * (x[i] - first_x[i])
        if slope < -FLAT_AFTER * rise:
            far, far_slope = share, slope
        elif slope > FLAT_BEFORE * rise and trial:
            near, near_slope = share, slope
        else:
            break
    return share


@compiled_in_place
def _between(near: float, near_slope: float, far: float, far_slope: float, trial: int) -> float:
    """By turns the secant's root, and the middle on a log scale: a step can be far too long."""
    if trial % 2:
        return near + (far - near) * near_slope / (near_slope - far_slope)
    return np.sqrt(near * far) if near else far / DAMPING_FACTOR
