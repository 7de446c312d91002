"""A feeder as the arrays of records that compiled loops take, and the model of its loads."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cosim.jit import compiled_in_place
from cosim.physics.connections import GROUND
from cosim.physics.feeder import Feeder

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
def _power(u: float, exponent: float) -> float:
    """Constant power, current and impedance need no call of pow, which takes ten times as long."""
    if exponent == 0:
        return 1.0
    return u if exponent == 1 else u * u if exponent == 2 else u**exponent


@compiled_in_place
def load_factor(u: float, exponent: float, device: np.void) -> float:
    """The share of its nominal power that a load draws at voltage u."""
    v_min, v_max = device["v_min_pu"], device["v_max_pu"]
    if u <= 0.5 and v_min > 0:
        return u * u
    if v_min <= u <= v_max:
        return _power(u, exponent)
    edge = v_max if u > v_max else v_min
    at_edge = _power(edge, device["edge_exponent"])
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
