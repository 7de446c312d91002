"""The feeder as a tree of buses: its areas, and a drawing of it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cosim.errors import InputError, suggest
from cosim.physics.feeder import HEAD_AREA, Feeder

UNKNOWN_LENGTH_M = 100.0
MAX_BUS_AREAS = 5000


class BusTree:
    """Buses in breadth-first order from the slack, so that a parent comes before its children."""

    def __init__(self, feeder: Feeder) -> None:
        names, bus = np.unique(feeder.bus, return_inverse=True)
        terminals = feeder.terminals
        ends: dict[int, set[int]] = {}
        for branch, at in zip(terminals.branch, bus[terminals.conductor].tolist(), strict=True):
            if not feeder.branches.open[branch]:
                ends.setdefault(branch, set()).add(at)
        length_m = dict(zip(terminals.branch, terminals.length_m, strict=True))
        edges = {
            pair: length_m[branch]
            for branch, buses in ends.items()
            for pair in combinations(sorted(buses), 2)
        }
        # All slack buses are one source.
        root, *others = np.unique(bus[feeder.slack]).tolist()
        edges |= {(min(root, other), max(root, other)): 0.0 for other in others}
        pairs = np.array(list(edges), dtype=np.int32).reshape(-1, 2)
        graph = sp.csr_array((np.ones(len(pairs)), pairs.T), shape=(len(names),) * 2)
        order, before = breadth_first_order(graph, root, directed=False)
        rank = np.argsort(order)

        self.buses: list[str] = names[order].tolist()
        self.of_conductor = rank[bus]
        self.parent = np.r_[-1, rank[before[order[1:]]]]
        self.length_m = np.zeros(len(order))
        """Of the branch from each bus to its parent."""
        self.in_loop = np.zeros(len(order), dtype=bool)
        """Whether that branch is part of a loop, so that cutting it separates nothing."""
        for (a, b), length in zip(np.sort(rank[pairs]), edges.values(), strict=True):
            if self.parent[b] == a:
                self.length_m[b] = length
                continue
            while a != b:
                self.in_loop[b] = True
                a, b = sorted((a, self.parent[b]))

    def find(self, name: str) -> int:
        """The number of a bus. Case matters only when it tells two buses apart."""
        if name in self.buses:
            return self.buses.index(name)
        if len(same := [n for n, bus in enumerate(self.buses) if bus.lower() == name.lower()]) == 1:
            return same[0]
        raise InputError(f"the feeder has no bus {name!r}. {suggest(name, self.buses)}")

    def totals(self, weight: np.ndarray) -> np.ndarray:
        """For each bus, the weight of it and all below it."""
        total = weight.astype(float)
        for bus in range(len(total) - 1, 0, -1):
            total[self.parent[bus]] += total[bus]
        return total

    def position_m(self) -> np.ndarray:
        """[bus, 2]: each branch at its length, each subtree in a wedge as wide as its leaves."""
        count = len(self.buses)
        leaves = self.totals(~np.isin(np.arange(count), self.parent))
        wedge = leaves / leaves[0] * 1.5 * np.pi
        length_m = self.length_m if self.length_m.any() else np.full(count, UNKNOWN_LENGTH_M)
        free_angle = np.full(count, -wedge[0] / 2)
        position = np.zeros(count, dtype=complex)
        for bus, parent in enumerate(self.parent[1:], start=1):
            free_angle[bus] = free_angle[parent]
            free_angle[parent] += wedge[bus]
            direction = np.exp(1j * (free_angle[bus] + wedge[bus] / 2))
            position[bus] = position[parent] + length_m[bus] * direction
        return np.c_[position.real, position.imag]


def split_at(feeder: Feeder, boundaries: Sequence[str]) -> Feeder:
    """The feeder with a new area on each branch that leads away from a boundary bus."""
    tree = BusTree(feeder)
    firsts: set[int] = set()
    for name in boundaries:
        below = np.flatnonzero(tree.parent == tree.find(name))
        if not len(below):
            raise InputError(f"nothing lies beyond bus {name!r}. Choose a bus nearer the head")
        if tree.in_loop[below].any():
            raise InputError(
                f"bus {name!r} is in a loop, and areas must form a tree. Choose another"
            )
        firsts.update(below.tolist())
    return _with_areas(feeder, tree, firsts)


def split_evenly(feeder: Feeder, areas: int) -> Feeder:
    """The feeder in `areas` areas, each cut off with as near a fair share of nodes as can be."""
    tree = BusTree(feeder)
    nodes = np.bincount(tree.of_conductor[feeder.nodes.plus], minlength=len(tree.buses))
    left = tree.totals(nodes)
    firsts: set[int] = set()
    for remaining in range(areas, 1, -1):
        allowed = np.flatnonzero(~tree.in_loop & (left > 0) & (left[0] - left >= remaining - 1))
        if not len(allowed):
            cause = " Areas must form a tree, and a cut in a loop separates nothing."
            raise InputError(
                f"the feeder cannot be cut into {areas} areas.{cause * bool(tree.in_loop.any())} "
                f"Ask for {areas - remaining + 1} or fewer"
            )
        first = allowed[np.argmin(abs(left[allowed] - left[0] / remaining))]
        firsts.add(int(first))
        gone = np.arange(len(nodes)) == first
        for bus in range(first + 1, len(nodes)):
            gone[bus] = gone[tree.parent[bus]]
        nodes[gone] = 0
        left = tree.totals(nodes)
    return _with_areas(feeder, tree, firsts)


def split_at_every_bus(feeder: Feeder) -> Feeder:
    """The feeder with an area for each bus. A bus with no node joins the area before it."""
    tree = BusTree(feeder)
    if len(looped := np.flatnonzero(tree.in_loop)):
        raise InputError(
            f"bus {tree.buses[looped[0]]!r} is in a loop, and areas must form a tree. "
            "Open the loop, or give a number of areas"
        )
    with_nodes = np.unique(tree.of_conductor[feeder.nodes.plus])
    if len(with_nodes) > MAX_BUS_AREAS:
        raise InputError(
            f"that makes {len(with_nodes):,} agents, and the limit is {MAX_BUS_AREAS:,}. "
            "Give a number of areas"
        )
    return _with_areas(feeder, tree, set(with_nodes[1:].tolist()))


def _with_areas(feeder: Feeder, tree: BusTree, firsts: set[int]) -> Feeder:
    """An area is named after its first bus."""
    area = [HEAD_AREA]
    for bus, name in enumerate(tree.buses[1:], start=1):
        own = name if name != HEAD_AREA else f"bus {name}"
        area.append(own if bus in firsts else area[tree.parent[bus]])
    return replace(
        feeder,
        area=tuple(area[bus] for bus in tree.of_conductor),
        areas=tuple(dict.fromkeys(area)),
    )
