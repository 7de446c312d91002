"""Where on a bus an added inverter or device is connected: as a customer there would be."""

from dataclasses import replace

import numpy as np

from cosim.errors import InputError
from cosim.physics.connections import GROUND, Connections, Nodes
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance

OPPOSITE_BELOW = -0.9
"""The cosine between the two legs of a split phase. Two phases of three have −0.5."""


class Places:
    """Finds the pairs of conductors that a name stands for."""

    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        self._no_load: np.ndarray | None = None

    def at(self, name: str) -> Connections:
        """A node; a bus's phases, or both legs of a split phase; or BUS.1.4, with 0 for ground."""
        feeder = self._feeder
        try:
            nodes = feeder.nodes.take(feeder.find_nodes.find(name))
        except InputError:
            if pair := self._conductors(name):
                return pair
            raise
        # A bus that is measured both ways is connected to its neutral, not between its phases.
        to_neutral = np.flatnonzero(~np.isin(nodes.minus, nodes.plus))
        nodes = nodes.take(to_neutral) if len(to_neutral) else nodes
        if len(nodes) == 2 and self._are_legs(*nodes.plus):
            return Connections(
                names=[self._name(*nodes.plus)], plus=nodes.plus[0], minus=nodes.plus[1]
            )
        return nodes

    def measured(self) -> Feeder:
        """The feeder with a node for each inverter across a split phase that has none."""
        feeder, nodes, ders = self._feeder, self._feeder.nodes, self._feeder.ders
        known = {frozenset(pair) for pair in zip(nodes.plus, nodes.minus, strict=True)}
        across = np.isin(ders.plus, nodes.plus) & np.isin(ders.minus, nodes.plus)
        pairs = np.unique(np.sort(np.c_[ders.plus, ders.minus][across]), axis=0)
        new = [pair for pair in pairs if frozenset(pair) not in known and self._are_legs(*pair)]
        if not new:
            return feeder
        plus, minus = np.array(new).T
        added = Nodes(
            names=[*nodes.names, *(self._name(*pair) for pair in new)],
            plus=np.r_[nodes.plus, plus],
            minus=np.r_[nodes.minus, minus],
            rated_pu=np.r_[nodes.rated_pu, np.full(len(new), 2.0)],
        )
        return replace(feeder, nodes=added)

    def _conductors(self, name: str) -> Connections | None:
        bus, *ends = name.lower().rsplit(".", 2)
        if len(ends) != 2:
            return None
        index = {conductor.lower(): k for k, conductor in enumerate(self._feeder.conductors)}
        plus, minus = (index.get(f"{bus}.{end}") for end in ends)
        minus = GROUND if ends[1] == "0" else minus
        if plus is None or minus is None or plus == minus:
            return None
        return Connections(names=[name.lower()], plus=plus, minus=minus)

    def _name(self, one: int, other: int) -> str:
        conductors = self._feeder.conductors
        return f"{conductors[one]}.{conductors[other].rpartition('.')[2]}"

    def _are_legs(self, one: int, other: int) -> bool:
        if self._no_load is None:
            self._no_load = Impedance(self._feeder).no_load
        angle = np.angle(self._no_load[one] * np.conj(self._no_load[other]))
        return bool(np.cos(angle) < OPPOSITE_BELOW)
