"""OpenDSS scripts. The engine reads and solves the circuit; the network is taken from there."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import cosim

from ..reading import Notes, has_suffix, listed
from .controls import CONTROLS_OFF, CONTROLS_STATIC
from .devices import read_inverters, read_loads
from .engine import elements, engine_message, release_engine, take_engine
from .network import Network
from .primitives import as_if_closed
from .record import ATTACHMENT
from .recording import positions, write_record
from .script import Script

AGREEMENT_PU = 1e-4
_REFUSED = "isource vccs upfc indmach012 gicsource gicline gictransformer vsconverter"
_NOT_RUN = """invcontrol expcontrol storagecontroller gendispatcher espvlcontrol swtcontrol
    relay recloser fuse"""


@contextmanager
def _confined_engine() -> Iterator[Any]:
    """An engine that cannot move the process, and whose output folder is a temporary one."""
    engine = take_engine()
    switches = ("AllowChangeDir", "AllowEditor", "AllowDOScmd")  # These hold for all engines.
    before = [getattr(engine, name) for name in switches]
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name in switches:
                setattr(engine, name, False)
            engine.DataPath = folder
            yield engine
        finally:
            release_engine(engine)
            for name, allowed in zip(switches, before, strict=True):
                setattr(engine, name, allowed)


class OpenDssReader(cosim.FeederReader):
    """An OpenDSS .dss script: unbalanced, with regulators and capacitors as it solves them."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".dss")

    def read(self) -> cosim.Feeder:
        path = self.context.source
        notes = Notes(path)
        with _confined_engine() as engine:
            from dss import DSSException

            script = Script(engine, notes)
            script.run(path)
            try:
                feeder = self._feeder(engine, script, notes)
            except cosim.InputError as error:
                raise cosim.InputError(f"{path}: {error}") from None
            except DSSException as error:
                raise cosim.InputError(
                    f"{path}: OpenDSS says: {engine_message(error)}. Correct the script"
                ) from None
        notes.warn()
        self.files_read = script.files_read
        return feeder

    def _feeder(self, engine: Any, script: Script, notes: Notes) -> cosim.Feeder:
        if not engine.NumCircuits:
            raise cosim.InputError("there is no `New Circuit`. Name the feeder's master file")
        if refused := [e.Name for kind in _REFUSED.split() for e in elements(engine, kind)]:
            raise cosim.InputError(f"{listed(refused)} cannot be modelled. Add enabled=no to each")
        for kind in _NOT_RUN.split():
            for element in elements(engine, kind):
                notes.add("these controls do not act during a run", element.Name)
        controls_on = engine.ActiveCircuit.Solution.ControlMode != CONTROLS_OFF
        as_scripted = positions(engine) if controls_on else None
        closed = as_if_closed(engine)
        self._solve(engine, script, controls_on)

        network = Network(engine, closed, notes)
        ders, der_kva = read_inverters(engine, network, notes)
        feeder = cosim.Feeder.build(
            conductors=network.conductors,
            bus=network.bus,
            branches=network.branches,
            slack=network.slack,
            nodes=network.nodes(),
            loads=read_loads(engine, network, notes),
            ders=ders,
            attachments={ATTACHMENT: write_record(engine, network, as_scripted, notes)},
        )
        _compare(feeder, der_kva, network.voltage, notes)
        return feeder

    def _solve(self, engine: Any, script: Script, controls_on: bool) -> None:
        """Let the controls settle, then hold them and solve to full precision."""
        circuit, solution = engine.ActiveCircuit, engine.ActiveCircuit.Solution
        engine.Text.Command = "makebuslist"
        if not all(bus.kVBase > 0 for bus in circuit.Buses):
            if not script.has_voltage_bases:
                raise cosim.InputError(
                    "the buses have no base voltage. Add the line-to-line kV of each level, "
                    "as in `Set VoltageBases=[12.47 0.48]`"
                )
            engine.Text.Command = "calcvoltagebases"
        if self.context.slack_pu is not None:
            for source in elements(engine, "vsource"):
                source.Properties("pu").Val = repr(float(self.context.slack_pu))
        if controls_on:
            solution.ControlMode = CONTROLS_STATIC
            script.solve()
        solution.ControlMode, solution.Tolerance = CONTROLS_OFF, 1e-8
        script.solve()
        if not solution.Converged or not np.isfinite(circuit.YNodeVarray).all():
            raise cosim.InputError("OpenDSS finds no solution. Make the circuit solve there first")


def _compare(feeder: cosim.Feeder, der_kva: np.ndarray, solved: np.ndarray, notes: Notes) -> None:
    """Check the feeder against the engine's solution, so that nothing is lost unnoticed."""
    nodes, loads = feeder.nodes, feeder.loads
    theirs = abs(nodes.incidence(len(solved)) @ solved) / nodes.rated_pu
    for i in np.flatnonzero(abs(theirs - 1) > 0.3):
        notes.add("these nodes are far from 1 pu, so check their VoltageBases", nodes.names[int(i)])
    try:
        ours = cosim.PowerFlow(feeder).solve(
            np.r_[der_kva.real, der_kva.imag], np.r_[loads.p_kw, loads.q_kvar]
        )
    except cosim.RunError:
        notes.add("OpenDSS solves the nominal load, but this grid does not", "ac")
        return
    error = abs(ours[: len(nodes)] - theirs)
    if error.max() > AGREEMENT_PU:
        reason = f"voltages differ from OpenDSS's by up to {error.max():.1e} pu, at"
        notes.add(reason, nodes.names[int(error.argmax())])
