"""Finding a table's time columns, and reading them."""

import re
from collections.abc import Iterable
from itertools import accumulate, islice
from typing import Literal, cast

import numpy as np

import cosim

from .dates import DateOrder
from .layout import TIME_NAME
from .stamps import Hints, Stamps, has_clock, has_date, interval_starts, parse_stamps
from .table import Table
from .zones import DAY_MS, HOUR_MS

TimeUnit = Literal["ms", "s", "min", "h", "epoch_s", "epoch_ms", "excel", "hhmm"]

_UNIT_MS = {"ns": 1e-6, "us": 1e-3, "ms": 1, "s": 1000, "min": 60_000, "h": HOUR_MS}
_UNIT_NAMES = {"ms": "ms", "s": "s|secs?|seconds?", "min": "mins?|minutes?", "h": "h|hrs?|hours?"}
_HOUR_OF_DAY = r"he|hb|h(ou)?r (end(ing)?|beginning|start(ing)?|of day)"
_PERIOD = r"(settlement |trading )?(period|interval)( number| no)?"
_START = re.compile(r"\b(start\w*|begin\w*|from|von|ab|d[eé]but|van)\b")
_END = re.compile(r"\b(ende?|ending|to|until|bis|fin|tot|he)\b")
_ASIDE = re.compile(r"\b(revision|revised|created|updated|modified|published|received)\b")
ZONE_HEADER = re.compile(r"time ?zone|tz( cd)?|zeitzone|(utc|gmt) offset")
_PARTS = ("year", "month", "day", "hour", "minute", "second")
_DOTTED = r"\d\d?\.\d\d(\.\d\d)?"  # a time of day only where it stands beside a date
_EXCEL_1970 = 25_569
_LIMIT_MS = 200 * 365 * DAY_MS


def find_time_columns(table: Table) -> list[int]:
    """Every column that holds dates or times, the date first."""
    names = [_words(table, column) for column in range(len(table.header))]
    if set(_PARTS[:4]) <= set(names):
        return [names.index(part) for part in _PARTS if part in names]
    dates: list[int] = []
    clocks, counts, periods = [], [], []
    for column, name in enumerate(names):
        cells = list(islice(table.cells(column), 3))
        if ZONE_HEADER.fullmatch(name):
            continue
        if re.fullmatch("time|(uhr)?zeit", name) and dates and _is_dotted(table, column):
            clocks.append(column)
        elif any(map(has_date, cells)):
            dates.append(column)
        elif any(map(has_clock, cells)):
            clocks.append(column)
        elif re.fullmatch(TIME_NAME, name) or _unit_in(name):
            counts.append(column)
        elif column == 0 and len(names) > 1 and re.fullmatch(r"1\d{9}(\d{3}|[.,]\d+)?", cells[0]):
            if len(set(islice(table.cells(0), 1000))) > 1:
                counts.append(column)  # Unix time, under any name or none.
        elif re.fullmatch(_PERIOD, name) and cells[0].isdecimal() and len(set(cells)) > 1:
            periods.append(column)
    complete = clocks or any(has_clock(cell) for k in dates for cell in islice(table.cells(k), 3))
    return dates + clocks + ([] if complete else counts or periods * bool(dates))


def leading_times(table: Table, columns: list[int]) -> list[int]:
    """Without the ends of intervals whose starts are there too, or the time of a revision."""
    names = {column: _words(table, column) for column in columns}
    kept = [column for column in columns if not _ASIDE.search(names[column])] or columns
    if any(_START.search(names[column]) for column in kept):
        kept = [k for k in kept if _START.search(names[k]) or not _END.search(names[k])]
    return kept


def ends_intervals(table: Table, columns: list[int]) -> bool:
    """Whether the header says that the stamps end their intervals."""
    name = _words(table, columns[-1])
    return bool(_END.search(name)) and not _START.search(name)


def zone_columns(table: Table) -> list[int]:
    return [k for k in range(len(table.header)) if ZONE_HEADER.fullmatch(_words(table, k))]


def read_time(table: Table, columns: list[int], unit: TimeUnit | None, hints: Hints) -> Stamps:
    """One column of times; or a date and a time of day; or year, month, day, hour and so on."""
    names = [_words(table, column) for column in columns]
    first = [next(table.cells(column)) for column in columns]
    if not hints.order and (
        stated := re.search(r"\b(dd mm|mm dd) yy", _words(table, columns[0], 1))
    ):
        hints = hints._replace(order=cast(DateOrder, stated[0][::3]))

    def parse(*parts: Iterable[str]) -> Stamps:
        zones = [table.cells(k) for k in zone_columns(table)[:1] if _has_offsets(table, k)]
        cells = map(" ".join, zip(*parts, *zones * has_clock(first[-1]), strict=True))
        return parse_stamps(cells, table.place, hints)

    def starts(column: int) -> list[str]:
        return interval_starts(list(table.cells(column)))

    if len(columns) > 3 and tuple(names) == _PARTS[: len(names)]:
        dates = parse(map("-".join, zip(*map(table.cells, columns[:3]), strict=True)))
        counts = zip(columns[3:], ("h", "min", "s"), strict=False)
        return Stamps(dates.wall_ms + sum(_count(table, *each).wall_ms for each in counts), True)
    if len(columns) == 1:
        written = has_clock(first[0]) or has_date(first[0]) or not re.match(r"[-+.,]?\d", first[0])
        written = written or bool(re.search(r"\d[-/: ]\d|[^\W\deE]", first[0]))
        return parse(starts(columns[0])) if written else _count(table, columns[0], unit)
    if len(columns) == 2 and has_date(first[0]):
        filled = accumulate(table.cells(columns[0]), _or_above)
        days = (re.sub(r"[ T]00?:00(:00)?$", "", cell) for cell in filled)
        if _is_dotted(table, columns[1]) or (has_clock(first[1]) and not has_date(first[1])):
            return parse(days, starts(columns[1]))
        if not has_date(first[1]) and not any(map(has_clock, only_dates := list(days))):
            is_period = unit is None and re.fullmatch(_PERIOD, names[1])
            ms = (
                _periods(table, columns[1])
                if is_period
                else _count(table, columns[1], unit).wall_ms
            )
            return Stamps(parse(only_dates).wall_ms + ms, True)
    one = table.header[columns[0]] or columns[0] + 1
    raise cosim.InputError(
        f"{table.path} has times in {' and '.join(map(table.label, columns))}. "
        f'Set time_column = "{one}" or another, or to a list of a date column and a time column'
    )


def _or_above(above: str, cell: str) -> str:
    """A date may be written only in the first row of its day."""
    return cell or above


def _words(table: Table, column: int, with_units: int = 0) -> str:
    text = f"{table.header[column]} {table.units[column] * with_units}"
    text = re.sub(r"(?<=[a-z])(?=End|Start|Begin)", " ", text)
    text = re.sub(r"(?<!tr)(start|end)(?=time|date)", r" \1 ", text.lower())
    words = " ".join(re.findall(r"[^\W_]+", text))
    return words if words.startswith(("utc", "gmt")) else re.sub(r" ?(utc|gmt)$", "", words)


def _is_dotted(table: Table, column: int) -> bool:
    """Whether the cells are like 12.15.00, or like 12.15 and cannot be hours with decimals."""
    cells = list(islice(table.cells(column), 100))
    if not re.fullmatch(_DOTTED, cells[0]):
        return False
    minutes = {cell.partition(".")[2] for cell in cells}
    return cells[0].count(".") == 2 or ({"00"} < minutes <= {"00", "15", "30", "45"})


def _has_offsets(table: Table, column: int) -> bool:
    """Whether a column of zones has such as "EDT" or "+02:00", which may change by the row."""
    cells = set(table.cells(column))
    return len(cells) > 1 and all(re.fullmatch(r"[A-Z]{3,4}|[-+]\d\d:?\d\d", c) for c in cells)


def _unit_in(words: str) -> str | None:
    """The unit in a header such as "time_s", "Time (min)" or "hour"."""
    for unit, names in _UNIT_NAMES.items():
        if re.fullmatch(f"(({TIME_NAME}) (in )?|(?=...))({names})", words) and words != "min":
            return unit
    return "h" if re.fullmatch(_HOUR_OF_DAY, words) else None


def _whole_column(table: Table, column: int) -> np.ndarray:
    numbers = table.numbers(column)
    for row in np.flatnonzero(np.isnan(numbers))[:1]:
        raise cosim.InputError(f"{table.place(row)}: there is no time. Add it, or delete the row")
    return numbers


def _periods(table: Table, column: int) -> np.ndarray:
    """The start of each of a day's equal periods, which are numbered from 1."""
    numbers = _whole_column(table, column)
    if numbers.min() != 1 or numbers.max() not in (24, 48, 96, 288):
        raise cosim.InputError(
            f"{table.path}, {table.label(column)}: periods from {numbers.min():g} to "
            f"{numbers.max():g} are not those of whole days of 24 hours. Keep only such days, or "
            "write each period's start as a time"
        )
    return np.round((numbers - 1) * DAY_MS / numbers.max()).astype(np.int64)


def _count(table: Table, column: int, unit: str | None) -> Stamps:
    """A column of plain numbers: since midnight, or since 1970 in UTC, or Excel's days."""
    numbers = _whole_column(table, column)
    if unit is None:
        # From 1.9e9 on, ten digits could as well be YYYYMMDDHH.
        epoch = {f"epoch_{u}": 3e11 < numbers[0] * _UNIT_MS[u] < 4e12 for u in ("ms", "us", "ns")}
        epoch["epoch_s"] = 3e8 < numbers[0] < 1.9e9
        unit = next(filter(epoch.get, epoch), None) or _unit_in(_words(table, column))
        unit = unit or _unit_in("time " + table.units[column].strip("[]()").lower())
    if unit is None:
        raise cosim.InputError(
            f"{table.place(0)}, {table.label(column)}: the time {numbers[0]:.13g} has no unit. Set "
            'time_unit = "s", "min" or "h" (since midnight), "epoch_s", "epoch_ms" or "excel"; '
            'or "hhmm" if 1305 means 13:05'
        )
    if unit == "excel":
        ms = (numbers - _EXCEL_1970 * (numbers[0] >= 1)) * DAY_MS
    elif unit == "hhmm":
        ms = np.where(numbers % 100 < 60, numbers // 100 * 60 + numbers % 100, np.inf) * 60_000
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
    return Stamps(wall, unit == "excel" and numbers[0] >= 1)
