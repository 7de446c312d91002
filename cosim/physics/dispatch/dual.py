"""The program solved through its multipliers, of which few are not zero."""

import numpy as np

from cosim.jit import compiled, compiled_in_place
from cosim.physics.dispatch.nearest import nearest
from cosim.physics.dispatch.newton import LEAST, MOST, SIDE, SLACK, SOFTNESS, ascend
from cosim.physics.dispatch.program import TOLERANCE, Inverters, Limits, SolverError

NEW_ROWS = 16
"""A round takes in this many of the worst-broken rows, or as many as bind already."""
NEWTON_STEPS = 30
"""In one round. Compiled code cannot be interrupted, so a round must be short."""
MAX_ROUNDS = 300
MAX_UNFINISHED_ROUNDS = 10
ROUNDING = 1e-13
"""Great prices push the aim far away, and x is then known only to this share of it."""
AIM_INSIDE = 0.5
"""Newton's method meets this share of the tolerance, so that rounding cannot undo its work."""


def solve(
    inverters: Inverters, limits: Limits, prices: np.ndarray, softness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x, and the aim that it is nearest to. `prices` go from a guess to the multipliers.

    A multiplier is positive at `high` and negative at `low`, and its size is at most the penalty.
    A row with softness gives way: it rests at its limit + softness · multiplier.
    """
    cost_and_set, (rows, low, high, penalty) = inverters[1:], limits
    if not _is_sound(*inverters[:2], *inverters[3:], low, high, penalty, prices):
        raise SolverError("Newton's method needs weights above 0, and ranges that are not empty")
    aim = inverters.target - 0.5 * (prices @ rows) / inverters.weight
    x, give = np.empty(len(aim)), np.empty((len(aim) // 2, 3))
    nearest(aim, *cost_and_set, x, give)
    unfinished = 0
    for _ in range(MAX_ROUNDS):
        values = rows @ x
        chosen, terms = _choose(values, low, high, penalty, softness, prices, inverters.rating, aim)
        if not len(chosen):
            return x, aim
        own = prices[chosen]
        unfinished += not ascend(rows[chosen], terms, own, NEWTON_STEPS, aim, x, give, cost_and_set)
        prices[chosen] = own
        if unfinished > MAX_UNFINISHED_ROUNDS:
            break
    raise SolverError("Newton's method did not settle")


@compiled_in_place
def _is_sound(
    target: np.ndarray,
    weight: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    rating: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    penalty: np.ndarray,
    prices: np.ndarray,
) -> bool:
    """NaN fails every test. Also brings the guessed prices into their present ranges."""
    is_sound = True
    for i in range(len(target)):
        is_sound &= weight[i] > 0 and abs(target[i]) < np.inf
    for i in range(len(rating)):
        is_sound &= lowest[i] <= highest[i] and lowest[i] <= rating[i] and -rating[i] <= highest[i]
    for j in range(len(low)):
        is_sound &= low[j] <= high[j] and penalty[j] >= 0
        has_limit = high[j] < np.inf if prices[j] > 0 else low[j] > -np.inf
        is_kept = has_limit and abs(prices[j]) > 0
        prices[j] = min(max(prices[j], -penalty[j]), penalty[j]) if is_kept else 0.0
    return is_sound


@compiled_in_place
def scale_of(rating: np.ndarray, aim: np.ndarray) -> float:
    """What tolerances are a share of: the largest rating, unless rounding asks for more."""
    largest = 0.0
    for i in range(len(aim)):
        largest = max(largest, rating[i // 2], ROUNDING / TOLERANCE * abs(aim[i]))
    return largest


@compiled
def _choose(
    values: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    penalty: np.ndarray,
    softness: np.ndarray,
    prices: np.ndarray,
    rating: np.ndarray,
    aim: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows to work on next, with their terms. There are none if the prices are optimal.

    They are those that bind, and the worst of the rest. A row that stays broken at its full
    penalty is not among them, so thousands can be out of reach at little cost.
    """
    m, largest = len(values), scale_of(rating, aim)
    terms, miss, is_chosen = np.empty((5, m)), np.zeros(m), np.zeros(m, np.bool_)
    count, is_optimal = 0, True
    for j in range(m):
        is_high = prices[j] > 0 or (prices[j] == 0 and values[j] > high[j])
        side, is_equality = high[j] if is_high else low[j], low[j] == high[j]
        least = -penalty[j] if is_equality or not is_high else 0.0
        most = penalty[j] if is_equality or is_high else 0.0
        slope = values[j] - side - softness[j] * prices[j]
        slack = TOLERANCE * (largest + abs(values[j]))
        terms[SIDE, j], terms[SOFTNESS, j], terms[SLACK, j] = side, softness[j], AIM_INSIDE * slack
        terms[LEAST, j], terms[MOST, j] = least, most

        has_room = prices[j] < most if slope > 0 else prices[j] > least
        is_missed = has_room and abs(slope) > slack
        if np.isnan(values[j]):
            raise SolverError("a row's value is NaN")
        is_optimal &= not is_missed
        if least < prices[j] < most:
            is_chosen[j], count = True, count + 1
        elif is_missed:
            miss[j] = abs(slope)

    for _ in range(max(NEW_ROWS, count)):
        worst = np.argmax(miss)
        if not miss[worst]:
            break
        is_chosen[worst], miss[worst], count = True, 0.0, count + 1
    chosen, own, k = np.empty(0 if is_optimal else count, np.int64), np.empty((5, count)), 0
    for j in range(0 if is_optimal else m):
        if is_chosen[j]:
            chosen[k] = j
            for term in range(5):
                own[term, k] = terms[term, j]
            k += 1
    return chosen, own
