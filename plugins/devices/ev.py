"""The `ev` device."""

import warnings
from collections.abc import Iterator
from typing import Self

import numpy as np
import pydantic
from pydantic import Field

import cosim

from ..time_units import HOUR_S
from .energy import drawn_from_store, injected_by_store
from .visits import MAX_VISITS, Habits, Stay, Visit, habitual_stays, listed_stays, read_visits

ROUNDING_KWH = 1e-9
"""A car that is short of no more than this is charged."""
_NO_CAR = Stay(np.inf, np.inf, 0.0)


class Charger(cosim.Device):
    """Chargers for cars. Left alone, a car charges at the full rating until it has what it needs.

    It offers to wait, or to discharge, only as far as it can still be charged by its departure.
    """

    class Options(cosim.Options):
        visits: tuple[Visit, ...] | None = Field(default=None, max_length=MAX_VISITS)
        """A list such as [{ arrive = "18:00", leave = "07:00", energy_kwh = 22, bus = "a1" }]."""
        path: cosim.FilePath | None = None
        """Or a table with those columns. The trace stores it as the list."""
        habits: Habits | None = None
        """Or, as by default, a seeded visit a day: arrive, leave, energy_kwh, time_spread,
        energy_spread and probability."""
        efficiency: float = Field(default=1.0, gt=0, le=1)
        """Each way, between the grid and the car's battery."""
        discharge_kwh: float | None = Field(default=None, ge=0)
        """Lets a car feed the grid, down to this much less than it arrived with."""

        @pydantic.model_validator(mode="after")
        def _one_source_of_visits(self) -> Self:
            sources = sum(own is not None for own in (self.visits, self.path, self.habits))
            if sources > 1:
                raise ValueError("visits, path and habits each say when cars come. Keep one")
            if self.path:
                return self.model_copy(update={"visits": read_visits(self.path), "path": None})
            return self if sources else self.model_copy(update={"habits": Habits()})

    energy_kwh: np.ndarray
    """What the car holds above the least that it may: `discharge_kwh` as it arrives."""
    due_kwh: np.ndarray
    unserved_kwh: float

    def setup(self) -> None:
        count = len(self.context.names)
        self._stays = [self._during_the_run(own) for own in self._stays_of_each_charger()]
        self._arrive_s, self._leave_s, self._need_kwh = np.full((3, count), np.inf)
        self.energy_kwh, self.due_kwh, self.due_in_s = np.zeros((3, count))
        self.unserved_kwh = 0.0
        self._is_plugged = np.zeros(count, bool)
        for charger in range(len(self._stays)):
            self._await_the_next_car(charger)
        self._warn_of_missed_visits()

    def offer(self, time_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        step_s, efficiency = self.context.step_s, self.options.efficiency
        rating_kva, end_s = self.context.rating_kva, time_s + step_s
        arriving = ~self._is_plugged & (self._arrive_s < end_s)
        self.energy_kwh[arriving] = (self.options.discharge_kwh or 0) * self.context.part[arriving]
        self.due_kwh[arriving] = self.energy_kwh[arriving] + self._need_kwh[arriving]
        self._is_plugged |= arriving
        self.due_in_s = np.where(self._is_plugged, self._leave_s - time_s, 0.0)

        # A car that comes or goes within the step is there for a part of it.
        now_h = (np.minimum(self._leave_s, end_s) - np.clip(self._arrive_s, time_s, end_s)) / HOUR_S
        later_h = np.maximum(self.due_in_s - step_s, 0) / HOUR_S
        missing_kwh = np.maximum(self.due_kwh - self.energy_kwh, 0)
        spare_kwh = efficiency * rating_kva * later_h - missing_kwh
        most_given_kwh = self.energy_kwh if self.options.discharge_kwh is not None else 0.0

        lowest_kwh = -np.minimum(missing_kwh / efficiency, rating_kva * now_h)
        highest_kwh = injected_by_store(np.minimum(spare_kwh, most_given_kwh), efficiency)
        highest_kwh = np.clip(highest_kwh, lowest_kwh, rating_kva * now_h)
        lowest_kw, highest_kw = (kwh * HOUR_S / step_s for kwh in (lowest_kwh, highest_kwh))
        return lowest_kw, highest_kw, lowest_kw

    def advance(self, time_s: float, p_kw: np.ndarray) -> None:
        step_s = self.context.step_s
        drawn_kwh = drawn_from_store(p_kw * step_s / HOUR_S, self.options.efficiency)
        self.energy_kwh = np.maximum(self.energy_kwh - drawn_kwh, 0)
        leaving = self._is_plugged & (self._leave_s <= time_s + step_s)
        if leaving.any():
            missed_kwh = (self.due_kwh - self.energy_kwh)[leaving]
            self.unserved_kwh += float(missed_kwh[missed_kwh > ROUNDING_KWH].sum())
            self.energy_kwh[leaving] = self.due_kwh[leaving] = 0
            self._is_plugged &= ~leaving
            for charger in np.unique(self.context.unit[leaving]).tolist():
                self._await_the_next_car(charger)

    def _warn_of_missed_visits(self) -> None:
        context, visits = self.context, self.options.visits or ()
        if self._arrive_s.min() >= context.last_s + context.step_s:
            warnings.warn(f"devices.{context.label}: no car is there during the run", stacklevel=2)
        elif over := [own for own in visits if own.arrive + own.stay_s() <= context.start_s]:
            when = cosim.format_clock(over[0].arrive)
            warnings.warn(
                f"devices.{context.label}: {len(over)} of the visits are over before the run, "
                f"such as that at {when}. For the next day, add 24 hours",
                stacklevel=2,
            )

    def _stays_of_each_charger(self) -> list[Iterator[Stay]]:
        context, options = self.context, self.options
        firsts = np.unique(context.unit, return_index=True)[1].tolist()
        if options.habits:
            return [habitual_stays(options.habits, context, k) for k in range(len(firsts))]
        return list(map(iter, listed_stays(options.visits, [context.buses[k] for k in firsts])))

    def _during_the_run(self, stays: Iterator[Stay]) -> Iterator[Stay]:
        """A car that came before the start has charged at an even pace until then."""
        start_s = self.context.start_s
        for arrive_s, leave_s, energy_kwh in stays:
            if leave_s > start_s:
                share_left = min((leave_s - start_s) / (leave_s - arrive_s), 1.0)
                yield Stay(arrive_s, leave_s, share_left * energy_kwh)

    def _await_the_next_car(self, charger: int) -> None:
        stay, phases = next(self._stays[charger], _NO_CAR), self.context.unit == charger
        self._arrive_s[phases], self._leave_s[phases] = stay.arrive_s, stay.leave_s
        self._need_kwh[phases] = stay.energy_kwh * self.context.part[phases]
