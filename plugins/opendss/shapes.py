"""OpenDSS's load shapes as functions of time, on OpenDSS's own clock."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..messages import Notes
from ..reading import Term
from ..time_units import DAY_H, HOUR_S
from .engine import elements, number, numbers, object_named, value
from .network import CUSTOMER_CLASSES

Shape = Callable[[np.ndarray], np.ndarray]
SAME_HOUR = 1e-5
"""OpenDSS takes a time this near to one of a shape's own as that one."""


@dataclass(frozen=True, eq=False)
class Points:
    """Values that repeat. At a fixed interval, the first is that of the interval's end."""

    values: np.ndarray
    interval_h: float
    hours: np.ndarray
    """Only with an interval of 0."""
    holds: bool = False
    """With interpolation=edge, a value holds until the next one's time."""
    offset_h: float = 0.0

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        hour = self.offset_h + time_s // HOUR_S + time_s % HOUR_S / HOUR_S
        if self.interval_h > 0:
            point = (np.floor if self.holds else np.round)(hour / self.interval_h)
            return self.values[(point.astype(np.int64) - 1) % len(self.values)]
        hour = np.where(hour > self.hours[-1], hour % (self.hours[-1] or 1), hour)
        if self.holds:
            return np.r_[0, self.values][np.searchsorted(self.hours, hour + SAME_HOUR)]
        return np.interp(hour, self.hours, self.values)


@dataclass(frozen=True, eq=False)
class Curve:
    """An XYcurve: straight between its points, and straight on beyond them."""

    x: np.ndarray
    y: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if len(self.x) < 2:
            return np.full_like(x, self.y[0])
        left = (np.searchsorted(self.x, x) - 1).clip(0, len(self.x) - 2)
        return self.y[left] + (x - self.x[left]) * (np.diff(self.y) / np.diff(self.x))[left]


@dataclass(frozen=True, eq=False)
class PvPower:
    """The kW that a PV system can give."""

    pmpp_kw: float
    kva: float
    irradiance: float
    sun: Shape | None
    temperature: Shape | float
    by_temperature: Curve | None
    efficiency: Curve | None
    cut_out_kw: float
    limit_kw: float

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        ones = np.ones(len(time_s))
        panel_kw = self.pmpp_kw * self.irradiance * (self.sun(time_s) if self.sun else ones)
        if self.by_temperature:
            own = self.temperature
            panel_kw = panel_kw * self.by_temperature(own(time_s) if callable(own) else own * ones)
        kw = panel_kw * (self.efficiency(panel_kw / self.kva) if self.efficiency else 1.0)
        return np.where(panel_kw < self.cut_out_kw, 0.0, np.minimum(kw, self.limit_kw))


@dataclass(frozen=True, eq=False)
class Where:
    """`first` where it is not 0, and elsewhere `factor` times `otherwise`."""

    first: Shape
    factor: float
    otherwise: Shape

    def __call__(self, time_s: np.ndarray) -> np.ndarray:
        own = self.first(time_s)
        return np.where(own != 0, own, self.factor * self.otherwise(time_s))


class _LoadShape(NamedTuple):
    p: Points
    q: Points | None
    is_actual: bool


def usual_mode(engine: Any) -> str:
    """The first of daily, yearly and duty in which every element that has a shape follows one."""
    found = set()
    for kind in (*CUSTOMER_CLASSES, "vsource"):
        for element in elements(engine, kind):
            if not value(element, "daily"):
                found |= {mode for mode in ("yearly", "duty") if value(element, mode)}
    return "yearly" if "yearly" in found else "duty" if found else "daily"


class Shapes:
    """The shapes that elements follow in one of OpenDSS's time modes."""

    def __init__(self, engine: Any, mode: str, day: int, notes: Notes) -> None:
        self._notes = notes
        self._engine, self.mode, self._offset_h = engine, mode, float(DAY_H * (day - 1))
        self.used: dict[str, Shape] = {}
        self._read: dict[str, _LoadShape] = {}

    def name_for(self, element: Any, prefix: str = "") -> str:
        """The yearly and duty modes fall back on the daily shape, but for a generator's year."""
        if self.mode == "yearly" and element.Name.startswith("Generator."):
            return value(element, "yearly").lower()
        return (value(element, prefix + self.mode) or value(element, prefix + "daily")).lower()

    def is_actual(self, name: str) -> bool:
        """Whether it holds kW and kvar, and not multipliers."""
        return self._load_shape(name).is_actual

    def multipliers(self, name: str) -> tuple[str, str]:
        """The keys in `used` of its P and its Q."""
        p, q, _ = self._load_shape(name)
        return self.add(f"{name}: P", p), self.add(f"{name}: Q", q) if q else f"{name}: P"

    def actual_q(self, name: str, kvar_per_kw: float) -> Term:
        """Where an actual shape gives no Q, it follows P."""
        p, q, _ = self._load_shape(name)
        if not q:
            return kvar_per_kw, self.add(f"{name}: P", p)
        return 1.0, self.add(f"{name}: Q or {kvar_per_kw} P", Where(q, kvar_per_kw, p))

    def add(self, key: str, shape: Shape) -> str:
        self.used[key] = shape
        return key

    def pv_power(self, pv: Any) -> PvPower:
        """This leaves another object active in the engine."""
        pmpp_kw, kva = number(pv, "pmpp"), number(pv, "kva")
        start_h = number(pv, "dutystart") if self.mode != "daily" else 0.0
        sun, heat = self.name_for(pv), self.name_for(pv, "t")
        irradiance, temperature = number(pv, "irradiance"), number(pv, "temperature")
        cut_out_kw = kva * number(pv, "%cutout") / 100
        limit_kw = min(kva, pmpp_kw * number(pv, "%pmpp") / 100)
        curves = value(pv, "p-tcurve"), value(pv, "effcurve")  # while it is the active object
        by_temperature, efficiency = map(self._curve, curves)
        points = self._load_shape(sun).p if sun else None
        return PvPower(
            pmpp_kw,
            kva,
            irradiance,
            points and replace(points, offset_h=self._offset_h + start_h),
            self._temperatures(heat) if heat else temperature,
            by_temperature,
            efficiency,
            cut_out_kw,
            limit_kw,
        )

    def _load_shape(self, name: str) -> _LoadShape:
        if name not in self._read:
            own = object_named(self._engine, "loadshape", name)
            holds = value(own, "interpolation").lower() == "edge"
            shape = self._engine.ActiveCircuit.LoadShapes
            shape.Name = name
            hours = np.zeros(0) if shape.HrInterval else shape.TimeArray
            values, interval_h = (shape.Pmult, shape.HrInterval) if shape.Npts else (np.ones(1), 1)
            p = Points(values, interval_h, hours, holds, self._offset_h)
            has_q = len(shape.Qmult) == shape.Npts and (shape.Npts > 1 or value(own, "qmult"))
            if holds and not interval_h and not has_q:
                self._notes.add("Q follows P, where OpenDSS makes it 0 between hours, in", name)
            q = replace(p, values=shape.Qmult) if has_q else None
            self._read[name] = _LoadShape(p, q, shape.UseActual)
        return self._read[name]

    def _temperatures(self, name: str) -> Points:
        own = object_named(self._engine, "tshape", name)
        values, hours = np.array(numbers(own, "temp")), np.array(numbers(own, "hour"))
        return Points(values, number(own, "interval"), hours, offset_h=self._offset_h)

    def _curve(self, name: str) -> Curve | None:
        if not name:
            return None
        own = object_named(self._engine, "xycurve", name)
        return Curve(np.array(numbers(own, "xarray")), np.array(numbers(own, "yarray")))
