"""One run's working rows, and the series that the trace keeps of them."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.jit import compiled
from cosim.kernel.inputs import Inputs
from cosim.physics.feeder import Feeder
from cosim.scenario.schema import Sections
from cosim.series import DIMENSIONS, Series
from cosim.streams import RandomStream

MAX_DIAGNOSTICS = 200
MAX_DIAGNOSTIC_SIZE = 1_000_000


class Columns:
    """A working row: the grid's readings, then each inverter's P, Q and available P."""

    def __init__(self, feeder: Feeder) -> None:
        self.grid = feeder.readings
        start, ders = self.grid.size, len(feeder.ders)
        self.readings = slice(0, start)
        self.der = slice(start, start + 2 * ders)
        self.der_p = slice(start, start + ders)
        self.der_q = slice(start + ders, start + 2 * ders)
        self.available = slice(start + 2 * ders, start + 3 * ders)
        self.size = self.available.stop


class Held:
    """A series that is set now and then, and keeps its value in between and across blocks."""

    def __init__(self, initial: np.ndarray, rows: int) -> None:
        self.values = initial[None, ...]
        self.begin(rows)

    def begin(self, rows: int) -> None:
        # Entry 0 carries the last value in from the block before; row i is entry i + 1.
        last = self.filled()[-1] if len(self.values) > 1 else self.values[0]
        self.values = np.empty((rows + 1, *last.shape))
        self.values[0] = last
        self.is_set = [False] * (rows + 1)

    def filled(self) -> np.ndarray:
        if all(self.is_set[1:]):
            return self.values[1:]
        return self.values[np.maximum.accumulate(np.arange(len(self.values)) * self.is_set)[1:]]


class Diagnostic(NamedTuple):
    held: Held
    shape: tuple[int, ...]
    units: str


@compiled
def _totals(
    voltage: np.ndarray, p: np.ndarray, q: np.ndarray, available: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    v_min, v_max, base, c_p, c_q, c_l1 = terms
    found = np.empty((6, len(voltage)))
    for row in range(len(voltage)):
        violation, highest, lowest = 0.0, -np.inf, np.inf
        for v in voltage[row]:
            violation += max(v - v_max, 0.0) + max(v_min - v, 0.0)
            highest, lowest = max(highest, v), min(lowest, v)
        curtailed_kw = reactive_kvar = cost = 0.0
        for i in range(p.shape[1]):
            cut, size = available[row, i] - p[row, i], abs(q[row, i])
            curtailed_kw += cut
            reactive_kvar += size
            cost += (c_p * cut**2 + c_q * size**2) / base**2 + c_l1 * size / base
        found[:, row] = (violation, highest, lowest, curtailed_kw, reactive_kvar, cost)
    return found


def totals(
    sections: Sections, voltage: np.ndarray, p: np.ndarray, q: np.ndarray, available: np.ndarray
) -> dict[str, Series]:
    """For each row, the sums and extremes from which the metrics follow."""
    limits, cost = sections.limits, sections.cost
    terms = [limits.v_min_pu, limits.v_max_pu, cost.base_kva]
    terms += [cost.curtailment, cost.reactive, cost.reactive_l1]
    arrays = map(np.ascontiguousarray, (voltage, p, q, available, terms))
    violation, highest, lowest, curtailed, reactive, total = _totals(*arrays)
    return {
        "violation_pu": Series(violation, "pu"),
        "v_max_pu": Series(highest, "pu"),
        "v_min_pu": Series(lowest, "pu"),
        "curtailed_kw": Series(curtailed, "kW"),
        "reactive_kvar": Series(reactive, "kvar"),
        "cost": Series(total, "1"),
    }


class Block:
    """The rows that a run is filling. `index` is the present one."""

    def __init__(self, sections: Sections, feeder: Feeder) -> None:
        self._sections, self._feeder = sections, feeder
        self._timeline = sections.time.timeline()
        self.columns = Columns(feeder)
        # Until a controller speaks, the command is all available P and no Q.
        self.command = Held(np.r_[feeder.ders.rating_kva, np.zeros(len(feeder.ders))], 0)
        self._diagnostics: dict[tuple[str, int | None], Diagnostic] = {}
        self.index = 0

    def begin(self, inputs: Inputs) -> None:
        columns, sensors, count = self.columns, self._sections.sensors, len(inputs)
        self.first, self.index = inputs.first, 0
        self.time_s: list[float] = self._timeline.time_s(self.first, count).tolist()
        self.head_setpoint_kw = [
            None if math.isnan(kw) else kw for kw in inputs.head_setpoint_kw.tolist()
        ]
        self.load = inputs.load()
        self.true = np.empty((count, columns.size))
        self.true[:, columns.available] = inputs.p_available_kw
        self.noise = np.zeros_like(self.true)
        for name, where, deviation in (
            ("voltage", columns.grid.voltage, sensors.voltage_noise_pu),
            ("head", slice(columns.grid.head_p, columns.grid.head_q), sensors.power_noise_kw),
            ("tie", slice(columns.grid.tie_p.start, columns.grid.size), sensors.power_noise_kw),
            ("der", columns.der, sensors.power_noise_kw),
        ):
            if deviation:
                width = where.stop - where.start
                stream = RandomStream(self._sections.seed, f"sensors/{name}", width)
                self.noise[:, where] = deviation * stream.normal(
                    self._timeline.tick(self.first), count
                )
        for held in (self.command, *(entry.held for entry in self._diagnostics.values())):
            held.begin(count)

    def record(self, area: int | None, name: str, value: ArrayLike, units: str) -> None:
        """Store a diagnostic of the grid, the controller, or the agent of one area."""
        shape = () if type(value) is float else np.shape(value)
        entry = self._diagnostics.get((name, area)) or self._declare(area, name, shape, units)
        if shape != entry.shape:
            raise ValueError(f"diagnostic {name!r} had the shape {entry.shape}, and now {shape}")
        if value is None:
            raise TypeError(f"diagnostic {name!r} must be a number or a vector, not None")
        entry.held.values[self.index + 1] = value
        entry.held.is_set[self.index + 1] = True

    def _declare(
        self, area: int | None, name: str, shape: tuple[int, ...], units: str
    ) -> Diagnostic:
        if not re.fullmatch(r"[^\W\d_](?!.*__)\w{0,79}", name) or name in DIMENSIONS:
            raise ValueError(
                f"{name!r} cannot name a diagnostic. Use letters, digits and single underscores, "
                f"and none of {', '.join(DIMENSIONS)}"
            )
        if len(shape) > 1 or np.prod(shape) > MAX_DIAGNOSTIC_SIZE:
            raise ValueError(
                f"diagnostic {name!r} has the shape {shape}. "
                f"Record a number or a vector of up to {MAX_DIAGNOSTIC_SIZE:,}"
            )
        if len({key[0] for key in self._diagnostics} | {name}) > MAX_DIAGNOSTICS:
            raise ValueError(f"more than {MAX_DIAGNOSTICS} diagnostics. Record vectors instead")
        held = Held(np.full(shape, np.nan), len(self.true))
        self._diagnostics[name, area] = Diagnostic(held, shape, str(units))
        return self._diagnostics[name, area]

    def series(self, rows: int) -> dict[str, Series]:
        """What the trace keeps of the first `rows` rows."""
        columns, grid, ders = self.columns, self.columns.grid, len(self._feeder.ders)
        true, command = self.true[:rows], self.command.filled()[:rows]
        parts = (grid.voltage, columns.der_p, columns.der_q, columns.available)
        series = totals(self._sections, *(true[:, part] for part in parts)) | {
            "head_q_kvar": Series(true[:, grid.head_q], "kvar"),
            "command_p_kw": Series(command[:, :ders], "kW", "der"),
            "command_q_kvar": Series(command[:, ders:], "kvar", "der"),
        }
        sensed: dict[str, tuple[int | slice, str, str | None]] = {
            "voltage_pu": (grid.voltage, "pu", "node"),
            "head_p_kw": (grid.head_p, "kW", None),
            "der_p_kw": (columns.der_p, "kW", "der"),
            "der_q_kvar": (columns.der_q, "kvar", "der"),
        }
        if self._feeder.ties.names:
            sensed["tie_p_kw"] = (grid.tie_p, "kW", "tie")
            sensed["tie_q_kvar"] = (grid.tie_q, "kvar", "tie")
        for name, (where, units, axis) in sensed.items():
            series[name] = Series(true[:, where], units, axis)
            if axis in ("node", None) or self._sections.sensors.power_noise_kw:
                measured = true[:, where] + self.noise[:rows, where]
                series[f"measured_{name}"] = Series(measured, units, axis)
        return series | self._diagnostic_series(rows)

    def _diagnostic_series(self, rows: int) -> dict[str, Series]:
        series: dict[str, Series] = {}
        for (name, area), (held, shape, units) in self._diagnostics.items():
            values = held.filled()[:rows]
            if shape == (0,):  # An area with no inverters, say.
                continue
            if area is not None and not shape:
                empty = Series(np.full((rows, len(self._feeder.areas)), np.nan), units, "area")
                series.setdefault(f"diagnostics/{name}", empty).values[:, area] = values
            else:
                own = name if area is None else f"{name}__area{area}"
                axis = f"{own}__index" if shape else None
                series[f"diagnostics/{own}"] = Series(values, units, axis)
        return series
