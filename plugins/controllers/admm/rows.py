"""The rows of proximal-ADMM on measured feedback, shared by the central and the area controller.

A row's *price* is βr − κλ, the factor that multiplies Aᵀ in the x-step.
"""

import numpy as np
from pydantic import Field

import cosim

from ..feedback import MARGINS_PU, FeedbackOptions, head_price_limit
from ..primal import lipschitz, voltage_norm

TUNING = {"gain": (1.0, 200.0), "step_share": (0.3, 3.0), "margin_pu": MARGINS_PU}


class AdmmOptions(FeedbackOptions):
    gain: float = Field(default=8.0, gt=0)
    """Sets the scale c of the voltage rows: β‖cK‖² = gain · L. More: less violation, more cost."""
    step_share: float = Field(default=1.0, gt=0)
    """Multiplies the step α₁."""
    head_gain: float = Field(default=0.2, gt=0)
    """Sets the scale h of the head-power row: β‖hH‖² = head_gain · L."""
    beta: float = Field(default=0.5, gt=0)
    """β, the penalty and the dual step."""
    gamma: float = Field(default=1e-4, ge=0)
    """γ, the dual perturbation. At rest a scaled row is missed by γλ."""
    slack_weight: float = Field(default=1e-6, ge=0)
    """a = b, the weight on the squared slacks. It pulls voltages to the middle of the band."""


def row_scales(options: AdmmOptions, context: cosim.Context) -> tuple[float, float]:
    """c and h."""
    if options.beta * options.gamma >= 1:
        raise cosim.InputError("beta · gamma must be below 1. Lower one of them")
    ratio = lipschitz(context) / options.beta
    return (
        (options.gain * ratio) ** 0.5 / voltage_norm(context),
        (options.head_gain * ratio) ** 0.5 / context.model.head_norm,
    )


@cosim.compiled_in_place
def _voltage_rows(
    v: np.ndarray,
    age_s: np.ndarray,
    state: np.ndarray,
    pull: np.ndarray,
    started: bool,
    constants: tuple[float, ...],
) -> None:
    c, v_min, v_max, beta, kappa, alpha2, a, dual_share, oldest_s, base = constants
    y, lam = state[0], state[1]
    for i in range(len(v)):
        pull[i] = 0.0
        for side, sign, limit in ((0, -1.0, v_min), (1, 1.0, v_max)):
            measured = c * sign * (v[i] - limit)  # stands in for Ax − b, so r = measured + y
            if not started:
                y[side, i] = max(0.0, -measured)
            elif age_s[i] <= oldest_s:
                # The last iteration's λ-step, which had to wait for this measurement of its x.
                stepped = kappa * lam[side, i] - beta * (measured + y[side, i])
                lam[side, i] += dual_share * (stepped - lam[side, i])
            price = beta * (measured + y[side, i]) - kappa * lam[side, i]
            y[side, i] = max(0.0, y[side, i] - alpha2 * (2 * a * y[side, i] + price))
            price = beta * (measured + y[side, i]) - kappa * lam[side, i]
            pull[i] += base * c * sign * price


class VoltageRows:
    """c (v_min − v) + y = 0 and c (v − v_max) + y = 0, with slacks y ≥ 0."""

    def __init__(
        self,
        options: AdmmOptions,
        context: cosim.Context,
        c: float,
        alpha2: float,
        dual_share: float = 1.0,
        oldest_s: float = np.inf,
    ) -> None:
        self.state = np.zeros((2, 2, len(context.nodes)))
        """y and λ, each [lower and upper limit, node]."""
        self._pull, self._started = np.zeros(len(context.nodes)), False
        kappa = 1 - options.beta * options.gamma
        constants = [c, *options.aim_pu(context), options.beta, kappa, alpha2]
        constants += [options.slack_weight, dual_share, oldest_s, context.cost.base_kva]
        self._constants = tuple(map(float, constants))

    def step(self, obs: cosim.Observation) -> np.ndarray:
        """Step λ and then y. Returns the vector that Kᵀ turns into these rows' Aᵀ(βr − κλ)."""
        _voltage_rows(
            obs.voltage_pu,
            obs.voltage_age_s,
            self.state,
            self._pull,
            self._started,
            self._constants,
        )
        self._started = True
        return self._pull


class HeadRow:
    """h (P₀ − P₀,set) = 0, with its price held within what the set-point may bid."""

    def __init__(self, options: AdmmOptions, context: cosim.Context, h: float) -> None:
        self.lam = 0.0
        self._h, self._beta, self._kappa = h, options.beta, 1 - options.beta * options.gamma
        self._limit = head_price_limit(context) / h

    def step(self, error_pu: float, dual_share: float = 1.0) -> float:
        """Step λ. Returns the number that H turns into this row's Aᵀ(βr − κλ)."""
        r = self._h * error_pu
        self.lam = self._held(
            self.lam + dual_share * ((self._kappa - 1) * self.lam - self._beta * r)
        )
        return self._h * self._held(self._beta * r - self._kappa * self.lam)

    def _held(self, price: float) -> float:
        return min(max(price, -self._limit), self._limit)
