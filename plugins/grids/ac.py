"""The exact plant."""

import numpy as np

import cosim


class AcGrid(cosim.Grid):
    """The exact AC power flow."""

    batched = True

    def setup(self) -> None:
        self.change_feeder(self.context.feeder)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        return self._flow.solve(der, load)

    def conductor_voltages(self) -> np.ndarray:
        return self._flow.voltage

    def change_feeder(self, feeder: cosim.Feeder) -> None:
        self._flow = cosim.PowerFlow(feeder, cases=self.context.cases)

    def set_slack(self, voltage_pu: np.ndarray) -> None:
        self._flow.set_slack(voltage_pu)
