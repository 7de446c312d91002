"""A feeder as commands for the OpenDSS engine.

A feeder from a .dss script is rebuilt from its own lines, transformers, capacitors and controls.
Any other branch becomes reactors with the same admittance.
"""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

import cosim

from .engine import GROUND
from .load_models import Model
from .names import (
    bus_of,
    coded_conductor,
    number_of,
)
from .record import ATTACHMENT, Record, definition

# OpenDSS has no ideal source. At 1 kV this drops 1e-8 pu for 10 MW.
_SOURCE_OHM = 1e-9
_NO_LIMIT_PU = 1e6
_V_LOW_PU = 0.5
"""OpenDSS's default for vlowpu, which `cosim.Loads` takes for granted."""
_DEFAULT_HZ = 60
_UNEVEN_SHARE, _ROUNDING_SHARE = 1e-9, 1e-14
"""Of a conductor's own admittance: the most by which a link may differ by direction, and the least
that counts as a shunt."""
_MODEL_OF_EXPONENT = {0: Model.POWER, 1: Model.CURRENT, 2: Model.IMPEDANCE}


class Circuit:
    """The commands, and how the engine's voltages map to the feeder's conductors."""

    def __init__(self, feeder: cosim.Feeder, unfaithful: Collection[int] = ()) -> None:
        """The `unfaithful` branches become reactors, although the record has them."""
        self._feeder, size = feeder, len(feeder.conductors)
        text = feeder.attachments.get(ATTACHMENT)
        self.record = record = Record(text) if text else None
        self.node_names = list(feeder.conductors) if record else _numbered(feeder.bus)
        """The engine's name for each conductor."""
        if record and record.codes_names:
            self.node_names = list(map(coded_conductor, feeder.conductors))
        recorded = record.branch_names if record else {}
        self.branch_names = {k: name for k, name in recorded.items() if k not in unfaithful}
        self._left_out = {recorded[k] for k in unfaithful}
        self._base_kv = np.array(record.base_kv if record else np.ones(size))
        self._turn = np.ones(size) if record else _phase_shifts(feeder.admittance, feeder.slack)
        self.volts_per_pu = 1000 * self._base_kv / self._turn
        """Complex, since phase shifts are taken out of the engine's circuit."""
        self._reactor_count = 0

    def commands(self) -> Iterator[str]:
        """The engine's loads are the inverters, drawing negative power, then the feeder's loads."""
        record = self.record
        yield f"set defaultbasefrequency={record.frequency if record else _DEFAULT_HZ}"
        yield "new circuit.feeder"
        yield "vsource.source.enabled=no"
        yield from record.signals if record else self._sources()
        commands, controls = (record.commands, record.controls) if record else ({}, [])
        later = {control.name for control in controls} | self._left_out
        yield from (line for name in commands if name not in later for line in commands[name])
        yield from self._reactors(self._feeder)
        yield from self._devices()
        yield "makebuslist"  # A control finds the bus that it watches in this list.
        yield from (line for control in controls for line in commands[control.name])

    def new_reactors(self, feeder: cosim.Feeder) -> Iterator[str]:
        """The commands that replace the reactors with those of the feeder as it is now switched."""
        yield from (f"reactor.branch{k}.enabled=no" for k in range(self._reactor_count))
        yield from self._reactors(feeder)

    def _sources(self) -> Iterator[str]:
        for at, pu in zip(self._feeder.slack, self._feeder.slack_pu, strict=True):
            volts = pu * self.volts_per_pu[at]
            fields = {"phases": 1, "bus1": self.node_names[at], "basekv": abs(volts) / 1000}
            fields |= {"angle": np.degrees(np.angle(volts))}
            fields |= {"r1": 0, "x1": _SOURCE_OHM, "r0": 0, "x0": _SOURCE_OHM}
            yield definition(f"vsource.slack{at}", fields.items())

    def _siemens(self, terminals: Any) -> sp.csr_array:
        """The admittance matrix of the branches that are not built as themselves."""
        rest = np.flatnonzero(~np.isin(terminals.branch, list(self.branch_names)))
        gather = (np.ones(len(rest)), (terminals.conductor[rest], rest))
        admittance = sp.csr_array(gather, shape=terminals.admittance.T.shape) @ terminals.admittance
        scale = self._turn / self._base_kv
        return sp.diags_array(scale.conj()) @ admittance @ sp.diags_array(scale / 1000)

    def _reactors(self, feeder: cosim.Feeder) -> Iterator[str]:
        y, names = self._siemens(feeder.terminals), self.node_names
        own = abs(y.diagonal())
        uneven = sp.coo_array(y - y.T)
        if len(bad := uneven.row[abs(uneven.data) > _UNEVEN_SHARE * own[uneven.row]]):
            raise cosim.InputError(
                f"the opendss grid cannot build the branches at bus {self._feeder.bus[bad[0]]!r}: "
                "they differ by direction, as with a phase shift inside a loop. Use the ac grid"
            )
        upper = sp.triu(y, 1, format="coo")
        links = [(i, names[j], -s) for i, j, s in zip(*upper.coords, upper.data, strict=True) if s]
        shunts = y.sum(axis=1)
        for i in np.flatnonzero(abs(shunts) > _ROUNDING_SHARE * own):
            links.append((i, f"{bus_of(names[i])}.0", shunts[i]))
        for i, other, siemens in links:
            ohms = 1 / siemens
            fields = {"phases": 1, "bus1": names[i], "bus2": other, "r": ohms.real, "x": ohms.imag}
            yield definition(f"reactor.branch{self._reactor_count}", fields.items())
            self._reactor_count += 1

    def _devices(self) -> Iterator[str]:
        ders, loads = self._feeder.ders, self._feeder.loads
        for k in range(len(ders)):
            fields = self._connection(ders.plus[k], ders.minus[k], 1.0) | _band(0, np.inf)
            yield definition(f"load.der{k}", (fields | {"kw": 0, "kvar": 0}).items())
        for k in range(len(loads)):
            fields = self._connection(loads.plus[k], loads.minus[k], loads.rated_pu[k])
            fields |= _band(loads.v_min_pu[k], loads.v_max_pu[k]) | _model(loads, k)
            fields |= {"kw": loads.p_kw[k], "kvar": loads.q_kvar[k]}
            yield definition(f"load.load{k}", fields.items())

    def _connection(self, plus: int, minus: int, rated_pu: float) -> dict[str, object]:
        bus = self.node_names[plus]
        if minus != GROUND:
            bus += f".{number_of(self.node_names[minus])}"
        conn = "wye" if minus == GROUND else "delta"
        return {"phases": 1, "conn": conn, "bus1": bus, "kv": rated_pu * self._base_kv[plus]}


def _band(v_min: float, v_max: float) -> dict[str, object]:
    v_low = _V_LOW_PU if v_min > 0 else 0.0
    return {"vminpu": v_min, "vlowpu": v_low, "vmaxpu": min(v_max, _NO_LIMIT_PU)}


def _model(loads: cosim.Loads, k: int) -> dict[str, object]:
    p, q, edge = loads.p_exponent[k], loads.q_exponent[k], loads.edge_exponent[k]
    if p == q == edge and edge in _MODEL_OF_EXPONENT:
        return {"model": _MODEL_OF_EXPONENT[int(edge)].value}
    if edge:
        raise cosim.InputError(f"OpenDSS has no model for load {loads.names[k]!r}. Use the ac grid")
    return {"model": Model.EXPONENTIAL.value, "cvrwatts": p, "cvrvars": q}


def _numbered(buses: tuple[str, ...]) -> list[str]:
    """Names that OpenDSS takes, whatever the buses are called."""
    number = {bus: i for i, bus in enumerate(dict.fromkeys(buses))}
    seen: Counter[str] = Counter()
    names = []
    for bus in buses:
        seen[bus] += 1
        names.append(f"b{number[bus]}.{seen[bus]}")
    return names


def _phase_shifts(y: sp.csr_array, slack: np.ndarray) -> np.ndarray:
    """Unit phasors d that make conj(d) Y d symmetric, unless a loop holds a phase shift."""
    turn, links = np.ones(y.shape[0], dtype=complex), sp.csr_array(y != 0)
    entries = dict(y.todok().items())
    for root in slack:
        order, parent = breadth_first_order(links, root, directed=False)
        for j in order[1:]:
            i = parent[j]
            shift = np.angle(entries.get((j, i), 0) * np.conj(entries.get((i, j), 0))) / 2
            turn[j] = turn[i] * np.exp(1j * shift)
    return turn
