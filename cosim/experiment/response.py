"""The limited quantities at one instant, as a function of every P and Q, and their slopes.

They are one vector: each node's voltage; the head's P in kW; and the current over the rated current
at each end of each watched phase, first the real parts and then the imaginary ones.
"""

import numpy as np
import scipy.sparse as sp

from cosim.errors import InputError
from cosim.kernel.grids import GridDriver
from cosim.kernel.inputs import Inputs
from cosim.kernel.world import World
from cosim.physics.branches import scaled_rows
from cosim.physics.feeder import Feeder
from cosim.physics.linear import LinearModel
from cosim.physics.powerflow import PowerFlow
from cosim.physics.sensitivity import Sensitivity
from cosim.physics.tangent import Tangent

PROBE = 0.02
"""The size of the central differences, as a share of the rating."""
FEW_ENTRIES = 200_000
"""For up to this many slopes, central differences are as quick as the closed form."""
MAX_PROBED_ENTRIES = 50_000_000
SAME_PU = 1e-6
"""A grid whose voltages are this near to those of a model is taken to be that model."""


class Response:
    """Of the scenario's grid. If that has memory, or without `driver`, of the AC power flow."""

    def __init__(self, world: World, driver: GridDriver | None, probes: bool = False) -> None:
        """`probes` asks for central differences, however large the feeder."""
        self._world, self._driver = world, None if driver and driver.grid.has_memory else driver
        feeder, phases, watched = world.feeder, world.phases, world.sites["branch"].sensed
        ends = np.r_[phases.terminal[watched], phases.far_terminal[watched]]
        self._ends, first = np.unique(ends, return_index=True)
        self.phase = np.tile(watched, 2)[first]
        """[end]: the rated phase that it is of."""
        self.rating_kva = feeder.terminals.rating_kva[self._ends]
        self.head = len(feeder.nodes)
        """Where the head's P lies. The voltages come before, and the currents after."""
        self.size = self.head + 1 + 2 * len(self._ends)
        self._time_s = world.timeline.time_s(0, 1).item()
        self._load = np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]
        self._largest = 0.0
        """Of the voltages' slopes at no load, once it is needed."""
        self._change(feeder)
        entries = self.size * 2 * len(feeder.ders)
        self._kind = "probed" if probes or entries <= FEW_ENTRIES else self._recognised()
        if self._kind == "probed" and entries > MAX_PROBED_ENTRIES:
            raise InputError(
                f"optimum: it would take {entries:,} slopes from the grid by differences, and the "
                f"limit is {MAX_PROBED_ENTRIES:,}. Use the ac or linear grid, and the solver "
                "'newton'"
            )

    def move_to(self, inputs: Inputs, row: int) -> None:
        """Take on the time, the loads, the switches and the head's voltage of a row of a block."""
        world = self._world
        self._time_s = world.timeline.time_s(inputs.first + row, 1).item()
        self._load = np.concatenate((inputs.load_p_kw[row], inputs.load_q_kvar[row]), dtype=float)
        feeder = world.events.state(inputs.first + row).feeder
        slack_pu = None if inputs.slack_pu is None else inputs.slack_pu.item(row)
        if feeder is not self._feeder:
            self._change(feeder)
        if self._driver:
            self._driver.follow(feeder, None if slack_pu is None else np.array([slack_pu]))
        elif slack_pu:
            self._flow.set_slack(slack_pu)

    def measure(self, der: np.ndarray) -> np.ndarray:
        """Raises RunError if the power flow has no solution."""
        grid = self._driver
        if grid:
            readings = grid.solve(self._time_s, der[None], self._load[None])[0]
        else:
            readings = self._flow.solve(der, self._load)
        if not len(self._ends):
            return readings[: self.head + 1].copy()
        if grid and (given := grid.currents()) is not None:
            current = given[0, self._ends] / self.rating_kva
        else:
            current = self._currents @ (grid.voltages()[0] if grid else self._flow.voltage)
        return np.concatenate((readings[: self.head + 1], current.real, current.imag))

    def loading(self, values: np.ndarray) -> np.ndarray:
        """[end], from what `measure` gave."""
        return np.hypot(*values[self.head + 1 :].reshape(2, -1))

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The same vector, with each current's two parts made into its loading."""
        return np.r_[values[: self.head + 1], self.loading(values)]

    def slopes(
        self, der: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray | Sensitivity, np.ndarray]:
        """In the P and Q of the inverters with the indices `free`, each row times a scale that
        brings its entries to about 1. Returns the rows, and those scales."""
        scale = np.r_[np.ones(self.head + 1), self.rating_kva, self.rating_kva]
        if self._kind == "probed":
            rows = self._differences(der, free)
            scale[: self.head] = 1 / (abs(rows[: self.head]).max() or 1.0)
            return scale[:, None] * rows, scale
        feeder, model, ders = self._feeder, self._model, self._feeder.ders.take(free)
        if not self._largest:
            self._largest = model.sensitivity(np.arange(self.head), feeder.ders).largest or 1.0
        scale[: self.head], tangent = 1 / self._largest, None
        if self._kind == "ac":
            self.measure(der)
            voltage = self._driver.voltages()[0] if self._driver else self._flow.voltage
            model.linearize(voltage)
            tangent = Tangent(feeder, der, self._load, voltage)
        readings = model.sensitivity(np.arange(self.head + 1), ders, tangent)
        parts = sp.vstack([self._currents, -1j * self._currents])
        return readings.stacked([model.response(parts, ders, network=tangent)], scale), scale

    def _differences(self, der: np.ndarray, free: np.ndarray) -> np.ndarray:
        steps_kva = PROBE * np.tile(self._feeder.ders.rating_kva, 2)
        columns = []
        for entry in np.r_[free, len(der) // 2 + free]:
            step = steps_kva * (np.arange(len(der)) == entry)
            change = self.measure(der + step) - self.measure(der - step)
            columns.append(change / (2 * steps_kva[entry]))
        return np.transpose(columns)

    def _change(self, feeder: Feeder) -> None:
        self._feeder, self._flow, self._model = feeder, PowerFlow(feeder), LinearModel(feeder)
        self._currents = scaled_rows(
            feeder.terminals.admittance[self._ends, :], 1 / self.rating_kva
        )
        self._largest = 0.0

    def _recognised(self) -> str:
        """Which model the grid is, by its voltages at a light load."""
        if not self._driver:
            return "ac"
        der, self._load = 0.1 * np.tile(self._feeder.ders.rating_kva, 2), 0.3 * self._load
        seen = self.measure(der)[: self.head]
        for kind, solve in (("ac", self._flow.solve), ("linear", self._model.solve)):
            gap_pu = abs(solve(der, self._load)[: self.head] - seen).max()
            if gap_pu < SAME_PU and self._world.has_phasors:
                return kind
        return "probed"
