"""The rows of proximal-ADMM on measured feedback, shared by the central and the area controller."""

from typing import Any

import numpy as np
from pydantic import Field

import cosim

from ..feedback import MARGINS_PU, FeedbackOptions, extra_lag, head_price_limit
from ..limits import Limits
from ..primal import lipschitz, voltage_norm
from ..records import constants
from ..windup import Release
from .updates import lambda_step, price_of, y_step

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

    @property
    def kappa(self) -> float:
        return 1 - self.beta * self.gamma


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
def step_rows(
    rows: np.ndarray,
    measured: np.ndarray,
    age_s: np.ndarray,
    price: np.ndarray,
    is_first: bool,
    settings: np.ndarray,
) -> None:
    """Step λ and then y, and set the prices."""
    admm = settings[0]
    price.fill(0.0)
    for row in rows:
        row.excess = row.scale * row.sign * (measured.flat[row.site] - row.limit)
        if is_first:
            row.y = max(0.0, -row.excess)
        elif age_s.flat[row.site] <= admm.oldest_s:
            # The last iteration's λ-step, which had to wait for this measurement of its x.
            row.lam += row.dual_share * (lambda_step(row, admm) - row.lam)
        row.y = y_step(row, admm)
        price[row.site] += admm.base_kva * row.scale * row.sign * price_of(row, admm)


class LimitRows(Limits):
    """c (v_min − v) + y = 0, c (v − v_max) + y = 0, and the like for loading, with slacks y ≥ 0."""

    def __init__(
        self,
        options: AdmmOptions,
        context: cosim.Context,
        c: float,
        alpha2: float,
        dual_share: float = 1.0,
        oldest_s: float = np.inf,
    ) -> None:
        super().__init__(options, context, c, options.beta)
        self.rows["dual_share"], self._is_first = dual_share, True
        self._settings = constants(
            beta=options.beta,
            kappa=options.kappa,
            alpha2=alpha2,
            slack_weight=options.slack_weight,
            oldest_s=oldest_s,
            base_kva=context.cost.base_kva,
        )

    def step(self, measured: np.ndarray, age_s: np.ndarray) -> None:
        step_rows(*self.begin_step(measured, age_s))

    def begin_step(self, measured: np.ndarray, age_s: np.ndarray) -> tuple[Any, ...]:
        """The arguments of this period's `step_rows`."""
        is_first, self._is_first = self._is_first, False
        return self.rows, measured, age_s, self.price, is_first, self._settings


class HeadRow:
    """h (P₀ − P₀,set) = 0, with its price held within what the set-point may bid."""

    def __init__(self, options: AdmmOptions, context: cosim.Context, h: float) -> None:
        self.lam = 0.0
        self._h, self._beta, self._kappa = h, options.beta, options.kappa
        self._limit = head_price_limit(context) / h
        self._release = Release(extra_lag(context))

    def let_go(self) -> None:
        """There is no set-point."""
        if self.lam:
            self.lam = 0.0
            self._release.forget()

    def step(self, error_pu: float, dual_share: float = 1.0) -> float:
        """Step λ. Returns the number that H turns into this row's Aᵀ(βr − κλ)."""
        r = self._h * error_pu
        if dual_share:
            self.lam *= self._release.share_kept(-self.lam * r)
        stepped = self._kappa * self.lam - self._beta * r
        self.lam = self._held(self.lam + dual_share * (stepped - self.lam))
        if abs(self.lam) == self._limit:
            self._release.wind()
        return self._h * self._held(self._beta * r - self._kappa * self.lam)

    def _held(self, price: float) -> float:
        return min(max(price, -self._limit), self._limit)
