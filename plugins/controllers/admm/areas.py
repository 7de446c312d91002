"""Proximal-ADMM in autonomous areas (Zhang, Dall'Anese and Hong, arXiv 2005.03267)."""

from typing import Literal

import numpy as np
from pydantic import Field

import cosim

from ..feedback import head_error_kw, room_kw
from ..limits import loading_gain
from ..primal import PrimalStep, lipschitz
from ..windup import SUMS, Guard
from .quotes import Quotes
from .rounds import ROOM_DOWN, ROOM_UP, SURVEY, Rounds
from .rows import TUNING, AdmmOptions, HeadRow, LimitRows, row_scales
from .tie_rows import ExactTies, GradientTies

TIE_GAIN = 0.6
"""Scales the tie rows for gradient steps: β‖tH‖² = TIE_GAIN · L. Exact steps need no scale."""
HEAD_HALVING_DEPTH = 4
"""The head's price takes a round for each level of the tree. This many halve its λ-step."""


class MultiAreaAdmm(cosim.Agent):
    """Proximal-ADMM with one agent for each area, which trades only with its neighbours."""

    class Options(AdmmOptions):
        gamma: float = Field(default=1e-8, ge=0)
        """γ, the dual perturbation. At rest a scaled row is missed by γλ."""
        tie_steps: Literal["exact", "gradient"] = "exact"
        """How a round moves the tie flows. gradient is the paper's step; it suits shallow trees."""

    controls_devices = True
    tuning = TUNING

    def setup(self) -> None:
        options, context, area = self.options, self.context, self.area
        exact, curvature = options.tie_steps == "exact", lipschitz(context)
        c, h = row_scales(options, context)
        t = 1.0 if exact else (TIE_GAIN * curvature / options.beta) ** 0.5 / context.model.head_norm
        self._rounds = Rounds(self)
        self._ties = (ExactTies if exact else GradientTies)(self, self._rounds, t, h)
        self._limits = LimitRows(options, context, c, alpha2=1 / options.beta)
        self._quotes = Quotes(self, self._limits, exact)
        self._head_row, self._head_price = HeadRow(options, context, h), 0.0
        self._head_share = 1 / (1 + area.depth / HEAD_HALVING_DEPTH) if exact else 1.0
        # All areas answer the same violation at once, so α₁ is that of the whole feeder.
        gains = options.gain * (1 + loading_gain(context)) + options.head_gain
        gains += TIE_GAIN * (not exact)
        self._primal = PrimalStep(context, options.step_share / (curvature * (1 / 2 + gains)))
        self._guard = Guard(context, self._limits.rows, self._primal, self._quotes.lag)
        self._own_sums, self._sums = np.zeros((2, SURVEY + SUMS))
        self._pull = np.zeros(len(self._primal.x))

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        limits, ties, rounds = self._limits, self._ties, self._rounds
        self._quotes.step(*limits.measure(obs))  # λ, then y

        is_due = rounds.is_due()
        power, consensus = ties.measure(obs)
        self.record("power_violation", power, "pu^2")
        if is_due or not rounds.has_begun():
            self.record("consensus_violation", consensus, "pu^2")
        self._survey_the_feeder(obs)
        if obs.head_setpoint_kw is None:
            self._head_row.let_go()
            self._head_price = 0.0
        elif is_due or not self.area.boundaries:
            assert obs.head_p_kw is not None
            error_kw, room = obs.head_p_kw - obs.head_setpoint_kw, self._sums[:SURVEY].tolist()
            error = head_error_kw(error_kw, *room) / self.context.cost.base_kva
            self._head_price = self._head_row.step(error + ties.head_shift(), self._head_share)
        if is_due:
            gradient = self._quotes.gradient()
            if self._head_price:
                gradient += self.area.head_by_import * self._head_price
            ties.advance(gradient)  # e and u, and their λ
        rounds.send()

        self._pull = limits.pull() + ties.pull  # Aᵀ(βr − κλ)
        if self._head_price:
            self._pull += self.context.model.head * self._head_price
        return self._primal.step(self._pull, obs)  # x

    def _survey_the_feeder(self, obs: cosim.Observation) -> None:
        """Add up the room for P and the guard's survey over all areas, and heed the guard."""
        own, guard = self._own_sums, self._guard
        own[ROOM_UP], own[ROOM_DOWN] = room_kw(obs, self.context)
        if is_due := guard.is_due():
            guard.survey(self._quotes.price, self._pull, own[SURVEY:])
        self._rounds.add_up(own, self._sums)
        if is_due and (ceiling := guard.hold(self._sums[SURVEY:])) is not None:
            self._quotes.hold(ceiling)
