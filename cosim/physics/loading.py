"""Loading: the current in a branch over its rated current, at the worse end and phase."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cosim.physics.branches import scaled_rows
from cosim.physics.feeder import Feeder
from cosim.physics.topology import BusTree

STRAIGHT_THROUGH = 0.75
"""Two terminals are the ends of one phase if their coupling is this share of their own admittance.
A line has 1, and a regulator at least 0.9. The wye side of a delta-wye transformer has 0.58."""
LOAD_HEADROOM = 3.0
"""In judging whether a branch could bind, loads may reach this multiple of their nominal power."""


@dataclass(frozen=True, eq=False)
class RatedPhases:
    """One entry for each phase of each rated branch, in the order of the branches.

    Where the phases do not run straight through, as in a delta-wye transformer, each end has
    entries of its own.
    """

    names: tuple[str, ...]
    """The branch's name, with .1, .2 and so on if it has several entries."""
    branch: np.ndarray
    terminal: np.ndarray
    """Where its P and Q are measured: at the branch's first end, flowing in."""
    far_terminal: np.ndarray
    """Its other end, or the same terminal again."""
    rating_kva: np.ndarray

    def __len__(self) -> int:
        return len(self.names)


def rated_phases(feeder: Feeder) -> RatedPhases:
    terminals, names, pairs = feeder.terminals, [], []
    rated = np.flatnonzero(terminals.rating_kva > 0)
    closed = _closed_admittance(feeder, rated)
    for own in np.split(rated, np.flatnonzero(np.diff(terminals.branch[rated])) + 1):
        ends = _ends_of_phases(feeder, closed, own.tolist())
        pairs += ends
        for number, (terminal, _) in enumerate(ends, 1):
            name = feeder.branches.names[terminals.branch[terminal]]
            names.append(name if len(ends) == 1 else f"{name}.{number}")
    near, far = np.array(pairs, np.int64).reshape(-1, 2).T
    return RatedPhases(tuple(names), terminals.branch[near], near, far, terminals.rating_kva[near])


def _closed_admittance(feeder: Feeder, chosen: np.ndarray) -> dict[tuple[int, int], float]:
    """|y| by terminal and conductor, with every branch closed."""
    if not len(chosen):
        return {}
    entries = feeder.switched(feeder.branches.open).terminals.admittance[chosen, :].tocoo()
    where = zip(chosen[entries.row].tolist(), entries.col.tolist(), strict=True)
    return dict(zip(where, abs(entries.data).tolist(), strict=True))


def _ends_of_phases(
    feeder: Feeder, y: dict[tuple[int, int], float], own: list[int]
) -> list[tuple[int, int]]:
    at, half = feeder.terminals.conductor, len(own) // 2
    pairs = list(zip(own[:half], own[half:], strict=False))
    is_straight = 2 * half == len(own) and all(
        y.get((one, at[other]), 0) >= STRAIGHT_THROUGH * y.get((one, at[one]), 0)
        for pair in pairs
        for one, other in (pair, pair[::-1])
    )
    return pairs if is_straight or len(own) == 2 else [(terminal, terminal) for terminal in own]


def could_bind(feeder: Feeder, phases: RatedPhases, limit_pu: float) -> np.ndarray:
    """[phase]: whether an inverter or device lies beyond it, with enough there to overload it."""
    tree, loads, ders = BusTree(feeder), feeder.loads, feeder.ders

    def beyond(conductors: np.ndarray, kva: np.ndarray) -> np.ndarray:
        return tree.totals(np.bincount(tree.of_conductor[conductors], kva, len(tree.buses)))

    controlled_kva = beyond(ders.plus, ders.rating_kva)
    other_kva = beyond(loads.plus, LOAD_HEADROOM * np.hypot(loads.p_kw, loads.q_kvar))
    # Of a branch's buses, the one that comes last in the tree is the farthest from the head.
    farthest = np.zeros(len(feeder.branches.names), np.int64)
    np.maximum.at(farthest, feeder.terminals.branch, tree.of_conductor[feeder.terminals.conductor])
    bus = farthest[phases.branch]
    if tree.in_loop.any() or len(np.unique(tree.of_conductor[feeder.slack])) > 1:
        return np.ones(len(phases), bool)  # In a mesh, power from anywhere may pass.
    is_enough = controlled_kva[bus] + other_kva[bus] > limit_pu * phases.rating_kva
    return is_enough & (controlled_kva[bus] > 0) & ~feeder.branches.open[phases.branch]


def flow_rows(
    feeder: Feeder, terminals: np.ndarray, voltage: np.ndarray
) -> tuple[sp.csr_array, sp.csr_array]:
    """D_P and D_Q: about `voltage`, the flows into the terminals change by Re(D Δv).

    With S = v conj(i) and i = Y v:   ΔS = conj(i) Δv + v conj(Y Δv)
    """
    y, at = feeder.terminals.admittance[terminals, :], feeder.terminals.conductor[terminals]
    by_voltage = sp.csr_array((np.conj(y @ voltage), (np.arange(len(at)), at)), shape=y.shape)
    by_current = scaled_rows(y, np.conj(voltage[at]))
    return by_current + by_voltage, 1j * (by_current - by_voltage)
