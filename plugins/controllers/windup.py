"""Keeps multipliers from growing without end while the limits are out of reach.

Weigh each row's excess by its price, and call the sum the *penalty*. The *relief* is the most by
which the inverters and devices could still lower it. A penalty above the relief proves that no
command meets all the limits (Farkas' lemma). Without that proof, nothing here acts.
"""

import numpy as np

import cosim

from .feedback import head_price_limit
from .primal import PrimalStep

OVERBID = 3.0
"""The pull is held to this multiple of the price that saturates an inverter."""
OPPOSED_OVERBID = 30.0
"""Limits that contradict each other cancel in the pull. So the penalty is held too, to this
multiple of what that price would pay for every inverter's rating."""
PATIENCE = 5
"""How many trips round the loop the proof must last: a measurement may precede the relief."""
RELEASE = 0.1
"""The share of a wound-up multiplier that goes each period, once its limit has slack again."""
SWING = 15
"""The release ends when the limits have bound for this many trips. Less may be a swing."""
SURVEY_EVERY = 16
"""While there is no sign of trouble, the proof is tried only once in this many periods."""

PENALTY, RELIEF, PULL, PULL_SQUARED, LAM, LAM_SQUARED = range(6)
SUMS = 6
"""A survey has these sums, so that areas can add theirs up."""


@cosim.compiled_in_place
def _survey_cases(
    rows: np.ndarray,
    price: np.ndarray,
    base: float,
    ders: np.ndarray,
    x: np.ndarray,
    pull: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Fill `sums`, which is [case, sum]."""
    row_count, der_count = len(rows) // len(sums), len(ders) // len(sums)
    for case in range(len(sums)):
        own_rows = rows[case * row_count : (case + 1) * row_count]
        own = case * der_count, (case + 1) * der_count
        _survey(own_rows, price, base, ders, own, x, pull, sums[case])


@cosim.compiled_in_place
def _survey(
    rows: np.ndarray,
    price: np.ndarray,
    base: float,
    ders: np.ndarray,
    own: tuple[int, int],
    x: np.ndarray,
    pull: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`own` is the range of this case's inverters and devices."""
    penalty = lam = lam_squared = relief = size = size_squared = 0.0
    for row in rows:
        if row.sign * price[row.site] > 0:
            penalty += abs(price[row.site]) * row.excess / (base * row.scale)
        lam += abs(row.lam)
        lam_squared += row.lam**2
    n = len(ders)
    for i in range(own[0], own[1]):
        der, on_p, on_q = ders[i], pull[i], pull[n + i]
        if on_p or on_q:
            best_p = -der.rating * on_p / np.sqrt(on_p**2 + on_q**2)
            best_p = min(max(best_p, der.lowest), der.highest)
            best_q = -np.sign(on_q) * np.sqrt(max(der.rating**2 - best_p**2, 0.0))
            relief += on_p * (x[i] - best_p) + on_q * (x[n + i] - best_q)
            span = der.highest - der.lowest
            size += span * abs(on_p) + der.rating * abs(on_q)
            size_squared += span * on_p**2 + der.rating * on_q**2
    sums[PENALTY], sums[RELIEF], sums[LAM], sums[LAM_SQUARED] = penalty, relief, lam, lam_squared
    sums[PULL], sums[PULL_SQUARED] = size, size_squared


@cosim.compiled_in_place
def _clip(rows: np.ndarray, ceiling: float) -> None:
    for row in rows:
        row.lam = min(max(row.lam, -ceiling), ceiling)


def _is_proof(penalty: float, relief: float) -> bool:
    return penalty > 0 and penalty > relief


class Release:
    """After a wind-up, lets the prices go while their limits have slack, until they bind again."""

    def __init__(self, lag: float) -> None:
        self._kept, self._swing = 1 - RELEASE / (1 + lag), SWING * (1 + lag)
        self.is_wound, self._has_had_slack, self._binding_for = False, False, 0

    def wind(self) -> None:
        """The prices are wound up."""
        self.is_wound, self._has_had_slack, self._binding_for = True, False, 0

    def forget(self) -> None:
        self.is_wound = False

    def share_kept(self, penalty: float) -> float:
        if not self.is_wound:
            return 1.0
        if penalty < 0:
            self._has_had_slack = True
            return self._kept
        self._binding_for += self._has_had_slack
        self.is_wound = self._binding_for <= self._swing
        return 1.0


class Guard:
    """Puts a ceiling on the rows' multipliers, which leaves the smaller ones alone."""

    def __init__(
        self,
        context: cosim.Context,
        rows: np.ndarray,
        primal: PrimalStep,
        lag: float,
        case: int = 0,
    ) -> None:
        """`lag` is the number of periods that the network, or the areas, add to the loop."""
        model, self._base = context.model, context.cost.base_kva
        saturating = head_price_limit(context)
        all_ratings = model.head_norm**2 * model.largest_kva / self._base
        self._highest_pull = OVERBID * saturating
        self._highest_penalty = OPPOSED_OVERBID * saturating * all_ratings
        self._rows = rows.reshape(context.cases, -1)[case]
        self._own = case * len(context.ders), (case + 1) * len(context.ders)
        self._primal, self._release = primal, Release(lag)
        self._patience, self._proven_for, self._periods = PATIENCE * (1 + lag), 0, 0

    def is_due(self) -> bool:
        """Call it once a period."""
        self._periods += 1
        return self._periods % SURVEY_EVERY == 0 or self.is_alert()

    def is_alert(self) -> bool:
        return self._proven_for > 0 or self._release.is_wound

    def survey(self, price: np.ndarray, pull: np.ndarray, sums: np.ndarray) -> None:
        """Fill `sums` from the sites' prices, and the pull that they have on x."""
        primal = self._primal
        _survey(self._rows, price, self._base, primal.ders, self._own, primal.x, pull, sums)

    def hold(self, sums: np.ndarray) -> float | None:
        """Act on the whole feeder's survey. Returns the ceiling, if there is one."""
        penalty, relief, pull, pull_squared, lam, lam_squared = sums.tolist()
        self._proven_for = self._proven_for + 1 if _is_proof(penalty, relief) else 0
        kept = self._release.share_kept(penalty)
        if self._proven_for > self._patience:
            self._release.wind()
            # A mean of sizes that is weighted by those sizes ignores the many that are near 0.
            mean_pull = pull_squared / pull if pull else 0.0
            kept = 1 / max(1, mean_pull / self._highest_pull, penalty / self._highest_penalty)
        if kept == 1 or not lam:
            return None
        ceiling = kept * lam_squared / lam
        self._lower(kept, ceiling)
        return ceiling

    def _lower(self, kept: float, ceiling: float) -> None:
        _clip(self._rows, ceiling)


class ProportionalGuard(Guard):
    """For rows that are tangents to one disc: a common ceiling would turn their summed price."""

    def _lower(self, kept: float, ceiling: float) -> None:
        self._rows["lam"] *= kept


class Guards:
    """Those of a central controller: one for each of its cases."""

    def __init__(
        self,
        context: cosim.Context,
        rows: np.ndarray,
        primal: PrimalStep,
        lag: float,
        kind: type[Guard] = Guard,
    ) -> None:
        self._all = [kind(context, rows, primal, lag, case) for case in range(context.cases)]
        self._rows, self._primal, self._base = rows, primal, context.cost.base_kva
        self._alert: set[int] = set()
        self._periods, self._sums = 0, np.zeros((context.cases, SUMS))

    def watch(self, price: np.ndarray, pull: np.ndarray) -> None:
        """Call it after each primal step."""
        self._periods += 1
        is_for_all = self._periods % SURVEY_EVERY == 0
        if not (is_for_all or self._alert):
            return
        due, primal, sums = self._alert, self._primal, self._sums
        _survey_cases(self._rows, price, self._base, primal.ders, primal.x, pull, sums)
        if is_for_all:
            due = due | {case for case, own in enumerate(sums.tolist()) if _is_proof(*own[:2])}
        for case in due:
            self._all[case].hold(sums[case])
        self._alert = {case for case in due if self._all[case].is_alert()}
