"""The `residential` profile: the daily load of groups of homes."""

import numpy as np
import pydantic

import cosim

from ..time_units import DAY_S
from .noise import field

# An invented but ordinary day, every two hours from midnight, as a share of the evening peak.
_DAY = [0.50, 0.39, 0.37, 0.50, 0.66, 0.58, 0.55, 0.56, 0.66, 0.92, 1.00, 0.76, 0.50]

_OWN_SIZES_S = np.array([40.0, 400.0, 7200.0])
_OWN_WEIGHTS = np.array([0.5, 0.7, 1.0])
_SHARED_SIZES_S = np.array([3600.0, 43_200.0])
_SHARED_WEIGHTS = np.array([0.5, 1.0])
_SHARED = 0.4
"""The wander that all loads share, as from the weather, relative to each load's own."""
_FAR_APART = 1e12


class Residential(cosim.Profile):
    """Synthetic household load: morning and evening peaks, with seeded wander at each load."""

    class Options(cosim.Options):
        peak: float = pydantic.Field(0.9, gt=0)
        """Mean multiple of nominal load at 20:00. Noon has 55% of it, and 04:00 has 37%."""
        variability: float = pydantic.Field(0.1, ge=0, le=0.3)
        """Standard deviation of each load's own wander, as a share of its mean."""

    def setup(self) -> None:
        from scipy.interpolate import CubicSpline  # Slow to import, and only this uses it.

        context = self.context
        if context.quantity != "load":
            raise cosim.InputError("residential makes load. Use it in [profiles.load] only")
        self._shape = CubicSpline(np.linspace(0, DAY_S, len(_DAY)), _DAY, bc_type="periodic")
        self._own_key, self._shared_key = context.stream("keys", 2).uniform(0, 1)[0]
        # Each load reads the field along a line of its own, far from all the others.
        self._places = _FAR_APART * context.stream("places", 2).uniform(0, len(context.devices))
        self._places[:, 0] %= DAY_S

    def values(self, time_s: np.ndarray) -> np.ndarray:
        spread = self.options.variability
        origin = np.zeros((1, 2))
        shared = field(self._shared_key, time_s, origin, _SHARED_SIZES_S, _SHARED_WEIGHTS)
        mean = self.options.peak * self._shape(time_s)[:, None] * (1 + _SHARED * spread * shared)
        load = field(self._own_key, time_s, self._places, _OWN_SIZES_S, _OWN_WEIGHTS)
        load *= spread * mean
        load += mean
        return np.maximum(load, 0, out=load)
