"""The `battery` device."""

from typing import Annotated

import numpy as np
from pydantic import Field

import cosim

from ..time_units import HOUR_S
from .energy import drawn_from_store, injected_by_store, share_a_step

_USUAL = {"soc": 0.5, "soc_min": 0.0, "efficiency": 0.95}


class Battery(cosim.Device):
    """A store of energy. Left alone, it drifts back to the charge that it started with.

    E ← E − P Δt / η while it discharges (P > 0), and E ← E − η P Δt while it charges.
    """

    class Options(cosim.Options):
        capacity_kwh: float | None = Field(default=None, gt=0)
        """Of each. With from_feeder, this and the next three are by default the feeder's own."""
        soc: float | None = Field(default=None, ge=0, le=1)
        """Its charge at the start, as a share of the capacity. Default: 0.5."""
        soc_min: float | None = Field(default=None, ge=0, le=1)
        """The lowest charge allowed. Default: 0."""
        efficiency: float | None = Field(default=None, gt=0, le=1)
        """η, each way. Default: 0.95."""
        soc_max: float = Field(default=1.0, ge=0, le=1)
        """The highest charge allowed."""
        return_time: Annotated[cosim.Duration, Field(gt=0)] = 3600.0
        """The time constant with which it drifts back to soc."""

    energy_kwh: np.ndarray

    def setup(self) -> None:
        capacity_kwh = self._capacity_kwh()
        soc, soc_min, self._efficiency = map(self._setting, _USUAL)
        for k in np.flatnonzero(~((soc_min <= soc) & (soc <= self.options.soc_max))).tolist():
            raise cosim.InputError(
                f"{self.context.names[k]!r} starts at soc = {soc[k]:g}, outside its limits of "
                f"{soc_min[k]:g} to {self.options.soc_max:g}. Set soc between soc_min and soc_max"
            )
        self._lowest_kwh = soc_min * capacity_kwh
        self._highest_kwh = self.options.soc_max * capacity_kwh
        self.energy_kwh = self._home_kwh = soc * capacity_kwh
        self._step_h = self.context.step_s / HOUR_S
        self._drift = share_a_step(self.context.step_s, self.options.return_time)

    def offer(self, time_s: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        energy, efficiency, step_h = self.energy_kwh, self._efficiency, self._step_h
        to_full = (energy - self._highest_kwh) / efficiency / step_h
        to_empty = (energy - self._lowest_kwh) * efficiency / step_h
        homeward = injected_by_store(self._drift * (energy - self._home_kwh), efficiency) / step_h
        return to_full, to_empty, homeward

    def advance(self, time_s: float, p_kw: np.ndarray) -> None:
        energy = self.energy_kwh - drawn_from_store(p_kw * self._step_h, self._efficiency)
        # The offer keeps it within these, but for rounding.
        self.energy_kwh = np.minimum(np.maximum(energy, self._lowest_kwh), self._highest_kwh)

    def _capacity_kwh(self) -> np.ndarray:
        context = self.context
        if self.options.capacity_kwh is not None:
            return self.options.capacity_kwh * context.part
        if context.storage is None or not np.all(context.storage.capacity_kwh > 0):
            cause = (
                "" if context.storage is None else "the feeder does not give every capacity, so "
            )
            raise cosim.InputError(f"{cause}capacity_kwh is required. Add it")
        return context.storage.capacity_kwh

    def _setting(self, name: str) -> np.ndarray:
        """[device]: the option, or else the feeder's own value, or else the usual one."""
        value = getattr(self.options, name)
        if value is None:
            value = getattr(self.context.storage, name, _USUAL[name])
        return np.full(len(self.context.names), value, dtype=float)
