"""The exact plant."""

import numpy as np

import cosim


class AcGrid(cosim.Grid):
    """The exact AC power flow."""

    def setup(self) -> None:
        self._flow = cosim.PowerFlow(self.context.feeder)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        return self._flow.solve(der, load)
