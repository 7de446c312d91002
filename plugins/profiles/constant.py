"""The `constant` profile."""

import numpy as np

import cosim


class Constant(cosim.Profile):
    """One value for every device, all the time."""

    class Options(cosim.Options):
        value: float
        """Share of rating for the sun, multiple of nominal for load, kW for the set-point."""

    def values(self, time_s: np.ndarray) -> np.ndarray:
        return np.full(len(time_s), self.options.value)
