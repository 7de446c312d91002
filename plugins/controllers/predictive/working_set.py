"""The few limits that bind, or nearly do, as dense rows. Only these are iterated on.

A row is   along_first · reading[first] + along_second · reading[second] ≤ limit.   That is one side
of a voltage's band, a tangent to the disc of a loading, or the head's P, which is an equality.
"""

import numpy as np

import cosim

from ..feedback import head_price_limit
from ..limits import row_table
from .readings import Readings
from .sites import WIDEST_MARGIN, most_broken

MAX_ROWS = 1000
MAX_ENTRIES = 10_000_000
"""Of the dense rows. When they are full, the one that has been idle longest makes room."""
ROWS_A_SITE = 4
"""On average, no site needs more."""
IDLE_PERIODS = 60
"""A row may leave after this many periods in which it had no price and held no cap."""
HEAD = -1
"""In place of the site, for the head's row."""

_BLANK = {
    "limit_of": 0,  # the site
    "first": 0,
    "second": 0,
    "along_first": 0.0,
    "along_second": 0.0,
    "length": 1.0,  # what its gradient was divided by
    "overlap": 1.0,  # Σ |its scalar product with each row|, and at least 1
    "widest_margin": 0.0,
    "highest_price": np.inf,
    "constant": 0.0,  # −b, as predicted in this period
    "idle": 0,
}


class WorkingSet:
    def __init__(self, context: cosim.Context, readings: Readings, sites: np.ndarray) -> None:
        columns = 2 * len(context.ders)
        capacity = 1 + min(MAX_ROWS, ROWS_A_SITE * len(sites), MAX_ENTRIES // columns)
        self.matrix = np.zeros((capacity, columns))
        """A, before each row's scale."""
        self.table = row_table(np.arange(capacity), sign=1.0, limit=0.0, scale=1.0, **_BLANK)
        self.rows = self.table[:0]
        """Those in use."""
        self._readings, self._sites = readings, sites
        self._ratings = float(np.linalg.norm(context.rating_kva)) / context.cost.base_kva
        self._head_price, self._base = head_price_limit(context), context.cost.base_kva
        self._setpoint_kw: float | None = None

    def admit(self, outcomes: np.ndarray, estimate: np.ndarray, caution: float) -> bool:
        """Add the row that these values of x most need. False if they need none."""
        responses = self._readings.times(outcomes)
        s, along_first, along_second = most_broken(
            responses, estimate, self._sites, self.rows, caution
        )
        if s < 0 or not self._make_room():
            return False
        site = self._sites[s]
        gradient = along_first * self._readings.row(site["first"])
        if along_second:
            gradient += along_second * self._readings.row(site["second"])
        length = float(np.linalg.norm(gradient))
        self._add(
            gradient,
            length=max(length, site["weak"]) or 1.0,
            limit_of=s,
            first=site["first"],
            second=site["second"],
            along_first=along_first,
            along_second=along_second,
            limit=site["radius"] + along_first * site["middle"],
            widest_margin=WIDEST_MARGIN * length * self._ratings,
        )
        return True

    def follow(self, setpoint_kw: float | None) -> None:
        """The head's row is −P₀ = −P₀,set, so that more PV raises it, as it does a voltage."""
        if setpoint_kw == self._setpoint_kw:
            return
        if self._setpoint_kw is None:
            head = self._readings.head
            gradient = -self._readings.row(head)
            length = float(np.linalg.norm(gradient))
            fields = {"limit_of": HEAD, "first": head, "second": head, "along_first": -1.0}
            self._add(gradient, length, highest_price=self._head_price * length, **fields)
        k = int(self.rows["limit_of"].argmin())
        if setpoint_kw is None:
            self._remove(k)
        else:
            self.rows["limit"][k] = -setpoint_kw / self._base
        self._setpoint_kw = setpoint_kw

    def drop_idle(self) -> None:
        for k in np.flatnonzero(self.rows["idle"] > IDLE_PERIODS)[::-1].tolist():
            self._remove(k)

    def _make_room(self) -> bool:
        """The last place is kept for the head's row."""
        if len(self.rows) < len(self.table) - 1:
            return True
        if is_any_idle := bool(self.rows["idle"].any()):
            self._remove(int(self.rows["idle"].argmax()))
        return is_any_idle

    def _add(self, gradient: np.ndarray, length: float, **fields: float) -> None:
        k = len(self.rows)
        self.matrix[k] = gradient / length
        overlaps = abs(self.matrix[:k] @ self.matrix[k])
        self.rows["overlap"] += overlaps
        for name, value in (_BLANK | fields).items():
            self.table[name][k] = value
        self.table["length"][k], self.table["overlap"][k] = length, 1 + overlaps.sum()
        self.rows = self.table[: k + 1]

    def _remove(self, k: int) -> None:
        last = len(self.rows) - 1
        self.rows["overlap"] -= abs(self.matrix[: last + 1] @ self.matrix[k])
        self.matrix[k], self.table[k] = self.matrix[last], self.table[last]
        self.table["site"][k] = k
        self.table["lam"][last] = self.table["y"][last] = self.table["excess"][last] = 0.0
        self.rows = self.table[:last]
