"""The updates of proximal-ADMM for the rows A x + y = b with slacks y ≥ 0, as in the paper.

With the residual r = A x + y − b and κ = 1 − βγ, a row's *price* is βr − κλ, and

    y ← max(0, y − α₂ (2 a y + price))
    x ← prox[α₁ f₀](x − α₁ (∇f₁(x) + Aᵀ price))       with the new y; this is `primal.x_step`
    λ ← κλ − βr                                       with the new x and y

A row's `excess` is its A x − b. Feedback takes it from a measurement, in place of the model.
"""

from typing import Any

import cosim


@cosim.compiled_in_place
def price_of(row: Any, admm: Any) -> float:
    r = row.excess + row.y
    return admm.beta * r - admm.kappa * row.lam


@cosim.compiled_in_place
def y_step(row: Any, admm: Any) -> float:
    gradient = 2 * admm.slack_weight * row.y + price_of(row, admm)
    return max(0.0, row.y - admm.alpha2 * gradient)


@cosim.compiled_in_place
def lambda_step(row: Any, admm: Any) -> float:
    r = row.excess + row.y
    return admm.kappa * row.lam - admm.beta * r
