"""What the optimising controllers share about limits, late measurements and the head set-point."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

import cosim

MARGINS_PU = (0.0, 0.003)
"""The range of margin_pu that every controller is tuned over."""
YIELD_BAND_PU = 1e-3
"""The set-point's claim fades to nothing as a voltage goes this far past its limit."""
HIGHEST_LOSS = 0.9
"""A greater loss slows the steps no further, so that they never vanish."""
CLOCK_ROUNDING_S = 5e-4
"""Half of the clock's millisecond."""
HEAD_OVERBID = 1.1
"""The set-point may bid this multiple of the dearest marginal cost of P, so as to reach its end."""
KVAR_PER_KW = 3
"""The most Q that it takes to offset the voltage rise of one kW, as on a low-voltage cable."""


class FeedbackOptions(cosim.Options):
    margin_pu: float = Field(default=0.0, ge=0)
    """Aim this far inside the voltage limits."""

    def aim_pu(self, context: cosim.Context) -> tuple[np.ndarray, np.ndarray]:
        """[node]: the lowest and the highest voltage that the controller aims for."""
        low, high = context.v_min_pu + self.margin_pu, context.v_max_pu - self.margin_pu
        if np.any(low >= high):
            raise cosim.InputError("margin_pu leaves no room between the limits. Lower it")
        return low, high


def extra_lag(context: cosim.Context) -> float:
    """How many periods the network adds between a command and the measurement of its effect."""
    loss = min(context.loss, HIGHEST_LOSS)
    return int(2 * context.delay_s / context.period_s + 1e-9) + 2 * loss / (1 - loss)


def oldest_useful_s(context: cosim.Context) -> float:
    """A measurement older than this has been seen before. Integrating it again would wind up."""
    return context.delay_s + context.period_s - CLOCK_ROUNDING_S


def head_price_limit(context: cosim.Context) -> float:
    """The most that the set-point may bid for 1 pu of power.

    That is enough to curtail the largest inverter wholly, to have it absorb all the Q that it can
    to make room for P, or to turn a device from full charging to full discharging.
    """
    cost, size = context.cost, context.model.largest_kva / context.cost.base_kva
    for_p = max(2 * cost.curtailment * size, context.model.steepest_device)
    for_q = 2 * cost.reactive * size + cost.reactive_l1
    return max(HEAD_OVERBID * for_p, KVAR_PER_KW * for_q)


@cosim.compiled_in_place
def _room(
    v: np.ndarray,
    v_min: np.ndarray,
    v_max: np.ndarray,
    p: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> tuple[float, float]:
    over = under = 0.0
    for i in range(len(v)):
        over, under = max(over, v[i] - v_max[i]), max(under, v_min[i] - v[i])
    up = max(0.0, highest.sum() - p.sum()) * max(0.0, 1 - over / YIELD_BAND_PU)
    down = max(0.0, p.sum() - lowest.sum()) * max(0.0, 1 - under / YIELD_BAND_PU)
    return up, down


def room_kw(obs: cosim.Observation, context: cosim.Context) -> tuple[float, float]:
    """How much more, and how much less, P is on offer within the voltage limits."""
    v_min, v_max = context.v_min_pu, context.v_max_pu
    return _room(obs.voltage_pu, v_min, v_max, obs.der_p_kw, obs.p_min_kw, obs.p_max_kw)


@cosim.compiled_in_place
def head_error_kw(error_kw: float, up_kw: float, down_kw: float) -> float:
    """P₀ − P₀,set, but no more than there is room to correct: the rest would only wind up."""
    return min(max(error_kw, -down_kw), up_kw)


@cosim.compiled_in_place
def _limit_errors(
    error_kw: np.ndarray,
    v_min: np.ndarray,
    v_max: np.ndarray,
    v: np.ndarray,
    p: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
) -> None:
    for case in range(len(error_kw)):
        if not np.isnan(error_kw[case]):
            up_kw, down_kw = _room(v[case], v_min, v_max, p[case], lowest[case], highest[case])
            error_kw[case] = head_error_kw(error_kw[case], up_kw, down_kw)


def head_errors(obs: Any, context: cosim.Context) -> Iterator[tuple[float | None, float]]:
    """Of each case: its `head_error_kw`, or None if it has no set-point, and the age of P₀."""
    error_kw = np.atleast_1d(obs.head_p_kw - obs.head_setpoint_kw)
    by_case = np.atleast_2d(obs.voltage_pu, obs.der_p_kw, obs.p_min_kw, obs.p_max_kw)
    _limit_errors(error_kw, context.v_min_pu, context.v_max_pu, *by_case)
    errors = (None if math.isnan(kw) else kw for kw in error_kw.tolist())
    return zip(errors, np.ravel(obs.head_age_s).tolist(), strict=True)
