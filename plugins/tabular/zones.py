"""Time zones, and the way from a file's clock to the run's, which counts elapsed time."""

import datetime
import re
import zoneinfo
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

HOUR_MS = 3_600_000
DAY_MS = 86_400_000
EPOCH = datetime.date(1970, 1, 1)
_QUARTER_MS = 900_000  # Clocks change only on a quarter of an hour.
_QUARTERS_KEPT = 2**17  # for the meters of a file share their times

_HOURS_AHEAD = {
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "cst mdt", -5: "est cdt",
    -4: "edt ast", -3.5: "nst", -3: "adt brt ast", -2.5: "ndt", 0: "z utc gmt wet",
    1: "cet mez west bst wat ist", 2: "cest mesz eet sast ist", 3: "eest msk eat idt ast",
    5: "pkt", 5.5: "ist", 8: "cst awst hkt sgt", 9: "jst kst", 9.5: "acst", 10: "aest",
    10.5: "acdt", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
ABBREVIATIONS = {
    name: [round(h * HOUR_MS) for h, others in _HOURS_AHEAD.items() if name in others.split()]
    for names in _HOURS_AHEAD.values()
    for name in names.split()
}
"""The offsets that each may mean. The table is our own so that every machine reads it alike."""
_WITH_SUMMER_TIME = {
    "Europe/Berlin": "cet.cest|mez.mesz",
    "Europe/Athens": "eet.eest",
    "Europe/Lisbon": "wet.west",
    "Europe/London": "gmt.bst",
    "America/New_York": "est.edt|ept|et|eastern( prevailing)? time",
    "America/Chicago": "cst.cdt|cpt|ct|central( prevailing)? time",
    "America/Denver": "mst.mdt|mpt|mountain( prevailing)? time",
    "America/Los_Angeles": "pst.pdt|ppt|pt|pacific( prevailing)? time",
    "Australia/Sydney": "aest.aedt",
}
REGION = r"(?:Africa|America|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_OFFSET = r"(?:UTC|GMT)? ?([-+−])(0?\d|1[0-4])(?::?([0-5]\d))?"


@lru_cache
def zone(name: str) -> datetime.tzinfo:
    if match := re.fullmatch(_OFFSET, name):
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(offset if match[1] == "+" else -offset)
    try:
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f'{name!r} is not a known time zone. Write "UTC", an offset such as "-07:00", or a '
            'name such as "Europe/Berlin"'
        ) from None


def _checked(name: str) -> str:
    zone(name)
    return name


TimeZone = Annotated[str, AfterValidator(_checked)]


def fixed_zone(offset_ms: float) -> str:
    hours, minutes = divmod(round(abs(offset_ms) / 60_000), 60)
    return f"{'-' if offset_ms < 0 else '+'}{hours:02}:{minutes:02}"


def zone_named_in(text: str) -> str | list[int] | None:
    """From a header such as "Time (UTC)": a name that `zone` takes; or else the offsets that may
    be meant by a name such as CET, which people use with summer time and without."""
    if found := re.search(REGION, text):
        return found[0]
    if found := re.search(rf"(?:UTC|GMT|\(|\[|^){_OFFSET}(?![\d.])(\) \w)?", text, re.I):
        name = f"{found[1]}{found[2]:0>2}:{found[3] or '00'}".replace("−", "-")
        is_loose = found[4] or "local" in text.lower()  # Windows says "(UTC+01:00) Berlin".
        return list(usual_offsets(name, 0)) if is_loose else name
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    words = re.findall(r"[a-z]+", re.sub("(utc|gmt)", r" \1 ", spaced.lower()))
    for name, pattern in _WITH_SUMMER_TIME.items():
        if re.search(rf"\b({pattern})\b", " ".join(words)):
            return name
    named = [word for word in words if word in ABBREVIATIONS and word != "z"]
    return next(("UTC" if word in ("utc", "gmt") else ABBREVIATIONS[word] for word in named), None)


def usual_offsets(name: str, wall_ms: int) -> set[int]:
    """Those of a zone, in the winter and the summer around a time."""
    return set(offsets_at(wall_ms + DAY_MS * np.arange(-180, 180, 90), name).tolist())


def offsets_at(utc_ms: np.ndarray, name: str) -> np.ndarray:
    return _offsets(utc_ms, name, None)


def local_offsets(wall: np.ndarray, name: str, ending: bool) -> tuple[np.ndarray, np.ndarray]:
    """The offset of each local time, oldest first; and which of them the clocks skipped.

    A stamp that is `ending` an interval at a change of the clocks may be by either clock.
    """
    early, late = _offsets(wall, name, 0), _offsets(wall, name, 1)
    if ending:
        just_before = _offsets(wall - 1, name, 0)
        late = np.where(early < late, _offsets(wall - 1, name, 1), late)
        early = np.maximum(early, just_before)
    twice = np.flatnonzero(early > late)
    for night in np.unique(wall[twice] // (30 * DAY_MS)):
        rows = twice[wall[twice] // (30 * DAY_MS) == night]
        again = rows[_second_pass(wall[rows])]
        early[again] = late[again]
    return early, early < late


def _second_pass(wall: np.ndarray) -> np.ndarray:
    """Which rows of the hour that comes twice belong to the second."""
    steps = np.diff(wall, prepend=wall[0] - 1)
    if (steps < 0).any():
        return np.cumsum(steps < 0) > 0
    # The rows are sorted, so that they come in pairs. One with no twin follows the row before.
    has_twin_below = np.append(steps[1:] == 0, False)
    return (steps == 0) | ((np.cumsum(steps == 0) > 0) & ~has_twin_below)


def run_clock_ms(
    utc: np.ndarray,
    offset: np.ndarray,
    timezone: str | None,
    day: datetime.date | None,
    start_s: float,
) -> np.ndarray:
    """Instants as time since the midnight that begins `day`, which by default is the oldest's.

    The run's clock agrees with the local one at `start_s`. Local means `timezone`, or else the
    file's clock, which is `offset` ahead of UTC.
    """
    order = np.argsort(utc, kind="stable")
    offset = offsets_at(utc[order], timezone) if timezone else offset[order]
    wall = utc[order] + offset
    midnight = ((day - EPOCH).days if day else wall[0] // DAY_MS) * DAY_MS
    later = np.append(wall > midnight + start_s * 1000, True)
    return utc + offset[max(int(np.argmax(later)) - 1, 0)] - midnight


def _offsets(time_ms: np.ndarray, name: str, fold: int | None) -> np.ndarray:
    """At times in UTC, or with a `fold` at local ones: 0 for the earlier clock, 1 for the later."""
    quarters, which = np.unique(time_ms // _QUARTER_MS, return_inverse=True)
    return np.array([_offset(k, name, fold) for k in quarters.tolist()], np.int64)[which]


@lru_cache(_QUARTERS_KEPT)
def _offset(quarter: int, name: str, fold: int | None) -> int:
    time = datetime.datetime(1970, 1, 1) + datetime.timedelta(milliseconds=quarter * _QUARTER_MS)
    if fold is None:
        time = time.replace(tzinfo=datetime.UTC).astimezone(zone(name))
    else:
        time = time.replace(tzinfo=zone(name), fold=fold)
    return round(1000 * (time.utcoffset() or datetime.timedelta()).total_seconds())
