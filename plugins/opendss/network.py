"""The conductors, branches, sources and nodes of the circuit that the engine has solved."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

import cosim

from ..reading import Notes

GROUND = -1
BRANCH_CLASSES = ("vsource", "line", "transformer", "autotrans", "reactor", "capacitor", "fault")
# By OpenDSS's code for a unit of length: none, mi, kft, km, m, ft, in, cm, mm.
_METRES = (0.0, 1609.344, 304.8, 1000.0, 1.0, 0.3048, 0.0254, 0.01, 0.001)


def elements(engine: Any, kind: str) -> Iterator[Any]:
    """Make each enabled element of a class the active one in turn."""
    engine.SetActiveClass(kind)
    for name in engine.ActiveClass.AllNames if engine.ActiveClass.Count else ():
        engine.ActiveCircuit.SetActiveElement(f"{kind}.{name}")
        if engine.ActiveCircuit.ActiveCktElement.Enabled:
            yield engine.ActiveCircuit.ActiveCktElement


def value(element: Any, name: str) -> str:
    return element.Properties(name).Val


def _parts(size: int, groups: list[list[int]]) -> np.ndarray:
    """A label for each of `size` things, shared by those that the groups link."""
    pairs = np.array([(g[0], other) for g in groups for other in g], dtype=int).reshape(-1, 2)
    links = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
    return connected_components(links, directed=False)[1]


class _Primitive(NamedTuple):
    name: str
    ends: list[str]
    """The conductor of each row of `siemens`; "" is ground."""
    siemens: np.ndarray
    length_m: float


class Network:
    """The energised part of the circuit, in the terms of `cosim.Feeder`."""

    def __init__(self, engine: Any, notes: Notes) -> None:
        self._engine, circuit = engine, engine.ActiveCircuit
        self._by_reference = ["", *(name.lower() for name in circuit.YNodeOrder)]
        volts = dict(zip(self._by_reference[1:], circuit.YNodeVarray.view(complex), strict=True))
        bus_kv = {bus.Name: bus.kVBase for bus in circuit.Buses}
        self._sources: dict[str, tuple[float, complex]] = {}
        primitives = [
            self._primitive(kind, element, bus_kv)
            for kind in BRANCH_CLASSES
            for element in elements(engine, kind)
        ]

        base_kv = {name: bus_kv[name.rpartition(".")[0]] for name in circuit.AllNodeNames}
        for name, (kv, source_volts) in self._sources.items():
            base_kv[name], volts[name] = kv, source_volts
        self.conductors = self._energised(list(base_kv), primitives, notes)
        self.index = {name: i for i, name in enumerate(self.conductors)}
        self.bus = [name.rpartition(".")[0] for name in self.conductors]
        self.base_kv = np.array([base_kv[name] for name in self.conductors])
        self.voltage = np.array([volts[name] for name in self.conductors]) / self.base_kv / 1000
        self.slack = {self.index[name]: self.voltage[self.index[name]] for name in self._sources}

        self.branches: list[cosim.Branch] = []
        self.branch_names: list[str] = []
        for name, ends, siemens, length_m in primitives:
            rows = [row for row, end in enumerate(ends) if end in self.index]
            if rows:
                at = [self.index[ends[row]] for row in rows]
                scale = np.outer(self.base_kv[at], self.base_kv[at]) * 1000
                self.branches.append(cosim.Branch(at, siemens[rows][:, rows] * scale, length_m))
                self.branch_names.append(name)

    def ends(self, element: Any) -> list[str]:
        return [self._by_reference[reference] for reference in element.NodeRef]

    def _primitive(self, kind: str, element: Any, bus_kv: dict[str, float]) -> _Primitive:
        name, ends, length_m = element.Name.lower(), self.ends(element), 0.0
        siemens = element.Yprim.view(complex).reshape(len(ends), len(ends), order="F")
        if kind == "vsource":
            phases = element.NumPhases
            if any(ends[phases:]) or not all(ends[:phases]):
                raise cosim.InputError(f"{name} is not between a bus and ground. Remove its bus2")
            ends[phases:] = [f"{name}.{k + 1}" for k in range(phases)]
            kv = bus_kv[ends[0].rpartition(".")[0]]
            for end, volts in zip(ends[phases:], _source_volts(element), strict=True):
                self._sources[end] = (kv, volts)
        elif kind == "line":
            lines, codes = self._engine.ActiveCircuit.Lines, self._engine.ActiveCircuit.LineCodes
            lines.Name = name.partition(".")[2]
            length, units = lines.Length, lines.Units
            if not units and lines.LineCode:
                codes.Name = lines.LineCode
                units = codes.Units
            length_m = length * _METRES[units]
        return _Primitive(name, ends, siemens, length_m)

    def _energised(self, names: list[str], primitives: list[_Primitive], notes: Notes) -> list[str]:
        index = {name: i for i, name in enumerate(names)}
        groups = [
            [index[end] for end, y in zip(p.ends, row, strict=True) if end and y]
            for p in primitives
            for own, row in zip(p.ends, p.siemens.tolist(), strict=True)
            if own
        ]
        part = _parts(len(names), groups)
        live = np.isin(part, [part[index[name]] for name in self._sources])
        for i in np.flatnonzero(~live):
            notes.add("these nodes have no path to a source, and are left out", names[i])
        return [names[i] for i in np.flatnonzero(live)]

    def nodes(self) -> cosim.Nodes:
        """Each phase to ground, or phase to phase where nothing ties the phases to ground."""
        phases = defaultdict(list)
        for i, name in enumerate(self.conductors):
            number = int(name.rpartition(".")[2])
            is_neutral = number > 3 and abs(self.voltage[i]) < 0.5
            if i not in self.slack and not is_neutral:
                phases[self.bus[i]].append((number, i))
        grounded = self._grounded()
        rows = []
        for bus, found in phases.items():
            found.sort()
            if len(found) == 1 or grounded[found[0][1]]:
                rows += [(f"{bus}.{number}", i, GROUND, 1.0) for number, i in found]
            else:
                following = found[1:] + found[:1] * (len(found) > 2)
                for (a, i), (b, j) in zip(found, following, strict=False):
                    rows.append((f"{bus}.{a}.{b}", i, j, np.sqrt(3)))
        names, plus, minus, rated = zip(*rows, strict=True)
        return cosim.Nodes(names=names, plus=plus, minus=minus, rated_pu=rated)

    def _grounded(self) -> np.ndarray:
        """For each conductor, whether a winding or source holds its stretch of wire to ground.

        One does if it draws current when every conductor of the stretch rises together.
        """
        number = {bus: i for i, bus in enumerate(dict.fromkeys(self.bus))}
        bus = np.array([number[name] for name in self.bus])
        kinds = [name.partition(".")[0] for name in self.branch_names]
        wires = [
            bus[branch.conductors].tolist()
            for kind, branch in zip(kinds, self.branches, strict=True)
            if kind not in ("transformer", "vsource")
        ]
        stretch = _parts(len(number), wires)[bus]
        held: set[int] = set()
        for kind, branch in zip(kinds, self.branches, strict=True):
            at = stretch[branch.conductors]
            for label in set(at.tolist()) - held if kind != "capacitor" else ():
                current = branch.admittance @ (at == label)
                if abs(current).max() > 0.01 * abs(branch.admittance).max():
                    held.add(label)
        return np.isin(stretch, list(held))


def _source_volts(source: Any) -> np.ndarray:
    """The ideal voltages behind a Vsource's impedance."""
    phases = source.NumPhases
    volts = float(value(source, "basekv")) * float(value(source, "pu")) * 1000
    if phases > 1:
        volts /= 2 * np.sin(np.pi / phases)
    turn = {"p": -1, "z": 0, "n": 1}[value(source, "sequence")[0].lower()]
    degrees = float(value(source, "angle")) + turn * 360 * np.arange(phases) / phases
    return volts * np.exp(1j * np.radians(degrees))
