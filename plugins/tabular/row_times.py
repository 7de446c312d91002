"""The time of each row of a `csv` profile's table, on the run's clock."""

import warnings
from typing import Any, NamedTuple

import numpy as np

import cosim

from ..time_units import DAY_MS, HOUR_MS
from .file_zone import file_zone
from .stamps import Hints, Stamps
from .table import Table
from .time_columns import ends_intervals
from .time_values import read_time
from .zones import fixed_zone, local_offsets, run_clock_ms, usual_offsets

_CLOCK_CHANGE = (
    'If the clocks went back here, set timezone = "Europe/Berlin" or another. Otherwise '
)
_STEADY_STEPS = 3
"""This many equal steps in a row are the length of an interval, and not gaps."""
_CHANGE_HOURS = (23, 0, 1, 2, 3, 4)
"""The hours of the night in which clocks go back, in one country or another."""
_SHUFFLED_SHARE, _SHUFFLED_STEPS = 0.25, 8
"""Rows are in no order if time falls in more than this share of more than this many steps."""
_WHOLE_DAY_ROWS = 20
"""It takes more rows than this to tell that they cover whole days."""


class Timed(NamedTuple):
    """Rows, oldest first. Times are equal only if `duplicates` allows it."""

    rows: np.ndarray
    time_ms: np.ndarray


def counted_times(table: Table, options: Any) -> Timed:
    """The times of a table that has no time column."""
    if options.start is None or options.step is None:
        raise cosim.InputError(
            f"{table.path} has no time column. Set start and step, as in "
            'start = "06:00" and step = "1s", or name the column in time_column'
        )
    unused = ("day", "timezone", "file_timezone", "date_order", "time_unit", "stamps")
    _refuse(table, options, unused, "no time column")
    jumps = np.diff(table.lines)
    if len(jumps) and jumps.max() > jumps.min() and not options.where:
        row = np.argmax(jumps > jumps.min())
        warnings.warn(
            f"{table.path}, line {table.lines[row] + 1} holds no value and takes up no time. "
            "If a value is missing there, write NaN",
            stacklevel=2,
        )
    rows = np.arange(len(table))
    return Timed(rows, round(options.start * 1000) + round(options.step * 1000) * rows)


def interval_ms(time_ms: np.ndarray, ending: bool = False) -> np.ndarray:
    """How long the interval is that each of these rising times begins, or ends."""
    if ending:
        return interval_ms(-time_ms[::-1])[::-1]
    distinct, which = np.unique(time_ms, return_inverse=True)
    steps = np.diff(distinct)
    if not len(steps):
        return np.zeros_like(time_ms)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    is_steady = np.append(np.bincount(run)[run] >= _STEADY_STEPS, False)
    if not is_steady.any():
        return np.full(len(time_ms), np.quantile(steps, 0.5, method="lower"))
    latest = np.where(is_steady, np.arange(len(distinct)), np.argmax(is_steady))
    return steps[np.maximum.accumulate(latest)][which]


class RowTimes:
    """The stamps in some `columns` of a table, read as the profile's `options` say."""

    def __init__(self, table: Table, columns: list[int], options: Any) -> None:
        self._table, self.columns, self._options = table, columns, options
        _refuse(table, options, ("step",), f"times in {table.label(columns[0])}")
        timezone = options.file_timezone or options.timezone
        hints = Hints(options.date_order, bool(options.day or timezone), timezone)
        self.stamps: Stamps = read_time(table, columns, options.time_unit, hints)
        if not self.stamps.dated:
            _refuse(table, options, ("day", "timezone", "file_timezone", "date_order"), "no dates")
        is_stated = options.stamps is None and ends_intervals(table, columns)
        self.ending = (options.stamps == "end" or is_stated) and options.energy != "cumulative"

    def of_series(
        self, series: list[np.ndarray], is_empty: np.ndarray, start_s: float
    ) -> list[Timed]:
        """For the rows of each meter. A row that `is_empty` may have a time that never was."""
        options = self._options
        timezone = self._file_zone(is_empty)
        found = [self._instants(rows, timezone, is_empty) for rows in series]
        rows, instants, offsets = zip(*found, strict=True)
        ms, offset = np.concatenate(instants), np.concatenate(offsets)
        if self.stamps.dated:
            ms = run_clock_ms(ms, offset, options.timezone, options.day, start_s)
        else:
            ms = ms + offset[0]
        if options.start is not None:
            ms = ms - ms.min() + round(options.start * 1000)
        elif options.stamps is None and not self.ending and options.energy != "cumulative":
            self._question_whole_days(instants[0] + offsets[0])
        return list(map(Timed, rows, np.split(ms, np.cumsum(list(map(len, rows)))[:-1])))

    def _file_zone(self, is_empty: np.ndarray) -> str | None:
        """The zone of stamps that have no offset of their own."""
        options, stamps = self._options, self.stamps
        if stamps.offset_ms is not None and options.file_timezone:
            usual = usual_offsets(options.file_timezone, int(stamps.wall_ms[0]))
            if not usual & set(np.unique(stamps.offset_ms).tolist()):
                _refuse(self._table, options, ("file_timezone",), "stamps with their own offset")
        if stamps.offset_ms is not None or not stamps.dated:
            return None
        wall = stamps.wall_ms if is_empty.all() else stamps.wall_ms[~is_empty]
        return options.file_timezone or file_zone(
            self._table, self.columns, wall, self.ending, options.timezone
        )

    def _instants(
        self, rows: np.ndarray, timezone: str | None, is_empty: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One meter's rows, oldest first, with the start of each in UTC, and its offset."""
        stamps = self.stamps
        offset = np.zeros(len(rows), int) if stamps.offset_ms is None else stamps.offset_ms[rows]
        if np.sign(np.diff(stamps.wall_ms[rows] - offset)).sum() < 0:
            rows, offset = rows[::-1], offset[::-1]
        wall = stamps.wall_ms[rows]
        if stamps.dated:
            wall = wall + DAY_MS * _means_end_of_day(wall)
        elif ":" in next(self._table.cells(self.columns[0])):
            wall = wall + DAY_MS * _midnights_passed(wall - offset)
        if timezone:
            offset, is_skipped = local_offsets(wall, timezone, self.ending)
            for k in np.flatnonzero(is_skipped & (~is_empty[rows] | is_skipped.all()))[:1]:
                self._refuse_skipped(rows[k], timezone, offset[k], is_skipped.sum() == 1)
            rows, wall, offset = rows[~is_skipped], wall[~is_skipped], offset[~is_skipped]
        order = self._order(rows, wall, offset, timezone is None and stamps.offset_ms is None)
        rows, utc, offset = rows[order], (wall - offset)[order], offset[order]
        if self.ending:
            utc, offset = utc - interval_ms(utc, ending=True), np.append(offset[0], offset[:-1])
        return rows, utc, offset

    def _order(
        self, rows: np.ndarray, wall: np.ndarray, offset: np.ndarray, is_local: bool
    ) -> np.ndarray:
        """What sorts the rows, if their times are beyond doubt."""
        ms, hours, is_dated = wall - offset, wall % DAY_MS // HOUR_MS, self.stamps.dated
        steps = np.diff(ms)
        may_repeat = np.isin(hours, _CHANGE_HOURS) & (is_local and is_dated)
        is_change = may_repeat[1:] & (-steps <= HOUR_MS)
        has_24_hour_clock = not is_local or ((hours == 0) | (hours > 12)).any()
        is_sortable = is_dated and has_24_hour_clock
        is_shuffled = len(steps) > _SHUFFLED_STEPS and (steps < 0).mean() > _SHUFFLED_SHARE
        may_fall = is_sortable & (~is_change | is_shuffled)
        for k in np.flatnonzero((steps < 0) & ~may_fall)[:1]:
            mend = "sort the rows by time, with a 24-hour clock or AM/PM"
            self._refuse_order(rows[k], rows[k + 1], "is earlier than", mend, is_change[k])
        order = np.lexsort((rows, ms))
        repeats = np.flatnonzero(np.diff(ms[order]) == 0)
        if len(repeats) and not self._options.duplicates:
            first, second = order[repeats[0]], order[repeats[0] + 1]
            mend = 'set duplicates = "first", "last" or "mean"'
            self._refuse_order(rows[first], rows[second], "repeats", mend, may_repeat[first])
        return order

    def _refuse_order(self, before: int, row: int, problem: str, mend: str, change: bool) -> None:
        table = self._table
        raise cosim.InputError(
            f"{table.place(row)}: the time {problem} that of {table.line_word} "
            f"{table.lines[before]}. "
            + (_CLOCK_CHANGE + mend if change else mend[0].upper() + mend[1:])
        )

    def _refuse_skipped(self, row: int, timezone: str, offset_ms: int, is_alone: bool) -> None:
        may_end = is_alone and not self.ending and self.stamps.wall_ms[row] % HOUR_MS == 0
        raise cosim.InputError(
            f"{self._table.place(row)}: clocks in {timezone} skipped this time. "
            + ('If the stamps end their intervals, set stamps = "end". ' if may_end else "")
            + f'If the file ignores daylight saving, set file_timezone = "{fixed_zone(offset_ms)}"'
        )

    def _question_whole_days(self, wall: np.ndarray) -> None:
        ends_at_midnight = len(wall) > _WHOLE_DAY_ROWS and wall[-1] % DAY_MS == 0
        if ends_at_midnight and wall[0] % DAY_MS == wall[1] - wall[0]:
            warnings.warn(
                f"{self._table.path} runs from one step past midnight to midnight, as it would if "
                'its stamps ended their intervals. If they do, set stamps = "end"; if not, "start"',
                stacklevel=2,
            )


def _means_end_of_day(wall: np.ndarray) -> np.ndarray:
    """Which stamps are a 00:00 that follows 23:45 or so of the same date, and so means 24:00."""
    fall = -np.diff(wall, prepend=wall[0])
    follows_its_day = (wall % DAY_MS == 0) & (fall >= DAY_MS - HOUR_MS) & (fall < DAY_MS)
    return follows_its_day & np.append(np.diff(wall) > DAY_MS, True)


def _midnights_passed(time_of_day_ms: np.ndarray) -> np.ndarray:
    """At each row. A new day begins where the time falls by more than half a day."""
    return np.append(0, np.cumsum(np.diff(time_of_day_ms) < -DAY_MS // 2))


def _refuse(table: Table, options: Any, names: tuple[str, ...], because: str) -> None:
    for name in names:
        if getattr(options, name) is not None:
            raise cosim.InputError(f"{table.path} has {because}, so {name} is of no use. Remove it")
