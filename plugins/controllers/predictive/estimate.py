"""Estimates d and g in   readings = d + g · (M x),   from readings and x of the same time.

d is what the loads and the model's errors add. For voltages it lies near the leading left singular
vectors of K, the *modes*. Each mode has a scalar Kalman filter, which averages the noise of all
sensors, and each reading has one for what is left. g is 1 unless a voltage is seen to answer more
or less strongly than the model says, as after switching.
"""

from typing import Any

import numpy as np
from scipy.sparse.linalg import svds

import cosim

from ..cases import MAX_DENSE_ENTRIES
from ..feedback import CLOCK_ROUNDING_S, extra_lag
from ..records import constants, records
from .inverters import Inverters
from .readings import Readings

MODES = 8
LOAD_DRIFT = 2e-3
"""The filters expect the load at each inverter to drift by this share of its rating in √s. More
follows the loads sooner, but passes more noise and so widens the margin."""
MODEL_ERROR = 0.1
"""They also expect d to move by this share of any move of M x."""
SURPRISE = 3.5
"""An error of more standard deviations than this shows a jump of d."""
LEAST_GAIN, GREATEST_GAIN = 0.7, 5.0
"""Of g. A value that is too low makes the loop ring, and one that is too high only slows it."""
GAIN_RATE = 0.3
"""The most of its error that g loses in one period."""
CLEAR_MOVE = 10.0
"""g learns from moves of M x that are about this many times the uncertainty of a reading."""
STEP_MEMORY = 0.02
"""The weight of one period in the mean square of d's steps."""
SMALLEST_STEP_PU = 1e-5
"""d is expected to move by at least this much in a period."""


@cosim.compiled_in_place
def _filter(state: Any, error: float, move: float, noise: float, period: Any) -> float:
    """One step of a scalar Kalman filter. `state.size` is the norm of its sensitivity to x."""
    noise = noise**2 + state.size**2 * period.x_variance
    variance = state.variance + state.size**2 * period.drift + (MODEL_ERROR * move) ** 2
    if error**2 > SURPRISE**2 * (variance + noise):
        variance = error**2
    kalman_gain = variance / (variance + noise) if noise else 1.0
    state.variance = kalman_gain * noise
    return kalman_gain * error


@cosim.compiled_in_place
def _learn_gain(reading: Any, period: Any) -> None:
    """Regress the error on the move, unless no gain could explain it."""
    if abs(reading.error) < GREATEST_GAIN * abs(reading.move):
        from_x = period.voltage_size**2 * period.x_variance
        clear = CLEAR_MOVE**2 * (reading.noise**2 + reading.steps + from_x)
        change = GAIN_RATE * reading.error * reading.move / (reading.move**2 + clear)
        gain = min(max(reading.gain + change, LEAST_GAIN), GREATEST_GAIN)
        reading.d -= (gain - reading.gain) * reading.response
        reading.gain = gain


@cosim.compiled_in_place
def _oldest_unused(time_s: float, age_s: np.ndarray, table: np.ndarray, period_s: float) -> int:
    """The greatest age, in whole periods, of a reading that has not been used; or -1."""
    oldest_s = -1.0
    for i, reading in enumerate(table):
        if time_s - age_s[i] > reading.time_s + CLOCK_ROUNDING_S:
            oldest_s = max(oldest_s, age_s[i])
    return -1 if oldest_s < 0 else int((oldest_s + CLOCK_ROUNDING_S) / period_s)


@cosim.compiled_in_place
def _compare(reading: Any, value: float, response: float) -> None:
    if reading.time_s == -np.inf:
        reading.d, reading.response = value - response, response
    reading.error = value - reading.d - reading.gain * response
    reading.move, reading.response = response - reading.response, response


@cosim.compiled_in_place
def _update(
    time_s: float,
    age: int,
    values: np.ndarray,
    age_s: np.ndarray,
    response: np.ndarray,
    x_variance: float,
    table: np.ndarray,
    modes: np.ndarray,
    shapes: np.ndarray,
    settings: np.ndarray,
) -> int:
    """Use the new readings of this age. `response` is M x. Returns the next age to use, or -1."""
    period, nodes = settings[0], len(shapes)
    elapsed_s = max(time_s - age * period.length_s - period.time_s, 0.0)
    period.drift, period.x_variance = period.drift_per_s * elapsed_s, x_variance
    period.time_s += elapsed_s
    for i, reading in enumerate(table):
        is_new = time_s - age_s[i] > reading.time_s + CLOCK_ROUNDING_S
        reading.is_due = is_new and int((age_s[i] + CLOCK_ROUNDING_S) / period.length_s) == age
        reading.error = reading.move = 0.0
        if reading.is_due:
            _compare(reading, values[i], response[i])
            reading.time_s = time_s - age_s[i]

    for k, mode in enumerate(modes):
        error = move = 0.0
        for i in range(nodes):
            error += shapes[i, k] * table[i].error
            move += shapes[i, k] * table[i].move
        mode.error, mode.move = error, move
        mode.step = _filter(mode, error, move, period.voltage_noise, period)

    for i, reading in enumerate(table):
        step, variance, error_left, move_left = 0.0, 0.0, reading.error, reading.move
        if i < nodes:
            for k, mode in enumerate(modes):
                step += shapes[i, k] * mode.step
                variance += shapes[i, k] ** 2 * mode.variance
                error_left -= shapes[i, k] * mode.error
                move_left -= shapes[i, k] * mode.move
            _learn_gain(reading, period)
        if reading.is_due:
            step += _filter(reading, error_left, move_left, reading.noise, period)
        reading.d += step
        usual = min(step**2, SURPRISE**2 * reading.steps) + SMALLEST_STEP_PU**2  # Not a jump.
        reading.steps += STEP_MEMORY * (usual - reading.steps)
        reading.spread = np.sqrt(variance + reading.variance + period.lead * reading.steps)
    return _oldest_unused(time_s, age_s, table, period.length_s)


class Estimate:
    def __init__(self, context: cosim.Context, readings: Readings) -> None:
        base, sensors, nodes = context.cost.base_kva, context.sensors, readings.nodes
        self._shapes, sizes = _leading_modes(context.model.voltage)
        self._modes = records(
            len(sizes),
            size=base * sizes,
            variance=sensors.voltage_noise_pu**2,
            **dict.fromkeys(("error", "move", "step"), 0.0),
        )
        # What the modes leave of a voltage is at most like their weakest, spread over the nodes.
        size_left = base * sizes.min() * np.sqrt(len(sizes) / nodes)
        per_power = np.r_[np.tile(base / context.branch_rating_kva, 2), 1.0]
        power_noise = per_power * sensors.power_noise_kw / base
        noise = np.r_[np.full(nodes, sensors.voltage_noise_pu), power_noise]
        self.table = records(
            readings.count,
            gain=1.0,
            noise=noise,
            variance=noise**2,
            size=np.r_[np.full(nodes, size_left), per_power * context.model.head_norm],
            steps=SMALLEST_STEP_PU**2,
            time_s=-np.inf,
            is_due=False,
            **dict.fromkeys(("d", "spread", "response", "error", "move"), 0.0),
        )
        """[reading]: its `d`, its `gain` g, and `spread`, the standard deviation of the error that
        d will have when a command acts."""
        self._settings = constants(
            length_s=context.period_s,
            lead=1 + extra_lag(context),
            voltage_noise=sensors.voltage_noise_pu,
            voltage_size=base * sizes.max() / np.sqrt(nodes),
            drift_per_s=float(np.mean((LOAD_DRIFT * context.rating_kva / base) ** 2)),
            time_s=0,
            drift=0,
            x_variance=0,
        )
        self._readings, self._period_s = readings, context.period_s

    def update(self, obs: cosim.Observation, inverters: Inverters) -> None:
        """Use each new reading, the oldest first, with the x of its own time."""
        readings = self._readings
        readings.measure(obs)
        if not inverters.now:
            self._settings["time_s"] = obs.time_s - readings.age_s.max() - self._period_s
        age = _oldest_unused(obs.time_s, readings.age_s, self.table, self._period_s)
        while age >= 0:
            x_variance = inverters.recall(age)
            age = _update(
                obs.time_s,
                age,
                readings.values,
                readings.age_s,
                readings.times(inverters.x),
                x_variance,
                self.table,
                self._modes,
                self._shapes,
                self._settings,
            )


def _leading_modes(k: Any) -> tuple[np.ndarray, np.ndarray]:
    """[node, mode] and [mode]: K's leading left singular vectors, and their singular values."""
    if k.shape[0] * k.shape[1] <= MAX_DENSE_ENTRIES or min(k.shape) <= 2 * MODES:
        shapes, sizes, _ = np.linalg.svd(k.toarray(), full_matrices=False)
    else:
        shapes, sizes, _ = svds(k, MODES, v0=np.linspace(1, 2, min(k.shape)))
    return shapes[:, :MODES].copy(), sizes[:MODES]
