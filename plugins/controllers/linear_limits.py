"""The feeder's limits as `cosim.dispatch` takes them: the model, moved onto the measurements."""

import numpy as np

import cosim

from .feedback import head_price_limit

PENALTY = 100.0
"""The price of a broken limit, as a multiple of the dearest marginal cost."""
LEAST_ROOM = 0.01
"""The flow that a branch is allowed is never less than this share of its rating."""


class LinearLimits:
    """low ≤ rows x ≤ high, in per unit of the cost's base.

    The rows are the voltages, scaled to the size of powers; the head power; and each watched
    branch's P and then Q, which must lie in a circle.
    """

    def __init__(
        self, context: cosim.Context, aim_pu: tuple[np.ndarray, np.ndarray], share: float
    ) -> None:
        model, nodes, branches = context.model, len(context.nodes), len(context.branches)
        self._context, self._head = context, nodes
        self._p, self._q = nodes + 1 + np.arange(2 * branches).reshape(2, branches)
        per_pu = 1 / model.voltage.largest
        flows = [model.branch_p, model.branch_q] if model.branch_p and model.branch_q else []
        scale = np.r_[np.full(nodes, per_pu), np.ones(1 + 2 * branches)]
        self.rows = model.voltage.stacked([model.head, *flows], scale)
        self._to_row = scale / context.cost.base_kva
        self._aims = np.zeros((2, len(scale)))
        """The lowest and the highest of each reading, in its own units."""
        self._aims[:, :nodes] = aim_pu
        self._measured = np.zeros(len(scale))
        self.share = share
        self._offset: np.ndarray | None = None
        """The readings less rows x: what the loads and the model's error add."""
        price = head_price_limit(context)
        self.penalty = np.full(len(scale), PENALTY * (price + context.cost.reactive_l1))
        self.penalty[self._head] = price

    def update(self, obs: cosim.Observation, delivered: np.ndarray) -> None:
        """The limits hold about what was delivered, which was measured with the readings."""
        aims, measured, head = self._aims, self._measured, self._head
        measured[:head], measured[head] = obs.voltage_pu, obs.head_p_kw
        if obs.head_setpoint_kw is None:
            aims[0, head], aims[1, head] = -np.inf, np.inf
        else:
            aims[:, head] = obs.head_setpoint_kw
        if len(self._p):
            measured[self._p], measured[self._q] = obs.branch_p_kw, obs.branch_q_kvar
            allowed_kva = np.tile(self._allowed_kva(obs), 2)
            aims[:, head + 1 :] = -allowed_kva, allowed_kva
        offset = self._to_row * measured - self.rows @ delivered
        if self.share < 1 and self._offset is not None:
            offset = self._offset + self.share * (offset - self._offset)
        self._offset, both = offset, self._to_row * aims - offset
        self.low, self.high = both[0], both[1]

    def hold_at(self, x: np.ndarray) -> bool:
        values, low, high = self.rows @ x, self.low, self.high
        if ((values < low) | (values > high)).any():
            return False
        if not len(self._p):
            return True
        p, q = (values[own] - (low[own] + high[own]) / 2 for own in (self._p, self._q))
        return bool(np.all(np.hypot(p, q) <= (high[self._p] - low[self._p]) / 2))

    def _allowed_kva(self, obs: cosim.Observation) -> np.ndarray:
        """Loading is of the current, so the flow may change by what is left of the loading."""
        rating_kva, limit_pu = self._context.branch_rating_kva, self._context.limits.loading_pu
        left_kva = (limit_pu - obs.loading_pu) * rating_kva
        flow_kva = np.hypot(obs.branch_p_kw, obs.branch_q_kvar)
        return np.maximum(flow_kva + left_kva, LEAST_ROOM * rating_kva)
