"""The table of what is measured. A working row, its noise, the links that carry it, what a
controller is shown and what the trace keeps all follow from it.

To add a quantity, add its entry here, have the plant fill its columns, and, if it is sensed, give
`Observation` a field for it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.kernel.world import World

Condition = Callable[[World], object]


@dataclass(frozen=True)
class Noise:
    """White Gaussian noise. Quantities that share one stand together in the table."""

    stream: str
    deviation: Callable[[World], float | np.ndarray]


def _always(world: World) -> bool:
    return True


def _never(world: World) -> bool:
    return False


@dataclass(frozen=True)
class Quantity:
    name: str
    units: str
    site: str
    """A key of `World.sites`."""
    noise: Noise | None = None
    exists: Condition = _always
    """When the plant works it out."""
    sensed: Condition = _always
    """When controllers are shown it."""
    stored: Condition = _always
    """When the trace keeps its true value. It keeps measured_NAME whenever that has noise..."""
    always_measured: bool = False
    """...or always, with this."""
    shown_as: str | None = None
    """Its field of `Observation`, if that is not its name."""
    for_pv: str | None = None
    """Where there are no devices it equals this other quantity, and so shares its columns."""
    age: str | None = None
    """The field that tells how old it is, and so all that travels with it."""

    def is_measurement_stored(self, world: World) -> bool:
        is_noisy = self.noise and np.any(self.noise.deviation(world))
        return bool(self.sensed(world) and (is_noisy or self.always_measured))


def _has_devices(world: World) -> bool:
    return bool(world.feeder.fleet)


def _limits_loading(world: World) -> bool:
    return world.sections.limits.loading_pu is not None


def _meters_loads(world: World) -> bool:
    return world.sections.sensors.loads


def _power_noise(stream: str) -> Noise:
    return Noise(stream, lambda world: world.sections.sensors.power_noise_kw)


_VOLTAGE = Noise("voltage", lambda world: world.sections.sensors.voltage_noise_pu)
# A phasor's error is as large across it as along it, and a current's is that of its power.
_ANGLE = Noise("angle", lambda world: np.degrees(world.sections.sensors.voltage_noise_pu))
_LOADING = Noise("loading", lambda w: w.sections.sensors.power_noise_kw / w.phases.rating_kva)
_HEAD, _TIE, _DER, _BRANCH, _LOAD = map(_power_noise, ("head", "tie", "der", "branch", "load"))

QUANTITIES = (
    # What a grid returns, in its order.
    Quantity("voltage_pu", "pu", "node", _VOLTAGE, always_measured=True, age="voltage_age_s"),
    Quantity("head_p_kw", "kW", "head", _HEAD, always_measured=True, age="head_age_s"),
    Quantity("head_q_kvar", "kvar", "head", sensed=_never),
    Quantity("tie_p_kw", "kW", "tie", _TIE),
    Quantity("tie_q_kvar", "kvar", "tie", _TIE),
    # What inverters and devices deliver, and what they offer.
    Quantity("der_p_kw", "kW", "der", _DER, age="der_age_s"),
    Quantity("der_q_kvar", "kvar", "der", _DER),
    Quantity("p_available_kw", "kW", "der", stored=_never),
    Quantity("p_min_kw", "kW", "der", stored=_has_devices),
    Quantity("p_max_kw", "kW", "der", stored=_has_devices, for_pv="p_available_kw"),
    Quantity("p_preferred_kw", "kW", "der", stored=_has_devices, for_pv="p_available_kw"),
    Quantity(
        "der_energy_kwh",
        "kWh",
        "der",
        stored=_has_devices,
        shown_as="energy_kwh",
        for_pv="p_min_kw",
    ),
    Quantity("due_kwh", "kWh", "der", exists=_has_devices, stored=_never),
    Quantity("due_in_s", "s", "der", exists=_has_devices, stored=_never),
    Quantity("unserved_kwh", "kWh", "head", exists=_has_devices, sensed=_never),
    # What `Meters` makes of the complex voltages, in its order.
    Quantity("losses_kw", "kW", "head", exists=lambda world: world.has_phasors, sensed=_never),
    Quantity(
        "loading_pu",
        "pu",
        "branch",
        _LOADING,
        exists=lambda world: world.has_loading,
        sensed=_limits_loading,
        stored=_limits_loading,
        age="branch_age_s",
    ),
    Quantity("branch_p_kw", "kW", "branch", _BRANCH, exists=_limits_loading),
    Quantity("branch_q_kvar", "kvar", "branch", _BRANCH, exists=_limits_loading),
    Quantity("angle_deg", "deg", "node", _ANGLE, exists=lambda w: w.sections.sensors.angles),
    # The inputs have these two names, for the power at rated voltage.
    Quantity("load_p_kw", "kW", "load", _LOAD, _meters_loads, stored=_never, always_measured=True),
    Quantity(
        "load_q_kvar", "kvar", "load", _LOAD, _meters_loads, stored=_never, always_measured=True
    ),
)


class Columns:
    """Where each quantity that exists in this world lies in a working row.

    The true values come first. Then come the measurements that can differ from them.
    """

    def __init__(self, world: World) -> None:
        self.quantities = [quantity for quantity in QUANTITIES if quantity.exists(world)]
        self.sensed = [quantity for quantity in self.quantities if quantity.sensed(world)]
        self.single = {quantity.name for quantity in QUANTITIES if quantity.site == "head"}
        """Those with one value a row, and so no axis."""
        self.size = 0
        self.of: dict[str, slice] = {}
        for quantity in self.quantities:
            if quantity.for_pv and not _has_devices(world):
                self.of[quantity.name] = self.of[quantity.for_pv]
            else:
                self.of[quantity.name] = self._add(world, quantity)
        # Events can freeze or bias a node's sensors, even where they have no noise.
        apart = [
            own for own in self.sensed if own.is_measurement_stored(world) or own.site == "node"
        ]
        self.of_measured = self.of | {own.name: self._add(world, own) for own in apart}
        self.sources = np.r_[tuple(self.of[own.name] for own in apart)].astype(np.uint32)
        """For each column after the true ones, the column that it measures."""

    def span(self, *names: str) -> slice:
        """The columns of those of these neighbours that exist."""
        own = [self.of[name] for name in names if name in self.of]
        return slice(own[0].start, own[-1].stop) if own else slice(0, 0)

    def _add(self, world: World, quantity: Quantity) -> slice:
        start, self.size = self.size, self.size + len(world.sites[quantity.site].names)
        return slice(start, self.size)
