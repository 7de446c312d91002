"""A feeder in an engine of its own, built again from what a trace holds."""

import warnings
import weakref
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

import cosim

from ..reading import nominal_load
from .agreement import AGREEMENT_PU, node_voltages
from .circuit import Circuit
from .controls import (
    CONTROLS_OFF,
    MAX_CONTROL_ROUNDS,
    MAX_ITERATIONS,
    set_clock,
    solve_with_controls,
)
from .engine import GROUND, TOLERANCE_PU, element_named, engine_message, release_engine, take_engine
from .primitives import WHOLE_MATRIX, admittance_of, all_conductors, node_names, position
from .record import array_text, position_key

SUSPECT_PU = AGREEMENT_PU / 10
"""From this difference on, the branches that were not rebuilt faithfully are looked for."""
SAME_ADMITTANCE = 1e-7
"""As a share of a branch's largest entry."""
CHECKED_OUTPUT = 0.5 - 0.1j
"""What the inverters give while the rebuilt circuit is checked, as a share of their ratings."""
CHECKED_SHARES = (1.0, 0.1)
"""Of that output and the nominal load. The check takes the first at which both sides solve."""


class Rebuilt:
    """Its controls are off until `solution.ControlMode` is set."""

    def __init__(self, feeder: cosim.Feeder, unfaithful: Collection[int] = ()) -> None:
        self.feeder = self._first = feeder
        self.circuit, self.engine = Circuit(feeder, unfaithful), take_engine()
        self.close = weakref.finalize(self, release_engine, self.engine)
        self.close.atexit = False
        limits = f"maxiterations={MAX_ITERATIONS} maxcontroliter={MAX_CONTROL_ROUNDS}"
        self._run([*self.circuit.commands(), f"set tolerance={TOLERANCE_PU} {limits}"])
        self.solution = self.engine.ActiveCircuit.Solution
        self.solution.ControlMode = CONTROLS_OFF
        self.moving = self.circuit.record.moving if self.circuit.record else {}
        self.voltage = np.zeros(len(feeder.conductors), dtype=complex)
        self._sources = {own.Name: own.pu for own in self.engine.ActiveCircuit.Vsources}
        self._drawn = np.full((2, len(feeder.ders) + len(feeder.loads)), np.nan)
        self.scale_slack(1.0)

    @classmethod
    def checked(cls, feeder: cosim.Feeder) -> "Rebuilt":
        """One that agrees with the feeder, with its inverters on, or else warns."""
        rebuilt = cls(feeder)
        error = rebuilt._error_pu()
        if error.max() > SUSPECT_PU and (unfaithful := rebuilt._unfaithful()):
            rebuilt.close()
            rebuilt = cls(feeder, unfaithful)
            error = rebuilt._error_pu()
        if error.max() > AGREEMENT_PU:
            node = feeder.nodes.names[int(error.argmax())]
            warnings.warn(
                f"the circuit that was rebuilt for OpenDSS differs from the feeder by up to "
                f"{error.max():.1e} pu, at {node}. Use the ac grid",
                stacklevel=2,
            )
        return rebuilt

    def draw(self, der: np.ndarray, load: np.ndarray) -> None:
        power = np.c_[-der.reshape(2, -1), load.reshape(2, -1)]
        loads = self.engine.ActiveCircuit.Loads
        for k in np.flatnonzero((power != self._drawn).any(axis=0)).tolist():
            loads.idx = k + 1
            loads.kW, loads.kvar = power[:, k]
        self._drawn = power

    def scale_slack(self, factor: float) -> None:
        sources = self.engine.ActiveCircuit.Vsources
        for name, pu in self._sources.items():
            sources.Name = name
            sources.pu = pu * factor
        self.voltage[self.feeder.slack] = self._slack_pu = factor * self.feeder.slack_pu

    def solve(self, time_s: float) -> bool:
        """Into `voltage`, with the controls that are due. Returns whether it converged."""
        from dss import DSSException

        set_clock(self.solution, time_s)
        try:
            converged = solve_with_controls(self.engine)
        except DSSException as error:
            raise cosim.RunError(f"OpenDSS says: {engine_message(error)}") from None
        volts = self.engine.ActiveCircuit.YNodeVarray.view(complex)[self._rows]
        self.voltage[self._conductors] = volts / self.circuit.volts_per_pu[self._conductors]
        if not np.isfinite(volts).all():
            self.engine.YMatrix.SolutionInitialized = converged = False
        return converged

    def head_kva(self) -> complex:
        amperes = []
        for name in self._sources:
            source = element_named(self.engine, f"vsource.{name}")
            amperes.extend(source.Currents.view(complex)[: source.NumPhases])
        volts = self._slack_pu * self.circuit.volts_per_pu[self.feeder.slack]
        return -np.vdot(amperes, volts) / 1000

    def positions(self) -> dict[str, list[float]]:
        """The taps and capacitor states that controls move."""
        return {name: position(element_named(self.engine, name)) for name in self.moving.values()}

    def move_to(self, positions: dict[str, list[float]]) -> None:
        for name in positions.keys() & set(self.moving.values()):
            text = array_text(positions[name])
            self.engine.Text.Command = f'edit "{name}" {position_key(name)}=[{text}]'
            if name.startswith("capacitor."):
                element = element_named(self.engine, name)
                (element.Close if any(positions[name]) else element.Open)(1, 0)
        self._run(())

    def switch(self, feeder: cosim.Feeder) -> None:
        """Go on with the same recorded circuit, in another state of its switches."""
        assert self.circuit.record
        changed = set(np.flatnonzero(feeder.branches.open != self.feeder.branches.open).tolist())
        for own in self.circuit.record.elements:
            if own.branch in changed and own.branch in self.circuit.branch_names:
                element = element_named(self.engine, own.name)
                is_open = feeder.branches.open[own.branch]
                is_as_at_first = is_open == self._first.branches.open[own.branch]
                opened = {tuple(place) for place in own.opened}
                for place in all_conductors(element):
                    opens = place in opened if is_as_at_first else is_open
                    (element.Open if opens else element.Close)(*place)
        self.feeder = feeder
        has_reactors = changed - self.circuit.branch_names.keys()
        self._run(self.circuit.new_reactors(feeder) if has_reactors else ())

    def as_it_stands(self) -> cosim.Feeder:
        """The feeder, with the admittances that the controls have given it."""
        terminals = self.feeder.terminals
        moving = [branch for branch in self.moving if not self.feeder.branches.open[branch]]
        kept = sp.diags_array(1.0 - np.isin(terminals.branch, moving)) @ terminals.admittance
        admittance = sp.csr_array(kept + self._admittance(moving))
        return replace(self.feeder, terminals=replace(terminals, admittance=admittance))

    def _admittance(self, branches: Iterable[int]) -> sp.csr_array:
        """[terminal, conductor]: the rows of these branches, as the engine has them."""
        terminals, rows, columns, values = self.feeder.terminals, [], [], []
        base = self.circuit.volts_per_pu.real
        for branch in branches:
            element = element_named(self.engine, self.circuit.branch_names[branch])
            at = self._conductor_of[element.NodeRef]
            siemens, at = admittance_of(element)[np.ix_(at >= 0, at >= 0)], at[at >= 0]
            first = np.searchsorted(terminals.branch, branch)
            rows += np.repeat(first + np.arange(len(at)), len(at)).tolist()
            columns += at.tolist() * len(at)
            values += (siemens * np.outer(base[at], base[at]) / 1000).ravel().tolist()
        where = np.array(rows, np.int64), np.array(columns, np.int64)
        return sp.csr_array((np.array(values, complex), where), shape=terminals.admittance.shape)

    def _run(self, commands: Iterable[str]) -> None:
        from dss import DSSException

        try:
            for command in commands:
                self.engine.Text.Command = command
            self.engine.ActiveCircuit.Solution.BuildYMatrix(WHOLE_MATRIX, True)
        except DSSException as error:
            raise cosim.InputError(
                f"OpenDSS cannot build this feeder: {engine_message(error)}. Use the ac grid"
            ) from None
        self.engine.YMatrix.SolutionInitialized = False
        index = {name: i for i, name in enumerate(self.circuit.node_names)}
        self._conductor_of = np.array([index.get(name, GROUND) for name in node_names(self.engine)])
        """By the engine's number for a node. Nodes with no supply count as ground."""
        self._rows = np.flatnonzero(self._conductor_of[1:] >= 0)
        self._conductors = self._conductor_of[1:][self._rows]

    def _error_pu(self) -> np.ndarray:
        """[node], at nominal load. Zero if either side has no solution to compare."""
        nodes, kva = self.feeder.nodes, self.feeder.ders.rating_kva
        der = np.r_[CHECKED_OUTPUT.real * kva, CHECKED_OUTPUT.imag * kva]
        for share in CHECKED_SHARES:
            load = share * nominal_load(self.feeder)
            self.draw(share * der, load)
            try:
                ours = cosim.PowerFlow(self.feeder).solve(share * der, load)[: len(nodes)]
            except cosim.RunError:
                continue
            if self.solve(0.0):
                return abs(node_voltages(self.feeder, self.voltage) - ours)
        return np.zeros(len(nodes))

    def _unfaithful(self) -> set[int]:
        """The branches that came out with another admittance, and that no control needs."""
        terminals, record = self.feeder.terminals, self.circuit.record
        watched = {dict(own.properties).get("element") for own in record.controls} if record else ()
        is_source = self.feeder.branches.is_source
        free = [
            branch
            for branch, name in self.circuit.branch_names.items()
            if not (is_source[branch] or branch in self.moving or name in watched)
        ]
        error = abs(self._admittance(free) - terminals.admittance).sum(axis=1)
        differs = error > SAME_ADMITTANCE * abs(terminals.admittance).sum(axis=1)
        return set(terminals.branch[differs].tolist()) & set(free)
