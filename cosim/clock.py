"""Durations, times of day and the rows of a run. Time is exact in whole milliseconds."""

import datetime
import re
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from cosim.errors import InputError

HOUR_S = 3600
DAY_S = 24 * HOUR_S
_UNIT_MS = {"d": 1000 * DAY_S, "h": 1000 * HOUR_S, "min": 60_000, "s": 1000, "ms": 1}
_TERM = r"\s*(\d+\.?\d*|\.\d+)\s*(ms|min|d|h|s)\s*"


def milliseconds(seconds: float) -> int:
    return round(seconds * 1000)


def parse_duration(text: object) -> float:
    """Seconds in a text such as "1s", "250ms" or "1h30min"."""
    if text == 0 and not isinstance(text, bool):
        return 0.0
    if not isinstance(text, str) or not re.fullmatch(f"(?:{_TERM})+", text):
        raise InputError(
            f'{text!r} is not a duration. Write a number and a unit (ms, s, min, h, d), as in "30s"'
        )
    total = sum(Decimal(number) * _UNIT_MS[unit] for number, unit in re.findall(_TERM, text))
    if total != int(total):
        raise InputError(f"{text!r} is finer than the clock. Use whole milliseconds")
    return int(total) / 1000


def format_duration(seconds: float) -> str:
    ms = milliseconds(seconds)
    if ms == 0:
        return "0s"
    return next(f"{ms // size}{unit}" for unit, size in _UNIT_MS.items() if ms % size == 0)


def parse_clock(text: object) -> float:
    """Seconds since midnight of the first day in "HH:MM[:SS]". "36:00" is noon of the second."""
    if isinstance(text, datetime.time):
        text = text.isoformat()
    match = re.fullmatch(r"\s*(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d{1,3}0*)?))?\s*", str(text))
    if not match:
        raise InputError(f'{text!r} is not a time of day. Write "HH:MM" or "HH:MM:SS"')
    hours, minutes, seconds = match.groups("0")
    return milliseconds(int(hours) * HOUR_S + int(minutes) * 60 + float(seconds)) / 1000


def format_clock(time_s: float) -> str:
    """ "HH:MM:SS" for seconds since midnight of the first day."""
    seconds, ms = divmod(abs(milliseconds(time_s)), 1000)
    hours, minutes = seconds // HOUR_S, seconds // 60 % 60
    text = f"{'-' * bool(time_s < 0)}{hours:02}:{minutes:02}:{seconds % 60:02}"
    return f"{text}.{ms:03}" if ms else text


@dataclass(frozen=True)
class Timeline:
    """Row k of a run is at `start_s + k * step_s`."""

    start_s: float
    step_s: float
    rows: int

    @property
    def last_s(self) -> float:
        return float(self.time_s(self.rows - 1, 1)[0])

    def time_s(self, first: int, count: int, every: int = 1) -> np.ndarray:
        """The times of `count` rows from row `first`."""
        rows = first + every * np.arange(count, dtype=np.int64)
        return (milliseconds(self.start_s) + rows * milliseconds(self.step_s)) / 1000

    def rows_within(self, start_s: float, duration_s: float | None) -> range:
        """The run's rows from a time, and before the end of the duration if there is one."""
        first = self.steps_up(start_s - self.start_s)
        stop = (
            self.rows if duration_s is None else self.steps_up(start_s + duration_s - self.start_s)
        )
        return range(min(max(first, 0), self.rows), min(max(stop, 0), self.rows))

    def blocks(self, size: int) -> Iterator[tuple[int, int]]:
        """The first row and the row count of each block."""
        return ((first, min(size, self.rows - first)) for first in range(0, self.rows, size))

    def tick(self, row: int) -> int:
        """The row counted in steps from midnight: the index into random streams."""
        return milliseconds(self.start_s) // milliseconds(self.step_s) + row

    def steps(self, duration_s: float) -> int:
        """A duration as a number of steps. It must be a whole number of them."""
        steps, rest = divmod(milliseconds(duration_s), milliseconds(self.step_s))
        if rest or steps < 1:
            raise InputError(
                f"{format_duration(duration_s)} is not a positive multiple of the step, "
                f"{format_duration(self.step_s)}. "
                f'Use "{format_duration((steps + 1) * self.step_s)}", or change time.step'
            )
        return steps

    def steps_up(self, duration_s: float) -> int:
        """A duration as a number of steps, rounded up."""
        return -(-milliseconds(duration_s) // milliseconds(self.step_s))
