"""The conductors, branches, sources and nodes of the circuit that the engine has solved."""

from collections import defaultdict
from typing import Any

import numpy as np

import cosim

from ..messages import Notes
from .engine import GROUND, elements, number, value
from .names import bus_of, number_of
from .primitives import WOUND, Primitive, node_names, read_primitives, source_volts
from .wiring import Wiring

CUSTOMER_CLASSES = ("load", "pvsystem", "generator", "storage")
BASE_TOLERANCE = 0.1
"""A base voltage further than this from the rating of the winding that supplies it is in doubt."""
_PHASE_OVER_NEUTRAL = 2
"""A customer's second wire is its phase if it has this many times the voltage of the first."""
OPPOSITE_BELOW = -0.9
"""The cosine between the two legs of a split phase. Two phases of three have −0.5."""


def phase_pairs(element: Any, ends: list[str]) -> list[tuple[str, str]]:
    """The two conductors of each phase of a load or generator. Only the second may be ground."""
    count, delta = element.NumPhases, value(element, "conn").lower() == "delta"
    pairs = [(ends[k], ends[(k + 1) % len(ends) if delta else count]) for k in range(count)]
    return [pair if pair[0] else pair[::-1] for pair in pairs]


class Network:
    """The energised part of the circuit, in the terms of `cosim.Feeder`."""

    def __init__(self, engine: Any, closed: dict[str, Primitive], notes: Notes) -> None:
        """`closed` is what `as_if_closed` found."""
        circuit, self._by_reference = engine.ActiveCircuit, node_names(engine)
        volts = dict(zip(self._by_reference[1:], circuit.YNodeVarray.view(complex), strict=True))
        self._volts = {name.lower(): volts[name.lower()] for name in circuit.AllNodeNames}
        self._bus_kv = {bus.Name.lower(): bus.kVBase for bus in circuit.Buses}
        primitives = read_primitives(engine, closed)
        sources = self._add_sources(engine, primitives)
        pu = {name: abs(v) / self._bus_kv[bus_of(name)] / 1000 for name, v in self._volts.items()}
        self._customers = {
            self._phase_first(pair, pu)
            for kind in CUSTOMER_CLASSES
            for element in elements(engine, kind)
            for pair in phase_pairs(element, self.ends(element))
        }
        self._wiring = Wiring(primitives, pu, {minus for _, minus in self._customers})
        self._earthed = self._wiring.earthed_stretches()

        self.conductors = self._wiring.energised(primitives, sources)
        self.index = {name: i for i, name in enumerate(self.conductors)}
        for name in (name for name in pu if name not in self.index):
            notes.add("these nodes have no path to a source, and are left out", name)
        self._check_bases(primitives, notes)
        self.bus = [bus_of(name) for name in self.conductors]
        self.base_kv = np.array([self._bus_kv[bus] for bus in self.bus])
        self.voltage = self._per_unit()
        self.slack = {self.index[name]: self.voltage[self.index[name]] for name in sources}
        self.branches: list[cosim.Branch] = []
        self.branch_of: dict[str, int] = {}
        """By the element's name."""
        for primitive in primitives:
            self._add_branch(primitive)

    def ends(self, element: Any) -> list[str]:
        return [self._by_reference[reference] for reference in element.NodeRef]

    def is_earthed(self, conductor: str) -> bool:
        return self._wiring.stretch[bus_of(conductor)] in self._earthed

    def oriented(self, pair: tuple[str, str]) -> tuple[str, str]:
        """With a neutral second."""
        return pair[::-1] if pair[0] in self._wiring.neutrals and pair[1] else pair

    def update(self, engine: Any) -> None:
        """Take the engine's latest solution as `voltage`."""
        volts = engine.ActiveCircuit.YNodeVarray.view(complex)
        self._volts |= zip(self._by_reference[1:], volts, strict=True)
        self.voltage = self._per_unit()

    def _per_unit(self) -> np.ndarray:
        return np.array([self._volts[name] for name in self.conductors]) / self.base_kv / 1000

    @staticmethod
    def _phase_first(pair: tuple[str, str], pu: dict[str, float]) -> tuple[str, str]:
        return pair[::-1] if pair[1] and pu[pair[1]] > _PHASE_OVER_NEUTRAL * pu[pair[0]] else pair

    def _add_sources(self, engine: Any, primitives: list[Primitive]) -> list[str]:
        """Give each source's impedance conductors of its own to stand behind, and name them."""
        added, frequency = [], engine.ActiveCircuit.Solution.Frequency
        for element, source in zip(elements(engine, "vsource"), primitives, strict=False):
            if any(source.terminals[1]) or not all(source.terminals[0]):
                raise cosim.InputError(
                    f"{source.name} is not between a bus and ground. Remove its bus2"
                )
            if (own := number(element, "frequency")) != frequency:
                raise cosim.InputError(
                    f"{source.name} has frequency={own:g}, so it gives nothing in a circuit solved "
                    f"at {frequency:g} Hz. Put `Set DefaultBaseFrequency={own:g}` at the top"
                )
            source.terminals[1] = [f"{source.name}.{k + 1}" for k in range(source.phases)]
            self._bus_kv[source.name] = self._bus_kv[bus_of(source.ends[0])]
            self._volts |= zip(source.terminals[1], source_volts(element), strict=True)
            added += source.terminals[1]
        return added

    def _are_legs(self, one: str, other: str) -> bool:
        """Whether they are the two halves of a split phase."""
        return np.cos(np.angle(self._volts[one] * np.conj(self._volts[other]))) < OPPOSITE_BELOW

    def _check_bases(self, primitives: list[Primitive], notes: Notes) -> None:
        """OpenDSS divides every base by √3, which is wrong for a split phase given as 0.24 kV."""
        leg_kv, neutrals = {}, self._wiring.neutrals | {""}
        for p in (p for p in primitives if p.kind in WOUND and p.closed_siemens is None):
            hot = [[end for end in terminal if end not in neutrals] for terminal in p.terminals]
            for ends, kv in zip(hot[1:], p.winding_kv[1:], strict=True):
                if not ends or ends[0] not in self.index or (p.phases == 1 and len(ends) > 1):
                    continue
                bus, kv = bus_of(ends[0]), kv / (np.sqrt(3) if p.phases > 1 else 1)
                if abs(self._bus_kv[bus] / kv - 1) <= BASE_TOLERANCE:
                    continue
                there = [end for own in hot for end in own if bus_of(end) == bus]
                others = {f"{bus}.{k}" for k in (1, 2, 3)} - neutrals - {*there}
                is_alone = not any(other in self.index for other in others)
                if len(there) == 2 and is_alone and self._are_legs(*there):
                    leg_kv[self._wiring.stretch[bus]] = kv
                    notes.add("VoltageBases does not fit, so 1 pu is the winding's kV at", bus)
                else:
                    notes.add("check VoltageBases, which is far from the winding's kV at", bus)
        for bus, stretch in self._wiring.stretch.items():
            self._bus_kv[bus] = leg_kv.get(stretch, self._bus_kv[bus])

    def _add_branch(self, p: Primitive) -> None:
        ends, is_open = p.ends, p.closed_siemens is not None
        rows = [row for row, end in enumerate(ends) if end in self.index]
        leads_nowhere = is_open and any(end and end not in self.index for end in ends)
        if not rows or (leads_nowhere and not p.siemens.any()):
            return
        at = [self.index[ends[row]] for row in rows]
        scale, chosen = np.outer(self.base_kv[at], self.base_kv[at]) * 1000, np.ix_(rows, rows)
        admittance, open_admittance = p.siemens[chosen] * scale, None
        if p.closed_siemens is not None and not leads_nowhere:
            admittance, open_admittance = p.closed_siemens[chosen] * scale, admittance
        amperes = np.repeat(p.amperes, len(p.terminals[0]))[rows]
        is_phase = [ends[row] not in self._wiring.neutrals for row in rows]
        self.branch_of[p.name] = len(self.branches)
        self.branches.append(
            cosim.Branch(
                at,
                admittance,
                p.length_m,
                name=f"{p.name} (open, with no supply beyond)" if leads_nowhere else p.name,
                rating_kva=amperes * is_phase * self.base_kv[at],
                rating_is_default=p.rating_is_default,
                open=open_admittance is not None,
                open_admittance=open_admittance,
                is_source=p.kind == "vsource",
            )
        )

    def nodes(self) -> cosim.Nodes:
        """The voltages that customers have."""
        phases, neutrals = defaultdict(list), defaultdict(list)
        for name in self.conductors:
            if name in self._wiring.customer_neutrals:
                neutrals[bus_of(name)].append(name)
            elif name not in self._wiring.neutrals and self.index[name] not in self.slack:
                phases[bus_of(name)].append(name)
        rows = [
            (name, self.index[plus], self.index.get(minus, GROUND), rated_pu)
            for bus, own in phases.items()
            for name, plus, minus, rated_pu in self._nodes_at(
                sorted(own, key=number_of), sorted(neutrals[bus], key=number_of)
            )
        ]
        names, plus, minus, rated = zip(*rows, strict=True)
        return cosim.Nodes(names=names, plus=plus, minus=minus, rated_pu=rated)

    def _nodes_at(
        self, phases: list[str], neutrals: list[str]
    ) -> list[tuple[str, str, str, float]]:
        """Each phase to its neutral or to earth, and between phases where neither holds them."""
        found, is_earthed = [], self.is_earthed(phases[0])
        if neutrals or is_earthed or len(phases) == 1:
            for phase in phases:
                used = [neutral for neutral in neutrals if (phase, neutral) in self._customers]
                found.append((phase, phase, (*used, *neutrals, "")[0], 1.0))
        is_split = len(phases) == 2 and self._are_legs(*phases)
        is_used_across = {tuple(phases), tuple(phases[::-1])} & self._customers
        if not is_earthed or (is_split and is_used_across):
            following = phases[1:] + (phases[:1] if len(phases) > 2 else [])
            rated_pu = 2.0 if is_split and found else np.sqrt(3)
            for one, other in zip(phases, following, strict=False):
                found.append((f"{one}.{number_of(other)}", one, other, rated_pu))
        return found
