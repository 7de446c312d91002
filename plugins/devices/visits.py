"""When cars come and go, and what they need: from a list, a table, or seeded habits."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
import pydantic
from pydantic import Field

import cosim

from ..tabular.cells import name_key
from ..tabular.delimited import read_table
from ..time_units import DAY_S

MAX_VISITS = 200_000
LARGEST_DRAW = 2.5
"""Habits vary by at most this many standard deviations, so that visits cannot overlap."""
_COLUMNS = ("bus", "arrive", "leave", "energy_kwh")


class Visit(cosim.Options):
    arrive: cosim.ClockTime
    leave: cosim.ClockTime
    """A time of day before the arrival is on the next day."""
    energy_kwh: float = Field(ge=0)
    """What its battery must gain by then."""
    bus: Annotated[str, Field(coerce_numbers_to_str=True)] | None = None
    """By default, there is such a visit at every charger."""

    @pydantic.model_validator(mode="after")
    def _stays(self) -> Self:
        if self.stay_s() <= 0:
            raise ValueError("the car leaves no later than it arrives. Correct one of the times")
        return self

    def stay_s(self) -> float:
        stay_s = self.leave - self.arrive
        return stay_s % DAY_S if stay_s < 0 and self.leave < DAY_S else stay_s


class Habits(cosim.Options):
    """One visit a day at each charger, with normally distributed times and needs."""

    arrive: cosim.ClockTime = 18 * 3600.0
    leave: cosim.ClockTime = 7 * 3600.0
    energy_kwh: float = Field(default=10.0, ge=0)
    time_spread: cosim.Duration = 3600.0
    """The standard deviation of the arrival, and of the departure."""
    energy_spread: float = Field(default=0.3, ge=0, le=1 / LARGEST_DRAW)
    """That of the need, as a share of it."""
    probability: float = Field(default=1.0, ge=0, le=1)
    """That the car comes on a given day."""

    @pydantic.model_validator(mode="after")
    def _visits_are_apart(self) -> Self:
        shorter_s = min(self.stay_s(), DAY_S - self.stay_s())
        if shorter_s <= 2 * LARGEST_DRAW * self.time_spread:
            widest_min = shorter_s / (2 * LARGEST_DRAW) / 60
            raise ValueError(
                "a car could leave before it arrives, or be back before it has left. Move the "
                f'times apart, or keep time_spread under "{widest_min:.0f}min"'
            )
        return self

    def stay_s(self) -> float:
        return (self.leave - self.arrive) % DAY_S


class Stay(NamedTuple):
    arrive_s: float
    leave_s: float
    energy_kwh: float


def read_visits(path: Path) -> tuple[Visit, ...]:
    """From a table with the columns arrive, leave, energy_kwh and perhaps bus."""
    table = read_table(path, _COLUMNS, holding="arrive")
    if not 0 < len(table) <= MAX_VISITS:
        raise cosim.InputError(f"{path} has {len(table):,} visits. Give from 1 to {MAX_VISITS:,}")
    header = [name_key(name) for name in table.header]
    if unknown := [k for k, name in enumerate(header) if name not in _COLUMNS]:
        raise cosim.InputError(
            f"{path} has an unknown {table.label(unknown[0])}. Remove it, or rename it to one of "
            f"{', '.join(_COLUMNS)}"
        )
    table = replace(table, header=tuple(header))
    table = table.in_unit(table.find("energy_kwh"), "kwh")
    columns: dict[str, Any] = {name: table.text(table.find(name)) for name in ("arrive", "leave")}
    columns["energy_kwh"] = table.numbers(table.find("energy_kwh")).tolist()
    if "bus" in header:
        columns["bus"] = table.text(table.find("bus"))
    visits = []
    for row in range(len(table)):
        try:
            visits.append(Visit(**{name: cells[row] for name, cells in columns.items()}))
        except pydantic.ValidationError as error:
            problem = error.errors()[0]
            message = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
            place = ", ".join([table.place(row), *map(str, problem["loc"])])
            raise cosim.InputError(f"{place}: {message}") from None
    return tuple(visits)


def listed_stays(visits: tuple[Visit, ...], buses: list[str]) -> list[list[Stay]]:
    """For each charger, given the bus of each, its stays in order."""
    stays: list[list[Stay]] = [[] for _ in buses]
    at_bus: dict[str, list[int]] = {}
    for charger, bus in enumerate(buses):
        at_bus.setdefault(bus.lower(), []).append(charger)
    for visit in sorted(visits, key=lambda visit: visit.arrive):
        stay = Stay(visit.arrive, visit.arrive + visit.stay_s(), visit.energy_kwh)
        when = f"the visit at {cosim.format_clock(visit.arrive)}"
        if visit.bus is not None and visit.bus.lower() not in at_bus:
            raise cosim.InputError(
                f"{when} is to bus {visit.bus!r}, which has no charger. Correct it, or add that "
                "bus to buses"
            )
        chargers = range(len(buses)) if visit.bus is None else at_bus[visit.bus.lower()]
        free = [k for k in chargers if not stays[k] or stays[k][-1].leave_s <= stay.arrive_s]
        if not free or (visit.bus is None and len(free) < len(buses)):
            taken = next(buses[k] for k in chargers if k not in free)
            raise cosim.InputError(
                f"{when} finds the charger at bus {taken!r} taken. Correct the times, or give "
                "each visit its bus; a bus that is twice in buses has two chargers"
            )
        for charger in free if visit.bus is None else free[:1]:
            stays[charger].append(stay)
    return stays


def habitual_stays(habits: Habits, context: Any, charger: int) -> Iterator[Stay]:
    """One charger's stays, around the days of the run. Each depends only on the seed and day."""
    stream = context.stream(f"habits/{charger}", 3)
    presence = context.stream(f"presence/{charger}")
    first_day, last_day = int(context.start_s // DAY_S), int(context.last_s // DAY_S)
    # A visit may last into the second day after its own, or begin on the day before it.
    for day in range(first_day - 2, last_day + 2):
        if presence.uniform(day, 1).item() < habits.probability:
            early, late, more = np.clip(stream.normal(day, 1)[0], -LARGEST_DRAW, LARGEST_DRAW)
            usual_s = day * DAY_S + habits.arrive % DAY_S
            yield Stay(
                arrive_s=usual_s + early * habits.time_spread,
                leave_s=usual_s + habits.stay_s() + late * habits.time_spread,
                energy_kwh=habits.energy_kwh * (1 + more * habits.energy_spread),
            )
