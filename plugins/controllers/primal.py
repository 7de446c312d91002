"""The primal step that the optimising controllers share, in per unit of the cost's base."""

import numpy as np

import cosim


@cosim.compiled_in_place
def prox(
    p: float, q: float, threshold: float, available: float, rating: float
) -> tuple[float, float]:
    """prox of threshold·|Q| on 0 ≤ P ≤ available, P² + Q² ≤ rating²: shrink Q, then project."""
    q = np.sign(q) * max(abs(q) - threshold, 0.0)
    p = max(p, 0.0)
    inside = rating / max(np.sqrt(p * p + q * q), rating)
    if p * inside <= available:
        return p * inside, q * inside
    room = np.sqrt(max(rating * rating - available * available, 0.0))
    return available, min(max(q, -room), room)


@cosim.compiled_in_place
def _descend(
    x: np.ndarray,
    pull: np.ndarray,
    available_kw: np.ndarray,
    rating: np.ndarray,
    command: np.ndarray,
    constants: tuple[float, ...],
) -> None:
    alpha, base, c_p, c_q, c_l1, nu = constants
    n = len(rating)
    for i in range(n):
        p, q, available = x[i], x[n + i], available_kw[i] / base
        gradient_p = -2 * c_p * (available - p) + pull[i] + nu * p
        gradient_q = 2 * c_q * q + pull[n + i] + nu * q
        p, q = prox(
            p - alpha * gradient_p, q - alpha * gradient_q, alpha * c_l1, available, rating[i]
        )
        x[i], x[n + i] = p, q
        command[i], command[n + i] = p * base, q * base


class PrimalStep:
    """x = (every P, every Q), and the step x ← prox[α f₀](x − α (∇f₁(x) + pull + ν x)).

    f₁ is the smooth cost; f₀ is the |Q| term and the inverters' limits.
    """

    def __init__(
        self, context: cosim.Context, alpha: float, nu: float = 0.0, l1: bool = True
    ) -> None:
        cost, n = context.cost, len(context.ders)
        self.x = np.zeros(2 * n)
        self._rating = context.rating_kva / cost.base_kva
        self._base, self._started = cost.base_kva, False
        weights = (cost.curtailment, cost.reactive, cost.reactive_l1 * l1)
        self._constants = tuple(map(float, (alpha, cost.base_kva, *weights, nu)))
        self._command = np.zeros(2 * n)
        self._setpoints = cosim.Setpoints(self._command[:n], self._command[n:])

    def step(self, pull: np.ndarray, available_kw: np.ndarray) -> cosim.Setpoints:
        """`pull` is the gradient of the constraints' terms. The next step reuses the answer."""
        if not self._started:  # Start where the inverters are.
            self.x[: len(available_kw)], self._started = available_kw / self._base, True
        _descend(self.x, pull, available_kw, self._rating, self._command, self._constants)
        return self._setpoints


def lipschitz(context: cosim.Context) -> float:
    """L, the Lipschitz constant of ∇f₁."""
    return 2 * max(context.cost.curtailment, context.cost.reactive)


def voltage_norm(context: cosim.Context) -> float:
    """‖K‖ of the whole feeder, in per unit."""
    if not context.model.voltage_norm:
        raise cosim.InputError(
            "the feeder has no inverter that moves a voltage, so there is nothing to control. "
            'Add some, as in feeder.ders = [{ bus = "18", rating_kva = 500 }]'
        )
    return context.model.voltage_norm * context.cost.base_kva
