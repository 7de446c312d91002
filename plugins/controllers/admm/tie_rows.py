"""The rows that join one area to its neighbours.

At each boundary the area holds its export e and a copy u of what its neighbours export in all:

    balance     t (e − own − C u) = 0      own: the measured export, less what only passes through
    consensus   t (u − Σ neighbours' e) = 0

A neighbour's voltage price reaches this area's inverters through its u, its consensus row, this
area's e and this area's balance row. So the fixed point is that of the central controller.
"""

import numpy as np

import cosim

from .rounds import LAMBDA, E, Rounds, U, begin_round

UPSTREAM, MEASURED, OWN, LAMBDA_BALANCE = range(4)
"""The rows of an area's own record of each flow."""


@cosim.compiled_in_place
def _measure(
    tie_p: np.ndarray,
    tie_q: np.ndarray,
    p: np.ndarray,
    q: np.ndarray,
    base: float,
    flows: np.ndarray,
    table: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
) -> tuple[float, float]:
    """Update `own`, and return ‖e − own − C u‖² and ‖u − Σ neighbours' newest e‖²."""
    for k in range(len(tie_p)):
        flows[MEASURED, k], flows[MEASURED, len(tie_p) + k] = tie_p[k] / base, tie_q[k] / base
    power = consensus = 0.0
    for j in range(len(c)):
        through = copied = own = 0.0
        for k in range(len(c)):
            through += c[j, k] * flows[MEASURED, k]
            copied += c[j, k] * table[0, U, k]
        if flows[UPSTREAM, j]:
            own = flows[MEASURED, j] - through
        else:  # A Norton equivalent has no meter. It follows from the inverters' measured power.
            for i in range(len(p)):
                own += (b[j, i] * p[i] + b[j, len(p) + i] * q[i]) / base
        flows[OWN, j] = own
        power += (table[0, E, j] - own - copied) ** 2
        consensus += (table[0, U, j] - table[1:, E, j].sum()) ** 2
    return power, consensus


@cosim.compiled_in_place
def _exact_round(
    gradient: np.ndarray,
    flows: np.ndarray,
    table: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
    last: np.ndarray,
    pull: np.ndarray,
    t: float,
    beta: float,
    kappa: float,
) -> None:
    """Minimise the augmented Lagrangian over e and u, given the neighbours' last round."""
    begin_round(table, last)
    mine, last_e, last_lambda = table[0], last[0], last[2]
    for j in range(len(c)):
        # e is at its minimum where its price βr − κλ is the sum of the neighbours' prices of u.
        price = -last_lambda[1:, j].sum()
        mine[E, j] = flows[OWN, j] + (price + kappa * flows[LAMBDA_BALANCE, j]) / (beta * t)
        flows[LAMBDA_BALANCE, j] = -price  # which is κλ − βr
    for j in range(len(c)):
        # u is at its minimum where its price offsets the other rows in which it appears.
        price = -gradient[j] / t
        for k in range(len(c)):
            price -= c[k, j] * flows[LAMBDA_BALANCE, k]
        mine[U, j] = last_e[1:, j].sum() + (price + kappa * mine[LAMBDA, j]) / (beta * t)
        mine[LAMBDA, j] = -price
    pull[:] = 0
    for j in range(len(c)):
        for k in range(len(c)):
            mine[E, j] += c[j, k] * mine[U, k]
        for i in range(len(pull)):
            pull[i] += t * b[j, i] * flows[LAMBDA_BALANCE, j]


class ExactTies:
    """Each round minimises over e and u, so that a price crosses one area in one round."""

    def __init__(self, agent: cosim.Agent, rounds: Rounds, t: float, h: float) -> None:
        area, options = agent.area, agent.options
        self._b, self._c = map(np.ascontiguousarray, (area.export_by_der, area.export_by_import))
        self._flows = np.zeros((4, len(self._c)))
        self._flows[UPSTREAM] = [at.upstream for at in area.boundaries for _ in at.ties] * 2
        self._model = (self._flows, rounds.table, self._b, self._c)
        self._last = np.zeros((3, *rounds.meets.shape))
        self._t, self._beta, self._kappa = t, options.beta, options.kappa
        self._base, self._started = agent.context.cost.base_kva, False
        self.pull = np.zeros(self._b.shape[1])
        """These rows' Aᵀ(βr − κλ) for x, as of the last round."""

    def measure(self, obs: cosim.Observation) -> tuple[float, float]:
        """Take in the measurements, and return the power and the consensus violation."""
        measured = obs.tie_p_kw, obs.tie_q_kvar, obs.der_p_kw, obs.der_q_kvar, self._base
        if not self._started:  # Start from what flows now.
            _measure(*measured, *self._model)
            flows, mine, self._started = self._flows, self._model[1][0], True
            mine[U] = flows[MEASURED] * (1 - flows[UPSTREAM])
            mine[E] = flows[OWN] + self._c @ mine[U]
        return _measure(*measured, *self._model)

    def head_shift(self) -> float:
        """What to add to the measured head power in its row."""
        return 0.0

    def advance(self, gradient: np.ndarray) -> None:
        """One round. `gradient` is that of the voltage and head rows in u."""
        _exact_round(
            gradient, *self._model, self._last, self.pull, self._t, self._beta, self._kappa
        )


class GradientTies(ExactTies):
    """Each round takes a gradient step in e and u, as in the paper.

    A price then needs rounds in proportion to the square of the tree's depth to cross it.
    """

    DUAL_SHARE = 0.3
    """The multipliers take only this share of their step, or the prices ring."""
    RELAXATION = 1.7
    """Multiplies the steps of e and u. They diverge from 2."""

    def __init__(self, agent: cosim.Agent, rounds: Rounds, t: float, h: float) -> None:
        super().__init__(agent, rounds, t, h)
        self._meets, self._head = rounds.meets, agent.area.head_by_import
        # Row-sum steps (Pock and Chambolle, 2011), 1/α_j = β Σ_i |A_ij| Σ_k |A_ik|, over-relaxed.
        c, head, beta = abs(self._c), h * abs(self._head), agent.options.beta
        balance, consensus = 1 + c.sum(axis=1), self._meets.sum(axis=0)
        self._alpha_e = self.RELAXATION / (beta * t**2 * (balance + (consensus - 1) * consensus))
        self._alpha_u = self.RELAXATION / (
            beta * (t**2 * (consensus + c.T @ balance) + head * head.sum())
        )

    def head_shift(self) -> float:
        """The head row acts through u, so it must see the head power as if u had come true."""
        return float(self._head @ (self._model[1][0, U] - self._flows[MEASURED]))

    def advance(self, gradient: np.ndarray) -> None:
        (flows, table, b, c), t = self._model, self._t
        begin_round(table, self._last)
        e, u, lam = self._last
        mine = table[0]
        # Each area at a boundary works out every consensus row there, and all get the same.
        mismatch = (u - (e.sum(axis=0) - e)) * self._meets
        lam, consensus = self._price(lam, t * mismatch)
        flows[LAMBDA_BALANCE], balance = self._price(
            flows[LAMBDA_BALANCE], t * (e[0] - flows[OWN] - c @ u[0])
        )
        mine[E] -= self._alpha_e * t * (balance - consensus[1:].sum(axis=0))
        mine[U] -= self._alpha_u * (gradient + t * (consensus[0] - c.T @ balance))
        mine[LAMBDA] = lam[0]
        self.pull = -t * b.T @ balance

    def _price(self, lam: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The new λ, and βr − κλ."""
        beta, kappa = self._beta, self._kappa
        lam = lam + self.DUAL_SHARE * (kappa * lam - beta * r - lam)
        return lam, beta * r - kappa * lam
