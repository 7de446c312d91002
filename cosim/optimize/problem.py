"""The problem at one instant: (P2) in the paper."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import InputError
from cosim.optimize.checks import Matrix, Vector, as_matrix, as_vector

Gradient: TypeAlias = Callable[[Vector], ArrayLike]
Prox: TypeAlias = Callable[[Vector, float], ArrayLike]


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise f₀(x) + f₁(x) + g₀(y) + g₁(y) subject to Ax + By = b.

    `A` and `B` are arrays, SciPy sparse matrices or LinearOperators. `grad_f(x)` is ∇f₁(x), and
    `prox_f(v, alpha)` is the z that minimises f₀(z) + ‖z − v‖² / 2α; likewise for g. None stands
    for the zero function. For a problem with no y, give a `B` with no columns.
    """

    A: Matrix
    B: Matrix
    b: Vector
    grad_f: Gradient | None = None
    prox_f: Prox | None = None
    grad_g: Gradient | None = None
    prox_g: Prox | None = None

    def __post_init__(self) -> None:
        A, B, b = as_matrix("A", self.A), as_matrix("B", self.B), as_vector("b", self.b)
        if not A.shape[0] == B.shape[0] == b.size:
            raise InputError(
                "A, B and b need one row for each constraint, "
                f"but have {A.shape[0]}, {B.shape[0]} and {b.size}."
            )
        for name in ("grad_f", "prox_f", "grad_g", "prox_g"):
            function = getattr(self, name)
            if function is not None and not callable(function):
                raise InputError(
                    f"{name} must be a function or None, not {type(function).__name__}."
                )
        for name, value in (("A", A), ("B", B), ("b", b)):
            object.__setattr__(self, name, value)


def gradient(name: str, function: Gradient | None, point: Vector) -> Vector:
    """Evaluate one of a problem's gradients, on a copy in case it works in place."""
    if function is None:
        return np.zeros_like(point)
    return _result(name, function(point.copy()), point)


def prox(name: str, function: Prox | None, point: Vector, alpha: float) -> Vector:
    """Evaluate one of a problem's proximal operators, on a copy in case it works in place."""
    if function is None:
        return point
    return _result(name, function(point.copy(), alpha), point)


def _result(name: str, value: ArrayLike, point: Vector) -> Vector:
    try:
        return as_vector(f"The result of {name}", value, point.size)
    except InputError as error:
        # The size of the argument tells a faulty function from one that divergence overflowed.
        largest = np.abs(point).max(initial=0.0)
        raise InputError(f"{error} Its argument had entries up to {largest:.3g}.") from None
