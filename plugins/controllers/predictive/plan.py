"""One period's plan: iterate proximal-ADMM on the predicted rows, then set the caps of the PV."""

from typing import Any

import numpy as np

import cosim

from ..admm.updates import lambda_step, price_of, y_step
from ..primal import x_step
from .sites import margin_of
from .working_set import HEAD

LEAST_LEVER = 0.05
"""If the P of PV has less than this share of a row's squared length, caps mend it only in part."""


@cosim.compiled_in_place
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += a[j] * b[j]
    return total


@cosim.compiled_in_place
def _held(price: float, row: Any) -> float:
    highest = row.highest_price / row.scale
    return min(max(price, -highest), highest)


@cosim.compiled_in_place
def _predict(
    rows: np.ndarray,
    a: np.ndarray,
    sites: np.ndarray,
    estimate: np.ndarray,
    offset: np.ndarray,
    caution: float,
) -> None:
    """Write each row as a x + constant ≤ 0, and scale them so that ‖A‖ ≤ 1 (Gershgorin)."""
    for k, row in enumerate(rows):
        first, second = estimate[row.first], estimate[row.second]
        value = row.along_first * first.d + row.along_second * second.d
        if row.limit_of != HEAD:
            value += min(margin_of(sites[row.limit_of], estimate, caution), row.widest_margin)
        row.constant = (value - row.limit) / (first.gain * row.length) + _dot(a[k], offset)
        scale = 1 / np.sqrt(row.overlap)
        row.lam, row.scale = row.lam * row.scale / scale, scale


@cosim.compiled_in_place
def _iterate(
    rows: np.ndarray,
    a: np.ndarray,
    x: np.ndarray,
    pull: np.ndarray,
    ders: np.ndarray,
    cost: np.ndarray,
    admm: Any,
) -> None:
    """The paper's iteration: y, x, λ. The head's row is an equality, and so has no slack."""
    for k, row in enumerate(rows):
        row.excess = row.scale * (_dot(a[k], x) + row.constant)
    for _ in range(int(admm.iterations)):
        pull[:] = 0.0
        for k, row in enumerate(rows):
            row.y = 0.0 if row.limit_of == HEAD else y_step(row, admm)
            if row.y == 0:  # With α₂ = 1/β, a row that has slack has no price.
                price = row.scale * _held(price_of(row, admm), row)
                for j in range(len(x)):
                    pull[j] += a[k, j] * price
        x_step(x, pull, ders, cost)
        for k, row in enumerate(rows):
            row.excess = row.scale * (_dot(a[k], x) + row.constant)
            row.lam = _held(lambda_step(row, admm), row)


@cosim.compiled_in_place
def _lower_caps(rows: np.ndarray, a: np.ndarray, pv_count: int, x: np.ndarray) -> None:
    """Mend what the iterations have left broken, by curtailing the PV that raises each row."""
    for k, row in enumerate(rows):
        excess = _dot(a[k], x) + row.constant
        if excess > 0 and abs(row.lam) < row.highest_price / row.scale:
            lever = 0.0
            for i in range(pv_count):
                lever += a[k, i] ** 2 if a[k, i] > 0 and x[i] > 0 else 0.0
            step = excess / max(lever, LEAST_LEVER)
            for i in range(pv_count):
                x[i] = max(x[i] - step * max(a[k, i], 0.0), 0.0)


@cosim.compiled_in_place
def _raise_caps(
    rows: np.ndarray, a: np.ndarray, pv_count: int, ders: np.ndarray, x: np.ndarray
) -> None:
    """Raise all by the greatest share of their ratings that no rising sun can make a breach of."""
    share, holder = 1.0, -1
    for k, row in enumerate(rows):
        slack, rise = max(-_dot(a[k], x) - row.constant, 0.0), 0.0
        for i in range(pv_count):
            rise += max(a[k, i], 0.0) * ders[i].rating
        if slack < share * rise:
            share, holder = slack / rise, k
        row.idle = row.idle + 1 if row.y else 0
    if holder >= 0:
        rows[holder].idle = 0
    for i in range(pv_count):
        rating, q = ders[i].rating, x[len(ders) + i]
        x[i] = min(x[i] + share * rating, np.sqrt(max(rating**2 - q**2, 0.0)))


@cosim.compiled_in_place
def plan(
    rows: np.ndarray,
    now: int,
    a: np.ndarray,
    sites: np.ndarray,
    estimate: np.ndarray,
    offset: np.ndarray,
    x: np.ndarray,
    ders: np.ndarray,
    cost: np.ndarray,
    settings: np.ndarray,
    pull: np.ndarray,
    price: np.ndarray,
    outcomes: np.ndarray,
    commands: np.ndarray,
    command_kw: np.ndarray,
) -> None:
    """Fill the last five. The `outcomes` are x under the predicted sun, and at the caps."""
    admm, base, command = settings[0], cost[0].base_kva, commands[now % len(commands)]
    _predict(rows, a, sites, estimate, offset, admm.caution)
    _iterate(rows, a, x, pull, ders, cost, admm)
    for j in range(len(x)):
        command[j] = x[j]
    _lower_caps(rows, a, int(admm.pv_count), command)
    for j in range(len(x)):
        outcomes[0, j] = command[j] + offset[j]
    _raise_caps(rows, a, int(admm.pv_count), ders, command)
    for j in range(len(x)):
        outcomes[1, j], command_kw[j] = command[j] + offset[j], command[j] * base
    for k, row in enumerate(rows):
        price[k] = -row.lam * row.scale * base
