"""The uncontrolled feeder."""

import numpy as np

import cosim


class NoControl(cosim.Controller):
    """Every inverter gives all available P and no Q."""

    local = True

    def setup(self) -> None:
        rating_kva = self.context.rating_kva
        self._unlimited = cosim.Setpoints(p_kw=rating_kva, q_kvar=np.zeros(len(rating_kva)))

    def step(self, obs: cosim.Observation) -> cosim.Setpoints:
        return self._unlimited
