"""Dates as people write them, with one order of day, month and year for a whole file."""

import datetime
import re
from collections.abc import Callable
from functools import cache
from typing import Literal

import numpy as np

import cosim

from .zones import EPOCH

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = "january february march april may june july august september october november december"
_LANGUAGES = ("de", "de_AT", "fr", "es", "it", "pt", "nl", "da", "sv", "nb", "fi", "pl", "tr", "ru")
_LONGEST = 60
"""No more characters of a date than this are looked at."""
_YEARS = range(1801, 2300)
_FIRST_SHORT_YEAR = 1969
"""A year of two digits is one of the hundred that begin here, as in POSIX."""
_FILLER = re.compile(
    r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|t|at|of|de|del|um|kl|klo|uhr|à|h|[年月日]"
)


def readings(text: str) -> dict[str, int]:
    """The days since 1970 that a date may mean. The key is the order, or "" where none applies."""
    parts = _parts(text)
    if len(parts) == 1 and re.fullmatch(r"(19|20)\d{6}", text.strip(" T")):
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3 or sum(map(str.isdecimal, parts)) < 2:
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = {"": "ymd"}
    elif not (parts[0] + parts[1]).isdecimal():
        orders = {"": "dmy" if parts[0].isdecimal() else "mdy"}
    else:
        orders = {order: order for order in ("dmy", "mdy", "ymd")}
    found = {}
    for key, order in orders.items():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        try:
            date = datetime.date(_year(year), _month(month), int(day))
        except (ValueError, OverflowError):
            continue
        if date.year in _YEARS and len(day) <= 2:
            found[key] = (date - EPOCH).days
    return found


def unknown_word(text: str) -> str | None:
    """The first word in a date that is no month or weekday."""
    words = re.findall(r"[^\W\d_]+", text[:_LONGEST])
    return next((w for w in words if not (_month(w.lower()) or _is_filler(w.lower()))), None)


def days_since_1970(
    texts: list[str], place: Callable[[int], str], order: DateOrder | None, exact_date: bool
) -> np.ndarray:
    """Where day and month could be swapped, the dates are refused unless it makes no difference:
    all orders put them equally far apart, and the caller has no need of the `exact_date`."""
    found = [readings(text) for text in texts]
    # No country puts the month first in a date with dots.
    dotted = re.search(r"\d\. ?\d+\. ?\d", texts[0]) and "dmy" in found[0]
    orders: list[str] = [order] if order else ["dmy"] if dotted else ["dmy", "mdy", "ymd"]
    for k, reading in enumerate(found):
        fitting = [each for each in orders if each in reading or "" in reading]
        if not fitting:
            others = [each for each in reading if all(each in r or "" in r for r in found)]
            raise cosim.InputError(
                f"{place(k)}: {texts[k].strip()!r} is not a date in the order "
                f'"{orders[0]}". Correct it'
                + (f', or set date_order = "{others[0]}"' if others else "")
            )
        orders = fitting
    days = np.array([[r.get(each, r.get("")) for r in found] for each in orders], np.int64)
    compared = days if exact_date else days - days[:, :1]
    if (compared != compared[0]).any():
        k = int(np.argmax((days != days[0]).any(axis=0)))
        choices = " or ".join(
            f'"{each}" for {EPOCH + datetime.timedelta(int(day))}'
            for each, day in zip(orders, days[:, k], strict=True)
        )
        raise cosim.InputError(
            f"{place(k)}: the date {texts[k].strip()!r} is ambiguous. Set date_order = {choices}"
        )
    return days[0]


def _parts(text: str) -> list[str]:
    """The numbers of a date and the name of its month, without the weekday."""
    parts = re.findall(r"\d+|[^\W\d_]+", text.lower()[:_LONGEST])
    parts = [part for part in parts if not _FILLER.fullmatch(part)]
    if len(parts) > 3 and sum(map(str.isdecimal, parts)) > 1:
        while len(parts) > 3 and _is_filler(parts[0]):
            del parts[0]
    return parts


def _is_filler(word: str) -> bool:
    if word.isdecimal():
        return False
    return bool(_FILLER.fullmatch(word)) or word in _foreign_names("days")


def _year(digits: str) -> int:
    """Or 0, unless there are two digits or four."""
    if len(digits) == 2:
        return _FIRST_SHORT_YEAR + (int(digits) - _FIRST_SHORT_YEAR) % 100
    return int(digits) if len(digits) == 4 else 0


@cache
def _month(word: str) -> int:
    """From 1 to 12, or 0 if the word begins the name of no month, or of several."""
    if word.isdecimal():
        return int(word) if len(word) <= 2 else 0
    found = {k for k, name in enumerate(_MONTHS.split(), 1) if name.startswith(word)}
    if not found and len(word) > 2:
        names = _foreign_names("months") | {"mrz": 3, "maerz": 3}
        found = {k for name, k in names.items() if name.startswith(word)}
    return found.pop() if len(found) == 1 else 0


@cache
def _foreign_names(kind: str) -> dict[str, int]:
    """The number of each of the "months" or "days", by Unicode's locale data."""
    from babel import Locale

    return {
        name.lower().rstrip("."): number
        for language in _LANGUAGES
        for context in ("format", "stand-alone")
        for width in ("wide", "abbreviated")
        for number, name in getattr(Locale.parse(language), kind)[context][width].items()
    }
