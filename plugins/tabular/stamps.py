"""Dates and times of day as people write them."""

import datetime
import re
from array import array
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

import cosim

DAY_MS = 86_400_000
EPOCH = datetime.date(1970, 1, 1)
DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = "january february march april may june july august september october november december"
_ZONE_H = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5}
_ZONE_H |= {"edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4})(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![\d:])|(?=\s*[ap]\.?m\b))"
    rf"\s*(?:([ap])\.?\s?m\b\.?)?\s*((?:(?:{'|'.join(_ZONE_H)})\b)?(?:[-+−]\d\d?(?::?\d\d)?)?)",
    re.I,
)
_COMPACT = re.compile(r"^((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(\d\d)?(?!\d)")  # 20110402T1200
_DOTTED = re.compile(r"((?<=\d[ T])\d\d?)\.(\d\d)(?:\.(\d\d))?$")  # 2.4.2011 12.00
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th|t)\b|\bat\b")
_NO_OFFSET = 2**31 - 1


@dataclass(frozen=True)
class Stamps:
    """The times in a file."""

    wall_ms: np.ndarray
    """As written: since 1970 if `dated`, otherwise since midnight."""
    dated: bool
    offset_ms: np.ndarray | None = None
    """How far each is ahead of UTC, if the file says."""


def has_clock(cell: str) -> bool:
    return bool(_find_clock(cell))


def has_date(cell: str) -> bool:
    clock = _find_clock(cell)
    return bool(_readings(_without(clock) if clock else cell))


def parse_stamps(
    cells: Iterable[str], place: Callable[[int], str], order: DateOrder | None, exact_date: bool
) -> Stamps:
    """Read dates, times of day, or both.

    Where day and month could be swapped, the dates are refused unless it makes no difference: all
    readings put the rows equally far apart, and the caller has no need of the `exact_date`.
    """
    dates: dict[str, int] = {}
    date_of_row, clock_ms, offset_ms = array("i"), array("q"), array("i")
    for row, cell in enumerate(cells):
        clock = _find_clock(cell)
        date, ms, offset = cell, 0, _NO_OFFSET
        if clock:
            hour, minute, second, half, zone = clock.groups("")
            date, hours, offset = _without(clock), int(hour), _offset_ms(zone)
            if hours > (12 if half else 24 if date else 9999):
                raise _unreadable(place(row), cell)
            hours = hours % 12 + 12 * (half in "pP") if half else hours
            seconds = float(second.replace(",", ".") or 0)
            ms = (hours * 60 + int(minute or 0)) * 60_000 + round(seconds * 1000)
        if date not in dates and not (_readings(date) or (clock and not date)):
            raise _unreadable(place(row), cell)
        date_of_row.append(dates.setdefault(date, len(dates)))
        clock_ms.append(ms)
        offset_ms.append(offset)
    which, wall, offsets = np.array(date_of_row), np.array(clock_ms), np.array(offset_ms)
    _all_or_none(offsets == _NO_OFFSET, "a UTC offset", place)
    _all_or_none(which == dates.get("", -1), "a date", place)
    for row in np.sort(np.unique(offsets, return_index=True)[1])[3:4]:
        raise cosim.InputError(
            f"{place(row)}: the UTC offset changes too often to be one. "
            "In place of an interval such as 12:00-12:15, write its start"
        )
    if "" not in dates:
        days = _days(list(dates), lambda k: place(int(np.argmax(which == k))), order, exact_date)
        wall += days[which] * DAY_MS
    return Stamps(wall, "" not in dates, None if offsets[0] == _NO_OFFSET else offsets)


def _unreadable(place: str, cell: str) -> cosim.InputError:
    return cosim.InputError(
        f"{place}: {cell[:60]!r} is not a date or time. "
        "Write one such as 2024-06-21 13:05:00, or delete the row"
    )


def _all_or_none(lacks: np.ndarray, what: str, place: Callable[[int], str]) -> None:
    for row in np.flatnonzero(lacks != lacks[0])[:1]:
        raise cosim.InputError(f"{place(row)}: only some rows have {what}. Give one in every row")


def _find_clock(cell: str) -> re.Match[str] | None:
    if found := _CLOCK.search(cell):
        return found
    cell = _COMPACT.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", cell)
    return _CLOCK.search(_DOTTED.sub(lambda m: f"{m[1]}:{m[2]}:{m[3] or '00'}", cell))


def _without(clock: re.Match[str]) -> str:
    return clock.string[: clock.start()] + clock.string[clock.end() :]


@lru_cache(256)
def _offset_ms(zone: str) -> int:
    if not zone:
        return _NO_OFFSET
    name, sign, hours, minutes = re.findall(r"([a-z]*)(\W?)(\d{0,2}?):?(\d\d)?$", zone.lower())[0]
    hours, minutes = (hours, minutes) if hours else (minutes, "")
    ms = int(hours or 0) * 3_600_000 + int(minutes or 0) * 60_000
    return _ZONE_H.get(name, 0) * 3_600_000 + (ms if sign == "+" else -ms)


def _readings(text: str) -> dict[str, int]:
    """The days since 1970 that a date may mean. The key is the order, or "" where none applies."""
    parts = re.findall(r"\d+|[^\W\d_]+", _WEEKDAY.sub("", text.lower()[:60]))
    if len(parts) == 1 and re.fullmatch(r"(19|20)\d{6}", text.strip(" T")):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = {"": "ymd"}
    elif not (parts[0] + parts[1]).isdecimal():
        orders = {"": "dmy" if parts[0].isdecimal() else "mdy"}
    else:
        orders = {order: order for order in ("dmy", "mdy", "ymd")}
    readings = {}
    for key, order in orders.items():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        named = [k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(month)]
        try:
            full_year = {2: 1969 + (int(year) - 69) % 100, 4: int(year)}[len(year)]
            date = datetime.date(full_year, named[0] if len(named) == 1 else int(month), int(day))
        except (ValueError, KeyError, OverflowError):
            continue
        if 1800 < full_year < 2300 and len(day) <= 2 and len(named or month) <= 2:
            readings[key] = (date - EPOCH).days
    return readings


def _days(
    texts: list[str], place: Callable[[int], str], order: DateOrder | None, exact_date: bool
) -> np.ndarray:
    """Days since 1970, with one order of day, month and year for the whole file."""
    readings = [_readings(text) for text in texts]
    # No country puts the month first in a date with dots.
    dotted = re.search(r"\d\. ?\d+\. ?\d", texts[0]) and "dmy" in readings[0]
    orders: list[str] = [order] if order else ["dmy"] if dotted else ["dmy", "mdy", "ymd"]
    for k, reading in enumerate(readings):
        fitting = [each for each in orders if each in reading or "" in reading]
        if not fitting:
            raise cosim.InputError(
                f"{place(k)}: {texts[k].strip()!r} is not a date in the order "
                f'"{orders[0]}". Correct it, or set date_order = "{next(iter(reading))}"'
            )
        orders = fitting
    days = np.array([[r.get(each, r.get("")) for r in readings] for each in orders], np.int64)
    compared = days if exact_date else days - days[:, :1]
    for k in np.flatnonzero((compared != compared[0]).any(axis=0))[:1]:
        choices = " or ".join(
            f'"{each}" for {EPOCH + datetime.timedelta(int(day))}'
            for each, day in zip(orders, days[:, k], strict=True)
        )
        raise cosim.InputError(
            f"{place(k)}: the date {texts[k].strip()!r} is ambiguous. Set date_order = {choices}"
        )
    return days[0]
