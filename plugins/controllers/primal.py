"""The primal step that the optimising controllers share, in per unit of the cost's base."""

import numpy as np

import cosim

from .records import constants, records


@cosim.compiled_in_place
def prox(
    p: float, q: float, threshold: float, lowest: float, highest: float, rating: float
) -> tuple[float, float]:
    """prox of threshold·|Q| on lowest ≤ P ≤ highest, P² + Q² ≤ rating²: shrink Q, then project."""
    q -= min(max(q, -threshold), threshold)
    size_squared = p * p + q * q
    inside = rating / np.sqrt(size_squared) if size_squared > rating * rating else 1.0
    if lowest <= p * inside <= highest:
        return p * inside, q * inside
    p = min(max(p * inside, lowest), highest)
    room = np.sqrt(max(rating * rating - p * p, 0.0))
    return p, min(max(q, -room), room)


@cosim.compiled_in_place
def take_offers(
    ders: np.ndarray, lowest: np.ndarray, highest: np.ndarray, preferred: np.ndarray, base: float
) -> None:
    for i, der in enumerate(ders):
        der.lowest, der.highest = lowest.flat[i] / base, highest.flat[i] / base
        der.preferred = preferred.flat[i] / base


@cosim.compiled_in_place
def x_step(x: np.ndarray, pull: np.ndarray, ders: np.ndarray, cost: np.ndarray) -> None:
    """x ← prox[α f₀](x − α (∇f₁(x) + pull + ν x))"""
    n, c_q, c_l1, nu = len(ders), cost[0].reactive, cost[0].reactive_l1, cost[0].nu
    for i, der in enumerate(ders):
        p, q = x[i], x[n + i]
        p -= der.alpha * (2 * der.weight * (p - der.preferred) + pull[i] + nu * p)
        q -= der.alpha * (2 * c_q * q + pull[n + i] + nu * q)
        x[i], x[n + i] = prox(p, q, der.alpha * c_l1, der.lowest, der.highest, der.rating)


@cosim.compiled_in_place
def _descend(
    x: np.ndarray,
    pull: np.ndarray,
    ders: np.ndarray,
    cost: np.ndarray,
    lowest_kw: np.ndarray,
    highest_kw: np.ndarray,
    preferred_kw: np.ndarray,
    command: np.ndarray,
) -> None:
    base = cost[0].base_kva
    take_offers(ders, lowest_kw, highest_kw, preferred_kw, base)
    x_step(x, pull, ders, cost)
    for j in range(len(x)):
        command[j] = x[j] * base


class PrimalStep:
    """x = (every P, every Q), and the step x ← prox[α f₀](x − α (∇f₁(x) + pull + ν x)).

    f₁ is the smooth cost; f₀ is the |Q| term and the limits of the inverters and devices.
    """

    def __init__(
        self, context: cosim.Context, alpha: float, nu: float = 0.0, l1: bool = True
    ) -> None:
        cost, n = context.cost, len(context.ders)
        self.x = np.zeros(2 * n * context.cases)
        # A device whose cost is steeper than L takes a step that is shorter by as much.
        steeper = np.maximum(2 * context.weight - lipschitz(context), 0)
        of_a_case = records(
            n,
            rating=context.rating_kva / cost.base_kva,
            weight=context.weight,
            alpha=alpha / (1 + alpha * steeper),
            lowest=0.0,
            highest=0.0,
            preferred=0.0,
        )
        self.ders = np.tile(of_a_case, context.cases)
        self.cost = constants(
            base_kva=cost.base_kva, reactive=cost.reactive, reactive_l1=cost.reactive_l1 * l1, nu=nu
        )
        self._base, self._command = cost.base_kva, np.zeros(len(self.x))
        self._setpoints: cosim.Setpoints | None = None

    def step(self, pull: np.ndarray, obs: cosim.Observation) -> cosim.Setpoints:
        """`pull` is the gradient of the constraints' terms. The next step reuses the answer."""
        lowest, highest, preferred = obs.p_min_kw, obs.p_max_kw, obs.p_preferred_kw
        if self._setpoints is None:  # Start where the inverters and devices are.
            self.x[: preferred.size] = preferred.ravel() / self._base
            self._setpoints = cosim.Setpoints(*self._command.reshape(2, *preferred.shape))
        _descend(self.x, pull, self.ders, self.cost, lowest, highest, preferred, self._command)
        return self._setpoints


def lipschitz(context: cosim.Context) -> float:
    """L, the Lipschitz constant of ∇f₁ for PV. All gains are relative to it."""
    return 2 * max(context.cost.curtailment, context.cost.reactive)


def voltage_norm(context: cosim.Context) -> float:
    """‖K‖ of the whole feeder, in per unit."""
    if not context.model.voltage_norm:
        raise cosim.InputError(
            "the feeder has no inverter that moves a voltage, so there is nothing to control. "
            'Add some, as in feeder.ders = [{ bus = "18", rating_kva = 500 }]'
        )
    return context.model.voltage_norm * context.cost.base_kva
