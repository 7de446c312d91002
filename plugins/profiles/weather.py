"""The `weather` profile."""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import pydantic

import cosim

from ..tabular.zones import TimeZone, fixed_zone, run_clock_ms
from ..time_units import DAY_MS, HOUR_MS
from .remembered import remembered
from .series import Series
from .weather_files import Irradiance, read_irradiance

_TYPICAL_YEAR = 2023
"""Any year of 365 days would do. A recent one has today's rules for daylight saving."""
_TYPICAL_YEAR_MS = 365 * DAY_MS
_LEAP_YEAR = 2000
_MOST_DAYS_UNASKED = 31
"""With a file of more days, the user is asked to choose one."""
_PLAUSIBLE_W_PER_M2 = (-50, 2000)
"""Every provider's code for a missing value lies outside this range."""


class Weather(cosim.Profile):
    """Sunshine from a MIDC, SURFRAD, NSRDB, PVGIS, TMY3 or EPW file (extra: weather)."""

    class Options(cosim.Options):
        path: cosim.FilePath
        """The file, as its provider wrote it. The format is recognised from its first lines."""
        day: str | None = None
        """The run's first day: "06-21" or "2023-06-21". By default, the file's first day."""
        timezone: TimeZone | None = None
        """The run's zone, as "America/Denver" or "-07:00". By default, the file's."""
        rated_w_per_m2: float = pydantic.Field(1000.0, gt=0)
        """The irradiance at which an inverter reaches its rating."""
        column: str | None = None
        """The column of irradiance, when it is not the only global horizontal one."""
        max_gap: cosim.Duration | None = None
        """The longest time between two values that is bridged. By default no gap is."""

        @pydantic.field_validator("day", mode="before")
        @classmethod
        def _a_date(cls, day: Any) -> Any:
            if day is not None:
                _date(str(day), _LEAP_YEAR)
                return str(day)
            return None

    def setup(self) -> None:
        if self.context.quantity != "solar":
            raise cosim.InputError("weather gives sunshine. Use it in [profiles.solar] only")
        self._series = remembered(self, self._read)

    def values(self, time_s: np.ndarray) -> np.ndarray:
        return self._series.at(time_s)[:, 0]

    def _read(self) -> Series:
        options, run = self.options, self.context
        file = read_irradiance(options.path, options.column)
        if file.ghi.index.hasnans:
            row = np.argmax(file.ghi.index.isna()) + 1
            raise cosim.InputError(f"{options.path}: row {row} of the data has no time. Delete it")
        rows, utc_ms, day = self._calendar(file)
        timezone = options.timezone or fixed_zone((file.local_h or 0) * HOUR_MS)
        if options.timezone is None and file.local_h is None:
            warnings.warn(
                f"{options.path} is in UTC, so the run's clock is too. Set timezone to the site's, "
                'or to "UTC" if that is what you want',
                stacklevel=2,
            )

        def place(row: int) -> str:
            return f"{options.path}, row of {file.ghi.index[rows[row]]:%Y-%m-%d %H:%M}"

        time_s = run_clock_ms(utc_ms, np.zeros_like(utc_ms), timezone, day, run.start_s) / 1000
        for row in np.flatnonzero(np.diff(time_s) <= 0)[:1]:
            raise cosim.InputError(f"{place(row + 1)}: the time does not advance. Delete the row")
        ghi, (low, high) = file.ghi.to_numpy()[rows, None], _PLAUSIBLE_W_PER_M2
        share = np.clip(ghi / options.rated_w_per_m2, 0, 1)
        return Series(
            time_s,
            np.where((low < ghi) & (ghi < high), share, np.nan),
            run,
            interpolation="linear",
            max_gap_s=options.max_gap,
            place=lambda _, row: place(row),
            shift="this profile's day or timezone",
        )

    def _calendar(self, file: Irradiance) -> tuple[np.ndarray, np.ndarray, datetime.date]:
        """The rows to use, the instant in UTC that each describes, and the run's first day."""
        index = file.ghi.index
        rows, local = np.arange(len(index)), index.tz_localize(None)
        wall_ms = local.to_numpy().astype("datetime64[ms]").astype(np.int64)
        year = _TYPICAL_YEAR if file.typical else local[0].year
        day = _date(self.options.day, year, file.typical) if self.options.day else local[0].date()
        if self.options.day is None and local.normalize().nunique() > _MOST_DAYS_UNASKED:
            warnings.warn(
                f"{self.options.path}: the run is on the file's first day, {day:%m-%d}. "
                'Set day to choose one, as in "06-21"',
                stacklevel=2,
            )
        if file.typical:
            day = _date(f"{day:%m-%d}", year, is_typical=True)
            months = np.datetime64(f"{_TYPICAL_YEAR}-01") + (local.month.to_numpy() - 1)
            dates = months.astype("datetime64[D]") + (local.day.to_numpy() - 1)
            wall_ms = dates.astype(np.int64) * DAY_MS + wall_ms % DAY_MS
            rows = rows[(local.month != 2) | (local.day != 29)]
        wall_ms = (wall_ms + np.round(1000 * file.shift_s).astype(np.int64))[rows]
        if file.typical:  # Such a year has no ends: December leads into January.
            wall_ms = (wall_ms + _TYPICAL_YEAR_MS * np.array([[-1], [0], [1]])).ravel()
            order = np.argsort(wall_ms, kind="stable")
            rows, wall_ms = np.tile(rows, 3)[order], wall_ms[order]
        return rows, wall_ms - round(index[0].utcoffset().total_seconds() * 1000), day


def _date(text: str, year: int, is_typical: bool = False) -> datetime.date:
    whole = f"{year}-{text}" if re.fullmatch(r"\d\d-\d\d", text) else text
    try:
        return datetime.date.fromisoformat(whole)
    except ValueError:
        if text == "02-29":
            name = "a typical year" if is_typical else f"the year {year}"
            raise cosim.InputError(
                f'{name} has 365 days and no 29 February. Set day = "02-28" or another'
            ) from None
        raise cosim.InputError(
            f'{text!r} is not a day of the year. Write month and day, as "06-21" or "2023-06-21"'
        ) from None
