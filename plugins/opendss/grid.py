"""The OpenDSS engine as the plant."""

import weakref

import numpy as np

import cosim

from .circuit import Circuit
from .engine import engine_message, release_engine, take_engine


class OpenDssGrid(cosim.Grid):
    """The OpenDSS engine, with regulator and capacitor controls acting after their delays."""

    has_memory = True

    def setup(self) -> None:
        feeder = self.context.feeder
        engine = take_engine()
        weakref.finalize(self, release_engine, engine).atexit = False
        from dss import DSSException

        circuit = Circuit(feeder)
        try:
            for command in circuit.commands():
                engine.Text.Command = command
            engine.Text.Command = "set controlmode=time tolerance=1e-8 maxiterations=200"
            engine.Text.Command = "set maxcontroliter=100"
            self._plant = engine.ActiveCircuit
            self._plant.Solution.BuildYMatrix(2, True)  # The whole matrix; this numbers the nodes.
        except DSSException as error:
            raise cosim.InputError(
                f"OpenDSS cannot build this feeder: {engine_message(error)}. Use the ac grid"
            ) from None

        index = {name: i for i, name in enumerate(circuit.node_names)}
        order = [name.lower() for name in self._plant.YNodeOrder]
        # By the engine's number for a node; -1 for ground and for nodes with no supply.
        conductor = np.array([-1, *(index.get(name, -1) for name in order)])
        self._rows = np.flatnonzero(conductor[1:] >= 0)
        self._conductors = conductor[1:][self._rows]
        self._volts_per_pu = circuit.volts_per_pu
        self._voltage = np.zeros(len(index), dtype=complex)
        self._voltage[feeder.slack] = feeder.slack_pu
        self._slack_volts = feeder.slack_pu * circuit.volts_per_pu[feeder.slack]
        self._across = feeder.nodes.incidence(len(index))
        self._sources = [f"vsource.{source.Name}" for source in self._plant.Vsources]

        # The engine gives the flow into its own elements, whose taps may have moved.
        terminals, ties = feeder.terminals, feeder.ties.terminals.tocoo()
        self._measured = []
        named = np.isin(terminals.branch[ties.col], list(circuit.branch_names))
        for tie, terminal in zip(ties.row[named], ties.col[named], strict=True):
            name = circuit.branch_names[terminals.branch[terminal]]
            self._plant.SetActiveElement(name)
            ends = conductor[self._plant.ActiveCktElement.NodeRef]
            self._measured.append((tie, name, ends == terminals.conductor[terminal]))
        self._computed = (ties.row[~named], terminals.conductor[ties.col[~named]])
        self._computed_admittance = terminals.admittance[ties.col[~named], :]

        self._drawn = np.full((2, len(feeder.ders) + len(feeder.loads)), np.nan)
        self._taps = self._tap_positions()
        self._tap_changes = 0

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        from dss import DSSException

        self._draw(np.c_[-der.reshape(2, -1), load.reshape(2, -1)])
        solution = self._plant.Solution
        solution.Hour, solution.Seconds = int(time_s // 3600), time_s % 3600
        try:
            solution.SolveSnap()
        except DSSException as error:
            raise cosim.RunError(f"OpenDSS says: {engine_message(error)}") from None
        volts = self._plant.YNodeVarray.view(complex)[self._rows]
        if not solution.Converged or not np.isfinite(volts).all():
            raise cosim.RunError(
                "OpenDSS did not converge. The feeder probably cannot carry this load or generation"
            )
        self._voltage[self._conductors] = volts / self._volts_per_pu[self._conductors]

        taps = self._tap_positions()
        self._tap_changes += int(abs(taps - self._taps).sum())
        self._taps = taps
        self.record("tap_changes", self._tap_changes)

        magnitudes = abs(self._across @ self._voltage) / self.context.feeder.nodes.rated_pu
        head, ties = self._head_kva(), self._ties_kva()
        return np.r_[magnitudes, head.real, head.imag, ties.real, ties.imag]

    def _draw(self, power: np.ndarray) -> None:
        loads = self._plant.Loads
        for k in np.flatnonzero((power != self._drawn).any(axis=0)).tolist():
            loads.idx = k + 1
            loads.kW, loads.kvar = power[:, k]
        self._drawn = power

    def _tap_positions(self) -> np.ndarray:
        return np.array([control.TapNumber for control in self._plant.RegControls], dtype=int)

    def _head_kva(self) -> complex:
        amperes = []
        for name in self._sources:
            self._plant.SetActiveElement(name)
            source = self._plant.ActiveCktElement
            amperes.extend(source.Currents.view(complex)[: source.NumPhases])
        return -np.vdot(amperes, self._slack_volts) / 1000

    def _ties_kva(self) -> np.ndarray:
        exported = np.zeros(len(self.context.feeder.ties.names), dtype=complex)
        tie, at = self._computed
        current = self._computed_admittance @ self._voltage
        np.subtract.at(exported, tie, self._voltage[at] * current.conj())
        for tie, name, ends in self._measured:
            self._plant.SetActiveElement(name)
            # An element that meets a conductor twice has two terminals there, which share the flow.
            exported[tie] -= self._plant.ActiveCktElement.Powers.view(complex)[ends].mean()
        return exported
