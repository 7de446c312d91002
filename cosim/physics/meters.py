"""What follows from the conductors' complex voltages: losses, loading, angles and loads' power."""

import numpy as np

from cosim.jit import bound, compiled_in_place
from cosim.physics.circuit import across, circuit_of, load_factor
from cosim.physics.feeder import Feeder
from cosim.physics.loading import RatedPhases

_ENTRY = np.dtype([("conductor", np.uint64), ("y", complex)])
_TERMINAL = np.dtype(
    [
        *((name, np.uint32) for name in ("conductor", "is_lossy", "first", "end")),
        ("rating_kva", float),
    ]
)
"""Its row of the admittance matrix is the entries from `first` to before `end`."""
_COMPLEX = np.dtype(complex)


@compiled_in_place
def _read_currents(
    v: np.ndarray, entries: np.ndarray, terminals: np.ndarray, current: np.ndarray
) -> None:
    for t in range(len(terminals)):
        total = 0j
        for k in range(terminals[t]["first"], terminals[t]["end"]):
            total += entries[k]["y"] * v[entries[k]["conductor"]]
        current[t] = total


@compiled_in_place
def _read_branches(
    entries: np.ndarray,
    terminals: np.ndarray,
    ends: np.ndarray,
    currents: np.ndarray,
    are_known: bool,
    voltage: np.ndarray,
    table: np.ndarray,
    row: int,
) -> None:
    for case in range(len(voltage)):
        v, current, out, phases = voltage[case], currents[case], table[case, row], len(ends)
        if not are_known:
            _read_currents(v, entries, terminals, current)
        losses_kw = 0.0
        for t in range(len(terminals)):
            if terminals[t]["is_lossy"]:
                losses_kw += (v[terminals[t]["conductor"]] * np.conj(current[t])).real
        out[0] = losses_kw
        for k in range(phases):
            near, far = ends[k, 0], ends[k, 1]
            out[1 + k] = max(
                _size(current[near]) / terminals[near]["rating_kva"],
                _size(current[far]) / terminals[far]["rating_kva"],
            )
            if len(out) > 1 + phases:
                flow = v[terminals[near]["conductor"]] * np.conj(current[near])
                out[1 + phases + k], out[1 + 2 * phases + k] = flow.real, flow.imag


@compiled_in_place
def _size(value: complex) -> float:
    """abs() guards against overflow, and takes five times as long."""
    return np.sqrt(value.real**2 + value.imag**2)


@compiled_in_place
def _read_angles(voltage: np.ndarray, nodes: np.ndarray, out: np.ndarray) -> None:
    for case in range(len(voltage)):
        for n in range(len(nodes)):
            u = across(voltage[case], nodes[n])
            out[case, n] = np.degrees(np.arctan2(u.imag, u.real))


@compiled_in_place
def _read_loads(voltage: np.ndarray, load: np.ndarray, loads: np.ndarray, out: np.ndarray) -> None:
    count = len(loads)
    for case in range(len(voltage)):
        for k, own in enumerate(loads):
            level = _size(across(voltage[case], own)) / own["rated_pu"]
            p, q = load[case, k], load[case, count + k]
            out[case, k] = p * load_factor(level, own["p_exponent"], own)
            out[case, count + k] = q * load_factor(level, own["q_exponent"], own)


class Meters:
    """Reads one state of the feeder's switches. Each method fills `out`; arrays are [case, :]."""

    def __init__(self, feeder: Feeder, phases: RatedPhases, cases: int) -> None:
        terminals, matrix = feeder.terminals, feeder.terminals.admittance.tocsr()
        entries = np.zeros(matrix.nnz, _ENTRY)
        entries["conductor"], entries["y"] = matrix.indices, matrix.data
        records = np.zeros(len(terminals.conductor), _TERMINAL)
        records["conductor"], records["rating_kva"] = terminals.conductor, terminals.rating_kva
        records["first"], records["end"] = matrix.indptr[:-1], matrix.indptr[1:]
        records["is_lossy"] = (feeder.in_series & ~feeder.branches.is_source)[terminals.branch]
        ends = np.ascontiguousarray(np.c_[phases.terminal, phases.far_terminal], np.uint32)
        self._current = np.zeros((cases, len(records)), complex)
        then = "boolean, complex128[:, :], float64[:, :, :], intp"
        self._read_branches = bound(
            _read_branches, entries, records, ends, self._current, then=then
        )
        self._shape = (cases, len(feeder.conductors))
        circuit = circuit_of(feeder)
        self._nodes, self._loads = circuit.nodes, circuit.devices[len(feeder.ders) :]

    def branches(
        self, voltage: np.ndarray, current: np.ndarray | None, out: np.ndarray, row: int
    ) -> None:
        """The losses in kW and each phase's loading. Then, if there is room, each P and each Q.

        `out` is [case, row, :].
        """
        if type(voltage) is not np.ndarray or voltage.dtype is not _COMPLEX:
            voltage = np.asarray(voltage, complex)
        if voltage.shape != self._shape:  # Compiled loops check no bounds.
            raise ValueError(f"conductor_voltages() must return {self._shape[1]} values a case")
        if current is not None:
            self._current[:] = current
        self._read_branches(current is not None, voltage, out, row)

    def angles(self, voltage: np.ndarray, out: np.ndarray) -> None:
        """Of each node, in degrees."""
        _read_angles(voltage, self._nodes, out)

    def loads(self, voltage: np.ndarray, load: np.ndarray, out: np.ndarray) -> None:
        """The P and the Q that each load draws, given those that it would at its rated voltage."""
        _read_loads(voltage, load, self._loads, out)
