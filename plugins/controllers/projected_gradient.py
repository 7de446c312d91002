"""Projected-gradient feedback optimisation (Häberle et al., arXiv 2004.06407)."""

import numpy as np
from pydantic import Field

import cosim

from .feedback import MARGINS_PU, FeedbackOptions, head_price_limit
from .primal import PrimalStep, lipschitz, voltage_norm

PENALTY = 100.0
"""The price of a broken voltage limit, as a multiple of the dearest marginal cost."""
MAX_ENTRIES = 50_000_000


class ProjectedGradient(cosim.Controller):
    """A gradient step, projected on the inverter limits and the linearised voltage limits.

    The limits are exact penalties. When they cannot all be met it breaks them as little as it can.
    """

    class Options(FeedbackOptions):
        step_share: float = Field(default=0.3, gt=0)
        """Sets the step: α = step_share / L."""

    tuning = {"step_share": (0.02, 1.5), "margin_pu": MARGINS_PU}

    def setup(self) -> None:
        context, base = self.context, self.context.cost.base_kva
        voltage_norm(context)
        if len(context.nodes) * 2 * len(context.ders) > MAX_ENTRIES:
            raise cosim.InputError(
                f"its dense sensitivities would exceed {MAX_ENTRIES:,} entries on this feeder. "
                "Use fewer inverters, or another controller"
            )
        self._aim_pu = self.options.aim_pu(context)
        self._alpha = self.options.step_share / lipschitz(context)
        self._primal = PrimalStep(context, self._alpha)
        # The rows are the voltages, scaled to the size of powers, and last the head power.
        k = context.model.voltage.toarray() * base
        self._scale = 1 / abs(k).max()
        self._rows = np.vstack([self._scale * k, context.model.head])
        price = head_price_limit(context)
        self._penalty = np.r_[np.full(len(k), PENALTY * (price + context.cost.reactive_l1)), price]
        self._command: np.ndarray | None = None

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        cost, base, n = self.context.cost, self.context.cost.base_kva, len(obs.der_p_kw)
        available = obs.p_available_kw / base
        # The limits hold about what was delivered, which was measured together with the voltages.
        delivered = np.concatenate((obs.der_p_kw, obs.der_q_kvar)) / base
        x = delivered if self._command is None else self._command
        gradient = np.r_[-2 * cost.curtailment * (available - x[:n]), 2 * cost.reactive * x[n:]]
        low = np.append(self._scale * (self._aim_pu[0] - obs.voltage_pu), -np.inf)
        high = np.append(self._scale * (self._aim_pu[1] - obs.voltage_pu), np.inf)
        if obs.head_setpoint_kw is not None and obs.head_p_kw is not None:
            low[-1] = high[-1] = (obs.head_setpoint_kw - obs.head_p_kw) / base
        here = self._rows @ delivered
        low, high = low + here, high + here

        self._primal.x[:] = x
        self._primal.step(np.zeros(2 * n), obs)
        self._command = self._primal.x.copy()
        reached = self._rows @ self._command
        if np.any((reached < low) | (reached > high)):  # Otherwise the prox is the projection.
            self._command = cosim.dispatch(
                target=x - self._alpha * gradient,
                weight=np.full(2 * n, 0.5 / self._alpha),
                l1=cost.reactive_l1,
                available=available,
                rating=self.context.rating_kva / base,
                rows=self._rows,
                low=low,
                high=high,
                penalty=self._penalty,
            )
        return cosim.Setpoints(self._command[:n] * base, self._command[n:] * base)
