"""The `clouds` profile: shadows that drift over the feeder on a clear-sky day."""

import math
from statistics import NormalDist
from typing import Self

import numpy as np
import pydantic

import cosim

from ..time_units import DAY_S
from .noise import field

# Fitted to the measured ramps and correlations in docs/profiles.md.
_SIZES_M = np.array([105.0, 740.0, 2900.0, 8600.0])
_WEIGHTS = np.array([0.18, 0.58, 1.0, 0.85])
_EDGE = 0.3
"""Half the width of a shadow's edge, in standard deviations of the field."""
_SHADE = 0.25
"""The share of clear-sky output that is left under the thickest cloud."""


class Clouds(cosim.Profile):
    """Synthetic sunshine: seeded cloud shadows that the wind carries across the feeder."""

    class Options(cosim.Options):
        cover: float = pydantic.Field(0.4, ge=0, le=1)
        """Share of the time spent in shadow: 0 is a clear sky, 1 is overcast."""
        speed_m_per_s: float = pydantic.Field(15.0, gt=0, le=100)
        """Speed of the shadows. Faster ones give steeper and more frequent ramps."""
        peak: float = pydantic.Field(0.95, gt=0, le=1)
        """Share of the rating that is available at noon under a clear sky."""
        sunrise: cosim.ClockTime = 6 * 3600.0
        """When output begins, every day."""
        sunset: cosim.ClockTime = 18 * 3600.0
        """When it ends."""

        @pydantic.model_validator(mode="after")
        def _daylight(self) -> Self:
            if not self.sunrise < self.sunset <= DAY_S:
                raise ValueError('set sunrise before sunset, and sunset no later than "24:00"')
            return self

    def setup(self) -> None:
        if self.context.quantity != "solar":
            raise cosim.InputError("clouds makes sunshine. Use it in [profiles.solar] only")
        self._days = self.context.stream("days", 2)
        cover = self.options.cover
        self._threshold = NormalDist().inv_cdf(cover) if 0 < cover < 1 else 1e9 * (cover - 0.5)

    def values(self, time_s: np.ndarray) -> np.ndarray:
        options = self.options
        day, clock_s = np.divmod(time_s, DAY_S)
        clear = options.peak * _clear_sky(clock_s, options.sunrise, options.sunset)
        share = np.zeros((len(time_s), len(self.context.devices)))
        for today in np.unique(day[clear > 0]):
            rows = np.flatnonzero((day == today) & (clear > 0))
            _shine(share, rows, clear, self._clearness(int(today), clock_s[rows]), _EDGE, _SHADE)
        return share

    def _clearness(self, day: int, clock_s: np.ndarray) -> np.ndarray:
        """[time, device]: negative in shadow. Each day has its own clouds and wind direction."""
        key, turn = self._days.uniform(day, 1)[0]
        cos, sin = math.cos(2 * math.pi * turn), math.sin(2 * math.pi * turn)
        east, north = self.context.position_m.T
        places = np.column_stack([cos * east + sin * north, cos * north - sin * east])
        clearness = field(key, self.options.speed_m_per_s * clock_s, places, _SIZES_M, _WEIGHTS)
        clearness -= self._threshold
        return clearness


@cosim.compiled
def _clear_sky(clock_s: np.ndarray, sunrise_s: float, sunset_s: float) -> np.ndarray:
    """Half a sine wave from sunrise to sunset."""
    share = np.zeros(len(clock_s))
    for row in range(len(clock_s)):
        if sunrise_s < clock_s[row] < sunset_s:
            share[row] = math.sin(math.pi * (clock_s[row] - sunrise_s) / (sunset_s - sunrise_s))
    return share


@cosim.compiled
def _shine(
    share: np.ndarray,
    rows: np.ndarray,
    clear: np.ndarray,
    clearness: np.ndarray,
    edge: float,
    shade: float,
) -> None:
    """Fill `rows` of `share` with clear-sky output times an S-curve of the clearness."""
    for k, row in enumerate(rows):
        for device in range(share.shape[1]):
            z = clearness[k, device]
            sunlit = 0.5 + 0.5 * z / math.sqrt(z * z + edge * edge)
            share[row, device] = clear[row] * (shade + (1 - shade) * sunlit)
