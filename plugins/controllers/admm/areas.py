"""Proximal-ADMM in autonomous areas (Zhang, Dall'Anese and Hong, arXiv 2005.03267)."""

from typing import Literal

import numpy as np
from pydantic import Field

import cosim

from ..feedback import head_error_kw, room_kw
from ..primal import PrimalStep, lipschitz
from .rounds import Rounds
from .rows import TUNING, AdmmOptions, HeadRow, VoltageRows, row_scales
from .tie_rows import ExactTies, GradientTies

TIE_GAIN = 0.6
"""Scales the tie rows for gradient steps: β‖tH‖² = TIE_GAIN · L. Exact steps need no scale."""
LEAK = 0.3
"""The share of its excess over the quoted price that an area with no inverter forgets a period."""


@cosim.compiled_in_place
def _quote(
    own: np.ndarray, quoted: np.ndarray, relief: np.ndarray, rate: float, leak: float
) -> None:
    for i in range(len(own)):
        quoted[i] += rate * (own[i] - quoted[i])
        relief[i] = leak * (own[i] - quoted[i])


class MultiAreaAdmm(cosim.Agent):
    """Proximal-ADMM with one agent for each area, which trades only with its neighbours."""

    class Options(AdmmOptions):
        gamma: float = Field(default=1e-8, ge=0)
        """γ, the dual perturbation. At rest a scaled row is missed by γλ."""
        tie_steps: Literal["exact", "gradient"] = "exact"
        """How a round moves the tie flows. gradient is the paper's step; it suits shallow trees."""

    tuning = TUNING

    def setup(self) -> None:
        options, context, model = self.options, self.context, self.context.model
        exact, curvature = options.tie_steps == "exact", lipschitz(context)
        c, h = row_scales(options, context)
        t = 1.0 if exact else (TIE_GAIN * curvature / options.beta) ** 0.5 / model.head_norm
        self._rounds = Rounds(self)
        self._ties = (ExactTies if exact else GradientTies)(self, self._rounds, t, h)
        self._voltage_rows = VoltageRows(options, context, c, alpha2=1 / options.beta)
        self._head_row = HeadRow(options, context, h)
        self._head_pull = 0.0
        # The head's price takes a round a level to reach the farthest inverters.
        self._head_share = 1 / (1 + self.area.depth / 4) if exact else 1.0
        # All areas answer the same violation at once, so α₁ is that of the whole feeder.
        gains = options.gain + options.head_gain + TIE_GAIN * (not exact)
        self._primal = PrimalStep(context, options.step_share / (curvature * (0.5 + gains)))

        # Neighbours answer a voltage price late, so they are quoted a running mean of it, which is
        # the slower the less of the work this area can do itself. An area that can do little of it
        # lets its own price leak towards the quoted one, or it would wind up while it waits.
        share = np.sum(model.head**2) / model.head_norm**2
        periods_a_round = 1 + context.delay_s / context.period_s + 5 * context.loss
        speed = max(share, LEAK) if exact else 0.04 * max(share, 0.025)
        self._rate = speed / ((1 + self.area.depth) * periods_a_round)
        self._leak = max(0.0, LEAK - 1.5 * share) / (options.beta * c**2 * context.cost.base_kva)
        self._quoted, self._relief_pu = np.zeros((2, len(context.nodes)))

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        model, ties, rounds = self.context.model, self._ties, self._rounds
        if self._leak:
            obs.voltage_pu -= self._relief_pu
        voltage_pull = self._voltage_rows.step(obs)
        _quote(voltage_pull, self._quoted, self._relief_pu, self._rate, self._leak)

        is_due = rounds.is_due()
        power, consensus = ties.measure(obs)
        self.record("power_violation", power, "pu^2")
        if is_due or not rounds.has_begun():
            self.record("consensus_violation", consensus, "pu^2")
        room = rounds.add_room(*room_kw(obs, self.context))
        if obs.head_setpoint_kw is None:
            self._head_row.lam = self._head_pull = 0.0
        elif is_due or not self.area.boundaries:
            error = head_error_kw(obs, *room) / self.context.cost.base_kva + ties.head_shift()
            self._head_pull = self._head_row.step(error, self._head_share)
        if is_due:
            gradient = self.area.voltage_by_import.rmatvec(self._quoted)
            if self._head_pull:
                gradient += self.area.head_by_import * self._head_pull
            ties.advance(gradient)
        rounds.send()

        pull = model.voltage.rmatvec(voltage_pull) + ties.pull
        if self._head_pull:
            pull += model.head * self._head_pull
        return self._primal.step(pull, obs.p_available_kw)
