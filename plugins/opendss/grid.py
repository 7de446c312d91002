"""The OpenDSS engine as the plant."""

import warnings

import numpy as np

import cosim

from .controls import CONTROLS_STATIC, CONTROLS_TIMED, queued
from .rebuilt import Rebuilt

TAPS_END_TO_END = 32
"""The steps of a usual regulator, from its lowest tap to its highest."""
CLOCK_ROUNDING_S = 1e-4
"""The engine prints the times of its queue to nine digits."""


class OpenDssGrid(cosim.Grid):
    """The OpenDSS engine, with regulator and capacitor controls acting after their delays."""

    has_memory = True
    _taps: np.ndarray
    _positions: object
    """Of taps and capacitors, when `_feeder` was last brought up to date."""
    _slack_pu: float | None
    _flow: cosim.PowerFlow | None

    def setup(self) -> None:
        self._tap_changes, self._has_warned = 0, False
        self._build(self.context.feeder)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        plant = self._plant
        plant.draw(der, load)
        converged = self._solve_and_count(time_s)
        end_s = time_s + self.context.step_s - 2 * CLOCK_ROUNDING_S
        while (waiting := queued(plant.engine)) and (due_s := min(waiting)[0]) < end_s:
            time_s = max(time_s, due_s) + CLOCK_ROUNDING_S
            converged = self._solve_and_count(time_s)
        self.record("tap_changes", self._tap_changes)
        if (positions := (self._taps.tolist(), self._capacitor_states())) != self._positions:
            self._positions, self._feeder, self._flow = positions, plant.as_it_stands(), None
        if not converged:
            return self._solve_without_the_engine(der, load)

        feeder, self._voltage = self._feeder, plant.voltage
        magnitudes = abs(self._across @ self._voltage) / feeder.nodes.rated_pu
        head, ties = plant.head_kva(), np.zeros(0)
        if feeder.ties.names:
            flows = self._voltage[feeder.terminals.conductor] * self._currents().conj()
            ties = -(feeder.ties.terminals @ flows)
        return np.r_[magnitudes, head.real, head.imag, ties.real, ties.imag]

    def conductor_voltages(self) -> np.ndarray:
        return self._voltage

    def terminal_currents(self) -> np.ndarray | None:
        return self._currents() if self._plant.moving else None

    def change_feeder(self, feeder: cosim.Feeder) -> None:
        if self._plant.circuit.record:
            self._plant.switch(feeder)
            self._positions = None
        else:  # It has no controls, so there is nothing to remember.
            self._plant.close()
            self._build(feeder)

    def set_slack(self, voltage_pu: float) -> None:
        self._slack_pu = voltage_pu
        self._plant.scale_slack(self._plant.feeder.slack_factor(voltage_pu))

    def close(self) -> None:
        if hasattr(self, "_plant"):
            self._plant.close()

    def _build(self, feeder: cosim.Feeder) -> None:
        self._plant = plant = Rebuilt.checked(feeder)
        self._across = feeder.nodes.incidence(len(feeder.conductors))
        self._positions = self._slack_pu = None
        self._taps = self._tap_positions()
        circuit = plant.engine.ActiveCircuit
        self._capacitors = [own.Capacitor for own in circuit.CapControls]
        waits_s = [own.Delay + TAPS_END_TO_END * own.TapDelay for own in circuit.RegControls]
        waits_s += [max(own.Delay, own.DelayOff) for own in circuit.CapControls]
        # In a step that outlasts every delay, controls settle as in OpenDSS's daily mode.
        is_coarse = self.context.step_s > max(waits_s, default=0.0)
        plant.solution.ControlMode = CONTROLS_STATIC if is_coarse else CONTROLS_TIMED

    def _solve_and_count(self, time_s: float) -> bool:
        converged, taps = self._plant.solve(time_s), self._tap_positions()
        self._tap_changes += int(abs(taps - self._taps).sum())
        self._taps = taps
        return converged

    def _solve_without_the_engine(self, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The engine cannot rest where a load's model jumps. Raises if there is no solution."""
        self._flow = flow = self._flow or cosim.PowerFlow(self._feeder)
        if self._slack_pu is not None:
            flow.set_slack(self._slack_pu)
        readings, self._voltage = flow.solve(der, load), flow.voltage
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                "OpenDSS did not converge on some steps, as happens where a load's model jumps at "
                "its vminpu or vmaxpu. Those steps have the AC power flow, on OpenDSS's taps",
                stacklevel=2,
            )
        return readings

    def _currents(self) -> np.ndarray:
        return self._feeder.terminals.admittance @ self._voltage

    def _tap_positions(self) -> np.ndarray:
        controls = self._plant.engine.ActiveCircuit.RegControls
        return np.array([control.TapNumber for control in controls], dtype=int)

    def _capacitor_states(self) -> list[int]:
        capacitors, states = self._plant.engine.ActiveCircuit.Capacitors, []
        for name in self._capacitors:
            capacitors.Name = name
            states += capacitors.States.tolist()
        return states
