"""Reach the cheapest dispatch with an agent at every bus, which talks only to its neighbours.

    python examples/agent_at_every_bus.py

Each bus raises a multiplier λ while its voltage is too high. An inverter should answer the price
Kᵀλ, which seems to need all of them. But on a radial feeder that is the sum, over the lines from
the head, of each line's impedance times all λ beyond it. So sums of λ travel towards the head, and
prices away from it. In the baseline no λ travels, and each bus must mend its own voltage.
Both hold only the voltages, so cosim warns that they overload the station.
"""

import numpy as np

import cosim

GAIN = 100.0
"""Per step. It is small enough for the ten steps that news takes to the head and back."""


class Prices(cosim.Agent):
    """A price is complex: that of P, plus j times that of Q. Powers are in per unit."""

    class Options(cosim.Options):
        shares: bool = True
        """Whether a bus's λ reaches the others."""

    def setup(self):
        self.parent = next((b.neighbours[0] for b in self.area.boundaries if b.upstream), None)
        self.children = [n for b in self.area.boundaries if not b.upstream for n in b.neighbours]
        self.line = 0j  # The head has no line above it.
        if self.parent:
            self.line = self.context.cost.base_kva / self.context.feeder.admittance[0, 0]
        self.multiplier, self.from_above, self.from_below = 0.0, 0j, {}

    def step(self, obs):
        for message in self.inbox:
            if message.sender == self.parent:
                self.from_above = message.payload
            else:
                self.from_below[message.sender] = message.payload
        excess_pu = np.max(obs.voltage_pu - self.context.v_max_pu)
        self.multiplier = max(self.multiplier + GAIN * excess_pu, 0)

        if self.options.shares:
            beyond = self.multiplier + sum(self.from_below.values())
            price = downwards = self.from_above + self.line * beyond
            if self.parent:
                self.send(self.parent, beyond)
        else:
            downwards = self.from_above + self.line  # The impedance all the way from the head.
            price = downwards * self.multiplier
        self.send(self.children, downwards)

        cost = self.context.cost  # Each gives way until its marginal cost meets the price.
        curtailed = price.real / (2 * cost.curtailment)
        absorbed = max(price.imag - cost.reactive_l1, 0) / (2 * cost.reactive)
        p_kw = np.maximum(obs.p_available_kw - cost.base_kva * curtailed, 0)
        return cosim.Setpoints(p_kw, -cost.base_kva * absorbed)


SCENARIO = {
    "name": "agent-at-every-bus",
    "time": {"start": "12:00", "duration": "10min", "warm_up": "5min"},
    "feeder": {"source": "street", "areas": "buses"},
    "cost": {"base_kva": 20},
    "profiles": {
        "solar": {"plugin": "constant", "value": 0.9},
        "load": {"plugin": "constant", "value": 0.4},
    },
}
CONTROLLERS = {"each_alone": {"plugin": Prices, "shares": False}, "prices": Prices}

if __name__ == "__main__":
    for row in cosim.run(SCENARIO, controllers=CONTROLLERS, force=True).metrics():
        print("{controller:12} {violation_pu_s:7.3f} pu·s, cost {mean_cost:.4f}".format(**row))
