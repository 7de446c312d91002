"""What follows from the conductors' complex voltages: losses, loading, angles and loads' power."""

import numpy as np

from cosim.jit import bound, compiled_in_place
from cosim.physics.circuit import across, circuit_of, load_factor
from cosim.physics.feeder import Feeder
from cosim.physics.loading import RatedPhases
from cosim.physics.side_by_side import IM, RE, aligned_zeros, width_of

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
    v: np.ndarray, entries: np.ndarray, terminals: np.ndarray, i: np.ndarray, width: int | None
) -> None:
    """i ← Y v, at each terminal."""
    cases = 1 if width is None else width
    for t in range(len(terminals)):
        for c in range(cases):
            i[RE, t, c] = i[IM, t, c] = 0.0
        for k in range(terminals[t]["first"], terminals[t]["end"]):
            at, g, b = entries[k]["conductor"], entries[k]["y"].real, entries[k]["y"].imag
            for c in range(cases):
                re, im = v[RE, at, c], v[IM, at, c]
                i[RE, t, c] += g * re - b * im
                i[IM, t, c] += g * im + b * re


@compiled_in_place
def _read_branches(
    width: int | None,
    entries: np.ndarray,
    terminals: np.ndarray,
    ends: np.ndarray,
    v: np.ndarray,
    i: np.ndarray,
    losses_kw: np.ndarray,
    are_currents_known: bool,
    voltage: np.ndarray,
    table: np.ndarray,
    row: int,
) -> None:
    """`v` and `i` are laid out `side_by_side`."""
    cases, phases = 1 if width is None else width, len(ends)
    for c in range(cases):
        losses_kw[c] = 0.0
        for n in range(voltage.shape[1]):
            v[RE, n, c], v[IM, n, c] = voltage[c, n].real, voltage[c, n].imag
    if not are_currents_known:
        _read_currents(v, entries, terminals, i, width)
    for t in range(len(terminals)):
        if terminals[t]["is_lossy"]:
            at = terminals[t]["conductor"]
            for c in range(cases):
                losses_kw[c] += v[RE, at, c] * i[RE, t, c] + v[IM, at, c] * i[IM, t, c]
    for c in range(cases):
        out = table[c, row]
        out[0] = losses_kw[c]
        for k in range(phases):
            near, far = terminals[ends[k, 0]], terminals[ends[k, 1]]
            i_near = complex(i[RE, ends[k, 0], c], i[IM, ends[k, 0], c])
            i_far = complex(i[RE, ends[k, 1], c], i[IM, ends[k, 1], c])
            out[1 + k] = max(_size(i_near) / near["rating_kva"], _size(i_far) / far["rating_kva"])
            if len(out) > 1 + phases:
                flow = voltage[c, near["conductor"]] * np.conj(i_near)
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
        self._current = aligned_zeros(2, len(records), cases)
        self._read_branches = bound(
            _read_branches,
            width_of(cases),
            entries,
            records,
            ends,
            aligned_zeros(2, len(feeder.conductors), cases),
            self._current,
            aligned_zeros(cases),
            then="boolean, complex128[:, :], float64[:, :, :], intp",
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
            self._current[RE].T[:], self._current[IM].T[:] = current.real, current.imag
        self._read_branches(current is not None, voltage, out, row)

    def angles(self, voltage: np.ndarray, out: np.ndarray) -> None:
        """Of each node, in degrees."""
        _read_angles(voltage, self._nodes, out)

    def loads(self, voltage: np.ndarray, load: np.ndarray, out: np.ndarray) -> None:
        """The P and the Q that each load draws, given those that it would at its rated voltage."""
        _read_loads(voltage, load, self._loads, out)
