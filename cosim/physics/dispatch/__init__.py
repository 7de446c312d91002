"""The conic program over inverters' P and Q, solved with Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sp

from cosim.errors import RunError

ROWS_PER_ROUND = 6
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def dispatch(
    *,
    target: np.ndarray,
    weight: np.ndarray,
    l1: float,
    available: np.ndarray,
    rating: np.ndarray,
    rows: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """The x = (every P, every Q) that minimises

        Σ weight (x − target)² + l1 Σ |Q| + Σ penalty · (distance of rows x from [low, high])

    over 0 ≤ P ≤ available and P² + Q² ≤ rating². A penalty above a row's multiplier enforces the
    row exactly, yet leaves an answer when the rows cannot all be met. Give powers in per unit.
    """
    # Few rows bind, so take in the worst-broken ones until none of the rest is broken.
    sides = np.r_[high, -low]
    taken = np.zeros(0, dtype=int)
    x, solved = target, False
    while True:
        values = rows @ x
        excess = np.r_[values, -values] - sides
        excess[taken] = 0
        worst = np.argsort(-excess, kind="stable")[: max(ROWS_PER_ROUND, len(taken))]
        worst = worst[excess[worst] > 1e-9]
        if solved and not len(worst):
            return x
        taken = np.r_[taken, worst]
        row, sign = taken % len(rows), np.where(taken < len(rows), 1.0, -1.0)
        limits = (sign[:, None] * rows[row], sides[taken], penalty[row])
        x, solved = _solve(target, weight, l1, available, rating, *limits), True


def _solve(
    target: np.ndarray,
    weight: np.ndarray,
    l1: float,
    available: np.ndarray,
    rating: np.ndarray,
    rows: np.ndarray,
    sides: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """With the rows as `rows x ≤ sides + excess`, in the variables (P, Q, |Q|, excess)."""
    n, m = len(rating), len(rows)
    p, q, size = np.arange(3 * n).reshape(3, n)
    excess = 3 * n + np.arange(m)
    cone = 4 * n + 2 * m + 3 * p
    entries = [  # (constraint, variable, coefficient) of A z ≤ b, and then of the cones
        (p, p, -1.0),
        (n + p, p, 1.0),
        (2 * n + p, q, 1.0),
        (2 * n + p, size, -1.0),
        (3 * n + p, q, -1.0),
        (3 * n + p, size, -1.0),
        (n + excess, excess, -1.0),
        (n + m + excess, excess, -1.0),
        (np.repeat(n + m + excess, 2 * n), np.tile(np.arange(2 * n), m), rows.ravel()),
        (cone + 1, p, -1.0),
        (cone + 2, q, -1.0),
    ]
    b = np.zeros(7 * n + 2 * m)
    b[n + p], b[n + m + excess], b[cone] = available, sides, rating
    constraint, variable, value = (
        np.concatenate([entry[0] for entry in entries]),
        np.concatenate([entry[1] for entry in entries]),
        np.concatenate([np.full(len(entry[0]), entry[2]) for entry in entries]),
    )
    a = sp.csc_matrix((value, (constraint, variable)), shape=(len(b), 3 * n + m))
    diagonal = np.arange(3 * n + m + 1)
    hessian = sp.csc_matrix((np.r_[2 * weight, np.zeros(n + m)], diagonal[:-1], diagonal))
    linear = np.r_[-2 * weight * target, np.full(n, max(l1, 1e-9)), penalty]
    cones = [clarabel.NonnegativeConeT(4 * n + 2 * m), *[clarabel.SecondOrderConeT(3)] * n]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solution = clarabel.DefaultSolver(hessian, linear, a, b, cones, settings).solve()
    if solution.status not in _SOLVED:
        raise RunError(f"Clarabel did not solve the dispatch program: {solution.status}")
    return np.array(solution.x[: 2 * n])
