"""Defend a feeder, with no communication, against inverters that an attacker has taken over.

    python examples/overridden_inverters.py

For four minutes, five of the 18 inverters ignore their commands and inject reactive power. Each
honest inverter follows volt-var and volt-watt curves, and remembers its usual voltage. When its
voltage jumps above that, it slides its curves down until the voltage is back, and afterwards it
slides them home. A sudden clearing of the sky would set it off too. The baseline is the same
curves, held still.
"""

import numpy as np

import cosim

VOLT_VAR = (1.00, 1.04), (0.0, -0.44)
VOLT_WATT = (1.04, 1.08), (1.0, 0.0)
"""Each has voltages in pu, and the shares of the rating that belong to them."""
RESPONSE_S, MEMORY_S = 10.0, 300.0
"""The time constants of an inverter's output, and of what it takes for usual."""
ALARM_PU = 0.002
"""A rise above the usual voltage that noise does not explain."""
SETTLING_S = 60.0
"""Until the curves have brought it to rest, any voltage is taken for usual."""


class Sliding(cosim.Controller):
    local = True

    class Options(cosim.Options):
        slide_per_s: float = 0.3
        """How fast the curves slide, for each pu of unusual voltage."""

    def setup(self):
        self.p_share, self.q_share, self.shift_pu = 1.0, 0.0, 0.0
        self.age_s = 0.0

    def step(self, obs):
        v, period_s = obs.voltage_pu[self.context.der_nodes], self.context.period_s
        if self.age_s < SETTLING_S:
            self.usual_pu = v.copy()
        self.age_s += period_s

        unusual_pu = v - self.usual_pu
        slide_pu = self.options.slide_per_s * period_s * (unusual_pu - ALARM_PU)
        self.shift_pu = np.maximum(self.shift_pu + slide_pu, 0)
        self.usual_pu += (self.shift_pu == 0) * unusual_pu * period_s / MEMORY_S
        self.record("shift", self.shift_pu, "pu")

        lag = period_s / RESPONSE_S
        self.p_share += lag * (np.interp(v + self.shift_pu, *VOLT_WATT) - self.p_share)
        self.q_share += lag * (np.interp(v + self.shift_pu, *VOLT_VAR) - self.q_share)
        rating_kva = self.context.rating_kva
        return cosim.Setpoints(self.p_share * rating_kva, self.q_share * rating_kva)


ATTACK = {"ders": ["710", "711", "734", "737", "738"], "q_kvar": 120}
SCENARIO = {
    "name": "overridden-inverters",
    "time": {"start": "12:00", "duration": "10min", "warm_up": "1min"},
    "sensors": {"voltage_noise_pu": 5e-4},
    "profiles": {
        "solar": {"plugin": "constant", "value": 0.6},
        "load": {"plugin": "constant", "value": 0.5},
    },
    "events": [{"at": "12:02", "duration": "4min", "override": ATTACK}],
}
CONTROLLERS = {"fixed_curves": {"plugin": Sliding, "slide_per_s": 0.0}, "sliding": Sliding}

if __name__ == "__main__":
    for row in cosim.run(SCENARIO, controllers=CONTROLLERS, force=True).metrics():
        print("{controller:12} {violation_pu_s:7.3f} pu·s, cost {mean_cost:.4f}".format(**row))
