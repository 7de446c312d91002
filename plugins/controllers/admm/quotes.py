"""The prices of an area's limits, as its neighbours get them.

Neighbours answer late, so they are quoted a running mean of each price, which is the slower the
less of the work this area can do itself. An area that can do little of it also lets its own price
leak towards the quoted one, or that would wind up while it waits.

A branch is mostly relieved from other areas, and a running mean would make its price ring. So that
price is quoted as it is, and its row is slowed down to suit the lag instead.
"""

import numpy as np

import cosim

from ..cases import Repeated
from .rows import LimitRows, step_rows

LEAK = 0.3
"""The share of its excess over the quoted price that an area with no inverter forgets a period."""
LEAK_RELIEF = 1.5
"""The leak falls by this times the area's share of the inverters, and so ends at a fifth."""
GRADIENT_SPEED = 0.04
"""Gradient steps spread a price slowly, so they are quoted it at this share of the speed..."""
GRADIENT_LEAST_SHARE = 0.025
"""...and an area counts as having at least this share of the inverters, so that its quote moves."""
GRADIENT_ROUNDS = 4
"""They take about this times the square of the tree's depth, in rounds, to carry a price across."""
PERIODS_PER_LOSS = 5
"""A round waits for every neighbour, so a loss of 20% adds about one period to it."""
LOADING_HALVING_LAG = 6
"""The lag, in periods, that halves the gain of the loading rows."""
LOADING_DUAL_SLOWING = 2
"""Their λ takes 1 / (1 + this · lag) of its step, so that the term βr damps the loop."""


@cosim.compiled_in_place
def _step(
    quoted: np.ndarray,
    rate: np.ndarray,
    leak: np.ndarray,
    rows: np.ndarray,
    measured: np.ndarray,
    age_s: np.ndarray,
    own: np.ndarray,
    is_first: bool,
    settings: np.ndarray,
) -> None:
    for i in range(len(own)):
        measured[i] -= leak[i] * (own[i] - quoted[i])
    step_rows(rows, measured, age_s, own, is_first, settings)
    for i in range(len(own)):
        quoted[i] += rate[i] * (own[i] - quoted[i])


class Quotes:
    def __init__(self, agent: cosim.Agent, limits: LimitRows, is_exact: bool) -> None:
        context, area, model = agent.context, agent.area, agent.context.model
        periods_a_round = 1 + context.delay_s / context.period_s + PERIODS_PER_LOSS * context.loss
        share = np.sum(model.head**2) / model.head_norm**2
        speed = max(share, LEAK) if is_exact else GRADIENT_SPEED * max(share, GRADIENT_LEAST_SHARE)
        rate = speed / ((1 + area.depth) * periods_a_round)
        leak = max(0.0, LEAK - LEAK_RELIEF * share)
        self.lag = area.depth * periods_a_round
        self.lag *= 1 if is_exact else GRADIENT_ROUNDS * area.depth
        """About how many periods a price takes to reach the farthest area."""
        gain_share = 1 / (1 + self.lag / LOADING_HALVING_LAG)
        limits.slow_loading(gain_share, dual_share=1 / (1 + LOADING_DUAL_SLOWING * self.lag))
        self._price_of_lam = context.cost.base_kva * limits.scale
        # The leak acts as a shift of the measured value: this one moves the price by 1 a period.
        unit_shift = 1 / (agent.options.beta * limits.scale * self._price_of_lam)
        is_node = np.arange(len(limits.price)) < len(context.nodes)
        self._rate, self._leak = np.where(is_node, rate, 1.0), is_node * leak * unit_shift
        self._limits = limits
        self.price = np.zeros(len(limits.price))
        by_import = area.voltage_by_import, area.branch_p_by_import, area.branch_q_by_import
        self._model = [Repeated(k, 1) for k in by_import if k is not None]

    def step(self, measured: np.ndarray, age_s: np.ndarray) -> None:
        """Step the rows on values that the leak has shifted, and move the quotes after them."""
        own = self._limits.begin_step(measured, age_s)
        _step(self.price, self._rate, self._leak, *own)

    def hold(self, ceiling: float) -> None:
        """Quote no more than a multiplier at this ceiling gives."""
        highest = ceiling * self._price_of_lam
        self.price.clip(-highest, highest, out=self.price)

    def gradient(self) -> np.ndarray:
        """The gradient of the rows at the quoted prices, in the area's imports."""
        return self._limits.gradient(self.price, self._model)
