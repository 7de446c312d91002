"""Projected-gradient feedback optimisation (Häberle et al., arXiv 2004.06407)."""

from typing import Literal

import numpy as np
from pydantic import Field

import cosim

from .feedback import MARGINS_PU, FeedbackOptions
from .linear_limits import LinearLimits
from .primal import PrimalStep, lipschitz, voltage_norm

MAX_ENTRIES = 1_000_000_000
"""Of K. None is stored, but the set-up looks at each, and takes about 20 s for this many."""
RINGING_PERIODS = 40
"""Noise alone reverses the move so many times in a row about once in 10⁸ periods."""
LEAST_MOVE = 1e-3
"""A move of less than this share of the largest rating is no ringing."""
LEAST_SHARE = 1 / 8


class ProjectedGradient(cosim.Controller):
    """A gradient step, projected on the inverters' limits and the feeder's linearised ones.

    The limits are exact penalties. When they cannot all be met it breaks them as little as it can.
    """

    controls_devices = True

    class Options(FeedbackOptions):
        step_share: float = Field(default=0.3, gt=0)
        """Sets the step: α = step_share / L."""
        feedback_share: float | None = Field(default=None, gt=0, le=1)
        """How much of a change in the model's error is taken in at once. By default all, and half
        as much each time that the commands are found to ring."""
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
        self._limits = LinearLimits(
            context, self.options.aim_pu(context), self.options.feedback_share or 1.0
        )
        n = len(context.ders)
        self._rating, self._no_pull = context.rating_kva / base, np.zeros(2 * n)
        self._alpha = np.tile(self._primal.ders["alpha"], 2)
        self._weight = 0.5 / self._alpha
        self._curvature = 2 * np.r_[context.weight, np.full(n, context.cost.reactive)]
        self._preferred = np.zeros(2 * n)
        self._multipliers = np.zeros(len(self._limits.penalty))
        self._x: np.ndarray | None = None
        self._last_move, self._reversals = np.zeros(2 * n), 0
        self._least_move = (LEAST_MOVE * self._rating.max()) ** 2

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        base, n = self.context.cost.base_kva, len(obs.der_p_kw)
        delivered = np.concatenate((obs.der_p_kw, obs.der_q_kvar)) / base
        self._limits.update(obs, delivered)
        x = delivered if self._x is None else self._x
        if not self._multipliers.any() and self._limits.hold_at(free := self._prox(x, obs)):
            self._x = free
        else:
            self._x = self._project(x, obs)
            if self.options.feedback_share is None:
                self._calm_ringing(self._x - x)
        command = self._x * base
        return cosim.Setpoints(command[:n], command[n:])

    def _calm_ringing(self, move: np.ndarray) -> None:
        """Where the feeder answers twice as strongly as the model, each step undoes the last."""
        is_reversed = move @ self._last_move < -self._least_move
        self._last_move, self._reversals = move, self._reversals + 1 if is_reversed else 0
        if self._reversals == RINGING_PERIODS:
            self._limits.share, self._reversals = max(self._limits.share / 2, LEAST_SHARE), 0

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
