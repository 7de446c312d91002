"""Reading a table's time columns: stamps, plain numbers, or the parts of a date."""

import re
from collections.abc import Iterable
from itertools import accumulate
from typing import Literal

import numpy as np

import cosim

from ..time_units import DAY_MS, HOUR_MS, MINUTE_MS
from .stamps import Hints, Stamps, has_clock, has_date, interval_starts, parse_stamps
from .table import Table
from .time_columns import PARTS, PERIOD, header_words, is_dotted, time_unit_in, zone_columns

TimeUnit = Literal["ms", "s", "min", "h", "epoch_s", "epoch_ms", "excel", "hhmm"]

_UNIT_MS = {"ns": 1e-6, "us": 1e-3, "ms": 1, "s": 1000, "min": MINUTE_MS, "h": HOUR_MS}
_UNIX_RANGES_MS = {"ms": (3e11, 4e12), "us": (3e11, 4e12), "ns": (3e11, 4e12), "s": (3e11, 1.9e12)}
"""A number with no unit is Unix time from 1979 to 2096. In seconds it is so only until 2030, for
then its ten digits could as well be YYYYMMDDHH."""
_EXCEL_1970 = 25_569
"""Excel's number for the first day of 1970."""
_LIMIT_MS = 200 * 365 * DAY_MS
_PERIODS_A_DAY = (24, 48, 96, 288)
_DATE_PARTS = PARTS.index("hour")


def read_time(table: Table, columns: list[int], unit: TimeUnit | None, hints: Hints) -> Stamps:
    """One column of times; or a date and a time of day; or year, month, day, hour and so on."""
    names = [header_words(table, column) for column in columns]
    first = [next(table.cells(column)) for column in columns]
    heading = header_words(table, columns[0], with_units=True)
    if not hints.order and (stated := re.search(r"\b(dd mm|mm dd) yy", heading)):
        hints = hints._replace(order="dmy" if stated[1] == "dd mm" else "mdy")

    def parse(*parts: Iterable[str]) -> Stamps:
        zones = zone_columns(table)[:1] if has_clock(first[-1]) else []
        offsets = [table.cells(k) for k in zones if _has_offsets(table, k)]
        return parse_stamps(map(" ".join, zip(*parts, *offsets, strict=True)), table.place, hints)

    def starts(column: int) -> list[str]:
        return interval_starts(list(table.cells(column)))

    if len(columns) > _DATE_PARTS and tuple(names) == PARTS[: len(names)]:
        dates = parse(map("-".join, zip(*map(table.cells, columns[:_DATE_PARTS]), strict=True)))
        counts = zip(columns[_DATE_PARTS:], ("h", "min", "s"), strict=False)
        return Stamps(dates.wall_ms + sum(_count(table, *each).wall_ms for each in counts), True)
    if len(columns) == 1:
        return _count(table, columns[0], unit) if _is_count(first[0]) else parse(starts(columns[0]))
    if len(columns) == 2 and has_date(first[0]):
        filled = accumulate(table.cells(columns[0]), _or_above)
        days = [re.sub(r"[ T]00?:00(:00)?$", "", cell) for cell in filled]
        if is_dotted(table, columns[1]) or (has_clock(first[1]) and not has_date(first[1])):
            return parse(days, starts(columns[1]))
        if not has_date(first[1]) and not any(map(has_clock, days)):
            if unit is None and re.fullmatch(PERIOD, names[1]):
                since_midnight_ms = _periods(table, columns[1])
            else:
                since_midnight_ms = _count(table, columns[1], unit).wall_ms
            return Stamps(parse(days).wall_ms + since_midnight_ms, True)
    raise cosim.InputError(
        f"{table.path} has times in {' and '.join(map(table.label, columns))}. Set time_column = "
        f'"{table.name(columns[0])}" or another, or to a list of a date column and a time column'
    )


def _is_count(cell: str) -> bool:
    """Whether it is a plain number, and not meant as a date or a time of day."""
    is_plain = re.match(r"[-+.,]?\d", cell) and not re.search(r"\d[-/: ]\d|[^\W\deE]", cell)
    return bool(is_plain) and not (has_clock(cell) or has_date(cell))


def _or_above(above: str, cell: str) -> str:
    """A date may be written only in the first row of its day."""
    return cell or above


def _has_offsets(table: Table, column: int) -> bool:
    """Whether a column of zones has such as "EDT" or "+02:00", which may change by the row."""
    cells = set(table.cells(column))
    return len(cells) > 1 and all(re.fullmatch(r"[A-Z]{3,4}|[-+]\d\d:?\d\d", c) for c in cells)


def _whole_column(table: Table, column: int) -> np.ndarray:
    numbers = table.numbers(column)
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise cosim.InputError(f"{table.place(row)}: there is no time. Add it, or delete the row")
    return numbers


def _periods(table: Table, column: int) -> np.ndarray:
    """The start of each of a day's equal periods, which are numbered from 1."""
    numbers = _whole_column(table, column)
    if numbers.min() != 1 or numbers.max() not in _PERIODS_A_DAY:
        raise cosim.InputError(
            f"{table.path}, {table.label(column)}: periods from {numbers.min():g} to "
            f"{numbers.max():g} are not those of whole days of 24 hours. Keep only such days, or "
            "write each period's start as a time"
        )
    return np.round((numbers - 1) * DAY_MS / numbers.max()).astype(np.int64)


def _unit_of(table: Table, column: int, first: float) -> str:
    """By the size of the column's `first` number, or else by its header or the row below that."""
    for unit, (low_ms, high_ms) in _UNIX_RANGES_MS.items():
        if low_ms < first * _UNIT_MS[unit] < high_ms:
            return f"epoch_{unit}"
    below = table.units[column].strip("[]()").lower()
    if stated := time_unit_in(header_words(table, column)) or time_unit_in(f"time {below}"):
        return stated
    raise cosim.InputError(
        f"{table.place(0)}, {table.label(column)}: the time {first:.13g} has no unit. Set "
        'time_unit = "s", "min" or "h" (since midnight), "epoch_s", "epoch_ms" or "excel"; '
        'or "hhmm" if 1305 means 13:05'
    )


def _count(table: Table, column: int, unit: str | None) -> Stamps:
    """A column of plain numbers: since midnight, or since 1970 in UTC, or Excel's days."""
    numbers = _whole_column(table, column)
    unit = unit or _unit_of(table, column, numbers[0])
    is_excel_date = unit == "excel" and numbers[0] >= 1  # Less is a time of day.
    if unit == "excel":
        ms = (numbers - _EXCEL_1970 if is_excel_date else numbers) * DAY_MS
    elif unit == "hhmm":
        hours, minutes = divmod(numbers, 100)
        ms = np.where(minutes < 60, hours * 60 + minutes, np.inf) * MINUTE_MS
    else:
        ms = numbers * _UNIT_MS[unit.removeprefix("epoch_")]
    for row in np.flatnonzero(abs(ms) > _LIMIT_MS)[:1]:
        raise cosim.InputError(
            f'{table.place(row)}: {numbers[row]:.13g} is out of range as a time in "{unit}". '
            "Correct it, or time_unit"
        )
    # Days and hours are saved with too few decimals to hold a millisecond.
    wall = np.round(ms, -3 if unit in ("excel", "h") else 0).astype(np.int64)
    if unit.startswith("epoch"):
        return Stamps(wall, True, np.zeros_like(wall))
    return Stamps(wall, is_excel_date)
