"""The conditions of the paper's Theorem 1, the steps that meet them, and the rate that follows."""

import math
import warnings
from dataclasses import dataclass, fields

from cosim.errors import InputError
from cosim.optimize.checks import as_number
from cosim.optimize.iteration import Parameters

# A value that sits on its limit must pass, in whatever order the caller did the arithmetic.
ROUNDING = 1 + 1e-12


@dataclass(frozen=True)
class Constants:
    """Bounds that hold for every problem of a sequence.

    `convexity_f` (v_f) is at most the strong convexity of f₀ + f₁, `lipschitz_f` (L_f) at least
    the Lipschitz constant of ∇f₁, and `norm_A` at least the largest singular value of A.
    Likewise for g and B.
    """

    convexity_f: float
    convexity_g: float
    lipschitz_f: float
    lipschitz_g: float
    norm_A: float
    norm_B: float

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, as_number(field.name, getattr(self, field.name)))


def theorem_steps(constants: Constants, beta: float = 0.5, gamma: float = 1.0) -> Parameters:
    """The largest steps that the theorem allows, which are those of Corollary 2:

        α₁ = 1 / ((1 + βγ)‖A‖² + L_f² / v_f)        α₂ = v_g / (2β²‖B‖⁴ + L_g²)

    A block whose norm and Lipschitz constant are both 0 has no limit. It gets the smallest step
    that does not lower the `rate`.
    """
    beta, gamma = as_number("beta", beta, positive=True), as_number("gamma", gamma)
    _require(_broken_premises(constants, beta, gamma))
    alpha1, alpha2 = _step_limits(constants, beta, gamma)
    return Parameters(
        alpha1=alpha1 if alpha1 < math.inf else beta * gamma / constants.convexity_f,
        alpha2=alpha2 if alpha2 < math.inf else 2 * beta * gamma / constants.convexity_g,
        beta=beta,
        gamma=gamma,
    )


def rate(parameters: Parameters, constants: Constants) -> float:
    """δ = min(α₁ v_f, α₂ v_g / 2, βγ), for parameters that meet the theorem's conditions.

    A step divides the squared `distance` to the perturbed KKT point by at least 1 + δ (Lemma 1).
    At `theorem_steps` this is the δ printed in Theorem 1. With shorter steps the printed value is
    too large, and this is the one that the proof's inequalities on α₁ and α₂ leave.
    """
    _require(_broken_conditions(parameters, constants))
    return min(
        parameters.alpha1 * constants.convexity_f,
        parameters.alpha2 * constants.convexity_g / 2,
        parameters.beta * parameters.gamma,
    )


def check_conditions(parameters: Parameters, constants: Constants) -> None:
    """Warn once, naming each of the theorem's conditions that is broken.

    The conditions are sufficient, not necessary: the iteration may converge all the same.
    """
    if broken := _broken_conditions(parameters, constants):
        warnings.warn(_message(broken), stacklevel=2)


def _step_limits(constants: Constants, beta: float, gamma: float) -> tuple[float, float]:
    c = constants
    return (
        _limit(c.convexity_f, (1 + beta * gamma) * c.norm_A**2 * c.convexity_f + c.lipschitz_f**2),
        _limit(c.convexity_g, 2 * beta**2 * c.norm_B**4 + c.lipschitz_g**2),
    )


def _limit(convexity: float, denominator: float) -> float:
    """Without strong convexity the theorem sets no limit: it does not apply at all."""
    return convexity / denominator if convexity and denominator else math.inf


def _broken_premises(constants: Constants, beta: float, gamma: float) -> list[str]:
    """The conditions that no choice of α₁ and α₂ can mend. The last implies the paper's β ≤ 1."""
    broken = []
    if constants.convexity_f == 0:
        broken.append("convexity_f is 0, but f must be strongly convex")
    if constants.convexity_g == 0:
        broken.append("convexity_g is 0, but g must be strongly convex")
    if gamma == 0:
        broken.append("gamma is 0, but must be above 0")
    if beta * (1 + gamma) > ROUNDING:
        broken.append(f"beta * (1 + gamma) is {beta * (1 + gamma):.10g}, above its limit of 1")
    return broken


def _broken_conditions(parameters: Parameters, constants: Constants) -> list[str]:
    broken = _broken_premises(constants, parameters.beta, parameters.gamma)
    limits = _step_limits(constants, parameters.beta, parameters.gamma)
    for name, limit in zip(("alpha1", "alpha2"), limits, strict=True):
        alpha = getattr(parameters, name)
        if alpha > limit * ROUNDING:
            broken.append(f"{name} is {alpha:.10g}, above its limit of {limit:.10g}")
    return broken


def _require(broken: list[str]) -> None:
    if broken:
        raise InputError(_message(broken))


def _message(broken: list[str]) -> str:
    return f"The convergence theorem does not apply: {'; '.join(broken)}."
