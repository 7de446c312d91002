"""From the scenario's profiles to the inputs of its runs."""

import warnings
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from cosim.clock import format_clock
from cosim.errors import InputError, located
from cosim.kernel.inputs import Inputs
from cosim.physics.feeder import Feeder
from cosim.physics.topology import BusTree
from cosim.plugin.base import close_plugin
from cosim.plugin.profile import Profile, ProfileContext
from cosim.scenario.checked import Scenario


class _Range(NamedTuple):
    """Values beyond it are plainly in another unit."""

    low: float
    high: float
    meaning: str


_PLAUSIBLE = {
    "solar": _Range(-0.1, 2.0, "a share of each inverter's rating"),
    "load": _Range(-20.0, 20.0, "a multiple of nominal load"),
    "head_setpoint": _Range(-1e9, 1e9, "a power in kW"),
    "slack": _Range(0.5, 1.5, "a voltage in pu"),
    "price": _Range(-1e9, 1e9, "the price of a kWh"),
}


class ProfileInputs:
    """Inputs made by the scenario's profiles. Close it when done."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._scenario, self._feeder = scenario, feeder
        timeline, loads, pv = scenario.timeline, feeder.loads, slice(feeder.pv_count)
        self._scaled = np.flatnonzero(~loads.fixed)
        self._sun_span, self._has_warned = (np.inf, -np.inf), False
        tree = BusTree(feeder)
        position_m = tree.position_m()[tree.of_conductor]
        devices = {
            "solar": (feeder.ders.names[pv], feeder.ders.plus[pv]),
            "load": (tuple(loads.take(self._scaled).names), loads.plus[self._scaled]),
        }
        self._profiles: dict[str, Profile] = {}
        with ExitStack() as plugins:
            for quantity, choice in scenario.profiles.items():
                names, conductors = devices.get(quantity, (("head",), feeder.slack[:1]))
                context = ProfileContext(
                    quantity=quantity,  # type: ignore[arg-type]
                    start_s=timeline.start_s,
                    last_s=timeline.last_s,
                    step_s=timeline.step_s,
                    devices=tuple(names),
                    buses=tuple(feeder.bus[conductor] for conductor in conductors),
                    position_m=position_m[conductors],
                    seed=scenario.sections.seed,
                )
                if names:
                    with choice.blamed():
                        self._profiles[quantity] = choice.make(context)
                    plugins.callback(close_plugin, self._profiles[quantity])
            self.close = plugins.pop_all().close

    def check(self, block_rows: int) -> None:
        """Go through the whole run, so that a bad value is refused before it starts."""
        timeline = self._scenario.timeline
        with located(self._scenario.place):
            for quantity in self._profiles:
                for first, count in timeline.blocks(block_rows):
                    self._values(quantity, timeline.time_s(first, count))
        self._warn_of_clipping()

    def read(self, first: int, count: int) -> Inputs:
        time_s, feeder = self._scenario.timeline.time_s(first, count), self._feeder
        loads, pv = feeder.loads, slice(feeder.pv_count)
        multiple = self._values("load", time_s)
        if len(self._scaled) < len(loads):
            scaled, multiple = multiple, np.ones((count, len(loads)))
            multiple[:, self._scaled] = scaled
        available_kw = np.zeros((count, len(feeder.ders)), np.float32)
        available_kw[:, pv] = self._values("solar", time_s).clip(0, 1) * feeder.ders.rating_kva[pv]
        self._warn_of_clipping()

        def at_head(quantity: str) -> np.ndarray:
            return self._values(quantity, time_s)[:, 0].astype(np.float32)

        return Inputs(
            first=first,
            p_available_kw=available_kw,
            load_p_kw=(multiple * loads.p_kw).astype(np.float32),
            load_q_kvar=(multiple * loads.q_kvar).astype(np.float32),
            head_setpoint_kw=at_head("head_setpoint"),
            slack_pu=at_head("slack") if "slack" in self._profiles else None,
            price=at_head("price") if "price" in self._profiles else None,
        )

    def _values(self, quantity: str, time_s: np.ndarray) -> np.ndarray:
        """[time, device] or [time, 1]. NaN when there is no such profile, or no device for it."""
        if quantity not in self._profiles:
            return np.full((len(time_s), 1), np.nan)
        profile, choice = self._profiles[quantity], self._scenario.profiles[quantity]
        with choice.blamed(), located(choice.key):
            values = np.asarray(profile.values(time_s.copy()), dtype=float)
            rows, devices = len(time_s), len(profile.context.devices)
            if values.shape not in ((rows,), (rows, 1), (rows, devices)):
                raise ValueError(
                    f"values() returned the shape {values.shape}, not ({rows},) or {rows, devices}"
                )
            values = values.reshape(rows, -1)
            self._check_range(quantity, time_s, values)
        return values

    def _check_range(self, quantity: str, time_s: np.ndarray, values: np.ndarray) -> None:
        low, high, meaning = _PLAUSIBLE[quantity]
        if quantity == "head_setpoint":
            values = np.where(np.isnan(values), 0, values)
        lowest, highest = values.min(), values.max()
        if not low <= lowest <= highest <= high:
            row, column = np.argwhere(~((low <= values) & (values <= high)))[0]
            raise InputError(
                f"{values[row, column]:g} at {format_clock(time_s[row])} cannot be {meaning}. "
                f"Scale the profile to lie between {low:g} and {high:g}"
            )
        if quantity == "solar":
            self._sun_span = min(self._sun_span[0], lowest), max(self._sun_span[1], highest)

    def _warn_of_clipping(self) -> None:
        lowest, highest = self._sun_span
        if (lowest < 0 or highest > 1) and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"profiles.solar spans {lowest:g} to {highest:g} of the rating, and is "
                "clipped to lie between 0 and 1",
                stacklevel=2,
            )
