"""Hold the voltages through a switching of which the controller is not told.

    python examples/unknown_topology.py

The controller predicts the voltages as v + K (x' − x), where x is every inverter's P and Q, and
commands the cheapest x' that keeps them under the limit. At each step it also moves K towards the
nearest matrix that explains the last change, Δv = K Δx. The baseline keeps its K. After the
switching that is far too small, so the baseline overshoots at every step. ADMM is there to compare.
"""

import numpy as np
from scipy.optimize import LinearConstraint, minimize

import cosim

SMALL_MOVE = 0.2
"""In per unit. A smaller Δx says little about K, since noise and loads move the voltages too."""
MARGIN_PU = 0.001


class Learning(cosim.Controller):
    """All powers are in per unit of the cost's base."""

    class Options(cosim.Options):
        rate: float = 1.0
        """The share of each error of prediction that goes into K."""

    def setup(self):
        cost = self.context.cost
        self.K = cost.base_kva * self.context.model.voltage.toarray()
        self.weight = np.repeat([cost.curtailment, cost.reactive], len(self.context.ders))
        self.last = None

    def step(self, obs):
        base_kva = self.context.cost.base_kva
        v, x = obs.voltage_pu, np.concatenate([obs.der_p_kw, obs.der_q_kvar]) / base_kva
        if self.last:
            dv, dx = v - self.last[0], x - self.last[1]
            correction = np.outer(dv - self.K @ dx, dx) / (dx @ dx + SMALL_MOVE**2)
            self.K = np.maximum(self.K + self.options.rate * correction, 0)  # Injection raises v.
        self.last = v, x

        available = obs.p_available_kw / base_kva
        spare = np.sqrt((self.context.rating_kva / base_kva) ** 2 - available**2)
        preferred = np.concatenate([available, 0 * spare])
        room = self.context.v_max_pu - MARGIN_PU - v + self.K @ x
        cheapest = minimize(
            lambda x: self.weight @ (x - preferred) ** 2,
            x0=x,
            jac=lambda x: 2 * self.weight * (x - preferred),
            bounds=[(0, p) for p in available] + [(-q, q) for q in spare],
            constraints=LinearConstraint(self.K, ub=room),
        )
        return cosim.Setpoints(*np.split(base_kva * cheapest.x, 2))


SCENARIO = {
    "name": "unknown-topology",
    "time": {"start": "12:00", "duration": "3min", "warm_up": "30s"},
    "feeder": {"source": "street", "boundaries": []},
    "cost": {"base_kva": 20, "reactive_l1": 0},
    "sensors": {"voltage_noise_pu": 2e-4},
    "profiles": {"solar": {"plugin": "constant", "value": 0.5}},
    # The short cable's houses are now fed through the whole of the long cable.
    "events": [{"at": "12:01", "open": ["b1"], "close": ["tie"]}],
}
CONTROLLERS = {
    "old_model": {"plugin": Learning, "rate": 0.0},
    "learning": Learning,
    "admm": "proximal_admm",
}

if __name__ == "__main__":
    for row in cosim.run(SCENARIO, controllers=CONTROLLERS, force=True).metrics():
        print("{controller:12} {violation_pu_s:7.3f} pu·s, cost {mean_cost:.4f}".format(**row))
