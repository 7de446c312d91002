"""The `constant` profile."""

import numpy as np

import cosim


class Constant(cosim.Profile):
    """One value for every device, all the time."""

    class Options(cosim.Options):
        value: float
        """Sun: share of rating. Load: multiple of nominal. Set-point: kW. Slack: pu. Price: per
        kWh."""

    def values(self, time_s: np.ndarray) -> np.ndarray:
        return np.full(len(time_s), self.options.value)
