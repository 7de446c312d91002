"""The slow path of the power flow, for a case that the plain iteration does not settle.

Two things stop that iteration although there is a solution. Loads that are nearly impedances can
outweigh the network, so here their nominal admittances y join the matrix, as they do in OpenDSS:

    v ← w' + Z' (i(v) + Hᵀ y H v),    Z' = (Y + Hᵀ y H)⁻¹

And a load's model may jump at the edge of its band, so that on either side its power sends it to
the other. It then rests on the edge, with a power between the two. Its *side* is 0 for the model
inside the band and 1 for that outside, and is found by bisection.
"""

import numpy as np
import scipy.sparse as sp

from cosim.errors import RunError
from cosim.jit import compiled_in_place
from cosim.physics.circuit import across, circuit_of, load_factor
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance

MAX_ITERATIONS = 1000
FIRST_STRIDE = 0.5
STRIDE_GROWTH = 1.2
"""A side that keeps moving one way speeds up, since other loads may have shifted its place."""
JUST_BEYOND = 1e-12
ON_THE_EDGE_PU = 1e-6
_SIDE = np.dtype([("side", float), ("stride", float), ("is_outside", np.int64)])


@compiled_in_place
def _draw(
    v: np.ndarray, load: np.ndarray, loads: np.ndarray, sides: np.ndarray, kva: np.ndarray
) -> None:
    """kva ← what each load draws, after a step of its side towards where its voltage lies."""
    for k in range(len(loads)):
        device, own = loads[k], sides[k]
        u, low, high = (
            abs(across(v, device)) / device["rated_pu"],
            device["v_min_pu"],
            device["v_max_pu"],
        )
        is_outside = not low <= u <= high
        has_turned = is_outside != (own["is_outside"] == 1)
        stride = own["stride"] / 2 if has_turned else own["stride"] * STRIDE_GROWTH
        own["stride"], own["is_outside"] = min(stride, FIRST_STRIDE), is_outside
        own["side"] = min(
            max(own["side"] + (own["stride"] if is_outside else -own["stride"]), 0), 1
        )

        inside, outside = min(max(u, low), high), u
        if not is_outside and own["side"] > 0:
            outside = high + JUST_BEYOND if high - u < u - low else low - JUST_BEYOND
        p = _between(inside, outside, own["side"], device["p_exponent"], device)
        q = _between(inside, outside, own["side"], device["q_exponent"], device)
        kva[k] = complex(p * load[k], q * load[len(loads) + k])


@compiled_in_place
def _between(inside: float, outside: float, side: float, exponent: float, device: np.void) -> float:
    within = load_factor(inside, exponent, device)
    return within + side * (load_factor(outside, exponent, device) - within)


class Rescue:
    """Each call starts afresh, so its result depends on its arguments alone."""

    def __init__(self, feeder: Feeder, tolerance_pu: float) -> None:
        self._feeder, self._tolerance_pu, self._circuit = feeder, tolerance_pu, circuit_of(feeder)
        loads, size = feeder.loads, len(feeder.conductors)
        self._across = sp.vstack([feeder.ders.incidence(size), loads.incidence(size)], format="csr")
        self._gather = self._across.T.tocsr()
        y = (loads.p_kw - 1j * loads.q_kvar) / loads.rated_pu**2 * (loads.p_kw >= 0)
        self._y = np.r_[np.zeros(len(feeder.ders)), y]
        self._impedance = Impedance(feeder, self._gather @ sp.diags_array(self._y) @ self._across)

    def solve(
        self, der: np.ndarray, load: np.ndarray, slack_factor: float, readings: np.ndarray
    ) -> np.ndarray:
        """Fills `readings`, and returns the conductors' voltages. A RunError names the node."""
        ders = len(self._feeder.ders)
        loads, drawn = self._circuit.devices[ders:], np.zeros(len(self._feeder.loads), complex)
        sides = np.zeros(len(loads), _SIDE)
        sides["stride"] = FIRST_STRIDE
        v = first = start = slack_factor * self._impedance.no_load
        with np.errstate(all="ignore"):
            for iteration in range(MAX_ITERATIONS):
                _draw(v, load, loads, sides, drawn)
                injected, u = np.r_[der[:ders] + 1j * der[ders:], -drawn], self._across @ v
                current = self._gather @ (np.conj(injected / u) + self._y * u)
                last, v = v, start + self._impedance.times(current)
                first = first if iteration else v
                if not np.isfinite(v).all():
                    break
                if abs(v - last).max() < self._tolerance_pu and self._rest(v, sides):
                    self._read(v, injected, readings)
                    return v
        raise RunError(self._failure(first if np.isfinite(first).all() else start))

    def _rest(self, v: np.ndarray, sides: np.ndarray) -> bool:
        """Whether each load has the model of its side, or else lies on an edge."""
        loads = self._feeder.loads
        u = abs(self._across @ v)[len(self._feeder.ders) :] / loads.rated_pu
        to_edge = np.minimum(abs(u - loads.v_min_pu), abs(u - loads.v_max_pu))
        return bool(((sides["side"] == sides["is_outside"]) | (to_edge < ON_THE_EDGE_PU)).all())

    def _read(self, v: np.ndarray, injected: np.ndarray, readings: np.ndarray) -> None:
        where, terms = self._feeder.readings, self._circuit.terms
        flows = v[terms["at"]] * np.conj(terms["y"] * v[terms["of"]])
        readings[:] = np.bincount(terms["p"], flows.real, where.size)
        readings += np.bincount(terms["q"], flows.imag, where.size)
        at_slack = injected[self._circuit.devices["at_slack"] == 1].sum()
        readings[[where.head_p, where.head_q]] -= at_slack.real, at_slack.imag
        readings[where.voltage] = self._node_voltages(v)

    def _node_voltages(self, v: np.ndarray) -> np.ndarray:
        nodes = self._feeder.nodes
        return abs(nodes.incidence(len(v)) @ v) / nodes.rated_pu

    def _failure(self, first: np.ndarray) -> str:
        """The first iterate is a linear estimate, which shows where the strain is greatest."""
        feeder = self._feeder
        shift = abs(first - Impedance(feeder).no_load)
        strain = abs(feeder.nodes.incidence(len(shift))) @ shift / feeder.nodes.rated_pu
        node = feeder.nodes.names[int(strain.argmax())]
        return (
            f"the power flow did not converge. The voltage gives way most at node {node!r}. The "
            "feeder probably cannot carry this load or generation. Look for a wrong unit: "
            "base_kv is in kV between phases, powers are in kW and kvar, and impedances in ohms. "
            "If those are right, lower the power, or check how it is connected"
        )
