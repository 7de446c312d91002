"""From the scenario's profiles to the inputs of its runs."""

import warnings

import numpy as np

from cosim.clock import format_clock
from cosim.errors import InputError, located
from cosim.kernel.inputs import Inputs
from cosim.physics.feeder import Feeder
from cosim.physics.topology import BusTree
from cosim.plugin.profile import Profile, ProfileContext
from cosim.scenario.checked import Scenario

# Values beyond these are plainly in another unit.
_PLAUSIBLE = {
    "solar": (-0.1, 2.0, "a share of each inverter's rating"),
    "load": (-20.0, 20.0, "a multiple of nominal load"),
    "head_setpoint": (-1e9, 1e9, "a power in kW"),
}


class ProfileInputs:
    """Inputs made by the scenario's profiles."""

    def __init__(self, scenario: Scenario, feeder: Feeder) -> None:
        self._scenario, self._feeder = scenario, feeder
        timeline, loads = scenario.timeline, feeder.loads
        self._scaled = np.flatnonzero(~loads.fixed)
        tree = BusTree(feeder)
        position_m = tree.position_m()[tree.of_conductor]
        devices = {
            "solar": (feeder.ders.names, feeder.ders.plus),
            "load": (tuple(loads.take(self._scaled).names), loads.plus[self._scaled]),
            "head_setpoint": (("head",), feeder.slack[:1]),
        }
        self._profiles: dict[str, Profile] = {}
        for quantity, choice in scenario.profiles.items():
            names, conductors = devices[quantity]
            context = ProfileContext(
                quantity=quantity,  # type: ignore[arg-type]
                start_s=timeline.start_s,
                last_s=float(timeline.time_s(timeline.rows - 1, 1)[0]),
                step_s=timeline.step_s,
                devices=tuple(names),
                buses=tuple(feeder.bus[conductor] for conductor in conductors),
                position_m=position_m[conductors],
                seed=scenario.sections.seed,
            )
            if names:
                with choice.blamed():
                    self._profiles[quantity] = choice.make(context)

    def check(self, block_rows: int) -> None:
        """Go through the whole run, so that a bad value is refused before it starts."""
        timeline = self._scenario.timeline
        for quantity in self._profiles:
            low, high, meaning = _PLAUSIBLE[quantity]
            lowest, highest = np.inf, -np.inf
            for first, count in timeline.blocks(block_rows):
                time_s = timeline.time_s(first, count)
                values = self._values(quantity, time_s)
                if quantity == "head_setpoint":
                    values = np.where(np.isnan(values), 0, values)
                if not low <= values.min() <= values.max() <= high:
                    row, column = np.argwhere(~((low <= values) & (values <= high)))[0]
                    raise InputError(
                        f"profiles.{quantity}: {values[row, column]:g} at "
                        f"{format_clock(time_s[row])} cannot be {meaning}. "
                        f"Scale the profile to lie between {max(low, -high):g} and {high:g}"
                    )
                lowest, highest = min(lowest, values.min()), max(highest, values.max())
            if quantity == "solar" and (lowest < 0 or highest > 1):
                warnings.warn(
                    f"profiles.solar spans {lowest:g} to {highest:g} of the rating, and is "
                    "clipped to lie between 0 and 1",
                    stacklevel=2,
                )

    def read(self, first: int, count: int) -> Inputs:
        time_s = self._scenario.timeline.time_s(first, count)
        loads = self._feeder.loads
        multiple = self._values("load", time_s)
        if len(self._scaled) < len(loads):
            scaled, multiple = multiple, np.ones((count, len(loads)))
            multiple[:, self._scaled] = scaled
        share = self._values("solar", time_s).clip(0, 1)
        return Inputs(
            first=first,
            p_available_kw=(share * self._feeder.ders.rating_kva).astype(np.float32),
            load_p_kw=(multiple * loads.p_kw).astype(np.float32),
            load_q_kvar=(multiple * loads.q_kvar).astype(np.float32),
            head_setpoint_kw=self._values("head_setpoint", time_s)[:, 0].astype(np.float32),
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
        return values.reshape(rows, -1)
