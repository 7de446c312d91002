"""Online proximal-ADMM (Zhang, Dall'Anese and Hong, arXiv 2005.03267) for the whole feeder."""

from typing import Any, Literal

from pydantic import Field, model_validator

import cosim
from cosim import optimize

from ...batched import Batched
from ..cases import head_pull
from ..feedback import extra_lag, head_errors
from ..limits import loading_gain
from ..primal import PrimalStep, lipschitz, voltage_norm
from ..windup import Guards
from .delay import pace_of
from .rows import TUNING, AdmmOptions, HeadRow, LimitRows, row_scales

THEOREM_SLACK_WEIGHT = 1e-3
"""Corollary 2's α₂ is in proportion to this weight: with the usual one, the slacks never move."""


class ProximalAdmm(Batched, cosim.Controller):
    """Online proximal-ADMM on measured feedback: one iteration each period."""

    class Options(AdmmOptions):
        steps: Literal["fast", "theorem"] = "fast"
        """fast: α₁ = 1/(L/2 + β‖A‖²) and α₂ = 1/β. theorem: Corollary 2's; slack_weight 1e-3."""
        row_scale: float | None = Field(default=None, gt=0)
        """c and h themselves, in place of gain and head_gain. 1 leaves the rows in per unit."""

        @model_validator(mode="before")
        @classmethod
        def _slack_weight_for_the_theorem(cls, table: dict[str, Any]) -> dict[str, Any]:
            is_theorem = table.get("steps") == "theorem"
            return {"slack_weight": THEOREM_SLACK_WEIGHT} | table if is_theorem else table

    controls_devices = True
    tuning = TUNING

    def setup(self) -> None:
        options, context = self.options, self.context
        c, h = row_scales(options, context)
        if options.row_scale:
            c = h = options.row_scale
        alpha1, alpha2 = self._step_sizes(c, h)
        self._pace = pace = pace_of(context)
        alpha1 *= options.step_share * pace.share
        self.parameters = optimize.Parameters(
            alpha1=alpha1, alpha2=alpha2, beta=options.beta, gamma=options.gamma
        )
        self.limits = LimitRows(options, context, c, alpha2, pace.share, pace.oldest_s)
        cases, lag = range(context.cases), extra_lag(context)
        self._head_rows = [HeadRow(options, context, h * pace.head_boost**0.5) for _ in cases]
        self._had_setpoint = False
        self.primal = PrimalStep(context, alpha1)
        self._guards = Guards(context, self.limits.rows, self.primal, lag)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        self.limits.step(*self.limits.measure(obs))  # λ, then y
        pull = self.limits.pull()  # Aᵀ(βr − κλ)
        if obs.head_setpoint_kw is not None:
            each = zip(self._head_rows, head_errors(obs, self.context), strict=True)
            pull += head_pull(self.context, [self._head_price(row, *head) for row, head in each])
        elif self._had_setpoint:
            for row in self._head_rows:
                row.let_go()
        self._had_setpoint = obs.head_setpoint_kw is not None
        command = self.primal.step(pull, obs)  # x
        self._guards.watch(self.limits.price, pull)
        return command

    def _head_price(self, row: HeadRow, error_kw: float | None, age_s: float) -> float:
        if error_kw is None:
            row.let_go()
            return 0.0
        is_new = age_s <= self._pace.oldest_s
        return row.step(error_kw / self.context.cost.base_kva, self._pace.head_share * is_new)

    def _step_sizes(self, c: float, h: float) -> tuple[float, float]:
        """α₁ and α₂."""
        context, beta = self.context, self.options.beta
        voltage = (c * voltage_norm(context)) ** 2
        others = loading_gain(context) * voltage + (h * context.model.head_norm) ** 2
        if self.options.steps == "theorem":
            return self._theorem_steps(norm_a=(2 * voltage + others) ** 0.5)
        # Of a node's two rows only one has a price at a time, so ‖cK‖² counts once.
        return 1 / (lipschitz(context) / 2 + beta * (voltage + others)), 1 / beta

    def _theorem_steps(self, norm_a: float) -> tuple[float, float]:
        weight, options = self.context.weight, self.options
        constants = optimize.Constants(
            convexity_f=2 * min(weight.min(), self.context.cost.reactive),
            lipschitz_f=max(lipschitz(self.context), 2 * weight.max()),
            convexity_g=2 * options.slack_weight,
            lipschitz_g=2 * options.slack_weight,
            norm_A=norm_a,
            norm_B=1.0,
        )
        steps = optimize.theorem_steps(constants, options.beta, options.gamma)
        return steps.alpha1, steps.alpha2
