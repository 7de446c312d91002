"""Checks of the feeder against the engine's own solutions, so that nothing is lost unnoticed."""

from collections import defaultdict
from typing import Any

import numpy as np

import cosim

from ..reading import Notes
from .controls import CONTROLS_OFF
from .devices import Devices, output_kva
from .engine import element_named
from .network import Network
from .shapes import Term

AGREEMENT_PU = 1e-5
FAR_FROM_NOMINAL_PU = 0.3
CHECKED_TIMES_S = (11 * 3600 + 1020, 18 * 3600 + 2580)
"""Once in the sun, and once in the evening."""
_MODES = {"daily": 1, "yearly": 2, "duty": 6}


def check_snapshot(
    engine: Any, feeder: cosim.Feeder, network: Network, devices: Devices, notes: Notes
) -> None:
    """At nominal load, with each inverter giving what its PV system does."""
    theirs = _node_voltages(feeder, network.voltage)
    for i in np.flatnonzero(abs(theirs - 1) > FAR_FROM_NOMINAL_PU).tolist():
        notes.add(
            "these nodes are far from 1 pu, so check their VoltageBases", feeder.nodes.names[i]
        )
    load = np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]
    _compare(feeder, theirs, _solved_pv(engine, devices), load, None, "", notes)


def check_without_solution(
    engine: Any, feeder: cosim.Feeder, devices: Devices, notes: Notes
) -> None:
    """The engine does not converge where a load's model jumps. Ours may, or else says where."""
    try:
        cosim.PowerFlow(feeder).solve(
            _solved_pv(engine, devices), np.r_[feeder.loads.p_kw, feeder.loads.q_kvar]
        )
    except cosim.RunError as error:
        raise cosim.InputError(f"OpenDSS finds no solution, and {error}") from None
    notes.add("OpenDSS does not converge on the script, so it cannot check this grid", "ac")


def check_shapes(
    engine: Any,
    feeder: cosim.Feeder,
    network: Network,
    devices: Devices,
    clock: tuple[str, int],
    notes: Notes,
) -> None:
    """Against OpenDSS's own time mode. `clock` is that and the first day. Call this last."""
    (mode, day), own, loads = clock, feeder.own, feeder.loads
    solution, tolerance = engine.ActiveCircuit.Solution, engine.ActiveCircuit.Solution.Tolerance
    solution.Mode = _MODES[mode]
    solution.ControlMode, solution.Tolerance = CONTROLS_OFF, tolerance
    for time_s in CHECKED_TIMES_S:
        solution.Hour, solution.Seconds = 24 * (day - 1) + time_s // 3600, time_s % 3600
        solution.SolveSnap()
        if not solution.Converged:
            continue
        network.update(engine)
        now: dict[str | None, float] = defaultdict(lambda: 1.0)
        now |= {key: shape(np.array([time_s], float)).item() for key, shape in own.shapes.items()}

        def values(names: Any, terms: Any, nominal: Any, now: Any = now) -> list[float]:
            found: list[Term] = [
                terms.get(n, (x, None)) for n, x in zip(names, nominal, strict=True)
            ]
            return [factor * now[key] for factor, key in found]

        p_kw = values(loads.names, own.load_p_kw, loads.p_kw)
        load = np.r_[p_kw, values(loads.names, own.load_q_kvar, loads.q_kvar)]
        der = _solved_pv(engine, devices)
        der[: len(feeder.ders)] = values(feeder.ders.names, own.p_available_kw, feeder.ders.plus)
        slack_pu = own.slack_pu and own.slack_pu[0] * now[own.slack_pu[1]]
        when = f"on its own shapes at {cosim.format_clock(time_s)}, "
        _compare(feeder, _node_voltages(feeder, network.voltage), der, load, slack_pu, when, notes)


def _node_voltages(feeder: cosim.Feeder, voltage: np.ndarray) -> np.ndarray:
    return abs(feeder.nodes.incidence(len(voltage)) @ voltage) / feeder.nodes.rated_pu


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
