"""The program solved with Clarabel, which needs no structure, and is slow."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import clarabel
import numpy as np
import scipy.sparse as sp

from cosim.physics.dispatch.program import Circles, Inverters, Limits, SolverError

ROWS_PER_ROUND = 6
BROKEN = 1e-9
LEAST_L1 = 1e-9
"""Without any price on it, the variable that stands for |Q| would have no bound."""
USUAL_WEIGHTS = (1e-2, 1e4)
"""Clarabel's tolerances suit a cost of about 1, so one with weights beyond these is rescaled."""
_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)


def solve(inverters: Inverters, limits: Limits, circles: Circles) -> np.ndarray:
    """Few limits bind, so take in the worst-broken ones until none of the rest is broken."""
    rows, low, high, penalty = limits
    lines = len(low) - 2 * len(circles.radius)
    sides = np.r_[high[:lines], -low[:lines]]
    taken = np.zeros(0, dtype=int)
    x, solved = inverters.target, False
    while True:
        values = rows @ x
        outside = abs(circles.paired(values) - circles.centre) - circles.radius
        excess = np.r_[np.r_[values[:lines], -values[:lines]] - sides, outside]
        if np.isnan(excess).any():
            raise SolverError("the dispatch program has NaN in its target, its rows or its limits")
        excess[taken] = 0
        worst = np.argsort(-excess, kind="stable")[: max(ROWS_PER_ROUND, len(taken))]
        worst = worst[excess[worst] > BROKEN]
        if solved and not len(worst):
            return x
        taken = np.r_[taken, worst]
        side, pair = taken[taken < len(sides)], taken[taken >= len(sides)] - len(sides)
        row, sign = side % max(lines, 1), np.where(side < lines, 1.0, -1.0)
        real, imag, centre, radius = (field[pair] for field in circles)
        straight = sign[:, None] * rows[row], sides[side]
        round_ = rows[real] + 1j * rows[imag], centre, radius
        x, solved = _solve(inverters, *straight, *round_, penalty[np.r_[row, real]]), True


def _solve(
    inverters: Inverters,
    rows: np.ndarray,
    sides: np.ndarray,
    pairs: np.ndarray,
    centre: np.ndarray,
    radius: np.ndarray,
    penalty: np.ndarray,
) -> np.ndarray:
    """Under rows x ≤ sides + excess and |pairs x − centre| ≤ radius + excess.

    The variables are z = (P, Q, |Q|, excess). Each b − A z is at least 0, or a third of a cone.
    """
    target, weight, l1, lowest, highest, rating = inverters
    n, m = len(rating), len(penalty)
    p, q, size = np.arange(3 * n).reshape(3, n)
    excess = 3 * n + np.arange(m)
    line = 4 * n + m + np.arange(len(rows))
    flat = 4 * n + m + len(rows)
    disc, circle = np.split(flat + 3 * np.arange(n + len(pairs)), [n])
    entries = [  # (constraint, variable, coefficient) of A
        (p, p, -1.0),
        (n + p, p, 1.0),
        (2 * n + p, q, 1.0),
        (2 * n + p, size, -1.0),
        (3 * n + p, q, -1.0),
        (3 * n + p, size, -1.0),
        (n + excess, excess, -1.0),
        (line, excess[: len(rows)], -1.0),
        _dense(line, rows),
        (disc + 1, p, -1.0),
        (disc + 2, q, -1.0),
        (circle, excess[len(rows) :], -1.0),
        _dense(circle + 1, pairs.real),
        _dense(circle + 2, pairs.imag),
    ]
    b = np.zeros(flat + 3 * (n + len(pairs)))
    b[p], b[n + p], b[line], b[disc] = -lowest, highest, sides, rating
    b[circle], b[circle + 1], b[circle + 2] = radius, centre.real, centre.imag
    constraint, variable, value = (
        np.concatenate([entry[0] for entry in entries]),
        np.concatenate([entry[1] for entry in entries]),
        np.concatenate([np.full(len(entry[0]), entry[2]) for entry in entries]),
    )
    a = sp.csc_matrix((value, (constraint, variable)), shape=(len(b), 3 * n + m))
    cones = [clarabel.NonnegativeConeT(flat), *[clarabel.SecondOrderConeT(3)] * (n + len(pairs))]

    heaviest = weight.max(initial=0) or l1 or 1.0
    unit = 1.0 if USUAL_WEIGHTS[0] <= heaviest <= USUAL_WEIGHTS[1] else heaviest
    diagonal = np.arange(3 * n + m + 1)
    hessian = sp.csc_matrix((np.r_[2 * weight / unit, np.zeros(n + m)], diagonal[:-1], diagonal))
    linear = np.r_[-2 * weight * target, np.full(n, max(l1, LEAST_L1 * unit)), penalty] / unit
    return _run(hessian, linear, a, b, cones)[: 2 * n]


def _dense(constraints: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    width = rows.shape[1]
    return np.repeat(constraints, width), np.tile(np.arange(width), len(rows)), rows.ravel()


def _run(*program: Any) -> np.ndarray:
    """Python hears no signal while its own thread is in Clarabel, so another does the work."""
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    solver, is_over = clarabel.DefaultSolver(*program, settings), threading.Event()
    solver.set_termination_callback(lambda _: is_over.is_set())
    with ThreadPoolExecutor(1) as pool:
        try:
            solution = pool.submit(solver.solve).result()
        finally:
            is_over.set()
    if solution.status not in _SOLVED:
        raise SolverError(f"Clarabel did not solve the dispatch program: {solution.status}")
    return np.array(solution.x)
