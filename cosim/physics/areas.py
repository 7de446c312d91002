"""What one area knows of the feeder: its boundaries, and its own part of the linear model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cosim.physics.branches import Terminals
from cosim.physics.connections import GROUND, Connections
from cosim.physics.feeder import HEAD_AREA, Feeder
from cosim.physics.linear import LinearModel
from cosim.physics.sensitivity import Sensitivity


@dataclass(frozen=True)
class Boundary:
    """A bus where an area meets others."""

    bus: str
    neighbours: tuple[str, ...]
    """The other areas at this bus, the upstream one first."""
    upstream: bool
    """Whether the head lies beyond this boundary."""
    ties: range
    """Its entries in the area's `tie_p_kw` and `tie_q_kvar`: one for each phase."""


@dataclass(frozen=True)
class Area:
    """An area's boundaries, and the sensitivities that involve them.

    An area's *exports* and *imports* are vectors of P at each of its ties, then Q at each. An
    import is the sum of the neighbours' exports there. Towards the head an area exports real power
    flow. Away from it, it exports its Norton equivalent: the injection at the boundary that would
    move the voltages beyond it as much as this area, and all upstream of it, does.
    """

    name: str
    boundaries: tuple[Boundary, ...]
    depth: int
    """The most boundaries between the head and any area of the feeder."""
    voltage_by_import: Sensitivity
    export_by_der: np.ndarray
    export_by_import: np.ndarray
    head_by_import: np.ndarray
    """Zero except in the head's area."""
    branch_p_by_import: Sensitivity | None = None
    """With `limits.loading_pu`, as is the next: of the P in the area's watched branches."""
    branch_q_by_import: Sensitivity | None = None


class AreaParts:
    """The indices, in the whole feeder, of what belongs to one area, or with no name to all."""

    def __init__(
        self,
        feeder: Feeder,
        name: str | None,
        nodes: np.ndarray | None = None,
        ders: np.ndarray | None = None,
    ) -> None:
        """`nodes` and `ders` are those that its controller knows of; by default, all."""
        self.name, self.has_head = name, name in (None, HEAD_AREA)
        self.inside = inside = np.ones(len(feeder.area), bool)
        """[conductor]"""
        if name is not None:
            inside &= feeder.area_number == feeder.areas.index(name)
        self.nodes = np.flatnonzero(inside[feeder.nodes.plus]) if nodes is None else nodes
        self.ders = np.flatnonzero(inside[feeder.ders.plus]) if ders is None else ders
        self.conductors: list[int] = []
        self.boundaries: list[Boundary] = []
        self.ties = np.zeros((0, len(feeder.ties.names)))
        """[own tie, feeder's tie]: adds up what flows towards the head at each boundary."""
        if name is None:
            return
        ties = feeder.ties
        tie_area = np.array(ties.area, dtype=str)
        tie_bus = np.array(feeder.bus)[ties.conductor]
        touching = (tie_area == name) | inside[ties.conductor]
        for bus in dict.fromkeys(tie_bus[touching].tolist()):
            conductors = np.unique(ties.conductor[tie_bus == bus]).tolist()
            above = feeder.area[conductors[0]]
            meeting = dict.fromkeys([above, *tie_area[tie_bus == bus].tolist()])
            first = len(self.conductors)
            self.conductors += conductors
            neighbours = tuple(area for area in meeting if area != name)
            own = range(first, len(self.conductors))
            self.boundaries.append(Boundary(bus, neighbours, above != name, own))
        self.ties = 1.0 * (np.equal.outer(self.conductors, ties.conductor) & touching)


def area_of(
    model: LinearModel, parts: AreaParts, flows: tuple[sp.csr_array, sp.csr_array] | None = None
) -> Area:
    """`flows` are the `flow_rows` of the area's watched branches."""
    feeder, ties = model.feeder, len(parts.conductors)
    imports = Connections(names=[str(c) for c in parts.conductors], plus=parts.conductors)
    d = model.rows()
    flow_p, flow_q = (
        sp.lil_array(sp.csr_array(parts.ties) @ d[rows])
        for rows in (feeder.readings.tie_p, feeder.readings.tie_q)
    )
    for boundary in parts.boundaries:
        if not boundary.upstream:
            own = slice(boundary.ties.start, boundary.ties.stop)
            norton = _norton(model, parts.conductors[own])
            flow_p[own], flow_q[own] = norton, 1j * norton
    exports = sp.csr_array(sp.vstack([flow_p, flow_q]))
    export_by_import = model.response(exports, imports).toarray()
    for boundary in parts.boundaries:
        own_flows = np.r_[boundary.ties, np.add(boundary.ties, ties)]
        export_by_import[np.ix_(own_flows, own_flows)] = 0
    head = model.sensitivity(np.array([feeder.readings.head_p]), imports).toarray()[0]
    return Area(
        name=str(parts.name),
        boundaries=tuple(parts.boundaries),
        depth=_depth(feeder),
        voltage_by_import=model.sensitivity(parts.nodes, imports),
        export_by_der=model.response(exports, feeder.ders.take(parts.ders)).toarray(),
        export_by_import=export_by_import,
        head_by_import=head * parts.has_head,
        branch_p_by_import=model.response(flows[0], imports) if flows else None,
        branch_q_by_import=model.response(flows[1], imports) if flows else None,
    )


def part_of(model: LinearModel, parts: AreaParts) -> Feeder:
    """An area as a feeder of its own. Its slack is the boundary above it, at no load."""
    feeder, terminals = model.feeder, model.feeder.terminals
    above = [parts.conductors[tie] for at in parts.boundaries if at.upstream for tie in at.ties]
    slack = np.r_[feeder.slack[parts.inside[feeder.slack]], above].astype(np.int64)
    conductors = np.union1d(np.flatnonzero(parts.inside), slack)
    renumbered = np.full(len(feeder.conductors) + 1, GROUND)  # Its last entry is for ground.
    renumbered[conductors] = np.arange(len(conductors))

    is_own = feeder.branch_area == feeder.areas.index(str(parts.name))
    is_own[terminals.branch[renumbered[terminals.conductor] == GROUND]] = False
    own, ends = np.flatnonzero(is_own), np.flatnonzero(is_own[terminals.branch])

    def inside(table: Any) -> Any:
        table = table.take(np.flatnonzero(parts.inside[table.plus]))
        return replace(table, plus=renumbered[table.plus], minus=renumbered[table.minus])

    devices = np.flatnonzero(parts.inside[feeder.ders.plus[feeder.pv_count :]])
    return Feeder(
        conductors=tuple(feeder.conductors[i] for i in conductors),
        bus=tuple(feeder.bus[i] for i in conductors),
        area=(HEAD_AREA,) * len(conductors),
        terminals=Terminals(
            conductor=renumbered[terminals.conductor[ends]],
            branch=np.searchsorted(own, terminals.branch[ends]),
            admittance=terminals.admittance[ends, :][:, conductors],
            switched_admittance=terminals.switched_admittance[ends, :][:, conductors],
            length_m=terminals.length_m[ends],
            rating_kva=terminals.rating_kva[ends],
        ),
        branches=feeder.branches.take(own),
        slack=renumbered[slack],
        slack_pu=model.impedance.no_load[slack],
        nodes=inside(feeder.nodes),
        loads=inside(feeder.loads),
        ders=inside(feeder.ders),
        fleet=tuple(feeder.fleet[device] for device in devices),
        unit=tuple(feeder.unit[device] for device in devices),
        pv_unit=feeder.pv_unit,
    )


def _depth(feeder: Feeder) -> int:
    depth = {HEAD_AREA: 0}
    for area, conductor in zip(feeder.ties.area, feeder.ties.conductor, strict=True):
        depth[area] = depth[feeder.area[conductor]] + 1
    return max(depth.values())


def _norton(model: LinearModel, conductors: list[int]) -> np.ndarray:
    """Rows that turn a voltage rise into conj(S) of the injection here that would cause it."""
    units = np.equal.outer(conductors, np.arange(len(model.point))).astype(complex)
    z = np.array([model.impedance.times(unit)[conductors] for unit in units]).T
    return np.conj(model.point[conductors])[:, None] * np.linalg.pinv(z) @ units
