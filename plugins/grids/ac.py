"""The exact plant."""

import numpy as np

import cosim

from ..batched import Batched
from ..opendss.held import HeldControls


class AcGrid(Batched, cosim.Grid):
    """The exact AC power flow."""

    def setup(self) -> None:
        self.change_feeder(self.context.feeder)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        readings = self._flow.solve(der, load)
        self._held.check(time_s, self._flow.voltage)
        return readings

    def conductor_voltages(self) -> np.ndarray:
        return self._flow.voltage

    def change_feeder(self, feeder: cosim.Feeder) -> None:
        self._flow = cosim.PowerFlow(feeder, cases=self.context.cases if self.batched else None)
        self._held = HeldControls(feeder, self.context.step_s)

    def set_slack(self, voltage_pu: np.ndarray) -> None:
        self._flow.set_slack(voltage_pu)
