"""Hold the voltage at nodes that have no sensor, by estimating it from the model.

    cosim bench --plugin examples/estimating.py -c estimating --task model

The controller scales all nominal loads until the model's head power is the measured one. It then
corrects the model's voltage at each node by the model's error at the most similar sensed node.
A multiplier for each node turns those estimates into reactive power. It never curtails.
"""

import numpy as np

import cosim

STEP_SHARE = 0.5
"""Of the dual step that would mend a violation in one period."""


class Estimating(cosim.Controller):
    def setup(self):
        feeder, ders = self.context.feeder, len(self.context.ders)
        self.flow, self.nodes = cosim.PowerFlow(feeder), len(feeder.nodes.names)
        self.nominal = np.concatenate([feeder.loads.p_kw, feeder.loads.q_kvar])
        self.nominal_kw, self.load_share = feeder.loads.p_kw.sum(), 1.0
        self.sensed = np.array([feeder.nodes.names.index(name) for name in self.context.nodes])

        linear, no_load = cosim.LinearModel(feeder), 0 * self.nominal
        probes = np.vstack([np.zeros(2 * ders), np.eye(2 * ders)[ders:]])
        v = np.array([linear.solve(der, no_load)[: self.nodes].copy() for der in probes])
        self.K = self.context.cost.base_kva * (v[1:] - v[0]).T  # [node, der], for Q in per unit
        unlike = np.linalg.norm(self.K[:, None] - self.K[self.sensed], axis=2)
        self.most_similar = unlike.argmin(axis=1)
        self.most_similar[self.sensed] = np.arange(len(self.sensed))
        self.dual_step = STEP_SHARE * 2 * self.context.cost.reactive / np.sum(self.K**2)
        self.too_low, self.too_high = np.zeros((2, self.nodes))

    def estimate(self, obs):
        der = np.concatenate([obs.der_p_kw, obs.der_q_kvar])
        readings = self.flow.solve(der, self.load_share * self.nominal)
        v, head_p_kw = readings[: self.nodes], readings[self.nodes]
        self.load_share += (obs.head_p_kw - head_p_kw) / self.nominal_kw
        return v + (obs.voltage_pu - v[self.sensed])[self.most_similar]

    def step(self, obs):
        v, limits, cost = self.estimate(obs), self.context.limits, self.context.cost
        self.too_low = np.maximum(self.too_low + self.dual_step * (limits.v_min_pu - v), 0)
        self.too_high = np.maximum(self.too_high + self.dual_step * (v - limits.v_max_pu), 0)
        price = self.K.T @ (self.too_low - self.too_high)
        q = np.sign(price) * np.maximum(abs(price) - cost.reactive_l1, 0) / (2 * cost.reactive)
        return cosim.Setpoints(self.context.rating_kva, cost.base_kva * q)


@cosim.hookimpl
def cosim_controllers():
    return {"estimating": Estimating}
