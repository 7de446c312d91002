"""How far the iterates are from the moving perturbed KKT point, and how far they can be."""

import math
from dataclasses import dataclass, fields
from numbers import Integral

import numpy as np

from cosim.errors import InputError
from cosim.optimize.checks import as_number
from cosim.optimize.iteration import Iterate, Parameters, as_iterate
from cosim.optimize.theorem import Constants, rate


@dataclass(frozen=True)
class Drift:
    """Bounds on what changes from one problem to the next, in the 2-norm.

    `x` and `y` (σ_x, σ_y) bound the move of the perturbed KKT point; `A`, `B` and `b` (σ_A, σ_B,
    σ_b) the change of the data. `radius_x` bounds ‖x‖ at that point and is needed if A changes;
    `radius_y` likewise if B does.
    """

    x: float
    y: float
    A: float = 0.0
    B: float = 0.0
    b: float = 0.0
    radius_x: float | None = None
    radius_y: float | None = None

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if value is not None or field.default is not None:
                object.__setattr__(self, field.name, as_number(f"Drift.{field.name}", value))
        if self.A and self.radius_x is None:
            raise InputError("Drift.A is not 0, so give radius_x, a bound on the norm of x.")
        if self.B and self.radius_y is None:
            raise InputError("Drift.B is not 0, so give radius_y, a bound on the norm of y.")


def distance(first: Iterate, second: Iterate, parameters: Parameters) -> float:
    """The G-norm of the difference: √(‖Δx‖² / α₁ + ‖Δy‖² / α₂ + ‖Δλ‖² / β)."""
    first = as_iterate("first", first)
    second = as_iterate("second", second, [part.size for part in first])
    x, y, lam = (float(np.linalg.norm(a - b)) for a, b in zip(first, second, strict=True))
    return _g_norm(x, y, lam, parameters)


def tracking_bound(
    parameters: Parameters,
    constants: Constants,
    drift: Drift,
    *,
    iterations: int | None = None,
    start_distance: float | None = None,
) -> float:
    """A bound on the `distance` from an iterate to the perturbed KKT point of its problem.

    A step shrinks that distance by ρ = 1 / √(1 + δ), and the next problem adds at most

        ψ = √(σ_x² / α₁ + σ_y² / α₂ + σ_λ² / β)
        σ_λ = (‖A‖σ_x + ‖B‖σ_y + σ_b + σ_A radius_x + σ_B radius_y) / γ

    With no keywords the result is the limit ψρ / (1 − ρ). Given k `iterations` and the
    `start_distance` d to the first problem's point, it is ρᵏ d + ψ (ρ + ρ² + … + ρᵏ⁻¹).

    This is Corollary 1 as far as it is proved. The printed one, ψ / δ, leaves the root out of ρ
    and writes ψ for β = ½ and γ = 1 only.
    """
    delta = rate(parameters, constants)
    residual_drift = (
        constants.norm_A * drift.x
        + constants.norm_B * drift.y
        + drift.b
        + drift.A * (drift.radius_x or 0.0)
        + drift.B * (drift.radius_y or 0.0)
    )
    psi = _g_norm(drift.x, drift.y, residual_drift / parameters.gamma, parameters)
    # δ can be so small that 1 + δ rounds to 1, so work with the logarithm of ρ.
    log_rho = -math.log1p(delta) / 2
    limit = psi / math.expm1(-log_rho)
    if iterations is None and start_distance is None:
        return limit
    if iterations is None or start_distance is None:
        raise InputError("Give both iterations and start_distance, or neither for the limit.")
    if not isinstance(iterations, Integral) or iterations < 1:
        raise InputError(f"iterations must be a whole number of at least 1, not {iterations!r}.")
    from_start = as_number("start_distance", start_distance) * math.exp(iterations * log_rho)
    from_drift = -limit * math.expm1((iterations - 1) * log_rho)
    return from_start + from_drift


def _g_norm(x: float, y: float, lam: float, parameters: Parameters) -> float:
    return math.sqrt(x**2 / parameters.alpha1 + y**2 / parameters.alpha2 + lam**2 / parameters.beta)
