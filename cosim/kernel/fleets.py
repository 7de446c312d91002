"""Where a device plug-in meets the plant."""

import math
import re
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from cosim.jit import compiled_in_place
from cosim.kernel.failures import BadAnswer, failure
from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.plugin.base import close_plugin
from cosim.plugin.device import Device, DeviceContext

_STATED = ("p_min_kw", "p_max_kw", "p_preferred_kw", "der_energy_kwh", "due_kwh", "due_in_s")
_FIT_TO_BEGIN_A_NAME = re.compile(r"[^\W\d_](?!.*__)\w{0,39}(?<!_)")
ROUNDING_KW = 1e-9
"""By this much a device's lowest P may exceed its highest."""


@compiled_in_place
def _fit(
    lowest: np.ndarray,
    highest: np.ndarray,
    preferred: np.ndarray,
    energy: np.ndarray,
    rating: np.ndarray,
) -> int:
    """Bring the offers within the ratings. Returns the first that is no offer, or -1."""
    for i in range(len(rating)):
        if not (lowest[i] <= highest[i] + ROUNDING_KW and math.isfinite(preferred[i] + energy[i])):
            return i
        highest[i] = min(max(highest[i], -rating[i]), rating[i])
        lowest[i] = min(max(lowest[i], -rating[i]), highest[i])
        preferred[i] = min(max(preferred[i], lowest[i]), highest[i])
    return -1


class Fleet:
    """The devices of one `[devices]` table, in one run."""

    def __init__(
        self,
        world: World,
        columns: Columns,
        label: str,
        sink: Callable[..., None],
        plugins: ExitStack,
    ) -> None:
        choice, feeder = world.scenario.devices[label], world.feeder
        own = feeder.pv_count + np.flatnonzero([name == label for name in feeder.fleet])
        with choice.blamed():
            self._device: Device = choice.make(_context(world, label, own))
        plugins.callback(close_plugin, self._device)
        number = list(world.scenario.devices).index(label)
        prefix = label if _FIT_TO_BEGIN_A_NAME.fullmatch(label) else f"devices{number}"
        self._device._sink = lambda name, *rest: sink(f"{prefix}_{name}", *rest)
        self._who = f"device {label!r} ({choice.entry.name})"
        self._own = slice(own[0], own[-1] + 1)
        self._stated = [
            slice(columns.of[name].start + own[0], columns.of[name].start + own[-1] + 1)
            for name in _STATED
        ]
        self._unserved_column, self._unserved_kwh = columns.of["unserved_kwh"].start, 0.0
        self._names, self._rating = feeder.ders.take(own).names, feeder.ders.rating_kva[own]

    def offer(self, time_s: float, true: np.ndarray) -> None:
        """Write what the devices offer, and their energy, into a working row."""
        lowest, highest, preferred, energy, due, due_in = (true[where] for where in self._stated)
        try:
            lowest[:], highest[:], preferred[:] = self._device.offer(time_s)
            device = self._device
            energy[:], due[:], due_in[:] = device.energy_kwh, device.due_kwh, device.due_in_s
            if (bad := _fit(lowest, highest, preferred, energy, self._rating)) >= 0:
                raise BadAnswer(
                    f"{self._names[bad]!r} offers {lowest[bad]:g} to {highest[bad]:g} kW, prefers "
                    f"{preferred[bad]:g} and holds {energy[bad]:g} kWh. Return the lowest P, the "
                    "highest and the preferred, in that order and as numbers"
                )
        except (Exception, SystemExit) as error:
            raise failure(self._who, time_s, error) from None

    def advance(self, time_s: float, der: np.ndarray, true: np.ndarray) -> None:
        """Tell the devices what they delivered, and add to the row what went unserved in it."""
        try:
            self._device.advance(time_s, der[self._own].copy())
            total_kwh = float(np.sum(self._device.unserved_kwh))
            if not math.isfinite(total_kwh):
                raise BadAnswer(f"its unserved_kwh is {total_kwh}. Keep it a finite number")
        except (Exception, SystemExit) as error:
            raise failure(self._who, time_s, error) from None
        true[self._unserved_column] += total_kwh - self._unserved_kwh
        self._unserved_kwh = total_kwh


def _context(world: World, label: str, own: np.ndarray) -> DeviceContext:
    feeder, timeline = world.feeder, world.timeline
    ders, units = feeder.ders.take(own), [feeder.der_units[der] for der in own]
    number = {name: n for n, name in enumerate(dict.fromkeys(units))}
    unit = np.array([number[name] for name in units])
    return DeviceContext(
        label=label,
        names=tuple(ders.names),
        buses=tuple(feeder.bus[conductor] for conductor in ders.plus),
        unit=unit,
        part=1 / np.bincount(unit)[unit],
        rating_kva=ders.rating_kva,
        storage=feeder.storage if world.scenario.fleets[label].from_feeder else None,
        start_s=timeline.start_s,
        last_s=timeline.last_s,
        step_s=timeline.step_s,
        seed=world.sections.seed,
    )
