"""Circles, solved as a sequence of programs that have only straight limits.

Each pair of rows is turned to face the way that its z lies. The first row then has the limit, and
the second is held softly at zero, which stands for the circle's curvature.
"""

import numpy as np

from cosim.physics.dispatch import dual
from cosim.physics.dispatch.program import (
    TOLERANCE,
    Circles,
    Inverters,
    Limits,
    Matrix,
    SolverError,
)

MAX_TURNS = 60
SIDEWAYS = 100 * TOLERANCE
"""The tolerance across the way that a pair faces. The limit is missed only by its square."""


class Turned:
    """The rows, with each pair's complex number divided by its `facing`."""

    __array_ufunc__ = None  # So that `array @ self` comes here.

    def __init__(self, rows: Matrix, circles: Circles, facing: np.ndarray) -> None:
        self.shape, count = rows.shape, rows.shape[0]
        self._rows, real, imag = rows, circles.real, circles.imag
        self._partner, self._cos, self._sin = np.arange(count), np.ones(count), np.zeros(count)
        self._partner[real], self._partner[imag] = imag, real
        self._cos[real] = self._cos[imag] = facing.real
        self._sin[real], self._sin[imag] = facing.imag, -facing.imag

    def turn(self, values: np.ndarray) -> np.ndarray:
        return self._cos * values + self._sin * values[self._partner]

    def turn_back(self, values: np.ndarray) -> np.ndarray:
        return self._cos * values - self._sin * values[self._partner]

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return self.turn(self._rows @ x)

    def __rmatmul__(self, y: np.ndarray) -> np.ndarray:
        return self.turn_back(y) @ self._rows

    def __getitem__(self, chosen: np.ndarray) -> np.ndarray:
        both = self._rows[np.concatenate((chosen, self._partner[chosen]))]
        own, partners = both[: len(chosen)], both[len(chosen) :]
        return self._cos[chosen, None] * own + self._sin[chosen, None] * partners


def solve(inverters: Inverters, limits: Limits, circles: Circles, prices: np.ndarray) -> np.ndarray:
    """As `dual.solve`. A pair's multipliers make a complex number, no larger than its penalty."""
    along, across, centre, radius = circles
    low, high, penalty = limits.low.copy(), limits.high.copy(), limits.penalty.copy()
    low[along], softness, size = -np.inf, np.zeros(len(low)), radius
    price = np.minimum(abs(circles.paired(prices)), penalty[along])
    facing = np.exp(1j * np.angle(np.where(price > 0, circles.paired(prices), -centre)))
    for _ in range(MAX_TURNS):
        rows, seen = Turned(limits.rows, circles, facing), centre / facing
        high[along], low[across], high[across] = seen.real + radius, seen.imag, seen.imag
        # A price λ on |z| curves the cost across z by λ / |z|.
        is_priced = price > 0
        penalty[across] = np.where(is_priced, np.inf, 0.0)
        softness[across] = np.maximum(size, radius) / np.where(is_priced, price, np.inf)
        prices[along], prices[across] = price, 0.0
        x, aim = dual.solve(inverters, Limits(rows, low, high, penalty), prices, softness)

        z, last = circles.paired(rows @ x) - seen, price
        price, sideways, size = prices[along], prices[across], abs(z)
        slack = dual.scale_of(inverters.rating, aim) + abs(centre) + radius
        is_facing = abs(z.imag) <= SIDEWAYS * slack
        is_clear = (size <= radius + TOLERANCE * slack) & ~is_priced
        if np.all(np.where(price > 0, is_facing, is_clear)):
            prices[:] = rows.turn_back(prices)
            return x
        # Face z or the multiplier, whichever is the smaller turn.
        turn = np.where(price > 0, np.arctan2(sideways, np.maximum(price, last)), np.angle(z))
        facing = facing * np.exp(1j * turn)
    raise SolverError("the directions of the flows did not settle")
