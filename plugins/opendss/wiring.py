"""What the wires say about a conductor: whether it is live, a neutral, or held to earth."""

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from .engine import GROUND
from .names import (
    bus_of,
    number_of,
)
from .primitives import WOUND, Primitive

EARTH = ""
NEUTRAL_BELOW_PU = 0.5
_LAST_PHASE = 3
HOLDING_SHARE = 0.01
"""A winding holds its wires to earth if, when all rise together, it draws this share of what its
largest admittance would."""


def parts(names: Iterable[str], groups: Iterable[Iterable[str]]) -> dict[str, int]:
    """A label for each name, shared by those that the groups link."""
    index = {name: i for i, name in enumerate(dict.fromkeys(names))}
    known = ([index[name] for name in group if name in index] for group in groups)
    pairs = np.array([(g[0], other) for g in known for other in g], dtype=int).reshape(-1, 2)
    links = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(index),) * 2)
    return dict(zip(index, connected_components(links, directed=False)[1].tolist(), strict=True))


class Wiring:
    """`pu` is the size of each conductor's voltage. `returns` are the customers' second wires."""

    def __init__(
        self, primitives: list[Primitive], pu: dict[str, float], returns: set[str]
    ) -> None:
        self._primitives = [p for p in primitives if p.closed_siemens is None]
        self._pu, self._returns = pu, returns
        wires = [p for p in self._primitives if p.kind in ("line", "reactor", "fault")]
        pairs = (zip(*p.terminals, strict=True) for p in wires if len(p.terminals) == 2)
        self._wire = parts([EARTH, *pu], (pair for own in pairs for pair in own))
        joining = (p for p in self._primitives if p.kind not in ("transformer", "vsource"))
        self.stretch = parts(map(bus_of, pu), (map(bus_of, p.ends) for p in joining))
        """For each bus, a label that it shares with all that no transformer parts it from."""

        windings = [p for p in self._primitives if p.kind in WOUND]
        stars = returns | {terminal[-1] for p in windings for terminal in p.terminals}
        star_wires = {self._wire[end] for end in stars if end}
        self.neutrals = {
            name
            for name, size in pu.items()
            if size < NEUTRAL_BELOW_PU
            and (number_of(name) > _LAST_PHASE or self._wire[name] in star_wires)
        }
        carried = {end for p in wires if p.kind == "line" for end in p.ends}
        supplied = {terminal[-1] for p in windings for terminal in p.terminals[1:]}
        self.customer_neutrals = self.neutrals & (returns | carried | supplied)
        """Not, for example, the floating star point of a capacitor bank."""

    def energised(self, primitives: list[Primitive], sources: Iterable[str]) -> list[str]:
        """Those coupled to a source, and the earthed neutrals that customers return through."""
        coupled = (
            [end for end, y in zip(p.ends, row, strict=True) if y]
            for p in primitives
            for own, row in zip(p.ends, p.siemens.tolist(), strict=True)
            if own
        )
        part = parts(self._pu, coupled)
        live = {part[name] for name in sources}
        buses = {bus_of(name) for name in self._pu if part[name] in live}
        for name in self._returns & self.neutrals:
            if self._wire[name] == self._wire[EARTH] and bus_of(name) in buses:
                live.add(part[name])
        return [name for name in self._pu if part[name] in live]

    def earthed_stretches(self) -> set[int]:
        """Those that a winding, source or line holds to earth."""
        held: set[int] = set()
        for p in self._primitives:
            if p.kind == "capacitor":
                continue
            at = np.array([self.stretch[bus_of(end)] if end else GROUND for end in p.ends])
            for label in set(at.tolist()) - held - {GROUND}:
                own = at == label
                current = (p.siemens @ own)[own]
                if abs(current).max() > HOLDING_SHARE * abs(p.siemens[own][:, own]).max():
                    held.add(label)
        return held
