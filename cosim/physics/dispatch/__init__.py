"""The convex program over the inverters' P and Q, under linear limits."""

from contextlib import suppress
from typing import Literal

import numpy as np

from cosim.physics.dispatch import conic, dual, turning
from cosim.physics.dispatch.program import Circles, Inverters, Limits, Matrix, SolverError

FEW_INVERTERS = 200
"""Clarabel takes about a tenth of a second for this many, and minutes for ten times more."""


def dispatch(
    *,
    target: np.ndarray,
    weight: np.ndarray,
    l1: float,
    available: np.ndarray,
    rating: np.ndarray,
    rows: Matrix,
    low: np.ndarray,
    high: np.ndarray,
    penalty: np.ndarray,
    lowest: np.ndarray | None = None,
    circles: int = 0,
    multipliers: np.ndarray | None = None,
    solver: Literal["newton", "clarabel"] | None = None,
) -> np.ndarray:
    """The x = (every P, every Q) that minimises

        Σ weight (x − target)² + l1 Σ |Q| + Σ penalty · (distance of rows x from [low, high])

    over lowest ≤ P ≤ available and P² + Q² ≤ rating². A penalty above a row's multiplier enforces
    the row exactly, yet leaves an answer when the rows cannot all be met. Give powers in per unit.

    Args:
        rows: An array, or a sensitivity such as `context.model.voltage`, which stays sparse.
        lowest: By default 0.
        circles: The last 2 · circles rows are so many branches' P, and then their Q. Each branch's
            flow is held in the circle that fills its square [low, high], at the penalty of its P.
        multipliers: One float for each row, at first zeros. Newton's method starts from them and
            overwrites them with its own, so pass the same array at each step.
        solver: "newton" is exact and fast, and hands over to Clarabel if it fails or a weight is 0.
            By default it is used with `multipliers`, or for more than 200 inverters.

    Raises RunError if Clarabel fails.
    """
    if solver is None:
        solver = "clarabel" if multipliers is None and len(rating) <= FEW_INVERTERS else "newton"
    if solver not in ("newton", "clarabel"):
        raise ValueError(f"there is no solver {solver!r}. Choose 'newton' or 'clarabel'")
    inverters = Inverters.checked(target, weight, l1, lowest, available, rating)
    limits = Limits.checked(rows, low, high, penalty)
    prices = np.zeros(len(low)) if multipliers is None else multipliers
    if prices.shape != limits.low.shape or prices.dtype != float:
        raise ValueError(f"multipliers must be an array of {len(low)} floats, one for each row")

    if solver == "newton":
        with suppress(SolverError):
            if circles:
                return turning.solve(inverters, limits, Circles.of(limits, circles), prices)
            return dual.solve(inverters, limits, prices, np.zeros(len(low)))[0]
    prices[:] = 0
    return conic.solve(inverters, limits, Circles.of(limits, circles))
