"""Projected-gradient feedback optimisation (Häberle et al., arXiv 2004.06407)."""

from typing import Literal

import numpy as np
from pydantic import Field

import cosim

from .feedback import MARGINS_PU, FeedbackOptions, head_price_limit
from .primal import PrimalStep, lipschitz, voltage_norm

PENALTY = 100.0
"""The price of a broken limit, as a multiple of the dearest marginal cost."""
MAX_ENTRIES = 1_000_000_000
"""Of K. None is stored, but the set-up looks at each, and takes about 20 s for this many."""
LEAST_ROOM = 0.01
"""The flow that a branch is allowed is never less than this share of its rating."""


class ProjectedGradient(cosim.Controller):
    """A gradient step, projected on the inverters' limits and the feeder's linearised ones.

    The limits are exact penalties. When they cannot all be met it breaks them as little as it can.
    """

    controls_devices = True

    class Options(FeedbackOptions):
        step_share: float = Field(default=0.3, gt=0)
        """Sets the step: α = step_share / L."""
        solver: Literal["newton", "clarabel"] = "newton"
        """Of the projection. Clarabel is far slower, and serves as a check."""

    tuning = {"step_share": (0.02, 1.5), "margin_pu": MARGINS_PU}

    def setup(self) -> None:
        context, base = self.context, self.context.cost.base_kva
        voltage_norm(context)
        if len(context.nodes) * 2 * len(context.ders) > MAX_ENTRIES:
            raise cosim.InputError(
                f"its sensitivities would exceed {MAX_ENTRIES:,} entries on this feeder. "
                'Set sensors.voltage_at = "inverters", or use another controller'
            )
        self._primal = PrimalStep(context, self.options.step_share / lipschitz(context))
        self._limits = Limits(context, self.options.aim_pu(context))
        n = len(context.ders)
        self._rating, self._no_pull = context.rating_kva / base, np.zeros(2 * n)
        self._alpha = np.tile(self._primal.ders["alpha"], 2)
        self._weight = 0.5 / self._alpha
        self._curvature = 2 * np.r_[context.weight, np.full(n, context.cost.reactive)]
        self._preferred = np.zeros(2 * n)
        self._multipliers = np.zeros(len(self._limits.penalty))
        self._x: np.ndarray | None = None

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        base, n = self.context.cost.base_kva, len(obs.der_p_kw)
        delivered = np.concatenate((obs.der_p_kw, obs.der_q_kvar)) / base
        self._limits.update(obs, delivered)
        x = delivered if self._x is None else self._x
        if not self._multipliers.any() and self._limits.hold_at(free := self._prox(x, obs)):
            self._x = free
        else:
            self._x = self._project(x, obs)
        command = self._x * base
        return cosim.Setpoints(command[:n], command[n:])

    def _prox(self, x: np.ndarray, obs: cosim.Observation) -> np.ndarray:
        """The step if the feeder had no limits."""
        self._primal.x[:] = x
        self._primal.step(self._no_pull, obs)
        return self._primal.x.copy()

    def _project(self, x: np.ndarray, obs: cosim.Observation) -> np.ndarray:
        cost, limits = self.context.cost, self._limits
        self._preferred[: len(self._rating)] = obs.p_preferred_kw / cost.base_kva
        gradient = self._curvature * (x - self._preferred)
        return cosim.dispatch(
            target=x - self._alpha * gradient,
            weight=self._weight,
            l1=cost.reactive_l1,
            lowest=obs.p_min_kw / cost.base_kva,
            available=obs.p_max_kw / cost.base_kva,
            rating=self._rating,
            rows=limits.rows,
            low=limits.low,
            high=limits.high,
            penalty=limits.penalty,
            circles=len(self.context.branches),
            multipliers=self._multipliers,
            solver=self.options.solver,
        )


class Limits:
    """low ≤ rows x ≤ high, in per unit of the cost's base.

    The rows are the voltages, scaled to the size of powers; the head power; and each watched
    branch's P and then Q, which must lie in a circle.
    """

    def __init__(self, context: cosim.Context, aim_pu: tuple[np.ndarray, np.ndarray]) -> None:
        model, nodes, branches = context.model, len(context.nodes), len(context.branches)
        self._context, self._head = context, nodes
        self._p, self._q = nodes + 1 + np.arange(2 * branches).reshape(2, branches)
        per_pu = 1 / model.voltage.largest
        flows = [model.branch_p, model.branch_q] if model.branch_p and model.branch_q else []
        scale = np.r_[np.full(nodes, per_pu), np.ones(1 + 2 * branches)]
        self.rows = model.voltage.stacked([model.head, *flows], scale)
        self._to_row = scale / context.cost.base_kva
        self._aims = np.zeros((2, len(scale)))
        """The lowest and the highest of each reading, in its own units."""
        self._aims[:, :nodes] = aim_pu
        self._measured = np.zeros(len(scale))
        price = head_price_limit(context)
        self.penalty = np.full(len(scale), PENALTY * (price + context.cost.reactive_l1))
        self.penalty[self._head] = price

    def update(self, obs: cosim.Observation, delivered: np.ndarray) -> None:
        """The limits hold about what was delivered, which was measured with the readings."""
        aims, measured, head = self._aims, self._measured, self._head
        measured[:head], measured[head] = obs.voltage_pu, obs.head_p_kw
        if obs.head_setpoint_kw is None:
            aims[0, head], aims[1, head] = -np.inf, np.inf
        else:
            aims[:, head] = obs.head_setpoint_kw
        if len(self._p):
            measured[self._p], measured[self._q] = obs.branch_p_kw, obs.branch_q_kvar
            allowed_kva = np.tile(self._allowed_kva(obs), 2)
            aims[:, head + 1 :] = -allowed_kva, allowed_kva
        both = self._to_row * (aims - measured) + self.rows @ delivered
        self.low, self.high = both[0], both[1]

    def hold_at(self, x: np.ndarray) -> bool:
        values, low, high = self.rows @ x, self.low, self.high
        if ((values < low) | (values > high)).any():
            return False
        if not len(self._p):
            return True
        p, q = (values[own] - (low[own] + high[own]) / 2 for own in (self._p, self._q))
        return bool(np.all(np.hypot(p, q) <= (high[self._p] - low[self._p]) / 2))

    def _allowed_kva(self, obs: cosim.Observation) -> np.ndarray:
        """Loading is of the current, so the flow may change by what is left of the loading."""
        rating_kva, limit_pu = self._context.branch_rating_kva, self._context.limits.loading_pu
        left_kva = (limit_pu - obs.loading_pu) * rating_kva
        flow_kva = np.hypot(obs.branch_p_kw, obs.branch_q_kvar)
        return np.maximum(flow_kva + left_kva, LEAST_ROOM * rating_kva)
