"""The paper's linearised plant."""

from typing import Annotated

import numpy as np
from pydantic import Field

import cosim

from ..opendss.held import HeldControls


class LinearGrid(cosim.Grid):
    """The linearised multi-area power flow: voltages, tie flows and head power."""

    class Options(cosim.Options):
        relinearize: Annotated[cosim.Duration, Field(gt=0)] | None = None
        """How often to linearise again, about the AC solution. Without it: once, at no load."""

    _flow: cosim.PowerFlow
    _is_new: bool
    """Whether the feeder has changed since the last linearisation."""

    def setup(self) -> None:
        self.has_memory = self.options.relinearize is not None
        if self.has_memory:
            steps = self.options.relinearize / self.context.step_s
            if abs(steps - round(steps)) > 1e-9:
                raise cosim.InputError("relinearize is not a multiple of time.step. Make it one")
            self._every, self._calls = round(steps), 0
        self.change_feeder(self.context.feeder)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        if self.has_memory:
            if self._calls % self._every == 0 or self._is_new:
                self._is_new = False
                self._flow.solve(der, load)
                self._model.linearize(self._flow.voltage)
            self._calls += 1
        readings = self._model.solve(der, load)
        self._held.check(time_s, self._model.voltage)
        return readings

    def conductor_voltages(self) -> np.ndarray:
        return self._model.voltage

    def change_feeder(self, feeder: cosim.Feeder) -> None:
        self._held = HeldControls(feeder, self.context.step_s)
        self._model, self._is_new = cosim.LinearModel(feeder), True
        if self.has_memory:
            self._flow = cosim.PowerFlow(feeder)

    def set_slack(self, voltage_pu: float) -> None:
        self._model.set_slack(voltage_pu)
        if self.has_memory:
            self._flow.set_slack(voltage_pu)
