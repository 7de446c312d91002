"""Double smoothing (Dall'Anese and Simonetto, "Optimal Power Flow Pursuit", arXiv 1601.07263)."""

import numpy as np
from pydantic import Field

import cosim

from ..batched import Batched
from .cases import head_pull
from .feedback import (
    MARGINS_PU,
    FeedbackOptions,
    extra_lag,
    head_errors,
    head_price_limit,
    oldest_useful_s,
)
from .limits import Limits, loading_gain
from .primal import PrimalStep, lipschitz, voltage_norm
from .records import constants
from .windup import Guards, Release

SLOWING = 2.5
"""Nothing but the cost's curvature damps this loop, so delay takes much of its dual step: that is
divided by 1 + SLOWING · lag / step_share."""
HEAD_HALVING_LAG = 3
"""The lag, in periods, that halves the head's dual step. Its gain is low, so it needs less."""
EPSILON = 1e-5
"""The default ε..."""
STIFF_EPSILON = 2e-4
"""...or this times ‖K‖²/L, if less: on a stiff feeder α_d is large, and α_d ε must stay small."""


@cosim.compiled_in_place
def _step_multipliers(
    rows: np.ndarray,
    measured: np.ndarray,
    age_s: np.ndarray,
    price: np.ndarray,
    settings: np.ndarray,
) -> None:
    """μ ← max(0, μ + α_d (excess − ε μ)). The prices are these multipliers."""
    dual = settings[0]
    price.fill(0.0)
    for row in rows:
        row.excess = row.scale * row.sign * (measured.flat[row.site] - row.limit)
        if age_s.flat[row.site] <= dual.oldest_s:
            row.lam = max(0.0, row.lam + dual.alpha * (row.excess - dual.epsilon * row.lam))
        price[row.site] += dual.base_kva * row.scale * row.sign * row.lam


class _HeadBand:
    """The multipliers of one case's band around its set-point: the lower and the upper."""

    def __init__(
        self, context: cosim.Context, alpha: float, epsilon: float, band_kw: float
    ) -> None:
        self._alpha, self._epsilon, self._band_kw = alpha, epsilon, band_kw
        self._oldest_s, self._limit = oldest_useful_s(context), head_price_limit(context)
        self._base, self._release = context.cost.base_kva, Release(extra_lag(context))
        self._mu = [0.0, 0.0]

    def let_go(self) -> None:
        """There is no set-point."""
        if self._release.is_wound or any(self._mu):
            self._mu = [0.0, 0.0]
            self._release.forget()

    def price(self, error_kw: float | None, age_s: float) -> float:
        if error_kw is None:
            self.let_go()
        elif age_s <= self._oldest_s:
            self._step(error_kw)
        return self._mu[1] - self._mu[0]

    def _step(self, error_kw: float) -> None:
        mu = self._mu
        kept = self._release.share_kept((mu[1] - mu[0]) * error_kw)
        for side, sign in enumerate((-1, 1)):
            outside = (sign * error_kw - self._band_kw) / self._base
            stepped = kept * mu[side] + self._alpha * (outside - self._epsilon * mu[side])
            mu[side] = min(max(0.0, stepped), self._limit)
        if self._limit in mu:
            self._release.wind()


class DoubleSmoothing(Batched, cosim.Controller):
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

    controls_devices = True
    tuning = {"gain": (0.2, 20.0), "step_share": (0.03, 1.5), "margin_pu": MARGINS_PU}

    def setup(self) -> None:
        options, context = self.options, self.context
        curvature, norm2, lag = lipschitz(context), voltage_norm(context) ** 2, extra_lag(context)
        alpha = options.step_share / curvature
        alpha_d = options.gain / (alpha * norm2 * (1 + loading_gain(context)))
        alpha_d /= 1 + SLOWING * lag / options.step_share
        alpha_h = options.head_gain * curvature / context.model.head_norm**2
        alpha_h /= 1 + lag / HEAD_HALVING_LAG
        epsilon = min(EPSILON, STIFF_EPSILON * norm2 / curvature)
        epsilon = epsilon if options.epsilon is None else options.epsilon
        self._settings = constants(
            alpha=alpha_d,
            epsilon=epsilon,
            oldest_s=oldest_useful_s(context),
            base_kva=context.cost.base_kva,
        )
        self._limits = Limits(options, context, scale=1.0, dual_step=alpha_d)
        self._primal = PrimalStep(context, alpha, options.nu, options.l1)
        self._had_setpoint, cases = False, range(context.cases)
        self._heads = [_HeadBand(context, alpha_h, epsilon, options.head_band_kw) for _ in cases]
        self._guards = Guards(context, self._limits.rows, self._primal, lag)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        limits = self._limits
        measured, age_s = limits.measure(obs)
        _step_multipliers(limits.rows, measured, age_s, limits.price, self._settings)
        pull = limits.pull()
        if obs.head_setpoint_kw is not None:
            each = zip(self._heads, head_errors(obs, self.context), strict=True)
            pull += head_pull(self.context, [band.price(*head) for band, head in each])
        elif self._had_setpoint:
            for band in self._heads:
                band.let_go()
        self._had_setpoint = obs.head_setpoint_kw is not None
        command = self._primal.step(pull, obs)
        self._guards.watch(limits.price, pull)
        return command
