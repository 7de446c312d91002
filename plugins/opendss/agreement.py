"""Checks of the feeder against the engine's own solutions, so that nothing is lost unnoticed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

import cosim

from ..messages import Notes
from ..reading import Term, nominal_load
from ..time_units import DAY_S, HOUR_S
from .controls import CONTROLS_OFF, set_clock
from .devices import Devices, output_kva
from .engine import element_named
from .network import Network

AGREEMENT_PU = 1e-5
"""A larger difference from the engine's voltages gives a warning."""
FAR_FROM_NOMINAL_PU = 0.3
CHECKED_TIMES_S = (11 * HOUR_S + 17 * 60, 18 * HOUR_S + 43 * 60)
"""Once in the sun, and once in the evening."""
_MODES = {"daily": 1, "yearly": 2, "duty": 6}
"""The engine's number for each."""


def check_snapshot(
    engine: Any, feeder: cosim.Feeder, network: Network, devices: Devices, notes: Notes
) -> None:
    """At nominal load, with each inverter giving what its PV system does."""
    theirs = node_voltages(feeder, network.voltage)
    for i in np.flatnonzero(abs(theirs - 1) > FAR_FROM_NOMINAL_PU).tolist():
        notes.add(
            "these nodes are far from 1 pu, so check their VoltageBases", feeder.nodes.names[i]
        )
    _compare(feeder, theirs, _solved_pv(engine, devices), nominal_load(feeder), None, "", notes)


def check_without_solution(
    engine: Any, feeder: cosim.Feeder, devices: Devices, notes: Notes
) -> None:
    """The engine does not converge where a load's model jumps. Ours may, or else says where."""
    try:
        cosim.PowerFlow(feeder).solve(_solved_pv(engine, devices), nominal_load(feeder))
    except cosim.RunError as error:
        raise cosim.InputError(f"OpenDSS finds no solution, and {error}") from None
    notes.add("OpenDSS does not converge on the script, so it cannot check this grid", "ac")


def check_shapes(
    engine: Any,
    feeder: cosim.Feeder,
    network: Network,
    devices: Devices,
    mode: str,
    day: int,
    notes: Notes,
) -> None:
    """Against OpenDSS's own time mode. Call this last, for it changes the engine's state."""
    own, loads, ders = feeder.own, feeder.loads, feeder.ders
    solution, tolerance = engine.ActiveCircuit.Solution, engine.ActiveCircuit.Solution.Tolerance
    solution.Mode = _MODES[mode]
    solution.ControlMode, solution.Tolerance = CONTROLS_OFF, tolerance
    for time_s in CHECKED_TIMES_S:
        set_clock(solution, (day - 1) * DAY_S + time_s)
        solution.SolveSnap()
        if not solution.Converged:
            continue
        network.update(engine)
        now: dict[str | None, float] = {None: 1.0}
        now |= {key: shape(np.array([time_s], float)).item() for key, shape in own.shapes.items()}
        p_kw = _powers(loads.names, loads.p_kw, own.load_p_kw, now)
        load = np.r_[p_kw, _powers(loads.names, loads.q_kvar, own.load_q_kvar, now)]
        der = _solved_pv(engine, devices)
        der[: len(ders)] = _powers(ders.names, der[: len(ders)], own.p_available_kw, now)
        slack_pu = own.slack_pu and own.slack_pu[0] * now[own.slack_pu[1]]
        when = f"on its own shapes at {cosim.format_clock(time_s)}, "
        _compare(feeder, node_voltages(feeder, network.voltage), der, load, slack_pu, when, notes)


def node_voltages(feeder: cosim.Feeder, voltage: np.ndarray) -> np.ndarray:
    """The magnitudes in pu, from the complex voltages of the conductors."""
    return abs(feeder.nodes.incidence(len(voltage)) @ voltage) / feeder.nodes.rated_pu


def _powers(
    names: Sequence[str],
    nominal: np.ndarray,
    terms: Mapping[str, Term],
    multipliers: Mapping[str | None, float],
) -> list[float]:
    """Given the present value of each shape. One with no term keeps its nominal power."""
    found = (terms.get(name, (own, None)) for name, own in zip(names, nominal, strict=True))
    return [factor * multipliers[shape] for factor, shape in found]


def _solved_pv(engine: Any, devices: Devices) -> np.ndarray:
    kva = np.array([output_kva(element_named(engine, name)) for name in devices.der_elements])
    return np.r_[kva.real, kva.imag]


def _compare(
    feeder: cosim.Feeder,
    theirs: np.ndarray,
    der: np.ndarray,
    load: np.ndarray,
    slack_pu: float | None,
    when: str,
    notes: Notes,
) -> None:
    flow = cosim.PowerFlow(feeder)
    if slack_pu:
        flow.set_slack(slack_pu)
    try:
        error = abs(flow.solve(der, load)[: len(theirs)] - theirs)
    except cosim.RunError as failure:
        notes.add(f"{when}OpenDSS solves the circuit, but the ac grid does not", str(failure))
        return
    if error.max() > AGREEMENT_PU:
        reason = f"{when}voltages differ from OpenDSS's by up to {error.max():.1e} pu, at"
        notes.add(reason, feeder.nodes.names[int(error.argmax())])
