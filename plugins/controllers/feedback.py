"""What the optimising controllers share about limits, late measurements and the head set-point."""

import numpy as np
from pydantic import Field

import cosim

MARGINS_PU = (0.0, 0.003)
"""The range of margin_pu that every controller is tuned over."""
YIELD_BAND_PU = 1e-3
"""The set-point's claim fades to nothing as a voltage goes this far past its limit."""


class FeedbackOptions(cosim.Options):
    margin_pu: float = Field(default=0.0, ge=0)
    """Aim this far inside the voltage limits."""

    def aim_pu(self, context: cosim.Context) -> tuple[float, float]:
        """The lowest and the highest voltage that the controller aims for."""
        low, high = (
            context.limits.v_min_pu + self.margin_pu,
            context.limits.v_max_pu - self.margin_pu,
        )
        if low >= high:
            raise cosim.InputError("margin_pu leaves no room between the limits. Lower it")
        return low, high


def extra_lag(context: cosim.Context) -> float:
    """How many periods the network adds between a command and the measurement of its effect."""
    loss = min(context.loss, 0.9)
    return int(2 * context.delay_s / context.period_s + 1e-9) + 2 * loss / (1 - loss)


def oldest_useful_s(context: cosim.Context) -> float:
    """A measurement older than this has been seen before. Integrating it again would wind up."""
    return context.delay_s + context.period_s - 5e-4


def head_price_limit(context: cosim.Context) -> float:
    """The most that the set-point may bid for 1 pu of power.

    That is enough to curtail the largest inverter wholly, or to have it absorb all the Q that it
    can to make room for P, where each kW takes up to 3 kvar.
    """
    cost, size = context.cost, context.model.largest_kva / context.cost.base_kva
    return max(2.2 * cost.curtailment * size, 3 * (2 * cost.reactive * size + cost.reactive_l1))


@cosim.compiled_in_place
def _room(
    v: np.ndarray, p: np.ndarray, available: np.ndarray, v_min: float, v_max: float
) -> tuple[float, float]:
    over = under = 0.0
    for value in v:
        over, under = max(over, value - v_max), max(under, v_min - value)
    up = max(0.0, available.sum() - p.sum()) * max(0.0, 1 - over / YIELD_BAND_PU)
    down = max(0.0, p.sum()) * max(0.0, 1 - under / YIELD_BAND_PU)
    return up, down


def room_kw(obs: cosim.Observation, context: cosim.Context) -> tuple[float, float]:
    """How much more, and how much less, the inverters could give within the sun and the limits."""
    limits = context.limits
    return _room(obs.voltage_pu, obs.der_p_kw, obs.p_available_kw, limits.v_min_pu, limits.v_max_pu)


def head_error_kw(obs: cosim.Observation, up_kw: float, down_kw: float) -> float:
    """P₀ − P₀,set, but no more than there is room to correct: the rest would only wind up."""
    assert obs.head_p_kw is not None and obs.head_setpoint_kw is not None
    return min(max(obs.head_p_kw - obs.head_setpoint_kw, -down_kw), up_kw)
