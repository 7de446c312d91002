"""The engine's loop of power flows and control actions."""

from typing import Any

import cosim

from ..messages import listed
from ..time_units import HOUR_S
from .engine import elements
from .names import decoded, short_name

CONTROLS_OFF, CONTROLS_STATIC, CONTROLS_TIMED = -1, 0, 2
MAX_ITERATIONS = 200
MAX_CONTROL_ROUNDS = 100
"""OpenDSS's own limits are too low for large feeders."""
ROUNDING_PU = 1e-6
"""Rounding alone moves the voltages of an unearthed part by up to this, on each iteration."""
_WATCHED_ROUNDS = 10
"""Controls that never rest are watched for this many rounds more, to learn their names."""
_CONTROL_CLASSES = ("regcontrol", "capcontrol", "invcontrol", "expcontrol", "storagecontroller")


def solve_with_controls(engine: Any, rounds: int = MAX_CONTROL_ROUNDS) -> bool:
    """A snapshot, as the engine solves it. Returns whether its last power flow converged.

    Unlike the engine, this lets controls act on a power flow that did not converge, as one does not
    while a load's model jumps to and fro. Raises RunError, with their names, if they never rest.
    """
    solution = engine.ActiveCircuit.Solution
    solution.InitSnap()
    for number in range(1, rounds):
        solution.ControlIterations = number
        converged, solution.Converged = _power_flow(solution), True
        solution.CheckControls()
        if solution.ControlActionsDone:
            return converged
    raise cosim.RunError(
        f"these controls never come to rest: {_restless(engine)}. Widen a regulator's band to more "
        "than one tap, or move a capacitor's on and off settings apart"
    )


def _power_flow(solution: Any) -> bool:
    solution.SolveNoControl()
    if not solution.Converged and (asked := solution.Tolerance) < ROUNDING_PU:
        solution.Tolerance = ROUNDING_PU
        solution.SolveNoControl()
        solution.Tolerance = asked
    return solution.Converged


def set_clock(solution: Any, time_s: float) -> None:
    solution.Hour, solution.Seconds = int(time_s // HOUR_S), time_s % HOUR_S


def queued(engine: Any) -> list[tuple[float, str]]:
    """The time in seconds, and the control's name, of each action that is waiting."""
    queue = engine.ActiveCircuit.CtrlQueue
    rows = [row.split(",", 5) for row in queue.Queue[1:]] if queue.QueueSize else []
    return [
        (HOUR_S * float(hour) + float(second), name.strip().lower())
        for _, hour, second, _, _, name in rows
    ]


def _restless(engine: Any) -> str:
    solution, names = engine.ActiveCircuit.Solution, set()
    for _ in range(_WATCHED_ROUNDS):
        solution.SolveNoControl()
        solution.SampleControlDevices()
        names |= {name for _, name in queued(engine)}
        solution.DoControlActions()
    controls = [e.Name.lower() for kind in _CONTROL_CLASSES for e in elements(engine, kind)]
    return decoded(listed([c for c in controls if short_name(c) in names] or controls))
