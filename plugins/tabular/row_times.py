"""The time of each row of a `csv` profile's table, on the run's clock."""

import warnings
from typing import Any

import numpy as np

import cosim

from .delimited import Table
from .stamps import DAY_MS, Stamps
from .time_columns import read_time
from .zones import run_clock_ms

_HOUR_MS = 3_600_000
_CLOCK_CHANGE = 'If the clocks went back here, set timezone, as in "Europe/Berlin". Otherwise '


def counted_times(table: Table, options: Any) -> np.ndarray:
    """The times of a table that has no time column."""
    if options.start is None or options.step is None:
        raise cosim.InputError(
            f"{table.path} has no time column. Set start and step, as in "
            'start = "06:00" and step = "1s", or name the column in time_column'
        )
    _refuse(table, options, ("day", "timezone", "date_order", "time_unit"), "no time column")
    jumps = np.diff(table.lines)
    for row in np.flatnonzero(jumps > jumps.min(initial=2**30))[:1]:
        warnings.warn(
            f"{table.path}, line {table.lines[row] + 1} holds no value and takes up no time. "
            "If a value is missing there, write NaN",
            stacklevel=2,
        )
    return (round(options.start * 1000) + round(options.step * 1000) * np.arange(len(table))) / 1000


def stamped_times(
    table: Table, columns: list[int], options: Any, start_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows, oldest first, and their times. Some are equal only if `duplicates` allows it."""
    _refuse(table, options, ("step",), f"times in {table.label(columns[0])}")
    exact_date = bool(options.day or options.timezone)
    stamps = read_time(table, columns, options.time_unit, options.date_order, exact_date)
    wall, offset = stamps.wall_ms, stamps.offset_ms
    rows = np.arange(len(table))
    if np.sign(np.diff(wall if offset is None else wall - offset)).sum() < 0:
        rows, wall, offset = rows[::-1], wall[::-1], None if offset is None else offset[::-1]
    if stamps.dated:
        stamps = Stamps(wall, True, offset)
        ms = run_clock_ms(
            stamps, options.timezone, options.day, start_s, lambda k: table.place(rows[k])
        )
    else:
        _refuse(table, options, ("day", "timezone", "date_order"), "no dates")
        ms = wall if offset is None else wall - offset + offset[0]
        if ":" in next(table.cells(columns[0])):  # Times of day begin again at midnight.
            ms = ms + DAY_MS * np.append(0, np.cumsum(np.diff(ms) < -DAY_MS // 2))
    _check_order(table, rows, ms, options.duplicates, stamps.dated and offset is None)
    if options.start is not None:
        ms = ms - ms[0] + round(options.start * 1000)
    return rows, ms / 1000


def _refuse(table: Table, options: Any, names: tuple[str, ...], because: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise cosim.InputError(f"{table.path} has {because}, so {name} is of no use. Remove it")


def _check_order(
    table: Table, rows: np.ndarray, ms: np.ndarray, duplicates: str | None, local: bool
) -> None:
    steps = np.diff(ms)
    for k in np.flatnonzero(steps < 0 if duplicates else steps <= 0)[:1]:
        at_night = ms[k + 1] % DAY_MS <= 4 * _HOUR_MS or ms[k + 1] % DAY_MS >= 23 * _HOUR_MS
        change = local and at_night and -steps[k] <= _HOUR_MS
        if steps[k] == 0:
            problem, mend = "repeats", 'set duplicates = "first", "last" or "mean"'
        else:
            problem, mend = (
                "is earlier than",
                "sort the rows by time, with a 24-hour clock or AM/PM",
            )
        raise cosim.InputError(
            f"{table.place(rows[k + 1])}: the time {problem} that of line {table.lines[rows[k]]}. "
            + (_CLOCK_CHANGE + mend if change else mend[0].upper() + mend[1:])
        )
