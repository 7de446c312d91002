"""Time zones, and the way from a file's clock to the run's, which counts elapsed time."""

import datetime
import re
import zoneinfo
from functools import lru_cache
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

from ..time_units import DAY_MS, MINUTE_MS

EPOCH = datetime.date(1970, 1, 1)
_QUARTER_MS = 15 * MINUTE_MS  # Clocks change only on a quarter of an hour.
_QUARTERS_KEPT = 2**17  # for the meters of a file share their times
_SEASONS_D = np.array([-180, -90, 0, 90])
_MONTH_MS = 30 * DAY_MS  # No two nights on which the clocks go back are as near as this.

OFFSET = r"(?:UTC|GMT)? ?([-+−])(0?\d|1[0-4])(?::?([0-5]\d))?"


@lru_cache
def zone(name: str) -> datetime.tzinfo:
    if match := re.fullmatch(OFFSET, name):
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
    """The name of a zone with this offset all year, such as "-07:00"."""
    hours, minutes = divmod(round(abs(offset_ms) / MINUTE_MS), 60)
    return f"{'-' if offset_ms < 0 else '+'}{hours:02}:{minutes:02}"


def usual_offsets(name: str, wall_ms: int) -> set[int]:
    """Those of a zone, in the winter and the summer around a time."""
    return set(offsets_at(wall_ms + DAY_MS * _SEASONS_D, name).tolist())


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
    nights = wall[twice] // _MONTH_MS
    for night in np.unique(nights):
        rows = twice[nights == night]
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
