"""Stamps as people write them: a date, a time of day or both, perhaps with a zone."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import cosim

from ..time_units import DAY_MS, HOUR_MS, MINUTE_MS
from .dates import DateOrder, days_since_1970, readings, unknown_word
from .table import distinct
from .zone_names import ABBREVIATIONS, REGION, which_zone
from .zones import usual_offsets

_CLOCK = re.compile(
    r"(?<![\d:])(\d{1,4})(?::([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?(?![\d:])|(?=\s*[ap]\.?m\b))"
    r"\s*(?:uhr\b|h\b)?\s*(?:([ap])\.?\s?m\b\.?)?\s*"
    rf"\(?((?:(?:{'|'.join(ABBREVIATIONS)})\b)? ?(?:[-+−]\d\d?(?::?\d\d)?)?)\)?",
    re.I,
)
"""Its groups are the hour, the minute, the second, the A or P of AM or PM, and the zone."""
_RESPELLINGS = [
    (re.compile(pattern), spelling)
    for pattern, spelling in (
        (r"^((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(\d\d)(?!\d)", r"\1 \2:\3:\4"),  # 20110402T120000
        (r"^((?:19|20)\d{6})[T:_ ]?(\d\d)(\d\d)(?!\d)", r"\1 \2:\3"),
        (r"(\d{4}-\d\d-\d\d)[ T_-](\d\d)[-.](\d\d)[-.](\d\d)", r"\1 \2:\3:\4"),
        (r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3"),  # 2.4.2011 12.00.00
        (r"(?<=\d[ T])(\d\d?)\.(\d\d)$", r"\1:\2"),
        (r"(?<!\d)(\d\d?)h(\d\d)\b", r"\1:\2"),  # 12h30
        (r"([A-Za-z]{3}/?\d{4}):(\d\d:\d\d)", r"\1 \2"),  # 21JUN2024:12:00:00
    )
]
_REMARK = re.compile(rf"\[?{REGION}\]?|\([A-Za-z ]+ Time\)|(?<=[-+]\d{{4}}) [A-Z]{{3,4}}$")
_ISO = re.compile(
    r"((?:19|2[0-2])\d\d-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)(Z|[-+][\d:]+|)"
)
_RANGE = re.compile(r"(.*?\d:\d\d.*?)(\s+(?:-|to|bis)\s+|\s*[–~]\s*|/(?=\d{4}-)|-)(.*\d:\d\d.*)")
"""Its groups are the start, the dash or word between, and the end."""
_PLAIN_NUMBER = re.compile(r"-?(\d{0,7}|\d{0,7}[.,]\d*)")
_MOST_OFFSETS = 3
"""A file with more UTC offsets than this has intervals, whose ends look like offsets."""
_SAMPLE_CELLS = 10_000
_ISO_DATE_LENGTH = len("2024-06-21")
_LONGEST_PLAIN = len("2024-06-21T13:05:00+0200")
"""Only a longer stamp is searched for a remark."""
_LONGEST_DAY_MS = 25 * HOUR_MS


@dataclass(frozen=True)
class Stamps:
    """The times in a file."""

    wall_ms: np.ndarray
    """As written: since 1970 if `dated`, otherwise since midnight."""
    dated: bool
    offset_ms: np.ndarray | None = None
    """How far each is ahead of UTC, if the stamps say."""


class Hints(NamedTuple):
    """What is known from outside the stamps."""

    order: DateOrder | None = None
    exact_date: bool = False
    """Whether the dates themselves matter, and not just how far apart they are."""
    timezone: str | None = None
    """Where the stamps are from, or else where they will be converted to."""


def has_clock(cell: str) -> bool:
    return bool(_find_clock(cell))


def has_date(cell: str) -> bool:
    (start,) = interval_starts([cell])
    clock = _find_clock(start)
    return bool(readings(_without(clock) if clock else start))


def interval_starts(cells: list[str]) -> list[str]:
    """The cells, with an interval such as 12:00-12:15 cut to its start."""
    first = [_RANGE.fullmatch(cell) for cell in list(dict.fromkeys(cells[:_SAMPLE_CELLS]))[:2]]
    ranges = [match for match in first if match]
    if not ranges or _end_in_offsets(ranges):
        return cells
    return [match[1] if (match := _RANGE.fullmatch(cell)) else cell for cell in cells]


def _end_in_offsets(ranges: list[re.Match[str]]) -> bool:
    """Whether up to two cells such as 12:00-07:00 are times with a UTC offset, and no intervals.

    An offset stays the same from row to row. An interval's end moves on, and its length stays.
    """
    _, dash, end = ranges[0].groups()
    if dash != "-" or (readings(end[:_ISO_DATE_LENGTH]) and has_clock(end)):
        return False
    clocks = [[_CLOCK.search(match[k]) for k in (1, 3)] for match in ranges]
    ms = [[_clock_ms(clock) or 0 for clock in pair if clock] for pair in clocks]
    lengths = {(pair[-1] - pair[0]) % DAY_MS for pair in ms if pair}
    return len(ms) < 2 or ms[0][-1:] == ms[1][-1:] or len(lengths) > 1


def parse_stamps(cells: Iterable[str], place: Callable[[int], str], hints: Hints) -> Stamps:
    """Read dates, times of day, or both."""
    texts, which = distinct(cells)

    def place_of(k: int) -> str:
        return place(int(np.argmax(which == k)))

    wall, dated, zones = _parse_iso(texts) or _parse_any(texts, place_of, hints)
    offset = _zone_offsets(zones, int(wall[0]), place_of, hints.timezone)
    return Stamps(wall[which], dated, None if offset is None else offset[which])


def _parse_iso(texts: list[str]) -> tuple[np.ndarray, bool, list[str]] | None:
    """NumPy reads the commonest form, several times as fast."""
    found = [match.groups() for match in map(_ISO.fullmatch, texts) if match]
    if len(found) < len(texts):
        return None
    try:
        wall_us = np.array([wall for wall, _ in found], "datetime64[us]").astype(np.int64)
    except ValueError:
        return None
    return (wall_us + 500) // 1000, True, [zone for _, zone in found]


def _parse_any(
    texts: list[str], place: Callable[[int], str], hints: Hints
) -> tuple[np.ndarray, bool, list[str]]:
    dates: dict[str, int] = {}
    which, wall, zones = np.zeros(len(texts), int), np.zeros(len(texts), np.int64), []
    for k, text in enumerate(texts):
        clock = _find_clock(text)
        date, ms = (_without(clock), _clock_ms(clock)) if clock else (text, 0)
        is_new = date not in dates
        if ms is None or (date and ms >= _LONGEST_DAY_MS):
            raise _unreadable(place(k), text, "")
        if is_new and not (readings(date) or (clock and not date)):
            raise _unreadable(place(k), text, date)
        which[k], wall[k] = dates.setdefault(date, len(dates)), ms
        zones.append(clock[5].strip() if clock else "")
    _all_or_none(which == dates.get("", -1), "a date", place)
    if "" not in dates:
        days = days_since_1970(
            list(dates), lambda k: place(int(np.argmax(which == k))), hints.order, hints.exact_date
        )
        wall += days[which] * DAY_MS
    return wall, "" not in dates, zones


def _zone_offsets(
    zones: list[str], wall_ms: int, place: Callable[[int], str], timezone: str | None
) -> np.ndarray | None:
    _all_or_none(np.array([not zone for zone in zones]), "a UTC offset", place)
    if not zones[0]:
        return None
    meanings = {zone: _meanings(zone) for zone in dict.fromkeys(zones)}
    sure = {own[0] for own in meanings.values() if len(own) == 1}
    offsets: dict[str, int] = {}
    for zone, own in meanings.items():
        local = usual_offsets(timezone, wall_ms) if timezone and len(own) > 1 else set()
        likely = [ms for ms in own if ms - HOUR_MS in sure or ms + HOUR_MS in sure]
        likely = likely or [ms for ms in own if ms in local] or own
        if len(likely) > 1 and (timezone or len(meanings) > 1):
            raise cosim.InputError(f"{place(zones.index(zone))}: {which_zone(zone, likely)}")
        offsets[zone] = likely[0]
        if len(set(offsets.values())) > _MOST_OFFSETS:
            raise cosim.InputError(
                f"{place(zones.index(zone))}: the UTC offset changes too often to be one. "
                "In place of an interval such as 12:00-12:15, write its start"
            )
    return np.array([offsets[zone] for zone in zones])


def _meanings(zone: str) -> list[int]:
    """The offsets that a stamp's zone, such as CST or UTC+02:00, may stand for."""
    name, sign, digits = re.findall(r"([a-z]*) ?(\W?)(.*)", zone.lower().replace(":", ""))[0]
    hours, minutes = (digits[:-2], digits[-2:]) if len(digits) > 2 else (digits, "")
    ms = int(hours or 0) * HOUR_MS + int(minutes or 0) * MINUTE_MS
    return [base + (ms if sign == "+" else -ms) for base in ABBREVIATIONS[name or "utc"]]


def _clock_ms(clock: re.Match[str]) -> int | None:
    hour, minute, second, half, _ = clock.groups("")
    if half and int(hour) > 12:
        return None
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = float(second.replace(",", ".") or 0)
    return (hours * 60 + int(minute or 0)) * MINUTE_MS + round(seconds * 1000)


def _unreadable(place: str, cell: str, date: str) -> cosim.InputError:
    word = unknown_word(date) if re.search(r"\d", cell) else None
    return cosim.InputError(
        f"{place}: {cell[:60]!r} is not a date or time"
        + (f", for {word!r} is no known month or time zone" if word else "")
        + ". Write one such as 2024-06-21 13:05:00, or delete the row"
    )


def _all_or_none(lacks: np.ndarray, what: str, place: Callable[[int], str]) -> None:
    for row in np.flatnonzero(lacks != lacks[0])[:1]:
        raise cosim.InputError(f"{place(row)}: only some rows have {what}. Give one in every row")


def _find_clock(cell: str) -> re.Match[str] | None:
    if _PLAIN_NUMBER.fullmatch(cell):
        return None
    cell = _REMARK.sub("", cell).strip() if len(cell) > _LONGEST_PLAIN else cell
    if (found := _CLOCK.search(cell)) and len(found[1]) < 4:
        return found
    for pattern, spelling in _RESPELLINGS:
        cell = pattern.sub(spelling, cell)
    return _CLOCK.search(cell)


def _without(clock: re.Match[str]) -> str:
    """The rest of the stamp in which the time of day was found."""
    before, after = clock.string[: clock.start()], clock.string[clock.end() :]
    return f"{before} {after}" if before and after else before + after
