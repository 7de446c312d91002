"""The exact AC power flow, by the fixed-point iteration v ← w + Z Hᵀ conj(s / H v)."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.errors import RunError
from cosim.jit import compiled_in_place
from cosim.physics.connections import GROUND
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Factors, Impedance, apply_impedance

MAX_ITERATIONS = 200

# One array of records for each kind of thing: Numba's cost for a call grows with the number of
# arrays, and on a small feeder that cost exceeds the arithmetic.
_DEVICE = np.dtype(
    [
        *((name, np.int64) for name in ("plus", "minus", "at_slack", "constant")),
        *((name, float) for name in ("rated_pu", "p_exponent", "q_exponent")),
        *((name, float) for name in ("v_min_pu", "v_max_pu", "edge_exponent")),
    ]
)
_NODE = np.dtype([("plus", np.int64), ("minus", np.int64), ("rated_pu", float)])
_TERM = np.dtype([*((name, np.int64) for name in ("p", "q", "at", "of")), ("y", complex)])


class Circuit(NamedTuple):
    devices: np.ndarray
    """The inverters, then the loads."""
    nodes: np.ndarray
    terms: np.ndarray
    """Each adds v[at] conj(y v[of]) to a flow, whose P and Q are readings `p` and `q`."""


def circuit_of(feeder: Feeder) -> Circuit:
    ders, loads = feeder.ders, feeder.loads
    devices = np.zeros(len(ders) + len(loads), _DEVICE)
    devices["plus"] = np.r_[ders.plus, loads.plus]
    devices["minus"] = np.r_[ders.minus, loads.minus]
    devices["at_slack"] = np.isin(devices["plus"], feeder.slack)
    devices["constant"] = np.r_[np.ones(len(ders)), ~loads.depends_on_voltage()]
    for name in ("rated_pu", "p_exponent", "q_exponent", "v_min_pu", "v_max_pu", "edge_exponent"):
        devices[name][len(ders) :] = getattr(loads, name)

    nodes = np.zeros(len(feeder.nodes), _NODE)
    for name in ("plus", "minus", "rated_pu"):
        nodes[name] = getattr(feeder.nodes, name)

    at_head = np.isin(feeder.terminals.conductor, feeder.slack)[None, :].astype(float)
    flows = sp.vstack([sp.csr_array(at_head), -feeder.ties.terminals]).tocoo()
    entries = feeder.terminals.admittance[flows.col, :].tocoo()
    flow, ties = flows.row[entries.row], len(feeder.ties.names)
    terms = np.zeros(entries.nnz, _TERM)
    terms["p"] = len(nodes) + np.where(flow == 0, 0, 1 + flow)
    terms["q"] = terms["p"] + np.where(flow == 0, 1, ties)
    terms["at"] = feeder.terminals.conductor[flows.col[entries.row]]
    terms["of"] = entries.col
    terms["y"] = flows.data[entries.row] * entries.data
    return Circuit(devices, nodes, terms)


@compiled_in_place
def across(v: np.ndarray, pair: np.void) -> complex:
    return v[pair["plus"]] if pair["minus"] == GROUND else v[pair["plus"]] - v[pair["minus"]]


@compiled_in_place
def load_factor(u: float, exponent: float, device: np.void) -> float:
    """The share of its nominal power that a load draws at voltage u."""
    v_min, v_max = device["v_min_pu"], device["v_max_pu"]
    if u <= 0.5 and v_min > 0:
        return u * u
    if v_min <= u <= v_max:
        return 1.0 if exponent == 0 else u**exponent
    edge = v_max if u > v_max else v_min
    at_edge = edge ** device["edge_exponent"]
    if u > v_max:
        return at_edge * (u / edge) ** 2
    # The current runs straight from its value at v_min to that of the impedance at 0.5 pu.
    return u * (0.5 + (at_edge / edge - 0.5) * (u - 0.5) / (edge - 0.5))


@compiled_in_place
def inject(
    devices: np.ndarray, der: np.ndarray, load: np.ndarray, v: np.ndarray, current: np.ndarray
) -> complex:
    """current ← Hᵀ conj(s / H v). Returns the power injected straight into the slack bus."""
    ders, loads = len(der) // 2, len(load) // 2
    current[:] = 0
    at_slack = 0j
    for k in range(len(devices)):
        device = devices[k]
        u = across(v, device)
        square = u.real * u.real + u.imag * u.imag
        if k < ders:
            p, q = der[k], der[ders + k]
        else:
            p, q = -load[k - ders], -load[loads + k - ders]
        if not device["constant"]:
            level = np.sqrt(square) / device["rated_pu"]
            p *= load_factor(level, device["p_exponent"], device)
            q *= load_factor(level, device["q_exponent"], device)
        i = complex(p / square, -q / square) * u
        current[device["plus"]] += i
        if device["minus"] != GROUND:
            current[device["minus"]] -= i
        if device["at_slack"]:
            at_slack += complex(p, q)
    return at_slack


@compiled_in_place
def _solve(
    der: np.ndarray,
    load: np.ndarray,
    readings: np.ndarray,
    vectors: np.ndarray,
    tolerance: float,
    *network: Any,
) -> bool:
    devices, nodes, terms = network[:3]
    z = Factors(*network[3:])
    v, w, current, rise = vectors[0], vectors[1], vectors[2], vectors[3]
    for _ in range(MAX_ITERATIONS):
        at_slack = inject(devices, der, load, v, current)
        apply_impedance(z, current, rise)
        settled = True
        for i in range(len(v)):
            change = w[i] + rise[i] - v[i]
            settled &= change.real**2 + change.imag**2 < tolerance**2
            v[i] = w[i] + rise[i]
        if settled:
            break
    else:
        return False

    for n in range(len(nodes)):
        u = across(v, nodes[n])
        readings[n] = np.sqrt(u.real**2 + u.imag**2) / nodes[n]["rated_pu"]
    readings[len(nodes) :] = 0
    readings[len(nodes)], readings[len(nodes) + 1] = -at_slack.real, -at_slack.imag
    for term in terms:
        s = v[term["at"]] * np.conj(term["y"] * v[term["of"]])
        readings[term["p"]] += s.real
        readings[term["q"]] += s.imag
    return True


class PowerFlow:
    """Solves one feeder again and again, each time from the last solution."""

    def __init__(self, feeder: Feeder, tolerance_pu: float = 1e-8) -> None:
        self._impedance = Impedance(feeder)
        self._circuit = circuit_of(feeder)
        vectors = np.tile(self._impedance.no_load, (4, 1))
        self.voltage = vectors[0]
        """The complex voltage of each conductor at the last solution; at first, at no load."""
        self._readings = np.zeros(feeder.readings.size)
        self._check_sizes, self._slack_factor = feeder.check_sizes, feeder.slack_factor
        self._no_load = vectors[1]
        self._fixed = (
            self._readings,
            vectors,
            tolerance_pu,
            *self._circuit,
            *self._impedance.factors,
        )

    def set_slack(self, voltage_pu: float) -> None:
        """Hold the head at this voltage from now on."""
        self._no_load[:] = self._slack_factor(voltage_pu) * self._impedance.no_load

    def solve(self, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The readings (see `Grid.solve`), in an array that the next call overwrites."""
        self._check_sizes(der, load)
        if not _solve(der, load, *self._fixed):
            self.voltage[:] = self._impedance.no_load
            raise RunError(
                f"the power flow did not converge in {MAX_ITERATIONS} iterations. "
                "The feeder probably cannot carry this load or generation"
            )
        return self._readings
