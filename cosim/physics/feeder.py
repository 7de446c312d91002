"""The feeder: a sparse admittance matrix, and what is connected to it.

A *conductor* is one row of that matrix. A *node* is one voltage that is measured and limited:
usually a conductor to ground, but conductor to conductor on a three-wire feeder. Voltages are in
per unit of each conductor's base and powers in kVA, so an admittance is in kVA/pu²:
siemens × base_kv of its row × base_kv of its column × 1000.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cosim.errors import InputError
from cosim.names import Lookup, listed
from cosim.physics.branches import Branch, Branches, Terminals, scaled_rows
from cosim.physics.connections import GROUND, Connections, Inverters, Loads, Nodes, Storage
from cosim.physics.own_series import OwnSeries

HEAD_AREA = "head"
MAX_CONDUCTORS = 200_000
_PARTS = re.compile(r"(?<=.)(\.\d{1,2})*(\.[zipq])?(?=(#\d+)?$)")
"""The endings with which readers tell a unit's phases, and a load's parts, apart."""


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
    branches: Branches
    branch_aliases: dict[str, str] = field(default_factory=dict)
    """Other names of branches, each with the name that it stands for."""
    slack: np.ndarray
    """The conductors whose voltage is fixed."""
    slack_pu: np.ndarray
    """Their complex voltages."""
    nodes: Nodes
    loads: Loads
    ders: Inverters
    """The PV inverters, and after them the scenario's devices."""
    fleet: tuple[str, ...] = ()
    """For each of those devices, the label of its `[devices]` table."""
    unit: tuple[str, ...] = ()
    """For each, what it is a phase of: the entries of a three-phase battery share a name."""
    pv_unit: dict[str, str] = field(default_factory=dict)
    """The same by name, for the scenario's own inverters: their names are only those of nodes."""
    storage: Storage = field(default_factory=Storage)
    """The source's own batteries."""
    own: OwnSeries = field(default_factory=OwnSeries)
    """The source's own time series."""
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
        storage: Storage | None = None,
        own: OwnSeries | None = None,
        boundaries: Sequence[str] = (),
        attachments: dict[str, str] | None = None,
    ) -> "Feeder":
        """Assemble and check a feeder. By default each conductor is its own bus, and a node."""
        if len(conductors) > MAX_CONDUCTORS:
            raise InputError(
                f"the feeder has {len(conductors):,} nodes and the limit is {MAX_CONDUCTORS:,}. "
                "Reduce it, or study one part"
            )
        bus = tuple(conductors if bus is None else bus)
        table = Branches.of(branches, bus)
        named = zip(branches, table.names, strict=True)
        feeder = cls(
            conductors=tuple(conductors),
            bus=bus,
            area=(HEAD_AREA,) * len(conductors),
            terminals=Terminals.of(branches, len(conductors)),
            branches=table,
            branch_aliases={alias: name for branch, name in named for alias in branch.aliases},
            slack=np.array(list(slack), dtype=np.int64),
            slack_pu=np.array(list(slack.values()), dtype=complex),
            nodes=nodes or Nodes(names=conductors, plus=np.arange(len(conductors))),
            loads=loads or Loads(),
            ders=ders or Inverters(),
            storage=storage or Storage(),
            own=own or OwnSeries(),
            boundaries=tuple(boundaries),
            attachments=attachments or {},
        )
        feeder.check()
        return feeder

    def switched(self, chosen: np.ndarray) -> "Feeder":
        """With each branch for which `chosen` is true in its other state."""
        if not chosen.any():
            return self
        now, other = self.terminals.admittance, self.terminals.switched_admittance
        swaps = chosen[self.terminals.branch]
        terminals = replace(
            self.terminals,
            admittance=scaled_rows(now, ~swaps) + scaled_rows(other, swaps),
            switched_admittance=scaled_rows(now, swaps) + scaled_rows(other, ~swaps),
        )
        branches = replace(self.branches, open=self.branches.open ^ chosen)
        return replace(self, terminals=terminals, branches=branches)

    def slack_factor(self, voltage_pu: Any) -> Any:
        """What to multiply the slack's voltages by, for their mean size to be `voltage_pu`."""
        return voltage_pu / self._mean_slack_pu

    @cached_property
    def _mean_slack_pu(self) -> float:
        return float(abs(self.slack_pu).mean())

    @property
    def pv_count(self) -> int:
        return len(self.ders) - len(self.fleet)

    @cached_property
    def find_nodes(self) -> Lookup:
        """Nodes by their own names, and by those of their buses."""
        return Lookup("bus or node", [self.bus[at] for at in self.nodes.plus], self.nodes.names)

    @cached_property
    def find_branches(self) -> Lookup:
        """Branches by their names. OpenDSS's line.sw1 is also sw1, if nothing else is."""
        names = self.branches.names
        short = [name.partition(".")[2] for name in names]
        counts = Counter(short)
        short = [
            s if s[:1].isalpha() and counts[s] == 1 else n
            for s, n in zip(short, names, strict=True)
        ]
        return Lookup("branch", names, short, aliases=self.branch_aliases)

    @cached_property
    def der_units(self) -> tuple[str, ...]:
        """[der]: what each is a phase of. The entries pv.1 and pv.2 of one bus are the unit pv."""
        pv = self.ders.take(np.arange(self.pv_count))
        return (*map(self.pv_unit.get, pv.names, self.unit_names(pv)), *self.unit)

    def unit_names(self, table: Connections) -> list[str]:
        """What each entry is a phase or a part of: shop.1, shop.2 and shop.2.z, if they are all at
        one bus, make up the unit shop."""
        stems = [_PARTS.sub("", name) for name in table.names]
        places = Counter(
            stem for stem, _ in {*zip(stems, (self.bus[i] for i in table.plus), strict=True)}
        )
        pairs = zip(stems, table.names, strict=True)
        return [stem if places[stem] == 1 else name for stem, name in pairs]

    def units_of(self, table: Connections) -> list[Connections]:
        """The table, cut into its units."""
        members = defaultdict(list)
        for index, name in enumerate(self.unit_names(table)):
            members[name].append(index)
        return [table.take(own) for own in members.values()]

    @cached_property
    def find_ders(self) -> Lookup:
        """Inverters and devices by their names, by their units', and by their tables' labels."""
        labels = (*self.unit_names(self.ders)[: self.pv_count], *self.fleet)
        return Lookup("inverter or device", self.ders.names, self.der_units, labels)

    @cached_property
    def in_series(self) -> np.ndarray:
        """[branch]: whether it joins buses, and so is no shunt."""
        terminals, bus = self.terminals, np.unique(self.bus, return_inverse=True)[1]
        at = bus[terminals.conductor]
        leads_on = (np.diff(at) != 0) & (np.diff(terminals.branch) == 0)
        return np.isin(np.arange(len(self.branches.names)), terminals.branch[1:][leads_on])

    @cached_property
    def area_number(self) -> np.ndarray:
        """[conductor]: the index of its area."""
        rank = {name: number for number, name in enumerate(self.areas)}
        return np.array([rank[name] for name in self.area])

    @cached_property
    def branch_area(self) -> np.ndarray:
        """[branch]: the index of its area. One between two belongs to the later, downstream one."""
        owner = np.zeros(len(self.branches.names), dtype=np.int64)
        np.maximum.at(owner, self.terminals.branch, self.area_number[self.terminals.conductor])
        return owner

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
        terminals, owner = self.terminals, self.branch_area
        area, is_closed = self.area_number[terminals.conductor], ~self.branches.open
        crossing = np.flatnonzero((owner[terminals.branch] != area) & is_closed[terminals.branch])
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

    def islands(self) -> list[str]:
        """The buses that have a conductor with no path to the slack.

        A neutral, which only takes current back, needs none: it may lead to ground alone.
        """
        _, part = connected_components(self.admittance != 0, directed=False)
        tables = self.nodes, self.loads, self.ders
        returns = np.concatenate([own.minus[own.minus != GROUND] for own in tables])
        neutrals = np.setdiff1d(part[returns], part[np.concatenate([own.plus for own in tables])])
        cut_off = np.flatnonzero(~np.isin(part, np.r_[part[self.slack], neutrals]))
        return list(dict.fromkeys(self.bus[i] for i in cut_off))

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
        entries = (self.terminals.admittance + self.terminals.switched_admittance).tocoo()
        if len(bad := entries.col[~np.isfinite(entries.data)]):
            raise InputError(
                f"a branch at bus {self.bus[bad[0]]!r} has no finite admittance. "
                "Give it an impedance other than zero"
            )
        if len(bad := self.terminals.branch[~(self.terminals.rating_kva >= 0)]):
            raise InputError(f"branch {self.branches.names[bad[0]]!r} needs a rating of 0 or more")
        if len(bad := np.flatnonzero(~np.isfinite(self.loads.p_kw + self.loads.q_kvar))):
            raise InputError(f"load {self.loads.names[bad[0]]!r} is not a number. Give its power")
        if len(bad := np.flatnonzero(~(self.ders.rating_kva > 0))):
            raise InputError(f"inverter {self.ders.names[bad[0]]!r} needs a rating above zero")
        if islands := self.islands():
            raise InputError(
                f"{len(islands)} bus(es) form an island with no path to the slack bus: "
                f"{listed(islands)}. Connect them or remove them"
            )
