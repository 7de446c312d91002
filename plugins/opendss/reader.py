"""OpenDSS scripts. The engine reads and solves the circuit; the network is taken from there."""

import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

import cosim

from ..messages import Notes
from ..reading import Term, has_suffix
from .agreement import check_shapes, check_snapshot, check_without_solution
from .controls import CONTROLS_OFF, CONTROLS_STATIC
from .devices import Devices
from .engine import TOLERANCE_PU, elements, engine_message, number, release_engine, take_engine
from .network import Network
from .primitives import as_if_closed
from .rebuilt import Rebuilt
from .record import ATTACHMENT, Record
from .recording import positions, write_record
from .script import Script
from .settings import check_classes, check_properties
from .shapes import Shapes, usual_mode


@contextmanager
def _confined_engine() -> Iterator[tuple[Any, Path]]:
    """An engine that cannot move the process, and whose output folder is a temporary one."""
    engine = take_engine()
    switches = ("AllowChangeDir", "AllowEditor", "AllowDOScmd")  # These hold for all engines.
    before = [getattr(engine, name) for name in switches]
    with tempfile.TemporaryDirectory() as folder:
        try:
            for name in switches:
                setattr(engine, name, False)
            engine.DataPath = folder
            yield engine, Path(folder)
        finally:
            release_engine(engine)
            for name, allowed in zip(switches, before, strict=True):
                setattr(engine, name, allowed)


class OpenDssReader(cosim.FeederReader):
    """An OpenDSS .dss script: unbalanced, with its regulators, capacitors and load shapes."""

    class Options(cosim.Options):
        taps: Literal["first_row", "nominal"] = "first_row"
        """Where regulators and capacitors settle: at the run's first row, or at nominal load."""
        shapes: Literal["daily", "yearly", "duty"] | None = None
        """Which shapes the `feeder` profile plays. By default the script decides."""
        day: Annotated[int, Field(ge=1, le=36_600)] = 1
        """The day of those shapes on which the run starts."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        return has_suffix(source, ".dss")

    def read(self) -> cosim.Feeder:
        path = self.context.source
        notes = Notes(path)
        with _confined_engine() as (engine, scratch):
            from dss import DSSException

            script = Script(engine, notes, scratch)
            script.run(path)
            try:
                feeder = self._feeder(engine, script, notes)
            except (cosim.InputError, cosim.RunError) as error:
                raise cosim.InputError(f"{path}: {error}") from None
            except DSSException as error:
                raise cosim.InputError(
                    f"{path}: OpenDSS says: {engine_message(error)}. Correct the script"
                ) from None
        notes.warn()
        self.files_read = script.files_read
        return feeder

    @classmethod
    def settle(
        cls,
        options: Any,
        feeder: cosim.Feeder,
        der: np.ndarray,
        load: np.ndarray,
        slack_pu: float | None,
    ) -> cosim.Feeder:
        record = Record(feeder.attachments[ATTACHMENT])
        if options.taps == "nominal" or not record.moving:
            return feeder
        with closing(Rebuilt.checked(feeder)) as plant:
            nominal = plant.positions()
            plant.move_to(record.as_scripted)
            plant.draw(der, load)
            plant.scale_slack(1.0 if slack_pu is None else feeder.slack_factor(slack_pu))
            plant.solution.ControlMode = CONTROLS_STATIC
            try:
                plant.solve(0.0)
                if not np.isfinite(plant.voltage).all():
                    raise cosim.RunError("OpenDSS finds no solution")
            except cosim.RunError as error:
                message = f"taps and capacitors start as at nominal load. At the first row, {error}"
                warnings.warn(message, stacklevel=2)
                return feeder
            if (settled := plant.positions()) == nominal:
                return feeder
            attachments = feeder.attachments | {ATTACHMENT: record.with_positions(settled)}
            return replace(plant.as_it_stands(), attachments=attachments)

    def _feeder(self, engine: Any, script: Script, notes: Notes) -> cosim.Feeder:
        if not engine.NumCircuits:
            raise cosim.InputError("there is no `New Circuit`. Name the feeder's master file")
        check_classes(engine, notes)
        check_properties(engine, notes)
        controls_on = engine.ActiveCircuit.Solution.ControlMode != CONTROLS_OFF
        as_scripted = positions(engine) if controls_on else None
        closed = as_if_closed(engine)
        is_solved = self._solve(engine, script, controls_on)

        network = Network(engine, closed, notes)
        mode = self.options.shapes or script.time_mode or usual_mode(engine)
        shapes = Shapes(engine, mode, self.options.day, notes)
        devices = Devices(engine, network, shapes, notes)
        feeder = cosim.Feeder.build(
            conductors=network.conductors,
            bus=network.bus,
            branches=network.branches,
            slack=network.slack,
            nodes=network.nodes(),
            loads=devices.loads,
            ders=devices.ders,
            storage=devices.storage,
            own=devices.own_series(_slack_series(engine, network, shapes, notes)),
            attachments={ATTACHMENT: write_record(engine, network, as_scripted, notes)},
        )
        if is_solved:
            check_snapshot(engine, feeder, network, devices, notes)
        else:
            check_without_solution(engine, feeder, devices, notes)
        if shapes.used:
            check_shapes(engine, feeder, network, devices, mode, self.options.day, notes)
        return feeder

    def _solve(self, engine: Any, script: Script, controls_on: bool) -> bool:
        """Let the controls settle, then hold them. Returns whether it converges in full."""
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
        solution.ControlMode, solution.Tolerance = CONTROLS_OFF, TOLERANCE_PU
        converged = script.solve()
        if not np.isfinite(circuit.YNodeVarray).all():
            raise cosim.InputError("OpenDSS finds no solution. Make the circuit solve there first")
        return converged


def _slack_series(engine: Any, network: Network, shapes: Shapes, notes: Notes) -> Term | None:
    """A source's shape takes the place of its pu. An actual one is its kV to neutral."""
    sources = {source.Name: shapes.name_for(source) for source in elements(engine, "vsource")}
    shape, *others = set(sources.values())
    for name in sources if others else ():
        notes.add("sources with different shapes are all held, at their pu", name)
    if others or not shape:
        return None
    at, key = list(network.slack), shapes.multipliers(shape)[0]
    if shapes.is_actual(shape):
        return float((1 / network.base_kv[at]).mean()), key
    pu = np.mean([number(source, "pu") for source in elements(engine, "vsource")])
    return float(abs(network.voltage[at]).mean() / pu), key
