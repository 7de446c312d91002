"""The online proximal-ADMM iteration, from Section III of the paper."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cosim.errors import InputError, RunError, located
from cosim.optimize.checks import Vector, as_number, as_vector
from cosim.optimize.problem import Problem, gradient, prox

# Far above any solution, and far enough below overflow to stop before the first NaN.
DIVERGED = 1e100


@dataclass(frozen=True)
class Parameters:
    """The steps α₁ of x, α₂ of y and β of λ, and the perturbation γ (0 for none)."""

    alpha1: float
    alpha2: float
    beta: float
    gamma: float

    def __post_init__(self) -> None:
        for name in ("alpha1", "alpha2", "beta", "gamma"):
            number = as_number(name, getattr(self, name), positive=name != "gamma")
            object.__setattr__(self, name, number)
        if self.beta * self.gamma > 1:
            raise InputError(
                f"beta * gamma is {self.beta * self.gamma:g}, so each step would flip the sign "
                "of the multipliers. Keep it at or under 1."
            )


class Iterate(NamedTuple):
    """The paper's w: the two blocks of variables and the multipliers λ."""

    x: Vector
    y: Vector
    lam: Vector


def step(problem: Problem, iterate: Iterate, parameters: Parameters) -> Iterate:
    """One iteration. With κ = 1 − βγ, and r = Ax + By − b at the newest x and y:

        y ← prox[α₂ g₀]( y − α₂ (∇g₁(y) + Bᵀ(β r − κ λ)) )
        x ← prox[α₁ f₀]( x − α₁ (∇f₁(x) + Aᵀ(β r − κ λ)) )
        λ ← κ λ − β r

    The fixed point is the perturbed KKT point, where r + γλ = 0. Raises RunError on divergence.
    """
    x, y, lam = as_iterate("iterate", iterate, _sizes(problem))
    A, B, b = problem.A, problem.B, problem.b
    alpha1, alpha2, beta = parameters.alpha1, parameters.alpha2, parameters.beta
    kappa = 1 - beta * parameters.gamma

    r = A @ x + B @ y - b
    dL_dy = gradient("grad_g", problem.grad_g, y) + B.T @ (beta * r - kappa * lam)
    y = prox("prox_g", problem.prox_g, y - alpha2 * dL_dy, alpha2)

    r = A @ x + B @ y - b
    dL_dx = gradient("grad_f", problem.grad_f, x) + A.T @ (beta * r - kappa * lam)
    x = prox("prox_f", problem.prox_f, x - alpha1 * dL_dx, alpha1)

    r = A @ x + B @ y - b
    lam = kappa * lam - beta * r

    if not np.all(np.abs(np.concatenate((x, y, lam))) < DIVERGED):
        raise RunError(
            f"The iteration diverged: an entry passed {DIVERGED:g} with {parameters}. "
            "Lower alpha1 and alpha2; theorem_steps gives safe values."
        )
    return Iterate(x, y, lam)


def track(
    problems: Iterable[Problem], parameters: Parameters, start: Iterate | None = None
) -> Iterator[Iterate]:
    """Take one `step` on each problem in turn, from `start` or zeros, and yield each iterate.

    A problem is drawn only once the iterate before it has been taken, so it may depend on that
    iterate, as a measurement does. Errors name the problem, counting from 0.
    """
    if not isinstance(problems, Iterable):
        raise InputError(
            f"problems must be an iterable of Problem, not {type(problems).__name__}. "
            "For a static problem pass itertools.repeat(problem, iterations)."
        )
    iterate = start
    for k, problem in enumerate(problems):
        try:
            with located(f"problem {k}"):
                if iterate is None:
                    iterate = Iterate(*map(np.zeros, _sizes(problem)))
                iterate = step(problem, iterate, parameters)
        except RunError as error:
            raise RunError(f"problem {k}: {error}") from error
        yield iterate


def as_iterate(name: str, value: Any, sizes: Iterable[int | None] = (None, None, None)) -> Iterate:
    """A finite copy of `value`, with parts of the given sizes."""
    if not isinstance(value, tuple | list) or len(value) != 3:
        raise InputError(f"{name} must be an Iterate(x, y, lam), not {type(value).__name__}.")
    parts = zip(Iterate._fields, value, sizes, strict=True)
    return Iterate(*(as_vector(f"{name}.{field}", part, size) for field, part, size in parts))


def _sizes(problem: Problem) -> tuple[int, int, int]:
    if not isinstance(problem, Problem):
        raise InputError(f"Expected a Problem, not {type(problem).__name__}.")
    return problem.A.shape[1], problem.B.shape[1], problem.b.size
