"""The exact AC power flow."""

from typing import Any

import numpy as np

from cosim.errors import RunError
from cosim.jit import bound
from cosim.physics.circuit import Circuit, circuit_of
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance
from cosim.physics.iteration import NO_LOAD, SUM_Q, UNSETTLED, VOLTAGE, WORK, iterate
from cosim.physics.rescue import Rescue
from cosim.physics.side_by_side import IM, RE, aligned_zeros, width_of

MAX_ITERATIONS = 200
_STEP = np.dtype([("target", np.uint32), ("source", np.uint32), ("weight", complex)])
_FLOAT = np.dtype(float)


class PowerFlow:
    """Solves one feeder again and again, each time from the last solution.

    With `cases`, it solves that many at once, and every array has a leading axis of cases.
    """

    def __init__(
        self, feeder: Feeder, tolerance_pu: float = 1e-8, cases: int | None = None
    ) -> None:
        self._feeder, self._impedance, self._is_batched = feeder, Impedance(feeder), bool(cases)
        self._tolerance_pu = tolerance_pu
        self._slow_path: Rescue | None = None
        count, z, size = cases or 1, self._impedance.factors, len(feeder.conductors)
        into, self._place = np.ascontiguousarray(z.order.T)
        entry = np.full(size + 1, size, np.uint32)
        entry[self._place] = into
        circuit = _renumbered(circuit_of(feeder), np.r_[self._place, size])
        self._vectors = aligned_zeros(WORK + 1, 2, size + 1, count)
        self._numbers = aligned_zeros(SUM_Q + 1, count)
        self._readings = np.zeros((count, feeder.readings.size))
        self._shapes = (count, 2 * len(feeder.ders)), (count, 2 * len(feeder.loads))
        voltage = np.tile(self._impedance.no_load, (count, 1))
        self.voltage = voltage if cases else voltage[0]
        """The complex voltage of each conductor at the last solution; at first, at no load."""
        self._iterate = bound(
            iterate,
            width_of(count),
            float(tolerance_pu),
            MAX_ITERATIONS,
            self._vectors,
            aligned_zeros(2, len(circuit.devices), count),
            self._numbers,
            *circuit,
            np.rec.fromarrays([*z.steps.T, z.weight], _STEP).view(_STEP, np.ndarray),
            z.forward,
            z.inverse_pivot,
            entry,
            self._place,
            self._readings,
            voltage,
            then="float64[:, :], float64[:, :]",
        )
        for vector in (VOLTAGE, NO_LOAD):
            self._set(vector, self._impedance.no_load)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is made anew, because the compiled call holds these very arrays."""
        cases = len(self._readings) if self._is_batched else None
        return type(self), (self._feeder, self._tolerance_pu, cases), (self._vectors, self.voltage)

    def __setstate__(self, state: tuple[np.ndarray, np.ndarray]) -> None:
        self._vectors[:], self.voltage[:] = state

    def set_slack(self, voltage_pu: float | np.ndarray) -> None:
        """Hold the head at this voltage from now on."""
        factor = np.reshape(self._feeder.slack_factor(voltage_pu), (-1, 1))
        self._set(NO_LOAD, factor * self._impedance.no_load)

    def solve(self, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The readings (see `Grid.solve`), in an array that the next call overwrites.

        Raises RunError if there is no solution. Of several cases, one with none reads NaN instead.
        """
        if not self._is_batched:
            self._feeder.check_sizes(der, load)
            der, load = der[None], load[None]
        if (der.shape, load.shape) != self._shapes:  # Compiled loops check no bounds.
            raise ValueError(f"der and load need the shapes {self._shapes}")
        if not der.dtype is load.dtype is _FLOAT:
            der, load = (own.astype(float, casting="same_kind") for own in (der, load))
        if not self._iterate(der, load):
            for case in np.flatnonzero(self._numbers[UNSETTLED]).tolist():
                try:
                    self._rescue(case, der[case], load[case])
                except RunError:
                    self._set(VOLTAGE, self._impedance.no_load, case)
                    self._readings[case] = np.nan
                    np.atleast_2d(self.voltage)[case] = self._impedance.no_load
                    if len(self._readings) == 1:
                        raise
        return self._readings if self._is_batched else self._readings[0]

    def _rescue(self, case: int, der: np.ndarray, load: np.ndarray) -> None:
        """Take over one case that the plain iteration did not settle."""
        self._slow_path = self._slow_path or Rescue(self._feeder, self._tolerance_pu)
        at_head = complex(*self._vectors[NO_LOAD, :, self._place[self._feeder.slack[0]], case])
        slack_factor = abs(at_head / self._feeder.slack_pu[0])
        voltage = self._slow_path.solve(der, load, slack_factor, self._readings[case])
        np.atleast_2d(self.voltage)[case] = voltage
        self._set(VOLTAGE, voltage, case)

    def _set(self, vector: int, values: np.ndarray, cases: int | slice = slice(None)) -> None:
        """From complex values, [conductor] or [case, conductor]."""
        own, placed = self._vectors[vector, :, :-1].T, np.empty_like(values)
        placed[..., self._place] = values
        own[cases, :, RE], own[cases, :, IM] = placed.real, placed.imag


def _renumbered(circuit: Circuit, place: np.ndarray) -> Circuit:
    """With each conductor's place for its index. Ground's index, -1, finds the last."""
    pairs = ("plus", "minus"), ("plus", "minus"), ("at", "of")
    for table, names in zip(circuit, pairs, strict=True):
        for name in names:
            table[name] = place[table[name]]
    return circuit
