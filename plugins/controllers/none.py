"""The uncontrolled feeder."""

import numpy as np

import cosim

from ..batched import Batched


class NoControl(Batched, cosim.Controller):
    """Every inverter gives all available P and no Q."""

    local = True

    def setup(self) -> None:
        rating_kva = self.context.rating_kva
        p_kw = np.tile(rating_kva, (self.context.cases, 1)) if self.batched else rating_kva
        self._unlimited = cosim.Setpoints(p_kw, q_kvar=np.zeros(p_kw.shape))

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        return self._unlimited
