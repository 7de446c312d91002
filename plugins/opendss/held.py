"""Says so when a grid that holds taps and capacitors keeps one that its control would have moved.

It needs no engine: each control's test is put to the conductors' voltages.
"""

import warnings
from collections.abc import Callable

import numpy as np

import cosim

from ..messages import listed
from .engine import GROUND
from .names import (
    coded_conductor,
    decoded,
)
from .record import ATTACHMENT, CONTROLLED, Element, Record

CHECK_EVERY_S = 10.0
HALF_A_TAP = 0.003
"""In pu. A tap nearer than this to its limit can go no further."""
WATCHED_CAPACITOR_TYPES = ("voltage", "current", "kvar")
Test = Callable[[np.ndarray], np.ndarray]
"""From [conductor, case] of voltages, whether the control wants to act in each case."""


class HeldControls:
    """Call `check` with the voltages of every step. It warns once."""

    def __init__(self, feeder: cosim.Feeder, step_s: float) -> None:
        self._step_s, text = step_s, feeder.attachments.get(ATTACHMENT, "")
        self._tests: dict[str, tuple[Test, float]] = {}
        self._since_s: dict[str, np.ndarray] = {}
        if any(f'"{kind}.' in text for kind in CONTROLLED):  # Else the record need not be read.
            self._feeder, self._record = feeder, Record(text)
            self._elements = {element.name: element for element in self._record.elements}
            self._base_kv = np.array(self._record.base_kv)
            self._index = {coded_conductor(name): i for i, name in enumerate(feeder.conductors)}
            for control in self._record.controls:
                own = dict(control.properties)
                moved = [self._elements[name] for name in control.acts_on if name in self._elements]
                make = self._regulator if control.kind == "regcontrol" else self._capacitor
                if moved and (test := make(own, moved[0])):
                    self._tests[decoded(control.name)] = test, float(own["delay"])
        self._next_s = -np.inf if self._tests else np.inf

    def check(self, time_s: float, voltage: np.ndarray) -> None:
        """`voltage` is [conductor] or [case, conductor]."""
        if time_s < self._next_s:
            return
        self._next_s, v, due = time_s + CHECK_EVERY_S, np.atleast_2d(voltage).T, []
        for name, (test, delay_s) in self._tests.items():
            since_s = np.where(test(v), np.minimum(self._since_s.get(name, np.inf), time_s), np.inf)
            self._since_s[name] = since_s
            if time_s + self._step_s > since_s.min() + delay_s:
                due.append(name)
        if due:
            self._next_s = np.inf
            warnings.warn(
                f"this grid holds taps and capacitors, but {listed(due)} would have acted by "
                f'{cosim.format_clock(time_s)}. To let them, set [grid] plugin = "opendss"',
                stacklevel=2,
            )

    def _regulator(self, own: dict[str, str], transformer: Element) -> Test | None:
        """`own` are the control's properties."""
        if own["maxtapchange"] == "0":
            return None
        winding, tapped = int(own["winding"]) - 1, int(own["tapwinding"]) - 1
        bus, conn = (_each(transformer, key)[winding] for key in ("bus", "conn"))
        phases, remote = int(_each(transformer, "phases")[0]), own.get("bus")
        volts = self._volts(remote or bus, phases, conn == "delta")
        amperes = self._amperes(transformer, bus, phases)
        room = _room_to_move(transformer, tapped)
        can_lower, can_raise = room if tapped == winding else room[::-1]
        ratio = float(own["remoteptratio" if remote else "ptratio"])
        is_reversible = "Yes" in (own["reversible"], own["cogen"]) and not remote
        began_reversed: np.ndarray | None = None

        def test(v: np.ndarray) -> np.ndarray:
            nonlocal began_reversed
            sensed, current = volts(v) / ratio, amperes(v) / float(own["ctprim"])
            if remote:
                level = abs(sensed)
            elif float(own["ldc_z"]):
                level = abs(sensed) - float(own["ldc_z"]) * abs(current)
            else:  # The current flows into the winding, so this is the drop along the line.
                level = abs(sensed + complex(float(own["r"]), float(own["x"])) * current)
            excess = _chosen(level, own["ptphase"]) - float(own["vreg"])
            half_band = float(own["band"]) / 2
            acts = (can_lower & (excess > half_band)) | (can_raise & (excess < -half_band))
            if float(own["vlimit"]) and not remote:
                over = _chosen(abs(sensed), own["ptphase"]) > float(own["vlimit"])
                acts |= can_lower & over
            if not is_reversible:
                return acts
            kw = (volts(v) * amperes(v).conj()).real.sum(axis=0) / 1000
            is_reversed = kw > float(own["revthreshold"])
            if began_reversed is None:
                began_reversed = is_reversed
            return (is_reversed != began_reversed) | (acts & ~is_reversed)

        return test

    def _capacitor(self, own: dict[str, str], capacitor: Element) -> Test | None:
        watched, kind = self._elements.get(own.get("element", "")), own["type"].lower()
        if watched is None or kind not in WATCHED_CAPACITOR_TYPES:
            return None
        terminal, phases = int(own["terminal"]), int(_each(watched, "phases")[0])
        buses = _each(watched, "bus") or _each(watched, "bus1") + _each(watched, "bus2")
        bus, is_delta = buses[terminal - 1], _each(capacitor, "conn") == ["delta"]
        volts, to_earth = self._volts(bus, phases, is_delta), self._volts(bus, phases, False)
        guarded = self._volts(own["vbus"], phases, is_delta) if own.get("vbus") else volts
        amperes = self._amperes(watched, bus, phases)
        states = [float(state) for state in _each(capacitor, "states")[-1].split()]
        on, off, ratio = (float(own[key]) for key in ("onsetting", "offsetting", "ptratio"))

        def test(v: np.ndarray) -> np.ndarray:
            if kind == "voltage":
                level = _chosen(abs(volts(v)), own["ptphase"]) / ratio
                closes, opens = level < on, level > off
            else:
                kvar = (to_earth(v) * amperes(v).conj()).imag.sum(axis=0) / 1000
                current = _chosen(abs(amperes(v)), own["ctphase"]) / float(own["ctratio"])
                level = kvar if kind == "kvar" else current
                closes, opens = level > on, level < off
            if own["voltoverride"] == "Yes" and kind != "voltage":
                level = _chosen(abs(guarded(v)), own["ptphase"]) / ratio
                closes |= level < float(own["vmin"])
                opens |= level > float(own["vmax"])
            return (closes & (not all(states))) | (opens & any(states))

        return test

    def _conductors(self, bus: str, phases: int) -> list[int]:
        """Of a terminal: its phases and then its return."""
        name, *given = bus.split(".")
        by_default = [*range(1, phases + 1), 0]
        numbers = [*map(int, given), *by_default[len(given) :]]
        return [self._index.get(f"{name}.{number}", GROUND) for number in numbers[: phases + 1]]

    def _volts(self, bus: str, phases: int, is_delta: bool) -> Test:
        """[phase, case]"""
        *plus, last = self._conductors(bus, phases)
        minus = np.roll(plus, -1) if is_delta and phases > 1 else np.full(phases, last)
        volts_per_pu = np.r_[1000 * self._base_kv, 0]  # The last is for GROUND.
        up, down = volts_per_pu[plus, None], volts_per_pu[minus, None]
        return lambda v: up * v[plus] - down * v[minus]

    def _amperes(self, element: Element, bus: str, phases: int) -> Test:
        """[phase, case], into the element."""
        terminals, at = self._feeder.terminals, self._conductors(bus, phases)[:phases]
        own = np.flatnonzero(terminals.branch == element.branch)
        rows = [own[np.argmax(terminals.conductor[own] == conductor)] for conductor in at]
        admittance = terminals.admittance[rows, :]
        columns = np.unique(admittance.indices)
        per_pu = admittance[:, columns].toarray() / self._base_kv[at, None]
        return lambda v: per_pu @ v[columns]


def _room_to_move(transformer: Element, winding: int) -> tuple[bool, bool]:
    """Whether the winding's tap can go down, and whether it can go up."""
    settled = _each(transformer, "taps")  # Where there are such, they replace each winding's own.
    tap = float((settled[0].split() if settled else _each(transformer, "tap"))[winding])
    low, high = (float(_each(transformer, key)[winding]) for key in ("mintap", "maxtap"))
    return tap > low + HALF_A_TAP, tap < high - HALF_A_TAP


def _each(element: Element, key: str) -> list[str]:
    """A winding's property has one value for each winding."""
    return [text for name, text in element.properties if name == key]


def _chosen(levels: np.ndarray, phase: str) -> np.ndarray:
    """From [phase, case], the level that a control's ptphase or ctphase asks for."""
    if phase.isdigit():
        return levels[min(int(phase), len(levels)) - 1]
    return {"max": levels.max(0), "min": levels.min(0), "avg": levels.mean(0)}[phase.lower()]
