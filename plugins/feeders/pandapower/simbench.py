"""SimBench's profiles: tables of multiples in `net.profiles`, which a `profile` column names."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

import cosim

from ...messages import Notes
from ...time_units import HOUR_S

_TABLES = {"load": ["load"], "sgen": ["renewables", "powerplants"], "storage": ["storage"]}
_STAMP = "%d.%m.%Y %H:%M"


@dataclass(frozen=True, eq=False)
class Shape:
    """Values at even intervals, and straight lines between them. The last holds for an interval."""

    values: np.ndarray
    first_s: float
    interval_s: float

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        row = (time_s - self.first_s) / self.interval_s
        if row.min() < 0 or row.max() >= len(self.values):
            end_s = self.first_s + len(self.values) * self.interval_s
            raise cosim.InputError(
                f"the feeder's profiles cover only {cosim.format_clock(max(self.first_s, 0))} to "
                f"{cosim.format_clock(end_s)}. Change feeder.day, time.start or time.duration"
            )
        before = row.astype(np.int64)
        low, high = self.values[before], self.values[np.minimum(before + 1, len(self.values) - 1)]
        return low + (row - before) * (high - low)


class Profiles:
    """Makes a shape of each column that an element asks for."""

    def __init__(self, tables: Any, day: datetime.date | None, notes: Notes) -> None:
        self._day, self._notes = day, notes
        self._tables = {
            name: table
            for name, table in (tables.items() if isinstance(tables, dict) else ())
            if len(getattr(table, "columns", ()))
        }
        for name in self._tables.keys() - {name for own in _TABLES.values() for name in own}:
            notes.add("these tables of net.profiles are not SimBench's, and are unused", str(name))
        if day and not self._tables:
            raise cosim.InputError(
                "it has no SimBench profiles for feeder.day to apply to. Remove it"
            )
        self._clocks: dict[str, tuple[float, float]] = {}
        self.shapes: dict[str, Shape] = {}

    def of_load(self, load: Any) -> tuple[str | None, str | None]:
        return self.of("load", load, "_pload"), self.of("load", load, "_qload")

    def of(self, kind: str, element: Any, ending: str = "") -> str | None:
        """The name of the element's shape, or None if it has none."""
        profile = getattr(element, "profile", None)
        if not isinstance(profile, str) or not profile:
            return None
        column = profile + ending
        for table in _TABLES[kind]:
            if column in self._tables.get(table, ()):
                if (name := f"{table}/{column}") not in self.shapes:
                    self.shapes[name] = self._shape(table, column)
                return name
        self._notes.add("net.profiles lacks the profile of", f"{kind} {element.Index}")
        return None

    def span(self, shape: str | None) -> np.ndarray:
        """Its lowest and highest multiple."""
        values = self.shapes[shape].values if shape else np.ones(1)
        return np.array([values.min(), values.max()])

    def _shape(self, table: str, column: str) -> Shape:
        values = self._tables[table][column].to_numpy(float, copy=True)
        if len(gaps := np.flatnonzero(~np.isfinite(values))):
            raise cosim.InputError(
                f"net.profiles[{table!r}] has no {column!r} in row {gaps[0]}. Fill it in"
            )
        if table not in self._clocks:
            self._clocks[table] = self._clock(table)
        return Shape(values, *self._clocks[table])

    def _clock(self, table: str) -> tuple[float, float]:
        """The time of the first row, from midnight of the run's first day, and the interval.

        The stamps are in local time, so they jump by an hour twice a year. The rows do not.
        """
        import pandas as pd

        written = self._tables[table].get("time", ())
        stamps = pd.DatetimeIndex(pd.to_datetime(written, format=_STAMP, errors="coerce"))
        steps_s = np.diff(stamps.to_numpy()) / np.timedelta64(1, "s")
        interval_s = float(np.median(steps_s)) if len(steps_s) else np.nan
        if not interval_s > 0 or not np.isin(abs(steps_s - interval_s), (0, HOUR_S)).all():
            raise cosim.InputError(
                f"net.profiles[{table!r}] has no evenly spaced times. Give it a column 'time' "
                "with values such as 21.06.2016 12:15"
            )
        midnight = pd.Timestamp(self._day or stamps[0].date())
        if not len(rows := np.flatnonzero(stamps.normalize() == midnight)):
            raise cosim.InputError(
                f"its profiles run from {stamps[0].date()} to {stamps[-1].date()}. "
                "Choose a feeder.day between those"
            )
        return (stamps[rows[0]] - midnight).total_seconds() - rows[0] * interval_s, interval_s
