"""The exact AC power flow."""

import math

import numpy as np

from cosim.errors import RunError
from cosim.physics.circuit import circuit_of
from cosim.physics.feeder import Feeder
from cosim.physics.impedance import Impedance
from cosim.physics.iteration import IM, NO_LOAD, RE, SUM_Q, UNSETTLED, VOLTAGE, iterate
from cosim.physics.rescue import Rescue

MAX_ITERATIONS = 200
CACHE_LINE_BYTES = 64
_STEP = np.dtype([("target", np.uint32), ("source", np.uint32), ("weight", complex)])
_PLACE = np.dtype([("into", np.uint32), ("out", np.uint32), ("inverse_pivot", complex)])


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
        count, z, circuit = cases or 1, self._impedance.factors, circuit_of(feeder)
        self._vectors = _aligned((4, 2, len(feeder.conductors) + 1, count))
        self._numbers = _aligned((SUM_Q + 1, count))
        self._readings = np.zeros((count, feeder.readings.size))
        self._shapes = (count, 2 * len(feeder.ders)), (count, 2 * len(feeder.loads))
        voltage = np.tile(self._impedance.no_load, (count, 1))
        self.voltage = voltage if cases else voltage[0]
        """The complex voltage of each conductor at the last solution; at first, at no load."""
        self._fixed = (
            self._readings,
            voltage,
            count if count > 1 else None,
            tolerance_pu,
            MAX_ITERATIONS,
            self._vectors,
            _aligned((2, len(circuit.devices), count)),
            self._numbers,
            *circuit,
            _table(_STEP, *z.steps.T, z.weight),
            _table(_PLACE, *z.order.T, z.inverse_pivot),
            z.forward,
        )
        for vector in (VOLTAGE, NO_LOAD):
            self._set(vector, self._impedance.no_load)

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
        if not iterate(der, load, *self._fixed):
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
        at_head = complex(*self._vectors[NO_LOAD, :, self._feeder.slack[0], case])
        slack_factor = abs(at_head / self._feeder.slack_pu[0])
        voltage = self._slow_path.solve(der, load, slack_factor, self._readings[case])
        np.atleast_2d(self.voltage)[case] = voltage
        self._set(VOLTAGE, voltage, case)

    def _set(self, vector: int, values: np.ndarray, cases: int | slice = slice(None)) -> None:
        """From complex values, [conductor] or [case, conductor]."""
        own = self._vectors[vector, :, :-1].T
        own[cases, :, RE], own[cases, :, IM] = values.real, values.imag


def _table(dtype: np.dtype, *columns: np.ndarray) -> np.ndarray:
    """With this very dtype, which Numba then recognises at once."""
    return np.rec.fromarrays(list(columns), dtype=dtype).view(dtype, np.ndarray)


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Zeros that begin on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    memory = np.zeros(size + CACHE_LINE_BYTES)
    start = -memory.ctypes.data % CACHE_LINE_BYTES // memory.itemsize
    return memory[start : start + size].reshape(shape)
