"""What follows from the conductors' complex voltages: losses, loading, angles and loads' power."""

import numpy as np

from cosim.jit import compiled_in_place
from cosim.physics.circuit import across, circuit_of, load_factor
from cosim.physics.feeder import Feeder
from cosim.physics.loading import RatedPhases

_ENTRY = np.dtype([("terminal", np.int64), ("conductor", np.int64), ("y", complex)])
_TERMINAL = np.dtype([("conductor", np.int64), ("is_lossy", np.int64), ("rating_kva", float)])


@compiled_in_place
def _read_branches(
    v: np.ndarray,
    current: np.ndarray,
    is_current_known: bool,
    entries: np.ndarray,
    terminals: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    if not is_current_known:
        current[:] = 0
        for entry in entries:
            current[entry["terminal"]] += entry["y"] * v[entry["conductor"]]
    losses_kw = 0.0
    for t in range(len(terminals)):
        if terminals[t]["is_lossy"]:
            losses_kw += (v[terminals[t]["conductor"]] * np.conj(current[t])).real
    out[0] = losses_kw
    phases = len(ends)
    for k in range(phases):
        near, far = ends[k, 0], ends[k, 1]
        out[1 + k] = max(
            abs(current[near]) / terminals[near]["rating_kva"],
            abs(current[far]) / terminals[far]["rating_kva"],
        )
        if len(out) > 1 + phases:
            flow = v[terminals[near]["conductor"]] * np.conj(current[near])
            out[1 + phases + k], out[1 + 2 * phases + k] = flow.real, flow.imag


@compiled_in_place
def _read_angles(v: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    for n in range(len(nodes)):
        u = across(v, nodes[n])
        out[n] = np.degrees(np.arctan2(u.imag, u.real))


@compiled_in_place
def _read_loads(v: np.ndarray, load: np.ndarray, loads: np.ndarray, out: np.ndarray) -> None:
    count = len(loads)
    for k in range(count):
        level = abs(across(v, loads[k])) / loads[k]["rated_pu"]
        out[k] = load[k] * load_factor(level, loads[k]["p_exponent"], loads[k])
        out[count + k] = load[count + k] * load_factor(level, loads[k]["q_exponent"], loads[k])


class Meters:
    """Reads one state of the feeder's switches. Each method fills `out`."""

    def __init__(self, feeder: Feeder, phases: RatedPhases) -> None:
        terminals, matrix = feeder.terminals, feeder.terminals.admittance.tocoo()
        entries = np.zeros(matrix.nnz, _ENTRY)
        entries["terminal"], entries["conductor"], entries["y"] = (
            matrix.row,
            matrix.col,
            matrix.data,
        )
        records = np.zeros(len(terminals.conductor), _TERMINAL)
        records["conductor"], records["rating_kva"] = terminals.conductor, terminals.rating_kva
        records["is_lossy"] = (feeder.in_series & ~feeder.branches.is_source)[terminals.branch]
        self._branches = entries, records, np.c_[phases.terminal, phases.far_terminal]
        self._current = np.zeros(len(records), complex)
        self._shape = (len(feeder.conductors),)
        circuit = circuit_of(feeder)
        self._nodes, self._loads = circuit.nodes, circuit.devices[len(feeder.ders) :]

    def branches(self, voltage: np.ndarray, current: np.ndarray | None, out: np.ndarray) -> None:
        """The losses in kW and each phase's loading. Then, if there is room, each P and each Q."""
        if voltage.shape != self._shape:  # Compiled loops check no bounds.
            raise ValueError(f"conductor_voltages() must return {self._shape[0]} values")
        if current is not None:
            self._current[:] = current
        _read_branches(voltage, self._current, current is not None, *self._branches, out)

    def angles(self, voltage: np.ndarray, out: np.ndarray) -> None:
        """Of each node, in degrees."""
        _read_angles(voltage, self._nodes, out)

    def loads(self, voltage: np.ndarray, load: np.ndarray, out: np.ndarray) -> None:
        """The P and the Q that each load draws, given those that it would at its rated voltage."""
        _read_loads(voltage, load, self._loads, out)
