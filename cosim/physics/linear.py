"""The linear model: one fixed-point iteration about v̂ (Bernstein et al., arXiv 1702.03310).

    v ≈ w + Z Hᵀ conj(s / H v̂)          readings ≈ offset + Re(D v)

D holds the first-order terms of the voltage magnitudes, the head power and the tie flows.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cosim.jit import compiled_in_place
from cosim.physics.circuit import circuit_of, inject
from cosim.physics.connections import GROUND, Connections
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Factors, Impedance, apply_impedance
from cosim.physics.sensitivity import Network, Sensitivity

_ENTRY = np.dtype([("reading", np.int64), ("conductor", np.int64), ("value", complex)])


@compiled_in_place
def _solve(
    der: np.ndarray, load: np.ndarray, readings: np.ndarray, vectors: np.ndarray, *model: Any
) -> None:
    offset, d, head, devices = model[:4]
    point, w, current, rise = vectors[0], vectors[1], vectors[2], vectors[3]
    at_slack = inject(devices, der, load, point, current)
    apply_impedance(Factors(*model[4:]), current, rise)
    v = vectors[4]
    for i in range(len(v)):
        v[i] = w[i] + rise[i]
    for k in range(len(readings)):
        readings[k] = offset[k]
    for entry in d:
        readings[entry["reading"]] += (entry["value"] * v[entry["conductor"]]).real
    readings[head] -= at_slack.real
    readings[head + 1] -= at_slack.imag


class LinearModel:
    """The feeder's readings as a linear function of its injections; at first, about no load."""

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.impedance = Impedance(feeder)
        self._circuit = circuit_of(feeder)
        self._readings = np.zeros(feeder.readings.size)
        self._vectors = np.tile(self.impedance.no_load, (5, 1))
        self.point = self._vectors[0]
        """v̂: the complex voltage of each conductor."""
        self.voltage = self._vectors[4]
        """The same at the last solution."""
        self.linearize(self.impedance.no_load)

    def set_slack(self, voltage_pu: float) -> None:
        """Hold the head at this voltage from now on. v̂ stays where it is."""
        self._vectors[1] = self.feeder.slack_factor(voltage_pu) * self.impedance.no_load

    def linearize(self, voltage: np.ndarray) -> None:
        """Move v̂ to these complex voltages, such as those of `PowerFlow.voltage`."""
        self.point[:] = voltage
        self._rows: sp.csr_array | None = None
        devices, nodes, terms = self._circuit
        floating = nodes["minus"] != GROUND
        u = voltage[nodes["plus"]] - voltage[nodes["minus"]] * floating
        direction = np.conj(u) / abs(u) / nodes["rated_pu"]
        by_of = np.conj(voltage[terms["at"]]) * terms["y"]
        by_at = np.conj(terms["y"] * voltage[terms["of"]])
        parts = [
            (np.arange(len(nodes)), nodes["plus"], direction),
            (np.flatnonzero(floating), nodes["minus"][floating], -direction[floating]),
            (terms["p"], terms["of"], by_of),
            (terms["p"], terms["at"], by_at),
            (terms["q"], terms["of"], 1j * by_of),
            (terms["q"], terms["at"], -1j * by_at),
        ]
        self._d = np.empty(sum(len(part[0]) for part in parts), _ENTRY)
        for name, values in zip(
            ("reading", "conductor", "value"), zip(*parts, strict=True), strict=True
        ):
            self._d[name] = np.concatenate(values)
        # A flow is quadratic in v, so its first-order terms count it twice at v̂.
        s, size = voltage[terms["at"]] * by_at, len(self._readings)
        offset = np.bincount(np.r_[terms["p"], terms["q"]], -np.r_[s.real, s.imag], size)
        self._model = (offset, self._d, len(nodes), devices, *self.impedance.factors)

    def solve(self, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The readings (see `Grid.solve`), in an array that the next call overwrites."""
        self.feeder.check_sizes(der, load)
        _solve(der, load, self._readings, self._vectors, *self._model)
        return self._readings

    def rows(self) -> sp.csr_array:
        """D."""
        if self._rows is None:
            where = (self._d["reading"], self._d["conductor"])
            shape = (len(self._readings), len(self.point))
            self._rows = sp.csr_array((self._d["value"], where), shape)
        return self._rows

    def sensitivity(
        self, readings: np.ndarray, at: Connections, network: Network | None = None
    ) -> Sensitivity:
        """Of the chosen readings, to power injected at the connections. `network` replaces Z."""
        head = self.feeder.readings.head_p
        by_reading = -1.0 * (readings == head) - 1j * (readings == head + 1)
        at_slack = np.isin(at.plus, self.feeder.slack).astype(float)
        direct = sp.csr_array(by_reading[:, None]) @ sp.csr_array(at_slack[None, :])
        return self.response(self.rows()[readings], at, direct, network)

    def response(
        self,
        rows: sp.sparray,
        at: Connections,
        direct: sp.sparray | None = None,
        network: Network | None = None,
    ) -> Sensitivity:
        """Of Re(rows v), to power injected at the connections."""
        h = at.incidence(len(self.point))
        columns = h.T.multiply(1 / np.conj(h @ self.point)[None, :])
        if direct is None:
            direct = sp.csr_array((rows.shape[0], len(at)))
        return Sensitivity(rows, network or self.impedance, columns, direct)
