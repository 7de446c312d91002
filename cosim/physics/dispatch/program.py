"""The statement of the program, which both solvers take."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from cosim.errors import RunError

TOLERANCE = 1e-10
"""How far a row may be from its limit, as a share of the largest rating plus the row's value."""


class SolverError(RunError):
    """A solver failed. That says nothing about the limits, for the program always has an answer."""


class Matrix(Protocol):
    """What is asked of the rows. An array offers it, and so does a `Sensitivity`."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __matmul__(self, x: np.ndarray, /) -> np.ndarray: ...

    def __rmatmul__(self, y: np.ndarray, /) -> np.ndarray: ...

    def __getitem__(self, chosen: np.ndarray, /) -> np.ndarray: ...


class Inverters(NamedTuple):
    """The cost Σ weight (x − target)² + l1 Σ |Q|, and the set that x lies in."""

    target: np.ndarray
    weight: np.ndarray
    l1: float
    lowest: np.ndarray
    highest: np.ndarray
    rating: np.ndarray

    @classmethod
    def checked(
        cls, target: Any, weight: Any, l1: float, lowest: Any, highest: Any, rating: Any
    ) -> "Inverters":
        n = len(rating)
        return cls(
            _floats("target", target, 2 * n),
            _floats("weight", weight, 2 * n),
            float(l1),
            _floats("lowest", 0.0 if lowest is None else lowest, n),
            _floats("available", highest, n),
            _floats("rating", rating, n),
        )


class Limits(NamedTuple):
    """The cost Σ penalty · (distance of rows x from [low, high])."""

    rows: Matrix
    low: np.ndarray
    high: np.ndarray
    penalty: np.ndarray

    @classmethod
    def checked(cls, rows: Matrix, low: Any, high: Any, penalty: Any) -> "Limits":
        m = rows.shape[0]
        limits = _floats("low", low, m), _floats("high", high, m), _floats("penalty", penalty, m)
        return cls(
            rows.astype(float, copy=False) if isinstance(rows, np.ndarray) else rows, *limits
        )


class Circles(NamedTuple):
    """Limits on pairs of rows, each read as one complex number z: |z − centre| ≤ radius."""

    real: np.ndarray
    """The indices of the pairs' first rows."""
    imag: np.ndarray
    centre: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, limits: Limits, count: int) -> "Circles":
        if not 0 <= 2 * count <= len(limits.low):
            raise ValueError(f"circles = {count} needs two rows for each. Lower it")
        real, imag = np.arange(len(limits.low) - 2 * count, len(limits.low)).reshape(2, count)
        low, high = limits.low, limits.high
        centre = (low[real] + high[real] + 1j * (low[imag] + high[imag])) / 2
        return cls(real, imag, centre, (high[real] - low[real]) / 2)

    def paired(self, values: np.ndarray) -> np.ndarray:
        return values[self.real] + 1j * values[self.imag]


def _floats(name: str, values: Any, size: int) -> np.ndarray:
    """Compiled loops check no bounds, and each other kind of array would compile them again."""
    array = np.array(values, float)
    if array.shape == (size,):
        return array
    if array.ndim:
        raise ValueError(f"{name} has the shape {array.shape}. Give {size} values")
    return np.full(size, array)
