"""The feeder: a sparse admittance matrix, and what is connected to it.

A *conductor* is one row of that matrix. A *node* is one voltage that is measured and limited:
usually a conductor to ground, but conductor to conductor on a three-wire feeder. Voltages are in
per unit of each conductor's base and powers in kVA, so an admittance is in kVA/pu²:
siemens × base_kv of its row × base_kv of its column × 1000.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.errors import InputError
from cosim.physics.connections import GROUND, Inverters, Loads, Nodes

HEAD_AREA = "head"
MAX_CONDUCTORS = 200_000


@dataclass(frozen=True, eq=False)
class Branch:
    """A line, transformer, switch or shunt: `admittance @ v[conductors]` flows into it."""

    conductors: Sequence[int]
    admittance: np.ndarray
    length_m: float = 0.0
    """0 when unknown. Lengths only place devices under clouds, and draw the feeder."""


@dataclass(frozen=True, eq=False)
class Terminals:
    """The ends of all branches: `admittance @ v` is the current into the branch at each."""

    conductor: np.ndarray
    branch: np.ndarray
    admittance: sp.csr_array
    length_m: np.ndarray
    """The length of each terminal's branch."""

    @classmethod
    def of(cls, branches: Sequence[Branch], conductors: int) -> "Terminals":
        if not branches:
            raise InputError("the feeder has no lines. Add at least one")
        sizes = [len(branch.conductors) for branch in branches]
        at = np.concatenate([branch.conductors for branch in branches]).astype(np.int64)
        values = np.concatenate([np.ravel(branch.admittance) for branch in branches])
        columns = np.concatenate([np.tile(b.conductors, len(b.conductors)) for b in branches])
        rows = np.repeat(np.arange(len(at)), np.repeat(sizes, sizes))
        return cls(
            conductor=at,
            branch=np.repeat(np.arange(len(branches)), sizes),
            admittance=sp.csr_array(
                (values.astype(complex), (rows, columns)), shape=(len(at), conductors)
            ),
            length_m=np.repeat([float(branch.length_m) for branch in branches], sizes),
        )


@dataclass(frozen=True, eq=False)
class Ties:
    """Where areas meet: one entry for each area and each conductor of its upstream boundary bus.

    A tie's power is positive when the area exports towards the head.
    """

    names: tuple[str, ...]
    area: tuple[str, ...]
    conductor: np.ndarray
    terminals: sp.csr_array
    """[tie, terminal]: 1 where the terminal leads from the tie's conductor into its area."""


class Readings:
    """Where each quantity lies in the vector that a grid returns."""

    def __init__(self, nodes: int, ties: int) -> None:
        self.voltage = slice(0, nodes)
        self.head_p = nodes
        self.head_q = nodes + 1
        self.tie_p = slice(nodes + 2, nodes + 2 + ties)
        self.tie_q = slice(nodes + 2 + ties, nodes + 2 + 2 * ties)
        self.size = self.tie_q.stop


@dataclass(frozen=True, eq=False, kw_only=True)
class Feeder:
    """A distribution feeder. Readers make one with `Feeder.build`."""

    conductors: tuple[str, ...]
    bus: tuple[str, ...]
    """The bus of each conductor."""
    area: tuple[str, ...]
    """The area of each conductor. A boundary bus counts to the area upstream of it."""
    areas: tuple[str, ...] = (HEAD_AREA,)
    """Names of the areas, each after the one upstream of it."""
    terminals: Terminals
    slack: np.ndarray
    """The conductors whose voltage is fixed."""
    slack_pu: np.ndarray
    """Their complex voltages."""
    nodes: Nodes
    loads: Loads
    ders: Inverters
    boundaries: tuple[str, ...] = ()
    """The buses at which areas meet unless the scenario says otherwise."""
    attachments: dict[str, str] = field(default_factory=dict)
    """Texts that a reader leaves for a grid. They are stored in the trace."""

    @classmethod
    def build(
        cls,
        *,
        conductors: Sequence[str],
        branches: Sequence[Branch],
        slack: dict[int, complex],
        bus: Sequence[str] | None = None,
        nodes: Nodes | None = None,
        loads: Loads | None = None,
        ders: Inverters | None = None,
        boundaries: Sequence[str] = (),
        attachments: dict[str, str] | None = None,
    ) -> "Feeder":
        """Assemble and check a feeder. By default each conductor is its own bus, and a node."""
        if len(conductors) > MAX_CONDUCTORS:
            raise InputError(
                f"the feeder has {len(conductors):,} nodes and the limit is {MAX_CONDUCTORS:,}. "
                "Reduce it, or study one part"
            )
        feeder = cls(
            conductors=tuple(conductors),
            bus=tuple(conductors if bus is None else bus),
            area=(HEAD_AREA,) * len(conductors),
            terminals=Terminals.of(branches, len(conductors)),
            slack=np.array(list(slack), dtype=np.int64),
            slack_pu=np.array(list(slack.values()), dtype=complex),
            nodes=nodes or Nodes(names=conductors, plus=np.arange(len(conductors))),
            loads=loads or Loads(),
            ders=ders or Inverters(),
            boundaries=tuple(boundaries),
            attachments=attachments or {},
        )
        feeder.check()
        return feeder

    @cached_property
    def admittance(self) -> sp.csr_array:
        """Y, such that Y v is the current injected at each conductor."""
        at = self.terminals.conductor
        gather = (np.ones(len(at)), (at, np.arange(len(at))))
        shape = (len(self.conductors), len(at))
        matrix = sp.csr_array(sp.csr_array(gather, shape=shape) @ self.terminals.admittance)
        matrix.sort_indices()  # Or SciPy may do it later, and products then round differently.
        return matrix

    @cached_property
    def ties(self) -> Ties:
        terminals = self.terminals
        rank = {name: number for number, name in enumerate(self.areas)}
        area = np.array([rank[name] for name in self.area])[terminals.conductor]
        # A branch between two areas belongs to the downstream one, which comes later in `areas`.
        owner = np.zeros(terminals.branch.max() + 1, dtype=np.int64)
        np.maximum.at(owner, terminals.branch, area)
        crossing = np.flatnonzero(owner[terminals.branch] != area)
        pairs = np.c_[owner[terminals.branch], terminals.conductor][crossing]
        pairs, tie = np.unique(pairs, axis=0, return_inverse=True)
        members = (np.ones(len(crossing)), (tie.ravel(), crossing))
        return Ties(
            names=tuple(f"{self.areas[a]} to {self.conductors[c]}" for a, c in pairs),
            area=tuple(self.areas[a] for a in pairs[:, 0]),
            conductor=pairs[:, 1],
            terminals=sp.csr_array(members, shape=(len(pairs), len(area))),
        )

    @cached_property
    def readings(self) -> Readings:
        return Readings(len(self.nodes), len(self.ties.names))

    @cached_property
    def _sizes(self) -> tuple[int, int]:
        return 2 * len(self.ders), 2 * len(self.loads)

    def check_sizes(self, der: np.ndarray, load: np.ndarray) -> None:
        """Compiled loops check no bounds, so their callers do."""
        if (len(der), len(load)) != self._sizes:
            raise ValueError(f"der and load need {self._sizes} values: every P, then every Q")

    @cached_property
    def der_nodes(self) -> np.ndarray:
        """For each inverter, the node that it sees: the same pair, or else its first conductor."""
        pairs = zip(self.nodes.plus.tolist(), self.nodes.minus.tolist(), strict=True)
        by_pair = {frozenset(pair): node for node, pair in enumerate(pairs)}
        by_conductor = {
            conductor: node
            for side in (self.nodes.minus, self.nodes.plus)
            for node, conductor in enumerate(side.tolist())
        }
        found = []
        for name, plus, minus in zip(self.ders.names, self.ders.plus, self.ders.minus, strict=True):
            node = by_pair.get(frozenset((plus, minus)), by_conductor.get(plus))
            if node is None:
                raise InputError(f"inverter {name!r} is at no measured node. Move it to one")
            found.append(node)
        return np.array(found, dtype=np.int64)

    def check(self) -> None:
        """Refuse a feeder that has no power flow."""
        for pairs in (self.nodes, self.loads, self.ders):
            beyond = np.maximum(pairs.plus, pairs.minus) >= len(self.conductors)
            if len(bad := np.flatnonzero(beyond | (pairs.plus < 0) | (pairs.minus < GROUND))):
                raise InputError(f"{pairs.names[bad[0]]!r} is at no conductor. Correct its index")
        if not len(self.slack):
            raise InputError("the feeder has no slack bus. Mark the bus at its head as the slack")
        named = {"node": self.nodes.names, "load": self.loads.names, "inverter": self.ders.names}
        for kind, names in named.items():
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise InputError(f"more than one {kind} is named {twice[0]!r}. Rename one")
        entries = self.terminals.admittance.tocoo()
        if len(bad := entries.col[~np.isfinite(entries.data)]):
            raise InputError(
                f"a branch at bus {self.bus[bad[0]]!r} has no finite admittance. "
                "Give it an impedance other than zero"
            )
        if len(bad := np.flatnonzero(~np.isfinite(self.loads.p_kw + self.loads.q_kvar))):
            raise InputError(f"load {self.loads.names[bad[0]]!r} is not a number. Give its power")
        if len(bad := np.flatnonzero(~(self.ders.rating_kva > 0))):
            raise InputError(f"inverter {self.ders.names[bad[0]]!r} needs a rating above zero")
        _, part = connected_components(self.admittance != 0, directed=False)
        cut_off = np.flatnonzero(~np.isin(part, part[self.slack]))
        if islands := list(dict.fromkeys(self.bus[i] for i in cut_off)):
            raise InputError(
                f"{len(islands)} bus(es) form an island with no path to the slack bus: "
                f"{', '.join(islands[:10])}{', ...' * (len(islands) > 10)}. "
                "Connect them or remove them"
            )
