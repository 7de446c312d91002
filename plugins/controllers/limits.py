"""The limits of voltage and loading, as rows: scale · sign · (value − limit) ≤ 0.

A *site* is a node or a watched phase of a branch, and its value is its voltage or its loading.
A node has two rows, and a branch one.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import cosim

from .cases import Repeated
from .feedback import FeedbackOptions
from .primal import voltage_norm
from .records import records

LOADING_GAIN = 0.5
"""The gain of the loading rows, as a share of that of the voltage rows."""


def loading_gain(context: cosim.Context) -> float:
    """LOADING_GAIN if any area of the feeder has a loading row, and otherwise 0."""
    return LOADING_GAIN * bool(context.model.loading_norm)


def row_table(
    site: np.ndarray, sign: ArrayLike, limit: ArrayLike, scale: ArrayLike, **others: ArrayLike
) -> np.ndarray:
    """Rows, each with its slack y, its multiplier lam, and its last scaled excess.

    The multiplier takes `dual_share` of its step.
    """
    state = dict.fromkeys(("y", "lam", "excess"), 0.0) | {"dual_share": 1.0}
    # With `others` last, Numba would take such a row for a plain one, and warn.
    return records(len(site), **others, site=site, sign=sign, limit=limit, scale=scale, **state)


@cosim.compiled_in_place
def _turn(
    rows: np.ndarray,
    chosen: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    dual_step: float,
    lam_direction: np.ndarray,
    direction: np.ndarray,
    value: np.ndarray,
) -> None:
    """Find the direction in the plane of P + jQ along which each branch's price acts.

    At rest it is the flow's. But a high price that turned with the flow at once would swing it
    from side to side. So, as in the augmented Lagrangian of a disc, it is that of λ + dual_step S.
    The value of each `chosen` row, at first its loading, is then the loading along it.
    """
    for i in range(len(chosen)):
        row, flow = rows[chosen[i]], complex(p.flat[i], q.flat[i])
        held = abs(row.lam) / (dual_step * row.scale)  # λ, as a loading
        total = held * lam_direction[i] + value.flat[row.site] * _unit(flow)
        direction[i], value.flat[row.site] = _unit(total), abs(total) - held
        stepped = max(abs(total) - row.limit, 0.0) * direction[i]
        lam = row.dual_share * stepped + (1 - row.dual_share) * held * lam_direction[i]
        lam_direction[i] = _unit(lam) if lam else direction[i]


@cosim.compiled_in_place
def _unit(z: complex) -> complex:
    return z / abs(z) if z else 0j


class Limits:
    """A controller's rows. `scale` is that of the voltage rows, and `dual_step` β or α_d."""

    def __init__(
        self, options: FeedbackOptions, context: cosim.Context, scale: float, dual_step: float
    ) -> None:
        model, nodes = context.model, len(context.nodes)
        branches = len(context.branches) if model.loading_norm else 0
        self.scale = np.full(nodes + branches, scale)
        """[site]"""
        if branches:
            loading_norm = model.loading_norm * context.cost.base_kva
            self.scale[nodes:] *= LOADING_GAIN**0.5 * voltage_norm(context) / loading_norm
        site = np.r_[:nodes, : nodes + branches]
        loading_pu = np.full(branches, context.limits.loading_pu or 0.0)
        of_a_case = row_table(
            site,
            sign=np.r_[np.full(nodes, -1.0), np.ones(nodes + branches)],
            limit=np.concatenate((*options.aim_pu(context), loading_pu)),
            scale=self.scale[site],
        )
        cases = context.cases
        self.rows = np.tile(of_a_case, cases)
        self.rows["site"] += np.repeat(np.arange(cases) * len(self.scale), len(site))
        self.price = np.zeros(cases * len(self.scale))
        """[site]: what a rise of its value costs, times the power base."""
        self._nodes, self._branches, self._dual_step = nodes, branches, dual_step
        self._of_loading = np.flatnonzero(np.tile(site >= nodes, cases))
        self._rating_kva = np.tile(context.branch_rating_kva, cases)
        self._lam_direction, self._direction = np.zeros((2, cases * branches), complex)
        of_ders = (model.voltage, model.branch_p, model.branch_q)[: 3 if branches else 1]
        self._of_ders = [Repeated(k, cases) for k in of_ders]

    def slow_loading(self, gain_share: float, dual_share: float) -> None:
        """Give the loading rows these shares of their gain, and of their multipliers' steps."""
        self.scale[self._nodes :] *= gain_share**0.5
        self.rows["scale"][self._of_loading] *= gain_share**0.5
        self.rows["dual_share"][self._of_loading] *= dual_share

    def measure(self, obs: cosim.Observation) -> tuple[np.ndarray, np.ndarray]:
        """[site]: the values, and their ages. Call it once a period."""
        if not self._branches:
            return obs.voltage_pu, obs.voltage_age_s
        values = np.concatenate((obs.voltage_pu, obs.loading_pu), axis=-1)
        _turn(
            self.rows,
            self._of_loading,
            obs.branch_p_kw,
            obs.branch_q_kvar,
            self._dual_step,
            self._lam_direction,
            self._direction,
            values,
        )
        return values, np.concatenate((obs.voltage_age_s, obs.branch_age_s), axis=-1)

    def pull(self) -> np.ndarray:
        """The gradient in x of the priced rows."""
        return self.gradient(self.price, self._of_ders)

    def gradient(self, price: np.ndarray, model: Any) -> np.ndarray:
        """The same for any prices. `model` has the sensitivities of voltage, branch P and Q."""
        if not self._branches:
            return model[0].rmatvec(price)
        (voltage, branch_p, branch_q), by_case = model, price.reshape(-1, len(self.scale))
        # Loading is |S| / rating, so its gradient is (P ∂P + Q ∂Q) / (|S| rating).
        by_flow = by_case[:, self._nodes :].ravel() * self._direction / self._rating_kva
        gradient = voltage.rmatvec(by_case[:, : self._nodes].ravel())
        return gradient + branch_p.rmatvec(by_flow.real) + branch_q.rmatvec(by_flow.imag)
