"""Double smoothing (Dall'Anese and Simonetto, "Optimal Power Flow Pursuit", arXiv 1601.07263)."""

import numpy as np
from pydantic import Field

import cosim

from .feedback import (
    MARGINS_PU,
    FeedbackOptions,
    extra_lag,
    head_error_kw,
    head_price_limit,
    oldest_useful_s,
    room_kw,
)
from .primal import PrimalStep, lipschitz, voltage_norm


@cosim.compiled_in_place
def _voltage_multipliers(
    v: np.ndarray, age_s: np.ndarray, mu: np.ndarray, pull: np.ndarray, constants: tuple[float, ...]
) -> None:
    v_min, v_max, alpha_d, epsilon, oldest_s, base = constants
    low, high = mu[0], mu[1]
    for i in range(len(v)):
        if age_s[i] <= oldest_s:
            low[i] = max(0.0, low[i] + alpha_d * (v_min - v[i] - epsilon * low[i]))
            high[i] = max(0.0, high[i] + alpha_d * (v[i] - v_max - epsilon * high[i]))
        pull[i] = base * (high[i] - low[i])


class DoubleSmoothing(cosim.Controller):
    """Primal-dual gradient steps on a doubly regularised Lagrangian, with measured feedback."""

    class Options(FeedbackOptions):
        gain: float = Field(default=2.5, gt=0)
        """Sets the dual step: α α_d ‖K‖² = gain. More: less violation, until it oscillates."""
        step_share: float = Field(default=0.3, gt=0)
        """Sets the primal step: α = step_share / L."""
        head_gain: float = Field(default=0.1, gt=0)
        """Sets the dual step of the head power: α_h ‖H‖² = head_gain · L."""
        head_band_kw: float = Field(default=1.0, ge=0)
        """How far from its set-point the head power may rest."""
        nu: float = Field(default=1e-3, ge=0)
        """ν, the primal regularisation."""
        epsilon: float | None = Field(default=None, ge=0)
        """ε, the dual regularisation: at rest a limit is missed by εμ. Default: 1e-5 or less."""
        l1: bool = True
        """Whether to minimise the cost's |Q| term too. The original does not."""

    tuning = {"gain": (0.2, 20.0), "step_share": (0.03, 1.5), "margin_pu": MARGINS_PU}

    def setup(self) -> None:
        options, context = self.options, self.context
        curvature, norm2, lag = lipschitz(context), voltage_norm(context) ** 2, extra_lag(context)
        alpha = options.step_share / curvature
        # Nothing but the cost's curvature damps this loop, so delay takes much of its dual step.
        alpha_d = options.gain / (alpha * norm2) / (1 + 2.5 * lag / options.step_share)
        self._alpha_h = options.head_gain * curvature / context.model.head_norm**2 / (1 + lag / 3)
        # On a stiff feeder α_d is large, and α_d ε must stay well below 1.
        epsilon = min(1e-5, 2e-4 * norm2 / curvature)
        self._epsilon = epsilon if options.epsilon is None else options.epsilon
        self._oldest_s, self._price_limit = oldest_useful_s(context), head_price_limit(context)
        limits = options.aim_pu(context)
        constants = (*limits, alpha_d, self._epsilon, self._oldest_s, context.cost.base_kva)
        self._constants = tuple(map(float, constants))
        self._mu, self._pull = np.zeros((2, len(context.nodes))), np.zeros(len(context.nodes))
        self._head_mu = [0.0, 0.0]
        self._primal = PrimalStep(context, alpha, options.nu, options.l1)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        _voltage_multipliers(
            obs.voltage_pu, obs.voltage_age_s, self._mu, self._pull, self._constants
        )
        pull = self.context.model.voltage.rmatvec(self._pull)
        if obs.head_setpoint_kw is None:
            self._head_mu = [0.0, 0.0]
        else:
            if obs.head_age_s <= self._oldest_s:
                self._step_head_multipliers(head_error_kw(obs, *room_kw(obs, self.context)))
            pull += self.context.model.head * (self._head_mu[1] - self._head_mu[0])
        return self._primal.step(pull, obs.p_available_kw)

    def _step_head_multipliers(self, error_kw: float) -> None:
        for side, sign in enumerate((-1, 1)):
            outside = (sign * error_kw - self.options.head_band_kw) / self.context.cost.base_kva
            mu = self._head_mu[side] + self._alpha_h * (
                outside - self._epsilon * self._head_mu[side]
            )
            self._head_mu[side] = min(max(0.0, mu), self._price_limit)
