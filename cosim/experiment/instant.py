"""The cheapest P and Q that meet the limits at one instant, by linearising again and again."""

from typing import Literal, NamedTuple

import numpy as np

from cosim.errors import RunError
from cosim.experiment.response import Response
from cosim.kernel.events import State
from cosim.kernel.plant import delivered
from cosim.kernel.world import World
from cosim.physics.dispatch import dispatch
from cosim.physics.dispatch.program import SolverError

MAX_LINEARIZATIONS = 10
"""Loads that jump at a voltage can keep the slopes from settling, so later rounds keep them."""
MAX_ROUNDS = 30
STILL = 1e-4
"""The solution stands still when no inverter moves by more than this share of its rating."""
PENALTIES = (1e3, 1e6)
"""The price of breaking a limit, as a multiple of the dearest marginal cost. The second is tried
if the first leaves a limit broken, which inverters may move only a little."""
TOLERANCE = 1e-5
"""In pu: an instant is infeasible if the last program misses a limit or the set-point by more."""
JUMP_TOLERANCE = 1e-3
"""The same for the grid itself, which a load that jumps at the limit may keep from meeting it."""
LEAST_WEIGHT = 1e-3
"""Newton's method needs a weight on Q. Up to this share of P's is lent, on the change from the
last round, so that it vanishes at the solution."""


class Offer(NamedTuple):
    """What the inverters and devices can do."""

    preferred: np.ndarray
    """Every P and Q when left alone. Those that are not `free` give it whatever happens."""
    lowest_kw: np.ndarray
    highest_kw: np.ndarray
    free: np.ndarray
    """The indices of those that can be commanded."""
    rating_kva: np.ndarray

    @classmethod
    def of(
        cls, state: State, lowest: np.ndarray, highest: np.ndarray, preferred: np.ndarray
    ) -> "Offer":
        """From each one's lowest, highest and preferred P, and the trips and overrides in force."""
        n, rating_kva = len(preferred), state.feeder.ders.rating_kva
        left_alone, forced = np.append(preferred, np.zeros(n)), np.zeros(2 * n)
        forced[state.overridden] = state.override
        is_free = np.ones(2 * n, bool)
        is_free[state.overridden] = False
        overridden = cls(left_alone, lowest, highest, np.flatnonzero(~is_free[:n]), rating_kva)
        given = overridden.within(forced)
        given[state.tripped], is_free[state.tripped] = 0, False
        return cls(given, lowest, highest, np.flatnonzero(is_free[:n]), rating_kva)

    def within(self, wanted: np.ndarray) -> np.ndarray:
        """What they give when they are commanded this."""
        n, der = len(self.rating_kva), self.preferred.copy()
        for i in self.free:
            offer = self.lowest_kw[i], self.highest_kw[i], self.preferred[i], self.rating_kva[i]
            der[i], der[n + i] = delivered(wanted[i], wanted[n + i], *offer)
        return der

    def idle(self) -> np.ndarray:
        """With no Q, and every P as near to zero as it can be."""
        return self.within(np.zeros(len(self.preferred)))


class Solution(NamedTuple):
    der: np.ndarray
    """Every P and Q. If the limits cannot be met, those that break them least."""
    values: np.ndarray
    """The response to them."""
    is_feasible: bool


class Unsettled(RunError):
    """The search found neither a point within the limits, nor that there is none."""


class Optimizer:
    """`low` and `high` are the limits on the response. A current's are ± its largest size."""

    def __init__(
        self, world: World, response: Response, solver: Literal["newton", "clarabel"] = "newton"
    ) -> None:
        self._world, self._response, self._solver = world, response, solver
        self._cost, self._multipliers = world.sections.cost, np.zeros(response.size)
        currents = np.full(2 * len(response.phase), world.sections.limits.loading_pu, float)
        self.low = np.r_[world.v_min_pu, -np.inf, -currents]
        self.high = np.r_[world.v_max_pu, np.inf, currents]

    def allow_for(self, error: np.ndarray) -> None:
        """Move the limits, as the truth exceeds the response by this, laid out as `excess`."""
        nodes, by_end = error[: self._response.head + 1], error[self._response.head + 1 :]
        self.low -= np.concatenate((nodes, -by_end, -by_end))
        self.high -= np.concatenate((nodes, by_end, by_end))

    def excess(self, values: np.ndarray) -> np.ndarray:
        """In pu, beyond the limit of each node, of the head's power, and of each branch's end."""
        head, response = self._response.head, self._response
        excess = np.maximum(self.low - values, values - self.high)[: head + 1]
        excess[head] /= self._cost.base_kva
        highest_loading = self.high[head + 1 :][: len(response.phase)]
        return np.concatenate((excess, response.loading(values) - highest_loading))

    def solve(self, offer: Offer) -> Solution:
        """Raises SolverError or Unsettled if it cannot tell whether the limits can be met."""
        try:
            return self._search(offer, offer.preferred)
        except SolverError:
            raise
        except RunError:  # The feeder may be unable to carry all that is available.
            pass
        try:
            return self._search(offer, offer.idle())
        except (SolverError, Unsettled):
            raise
        except RunError as error:
            raise Unsettled(str(error)) from None

    def _search(self, offer: Offer, start: np.ndarray) -> Solution:
        values = self._response.measure(start)
        is_within = bool(self.excess(values).max() <= 0)
        if not len(offer.free) or (is_within and start is offer.preferred):
            return Solution(start, values, is_within)
        der = start
        for penalty in PENALTIES:
            der, expected = self._relinearize(offer, der, penalty)
            if is_feasible := bool(self.excess(expected).max() <= TOLERANCE):
                break
        values = self._response.measure(der)
        if is_feasible and self.excess(values).max() > JUMP_TOLERANCE:
            raise Unsettled(f"the search did not settle in {MAX_ROUNDS} rounds")
        return Solution(der, values, is_feasible)

    def _relinearize(
        self, offer: Offer, start: np.ndarray, penalty: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Every P and Q, and the response that the last program expects of them."""
        cost, base, free = self._cost, self._cost.base_kva, offer.free
        der, entries = start.copy(), np.r_[free, len(start) // 2 + free]
        rating = offer.rating_kva[free] / base
        weight = np.r_[self._world.weight[free], np.full(len(free), cost.reactive)]
        dearest = 2 * np.max(weight * np.tile(rating, 2)) + cost.reactive_l1
        lent = np.zeros(len(weight))
        if self._solver == "newton":
            lent[len(free) :] = max(LEAST_WEIGHT * cost.curtailment - cost.reactive, 0)
        kept = np.divide(lent, weight + lent, out=0 * lent, where=lent > 0)

        x, preferred = der[entries] / base, offer.preferred[entries] / base
        for turn in range(MAX_ROUNDS):
            if turn < MAX_LINEARIZATIONS:
                rows, scale = self._response.slopes(der, free)
            unit = base / scale  # Of the response, for 1 of rows x.
            offset, last = self._response.measure(der) - unit * (rows @ x), x
            x = dispatch(
                target=preferred + kept * (last - preferred),
                weight=weight + lent,
                l1=cost.reactive_l1,
                lowest=offer.lowest_kw[free] / base,
                available=offer.highest_kw[free] / base,
                rating=rating,
                rows=rows,
                low=(self.low - offset) / unit,
                high=(self.high - offset) / unit,
                penalty=np.full(len(unit), penalty * dearest),
                circles=len(self._response.phase),
                multipliers=self._multipliers,
                solver=self._solver,
            )
            der[entries] = x * base
            if np.all(abs(x - last) <= STILL * np.tile(rating, 2)):
                break
        return der, offset + unit * (rows @ x)
