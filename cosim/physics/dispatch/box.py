"""A small quadratic program over a box, by an active-set method on a Cholesky factor."""

import numpy as np

from cosim.jit import compiled, compiled_in_place

MAX_CHANGES_PER_ENTRY = 10
SMALLEST_PIVOT = 1e-15
"""As a share of the diagonal: anything less is rounding."""


@compiled
def minimise_in_box(
    h: np.ndarray, g: np.ndarray, low: np.ndarray, high: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """The d in [low, high] that minimises ½ dᵀ h d − gᵀ d. The box holds 0, where it starts."""
    m = len(g)
    d, move, slope = np.zeros(m), np.zeros(m), g.copy()
    factor, free, count = np.zeros((m, m)), np.zeros(m, np.int64), 0
    """h[free, free] = factor factorᵀ, over the first `count` of `free`."""
    for j in range(m):
        if low[j] < 0 < high[j]:
            count = _set_free(j, h, factor, free, count)

    for _ in range(MAX_CHANGES_PER_ENTRY * m):
        _solve(factor, free, count, slope, move)
        share, blocked = 1.0, -1
        for k in range(count):
            room = (high[free[k]] if move[k] > 0 else low[free[k]]) - d[free[k]]
            if share * abs(move[k]) > abs(room):
                share, blocked = abs(room / move[k]), k
        for k in range(count):
            d[free[k]] += share * move[k]
            for j in range(m):
                slope[j] -= share * move[k] * h[free[k], j]
        if blocked >= 0:
            j = free[blocked]
            d[j] = high[j] if move[blocked] > 0 else low[j]
            count = _hold(blocked, factor, free, count)
            continue

        for k in range(count):
            slope[free[k]] = 0
        steepest, wanted = 0.0, -1
        for j in range(m):
            has_room = d[j] < high[j] if slope[j] > 0 else d[j] > low[j]
            if has_room and abs(slope[j]) > max(steepest, tolerance[j]):
                steepest, wanted = abs(slope[j]), j
        if wanted < 0:
            break
        count = _set_free(wanted, h, factor, free, count)
    return d


@compiled_in_place
def _set_free(j: int, h: np.ndarray, factor: np.ndarray, free: np.ndarray, count: int) -> int:
    """Add a last row to the factor."""
    pivot = h[j, j]
    for k in range(count):
        rest = h[j, free[k]]
        for i in range(k):
            rest -= factor[k, i] * factor[count, i]
        factor[count, k] = rest / factor[k, k]
        pivot -= factor[count, k] ** 2
    factor[count, count], free[count] = np.sqrt(max(pivot, SMALLEST_PIVOT * h[j, j])), j
    return count + 1


@compiled_in_place
def _hold(place: int, factor: np.ndarray, free: np.ndarray, count: int) -> int:
    """Take a row out of the factor, and make it triangular again by Givens rotations."""
    for k in range(place, count - 1):
        free[k] = free[k + 1]
        for i in range(k + 2):
            factor[k, i] = factor[k + 1, i]
    for k in range(place, count - 1):
        length = np.hypot(factor[k, k], factor[k, k + 1])
        cos, sin = factor[k, k] / length, factor[k, k + 1] / length
        for i in range(k, count - 1):
            left, right = factor[i, k], factor[i, k + 1]
            factor[i, k], factor[i, k + 1] = cos * left + sin * right, cos * right - sin * left
    return count - 1


@compiled_in_place
def _solve(
    factor: np.ndarray, free: np.ndarray, count: int, slope: np.ndarray, move: np.ndarray
) -> None:
    """move ← h[free, free]⁻¹ slope[free]."""
    for k in range(count):
        rest = slope[free[k]]
        for i in range(k):
            rest -= factor[k, i] * move[i]
        move[k] = rest / factor[k, k]
    for k in range(count - 1, -1, -1):
        move[k] /= factor[k, k]
        for i in range(k):
            move[i] -= factor[k, i] * move[k]
