"""From a file's stamps to the run's clock, which counts elapsed time and never changes."""

import datetime
import re
import zoneinfo
from collections.abc import Callable
from typing import Annotated

import numpy as np
from pydantic import AfterValidator

import cosim

from .stamps import DAY_MS, EPOCH, Stamps

_QUARTER_MS = 900_000  # Clocks change only on a quarter of an hour.


def _zone(name: str) -> datetime.tzinfo:
    match = re.fullmatch(r"(?:UTC)?([-+])(0?\d|1[0-4])(?::?([0-5]\d))?", name)
    if match:
        offset = datetime.timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return datetime.timezone(offset if match[1] == "+" else -offset)
    try:
        return datetime.UTC if name == "UTC" else zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(
            f'{name!r} is not a known time zone. Write "UTC", an offset such as "-07:00", or a '
            'name such as "Europe/Berlin" (on Windows names need `pip install tzdata`)'
        ) from None


def _checked(name: str) -> str:
    _zone(name)
    return name


TimeZone = Annotated[str, AfterValidator(_checked)]


def run_clock_ms(
    stamps: Stamps,
    timezone: str | None,
    day: datetime.date | None,
    start_s: float,
    place: Callable[[int], str],
) -> np.ndarray:
    """Dated stamps, oldest first, as time since the midnight that begins `day`.

    The run's clock agrees with the local one at `start_s`. Local means `timezone`, or else as the
    file has it. `day` defaults to the first row's.
    """
    wall, offset = stamps.wall_ms, stamps.offset_ms
    if offset is None:
        offset = _offsets_of_local(wall, timezone, place) if timezone else np.zeros_like(wall)
    elif timezone:
        utc, zone = wall - offset, _zone(timezone)
        offset = _offsets(utc, lambda time: time.replace(tzinfo=datetime.UTC).astimezone(zone))
        wall = utc + offset
    midnight = ((day - EPOCH).days if day else wall[0] // DAY_MS) * DAY_MS
    later = np.append(wall > midnight + start_s * 1000, True)
    return wall - offset + offset[max(int(np.argmax(later)) - 1, 0)] - midnight


def _offsets_of_local(wall: np.ndarray, timezone: str, place: Callable[[int], str]) -> np.ndarray:
    zone = _zone(timezone)
    before = _offsets(wall, lambda time: time.replace(tzinfo=zone))
    after = _offsets(wall, lambda time: time.replace(tzinfo=zone, fold=1))
    for row in np.flatnonzero(before < after)[:1]:
        raise cosim.InputError(
            f"{place(row)}: clocks in {timezone} skipped this time. If the file ignores daylight "
            'saving, set timezone to its fixed offset, such as "+01:00"'
        )
    repeated = np.append(False, wall[1:] <= np.maximum.accumulate(wall)[:-1])
    return np.where(repeated, after, before)


def _offsets(
    time_ms: np.ndarray, localize: Callable[[datetime.datetime], datetime.datetime]
) -> np.ndarray:
    quarters, which = np.unique(time_ms // _QUARTER_MS, return_inverse=True)
    times = (quarters * _QUARTER_MS).astype("datetime64[ms]").tolist()
    offsets = np.array([localize(time).utcoffset() for time in times], "timedelta64[ms]")
    return offsets.astype(np.int64)[which]
