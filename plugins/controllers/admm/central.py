"""Online proximal-ADMM (Zhang, Dall'Anese and Hong, arXiv 2005.03267) for the whole feeder."""

from typing import Any, Literal

from pydantic import Field, model_validator

import cosim
from cosim import optimize

from ..feedback import extra_lag, head_error_kw, oldest_useful_s, room_kw
from ..primal import PrimalStep, lipschitz, voltage_norm
from .rows import TUNING, AdmmOptions, HeadRow, VoltageRows, row_scales


class ProximalAdmm(cosim.Controller):
    """Online proximal-ADMM on measured feedback: one iteration each period."""

    class Options(AdmmOptions):
        steps: Literal["fast", "theorem"] = "fast"
        """fast: α₁ = 1/(L/2 + β‖A‖²) and α₂ = 1/β. theorem: Corollary 2's; slack_weight 1e-3."""
        row_scale: float | None = Field(default=None, gt=0)
        """c and h themselves, in place of gain and head_gain. 1 leaves the rows in per unit."""

        @model_validator(mode="before")
        @classmethod
        def _slack_weight_for_the_theorem(cls, table: dict[str, Any]) -> dict[str, Any]:
            # Its α₂ is in proportion to this weight: with the usual one, the slacks never move.
            return {"slack_weight": 1e-3} | table if table.get("steps") == "theorem" else table

    tuning = TUNING

    def setup(self) -> None:
        options, context = self.options, self.context
        c, h = row_scales(options, context)
        if options.row_scale:
            c = h = options.row_scale
        voltage_norm2, head_norm2 = (
            (c * voltage_norm(context)) ** 2,
            (h * context.model.head_norm) ** 2,
        )
        if options.steps == "theorem":
            alpha1, alpha2 = self._theorem_steps(norm_a=(2 * voltage_norm2 + head_norm2) ** 0.5)
        else:
            # Of a node's two rows only one has a price at a time, so ‖K‖² counts once.
            alpha1 = 1 / (lipschitz(context) / 2 + options.beta * (voltage_norm2 + head_norm2))
            alpha2 = 1 / options.beta
        # Behind a delay, x and λ both take a share of their step: the same loop, slowed down.
        share = 1 / (1 + 1.5 * extra_lag(context))
        self._oldest_s = oldest_useful_s(context)
        self.parameters = optimize.Parameters(
            alpha1=alpha1 * options.step_share * share,
            alpha2=alpha2,
            beta=options.beta,
            gamma=options.gamma,
        )
        self.voltage_rows = VoltageRows(options, context, c, alpha2, share, self._oldest_s)
        # The head row's gain is far below what delay allows. It makes up for the slower steps with
        # a larger scale, of which its multiplier takes a smaller share.
        boost = min(1 + 12 * extra_lag(context), 24)
        self._head_share = share * max(1 / boost, 0.15)
        self.head_row = HeadRow(options, context, h * boost**0.5)
        self.primal = PrimalStep(context, self.parameters.alpha1)

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        model = self.context.model
        pull = model.voltage.rmatvec(self.voltage_rows.step(obs))
        if obs.head_setpoint_kw is None:
            self.head_row.lam = 0.0
        else:
            error = head_error_kw(obs, *room_kw(obs, self.context)) / self.context.cost.base_kva
            share = self._head_share * (obs.head_age_s <= self._oldest_s)
            pull += model.head * self.head_row.step(error, share)
        return self.primal.step(pull, obs.p_available_kw)

    def _theorem_steps(self, norm_a: float) -> tuple[float, float]:
        cost, options = self.context.cost, self.options
        constants = optimize.Constants(
            convexity_f=2 * min(cost.curtailment, cost.reactive),
            lipschitz_f=lipschitz(self.context),
            convexity_g=2 * options.slack_weight,
            lipschitz_g=2 * options.slack_weight,
            norm_A=norm_a,
            norm_B=1.0,
        )
        steps = optimize.theorem_steps(constants, options.beta, options.gamma)
        return steps.alpha1, steps.alpha2
