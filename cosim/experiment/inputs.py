"""From the scenario's profiles to the inputs of its runs."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np

from cosim.clock import format_clock
from cosim.errors import InputError, located
from cosim.experiment.left_out import (
    warn_of_held_storage,
    warn_of_replaced_sun,
    warn_of_unused_series,
)
from cosim.kernel.inputs import Inputs
from cosim.physics.connections import Connections
from cosim.physics.feeder import Feeder
from cosim.physics.topology import BusTree
from cosim.plugin.base import close_plugin
from cosim.plugin.profile import Profile, ProfileContext
from cosim.scenario.checked import Scenario
from cosim.scenario.choices import Choice


class _Range(NamedTuple):
    """Values beyond it are plainly in another unit."""

    low: float
    high: float
    meaning: str


_ANY_POWER = _Range(-1e9, 1e9, "a power in kW")
_PLAUSIBLE = {
    "solar": _Range(-0.1, 2.0, "a share of each inverter's rating"),
    "load": _Range(-20.0, 20.0, "a multiple of nominal load"),
    "load_q": _Range(-20.0, 20.0, "a multiple of nominal reactive load"),
    "head_setpoint": _ANY_POWER,
    "slack": _Range(0.5, 1.5, "a voltage in pu"),
    "price": _Range(-1e9, 1e9, "the price of a kWh"),
}


class ProfileInputs:
    """Inputs made by the scenario's profiles. Close it when done."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._scenario, self._feeder = scenario, feeder
        self._sun_span, self._has_warned = (np.inf, -np.inf), False
        pv = feeder.ders.take(np.arange(feeder.pv_count))
        self._rating_kva = pv.rating_kva
        own_max_kw = [feeder.own.p_max_kw.get(name, np.inf) for name in pv.names]
        self._p_max_kw = np.minimum(own_max_kw, pv.rating_kva)
        self._choices = dict(scenario.profiles)
        if self._choices["load"].entry.cls.gives_power:
            self._choices.setdefault("load_q", self._choices["load"])
        self._profiles: dict[str, Profile] = {}
        with ExitStack() as plugins:
            for context in _contexts(scenario, feeder, self._choices):
                choice = self._choices[context.quantity]
                with choice.blamed():
                    self._profiles[context.quantity] = profile = choice.make(context)
                plugins.callback(close_plugin, profile)
            self._driven = {
                quantity: self._driven_loads(quantity)
                for quantity in self._profiles.keys() & {"load", "load_q"}
            }
            warn_of_unused_series(scenario, feeder)
            warn_of_replaced_sun(scenario, feeder)
            warn_of_held_storage(feeder, self._profiles.get("load"))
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
        load = self._values("load", time_s)
        q_follows = "load_q" if "load_q" in self._profiles else "load"
        load_q = load if q_follows == "load" else self._values("load_q", time_s)
        available_kw = np.zeros((count, len(feeder.ders)), np.float32)
        if "solar" in self._profiles:
            unit_kw = 1.0 if self._profiles["solar"].gives_power else self._rating_kva
            sun_kw = self._values("solar", time_s) * unit_kw
            available_kw[:, : feeder.pv_count] = sun_kw.clip(0, self._p_max_kw)
        self._warn_of_clipping()

        def at_head(quantity: str) -> np.ndarray:
            return self._values(quantity, time_s)[:, 0].astype(np.float32)

        return Inputs(
            first=first,
            p_available_kw=available_kw,
            load_p_kw=self._load_power("load", load, feeder.loads.p_kw),
            load_q_kvar=self._load_power(q_follows, load_q, feeder.loads.q_kvar),
            head_setpoint_kw=at_head("head_setpoint"),
            slack_pu=at_head("slack") if "slack" in self._profiles else None,
            price=at_head("price") if "price" in self._profiles else None,
        )

    def _driven_loads(self, quantity: str) -> np.ndarray | slice:
        """The load of each of a profile's columns."""
        profile, names = self._profiles[quantity], self._feeder.loads.names
        driven = (*profile.context.devices, *(profile.fixed_loads or ()))
        if driven == names:
            return slice(None)
        number = {name: k for k, name in enumerate(names)}
        with self._choices[quantity].blamed():
            return np.array([number[name] for name in driven], dtype=np.int64)

    def _load_power(self, quantity: str, values: np.ndarray, nominal: np.ndarray) -> np.ndarray:
        """[time, load]: nominal, but for the loads that the profile drives."""
        power = np.full((len(values), len(nominal)), nominal, np.float32)
        if profile := self._profiles.get(quantity):
            driven = self._driven[quantity]
            power[:, driven] = values if profile.gives_power else values * nominal[driven]
        return power

    def _values(self, quantity: str, time_s: np.ndarray) -> np.ndarray:
        """[time, device] or [time, 1]. NaN when there is no such profile, or no device for it."""
        if quantity not in self._profiles:
            return np.full((len(time_s), 1), np.nan)
        profile, choice = self._profiles[quantity], self._choices[quantity]
        with choice.blamed(), located(choice.key):
            values = np.asarray(profile.values(time_s.copy()), dtype=float)
            rows = len(time_s)
            devices = len(profile.context.devices) + len(profile.fixed_loads or ())
            if values.shape not in ((rows,), (rows, 1), (rows, devices)):
                raise ValueError(
                    f"values() returned the shape {values.shape}, not ({rows},) or {rows, devices}"
                )
            values = values.reshape(rows, -1)
            self._check_range(quantity, time_s, values)
        return values

    def _check_range(self, quantity: str, time_s: np.ndarray, values: np.ndarray) -> None:
        profile = self._profiles[quantity]
        is_power = profile.gives_power and quantity in ("solar", "load", "load_q")
        is_vouched = profile.vouches_for_unit and quantity in ("load", "load_q")
        low, high, meaning = _ANY_POWER if is_power or is_vouched else _PLAUSIBLE[quantity]
        if quantity == "head_setpoint":
            values = np.where(np.isnan(values), 0, values)
        lowest, highest = (values.min(), values.max()) if values.size else (low, high)
        if not low <= lowest <= highest <= high:
            row, column = np.argwhere(~((low <= values) & (values <= high)))[0]
            raise InputError(
                f"{values[row, column]:g} at {format_clock(time_s[row])} cannot be {meaning}. "
                f"Scale the profile to lie between {low:g} and {high:g}"
            )
        if quantity == "solar" and not is_power:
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


def _contexts(
    scenario: Scenario, feeder: Feeder, choices: Mapping[str, Choice]
) -> Iterator[ProfileContext]:
    """A context for each quantity that has something to drive."""
    timeline, tree = scenario.timeline, BusTree(feeder)
    position_m = tree.position_m()[tree.of_conductor]
    loads = feeder.loads.take(np.flatnonzero(~feeder.loads.fixed))
    tables = {"solar": feeder.ders.take(np.arange(feeder.pv_count)), "load": loads, "load_q": loads}
    for quantity, choice in choices.items():
        devices = tables.get(quantity, Connections(names=["head"], plus=feeder.slack[:1]))
        drives_fixed = devices is loads and choice.entry.cls.fixed_loads is not None
        if len(devices) or (drives_fixed and len(feeder.loads)):
            yield ProfileContext(
                quantity=quantity,  # type: ignore[arg-type]
                start_s=timeline.start_s,
                last_s=timeline.last_s,
                step_s=timeline.step_s,
                devices=tuple(devices.names),
                buses=tuple(feeder.bus[conductor] for conductor in devices.plus),
                position_m=position_m[devices.plus],
                seed=scenario.sections.seed,
                feeder=feeder,
            )
