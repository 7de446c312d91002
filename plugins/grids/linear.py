"""The paper's linearised plant."""

from typing import Annotated

import numpy as np
from pydantic import Field

import cosim


class LinearGrid(cosim.Grid):
    """The linearised multi-area power flow: voltages, tie flows and head power."""

    class Options(cosim.Options):
        relinearize: Annotated[cosim.Duration, Field(gt=0)] | None = None
        """How often to linearise again, about the AC solution. Without it: once, at no load."""

    def setup(self) -> None:
        self._model = cosim.LinearModel(self.context.feeder)
        self.has_memory = self.options.relinearize is not None
        if self.has_memory:
            steps = self.options.relinearize / self.context.step_s
            if abs(steps - round(steps)) > 1e-9:
                raise cosim.InputError("relinearize is not a multiple of time.step. Make it one")
            self._flow = cosim.PowerFlow(self.context.feeder)
            self._every, self._calls = round(steps), 0

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        if self.has_memory:
            if self._calls % self._every == 0:
                self._flow.solve(der, load)
                self._model.linearize(self._flow.voltage)
            self._calls += 1
        return self._model.solve(der, load)
