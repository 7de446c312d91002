"""Checking a controller's answer, and putting it among the commands."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.clock import format_clock
from cosim.jit import compiled_in_place
from cosim.kernel.cursor import Cursor
from cosim.kernel.failures import BadAnswer
from cosim.kernel.run import Runs
from cosim.kernel.wiring import Wiring
from cosim.plugin.controller import Controller, Setpoints

_FLOAT = np.dtype(float)
_LARGEST_STORED = float(np.finfo(np.float32).max)
SOLVER_ROUNDING = 1e-4
"""A P this share of the rating below zero is a solver's zero, and no wish to draw power."""
_PLACE = np.dtype([("case", np.uint32), ("der", np.uint32), ("floor_kw", float)])


class BadCases(BadAnswer):
    """An answer that is of no use for these cases, and has been taken for the others."""

    cases: Sequence[int]


@compiled_in_place
def _as_stored(value: float) -> float:
    return np.float64(np.float32(min(max(value, -_LARGEST_STORED), _LARGEST_STORED)))


@compiled_in_place
def _place(
    p: np.ndarray, q: np.ndarray, places: np.ndarray, is_rounded: bool, command: np.ndarray
) -> bool:
    """Copy P and Q to their places in `command`. Returns whether all is well with them."""
    is_well, ders = True, command.shape[1] // 2
    for k in range(len(places)):
        case, der, p_kw, q_kvar = places[k]["case"], places[k]["der"], p.flat[k], q.flat[k]
        if math.isfinite(p_kw) and math.isfinite(q_kvar):
            is_well &= p_kw >= places[k]["floor_kw"]
            if is_rounded:
                p_kw, q_kvar = _as_stored(p_kw), _as_stored(q_kvar)
            command[case, der], command[case, ders + der] = p_kw, q_kvar
        else:
            is_well = False
    return is_well


class Answers:
    """Of one instance of a controller."""

    def __init__(
        self, controller: Controller, wiring: Wiring, now: Cursor, runs: Runs, cases: Sequence[int]
    ) -> None:
        context, ders, scenario = controller.context, wiring.entries["der"], runs[0].world.scenario
        self._names, self._now, self._runs, self._cases = context.ders, now, runs, cases
        self._shape = (*[len(cases)] * controller.batched, len(ders))
        self._is_rounded = bool(controller.replays_from_commands)
        self._p_places = np.ix_(np.array(cases), ders)
        label = runs[0].label
        self.who = f"controller {label!r} ({scenario.controllers[label].entry.name})"
        self._places = np.zeros(len(cases) * len(ders), _PLACE)
        places = self._places.reshape(len(cases), len(ders))
        places["case"], places["der"] = self._p_places
        places["floor_kw"] = np.where(
            context.is_device, -np.inf, -SOLVER_ROUNDING * context.rating_kva
        )
        self._alone_kw = np.where(context.is_device, np.nan, context.rating_kva.astype(np.float32))

    def accept(self, answer: object, command: np.ndarray) -> None:
        """Put the answer into this controller's part of `command`, which is [case, P then Q]."""
        if not isinstance(answer, Setpoints):
            raise BadAnswer(f"step() returned {type(answer).__name__}. Return cosim.Setpoints")
        p: Any = answer.p_kw
        q: Any = answer.q_kvar
        is_plain = type(p) is type(q) is np.ndarray and p.dtype is q.dtype is _FLOAT
        if not (is_plain and p.shape == q.shape == self._shape):
            p, q = self._array("p_kw", p), self._array("q_kvar", q)
        is_well = _place(p, q, self._places, self._is_rounded, command)
        if answer.alone is not False:
            self._leave_alone(np.asarray(answer.alone), command)
        if not is_well:
            self._object(*(own.reshape(len(self._cases), -1) for own in (p, q)))

    def _leave_alone(self, alone: np.ndarray, command: np.ndarray) -> None:
        if alone.dtype != bool or alone.shape not in (self._shape, self._shape[-1:], ()):
            raise BadAnswer(
                f"step() returned alone of type {alone.dtype} and shape {alone.shape}. "
                f"Return true or false for each inverter, shape {self._shape}"
            )
        command[self._p_places] = np.where(alone, self._alone_kw, command[self._p_places])

    def _object(self, p: np.ndarray, q: np.ndarray) -> None:
        floor_kw = self._places["floor_kw"].reshape(p.shape)
        for number in np.flatnonzero((np.isfinite(p) & (p < floor_kw)).any(axis=1)).tolist():
            der = int(np.argmax(p[number] < floor_kw[number]))
            self._places["floor_kw"][self._places["case"] == self._cases[number]] = -np.inf
            self._runs[self._cases[number]].warn_once(
                f"{self.who} commanded a negative P, {p[number, der]:.4g} kW, to the PV inverter "
                f"{self._names[der]!r} at {format_clock(self._now.time_s)}. PV cannot draw power, "
                "so it gives 0 instead. P is positive when injected"
            )
        if bad := np.flatnonzero(~(np.isfinite(p) & np.isfinite(q)).all(axis=1)).tolist():
            name = "q_kvar" if np.isfinite(p[bad[0]]).all() else "p_kw"
            values = {"p_kw": p, "q_kvar": q}[name][bad[0]]
            der = int(np.argmin(np.isfinite(values)))
            error = BadCases(
                f"step() returned {name} = {'NaN' if np.isnan(values[der]) else values[der]} "
                f"for inverter {self._names[der]!r}. Return finite numbers"
            )
            error.cases = [self._cases[number] for number in bad]
            raise error

    def _array(self, name: str, value: Any) -> np.ndarray:
        values = np.asarray(value)
        if values.dtype.kind not in "fiu":
            raise BadAnswer(f"step() returned {name} of type {values.dtype}. Return real numbers")
        if values.shape not in (self._shape, self._shape[-1:], ()):
            raise BadAnswer(
                f"step() returned {name} of shape {values.shape}. "
                f"Return one value for each inverter, shape {self._shape}"
            )
        return np.full(self._shape, values, dtype=float)
