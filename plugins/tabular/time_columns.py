"""Finding a table's time columns, and reading them."""

import re
from collections.abc import Iterable
from itertools import islice
from typing import Literal, cast

import numpy as np

import cosim

from .delimited import Table
from .stamps import DAY_MS, DateOrder, Stamps, has_clock, has_date, parse_stamps

TimeUnit = Literal["ms", "s", "min", "h", "epoch_s", "epoch_ms", "excel"]

_UNIT_MS = {"ms": 1, "s": 1000, "min": 60_000, "h": 3_600_000, "excel": DAY_MS}
_UNIT_NAMES = {"ms": "ms", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"}
_TIME_NAME = r"t|(elapsed |date ?|unix ?)?time( ?stamp)?( utc)?|elapsed|epoch|unix|date|zeit"
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DOTTED = r"\d\d?\.\d\d\.\d\d"  # a time of day only where it stands beside a date
_EXCEL_1970 = 25_569
_LIMIT_MS = 200 * 365 * DAY_MS


def find_time_columns(table: Table) -> list[int]:
    """Every column that holds dates or times, the date first."""
    names = [_words(name) for name in table.header]
    if set(_PARTS[:4]) <= set(names):
        return [names.index(part) for part in _PARTS if part in names]
    dates: list[int] = []
    clocks, counts = [], []
    for column, name in enumerate(names):
        cells = list(islice(table.cells(column), 3))
        if re.fullmatch("time|(uhr)?zeit", name) and dates and re.fullmatch(_DOTTED, cells[0]):
            clocks.append(column)
        elif any(map(has_date, cells)):
            dates.append(column)
        elif any(map(has_clock, cells)):
            clocks.append(column)
        elif re.fullmatch(_TIME_NAME, name) or _unit_in(name):
            counts.append(column)
        elif column == 0 and len(names) > 1 and re.fullmatch(r"1\d{9}(\d{3}|[.,]\d+)?", cells[0]):
            counts.append(column)  # Unix time, under any name or none.
    complete = clocks or any(has_clock(cell) for k in dates for cell in islice(table.cells(k), 3))
    return dates + clocks + ([] if complete else counts)


def read_time(
    table: Table,
    columns: list[int],
    unit: TimeUnit | None,
    order: DateOrder | None,
    exact_date: bool,
) -> Stamps:
    """One column of times; or a date and a time of day; or year, month, day, hour and so on."""
    names = [_words(table.header[column]) for column in columns]
    first = [next(table.cells(column)) for column in columns]
    stated = re.search(r"\b(dd mm|mm dd) yy", names[0])
    order = order or (cast(DateOrder, stated[0][::3]) if stated else None)

    def parse(cells: Iterable[str]) -> Stamps:
        return parse_stamps(cells, table.place, order, exact_date)

    if len(columns) > 3 and tuple(names) == _PARTS[: len(names)]:
        dates = parse(map("-".join, zip(*map(table.cells, columns[:3]), strict=True)))
        counts = zip(columns[3:], ("h", "min", "s"), strict=False)
        return Stamps(dates.wall_ms + sum(_count(table, *each).wall_ms for each in counts), True)
    if len(columns) == 1:
        written = has_clock(first[0]) or has_date(first[0]) or not re.match(r"[-+.,]?\d", first[0])
        return parse(table.cells(columns[0])) if written else _count(table, columns[0], unit)
    if len(columns) == 2 and has_date(first[0]):
        if re.fullmatch(_DOTTED, first[1]) or (has_clock(first[1]) and not has_date(first[1])):
            dates_only = (re.sub(r"[ T]00?:00(:00)?$", "", c) for c in table.cells(columns[0]))
            return parse(map(" ".join, zip(dates_only, table.cells(columns[1]), strict=True)))
        if not has_clock(first[0]) and not has_date(first[1]):
            dates = parse(table.cells(columns[0]))
            return Stamps(dates.wall_ms + _count(table, columns[1], unit).wall_ms, True)
    raise cosim.InputError(
        f"{table.path} has times in {' and '.join(map(table.label, columns))}. "
        "Set time_column to one of them, or to a list of a date column and a time column"
    )


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _unit_in(words: str) -> str | None:
    """The unit in a header such as "time_s", "Time (min)" or "hour"."""
    for unit, names in _UNIT_NAMES.items():
        if re.fullmatch(f"(({_TIME_NAME}) (in )?|(?=...))({names})", words) and words != "min":
            return unit
    return None


def _count(table: Table, column: int, unit: str | None) -> Stamps:
    """A column of plain numbers: since midnight, or since 1970 in UTC, or Excel's days."""
    numbers = table.numbers(column)
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise cosim.InputError(f"{table.place(row)}: there is no time. Add it, or delete the row")
    if unit is None:
        # From 1.9e9 on, ten digits could as well be YYYYMMDDHH.
        epoch = {"epoch_s": 3e8 < numbers[0] < 1.9e9, "epoch_ms": 3e11 < numbers[0] < 4e12}
        unit = next(filter(epoch.get, epoch), None) or _unit_in(_words(table.header[column]))
    if unit is None:
        raise cosim.InputError(
            f"{table.place(0)}, {table.label(column)}: the time {numbers[0]:.13g} has no unit. Set "
            'time_unit = "s", "min" or "h" (since midnight), "epoch_s", "epoch_ms" or "excel"'
        )
    ms = (numbers - _EXCEL_1970 * (unit == "excel")) * _UNIT_MS[unit.removeprefix("epoch_")]
    for row in np.flatnonzero(abs(ms) > _LIMIT_MS)[:1]:
        raise cosim.InputError(
            f'{table.place(row)}: {numbers[row]:.13g} is out of range as a time in "{unit}". '
            "Correct it, or time_unit"
        )
    # Days and hours are saved with too few decimals to hold a millisecond.
    wall = np.round(ms, -3 if unit in ("excel", "h") else 0).astype(np.int64)
    if unit.startswith("epoch"):
        return Stamps(wall, True, np.zeros_like(wall))
    return Stamps(wall, unit == "excel")
