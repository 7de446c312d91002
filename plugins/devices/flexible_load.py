"""The `flexible_load` device."""

from typing import Annotated, Self

import numpy as np
import pydantic
from pydantic import Field

import cosim

from ..time_units import DAY_H, HOUR_S
from .energy import share_a_step

ROUNDING_K = 1e-9
"""A house no further than this outside its band is within it."""
WARMEST_H = 15
"""The hour at which it is warmest outdoors."""


class HeatPump(cosim.Device):
    """A heat pump that keeps a house within a comfort band. Left alone, it aims for the middle.

    With D the power that it draws, the indoor temperature T follows

        C dT/dt = ± cop · D − G (T − T_outdoor)

    It offers every D that leaves T within the band at the end of the step.
    """

    class Options(cosim.Options):
        comfort_c: tuple[float, float] = (19.0, 23.0)
        """The lowest and the highest indoor temperature. It starts in the middle."""
        outdoor_c: float = Field(default=0.0, ge=-90, le=60)
        """The mean outdoor temperature."""
        outdoor_swing_k: float = Field(default=0.0, ge=0)
        """How much warmer than that it is at 15:00, and colder at 03:00."""
        cools: bool = False
        """Whether it cools the house, in place of heating it."""
        cop: float = Field(default=3.0, gt=0)
        """The heat that it moves for each kWh that it draws."""
        loss_kw_per_k: float = Field(default=0.2, gt=0)
        """G, the house's loss of heat."""
        capacity_kwh_per_k: float = Field(default=5.0, gt=0)
        """C, the house's heat capacity."""
        return_time: Annotated[cosim.Duration, Field(gt=0)] = 3600.0
        """The time constant with which it steers back to the middle of the band."""

        @pydantic.model_validator(mode="after")
        def _is_a_band(self) -> Self:
            if self.comfort_c[0] >= self.comfort_c[1]:
                raise ValueError("comfort_c is no band. Write [lowest, highest]")
            return self

    unserved_kwh: np.ndarray
    """G |m| / cop over the time outside the band: the power that holding its edge would add."""

    def setup(self) -> None:
        # The state is the margin m: how far T is inside the edge that the weather pushes it to.
        # Then cooling is heating, with the temperatures turned over.
        options, part, step_s = self.options, self.context.part, self.context.step_s
        low_c, high_c = options.comfort_c
        self._sign, self._edge_c = (-1, high_c) if options.cools else (1, low_c)
        self._band_k = high_c - low_c
        self._margin_k = np.full(len(part), self._band_k / 2)
        self._kw_per_k = part * options.loss_kw_per_k / options.cop
        self._kwh_per_k = part * options.capacity_kwh_per_k / options.cop
        house_s = HOUR_S * options.capacity_kwh_per_k / options.loss_kw_per_k
        self._settling = share_a_step(step_s, house_s)
        self._steering = share_a_step(step_s, options.return_time)
        self.energy_kwh, self.unserved_kwh = self._kwh_per_k * self._margin_k, 0 * part

    def offer(self, time_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        margin_k, outdoor_k = self._margin_k, self._outdoor_margin_k(time_s)

        def power_to_reach(target_k: np.ndarray | float) -> np.ndarray:
            resting_k = margin_k + (target_k - margin_k) / self._settling
            return -np.maximum(self._kw_per_k * (resting_k - outdoor_k), 0)

        self.record("indoor_c", self._edge_c + self._sign * margin_k, "degC")
        aim_k = margin_k + self._steering * (self._band_k / 2 - margin_k)
        return power_to_reach(self._band_k), power_to_reach(0.0), power_to_reach(aim_k)

    def advance(self, time_s: float, p_kw: np.ndarray) -> None:
        resting_k = self._outdoor_margin_k(time_s) - p_kw / self._kw_per_k
        self._margin_k += self._settling * (resting_k - self._margin_k)
        self.energy_kwh = self._kwh_per_k * self._margin_k
        short_k = np.where(self._margin_k < -ROUNDING_K, -self._margin_k, 0)
        self.unserved_kwh += self._kw_per_k * short_k * self.context.step_s / HOUR_S

    def _outdoor_margin_k(self, time_s: float) -> float:
        """The margin at which the house would come to rest with the heat pump off."""
        swing = np.cos(2 * np.pi * (time_s / HOUR_S - WARMEST_H) / DAY_H)
        outdoor_c = self.options.outdoor_c + self.options.outdoor_swing_k * swing
        return float(self._sign * (outdoor_c - self._edge_c))
