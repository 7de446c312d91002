"""The base of profiles: sun, load, and the set-point, voltage and price at the head, over time."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin
from cosim.streams import RandomStream

Quantity = Literal["solar", "load", "load_q", "head_setpoint", "slack", "price"]


@dataclass(frozen=True)
class ProfileContext:
    """What a profile is for."""

    quantity: Quantity
    """solar: share of each inverter's rating. load: multiple of nominal. load_q: the same for Q
    alone. head_setpoint: kW. slack: pu. price: for a kWh."""
    start_s: float
    """Time of the run's first row, in seconds since midnight of the first day."""
    last_s: float
    """Time of its last row."""
    step_s: float
    devices: tuple[str, ...]
    """Names of the inverters, or of the loads that are not fixed; ("head",) for the others."""
    buses: tuple[str, ...]
    """The bus of each device."""
    position_m: np.ndarray
    """[device, 2]: where each device lies when the feeder is laid out by its line lengths."""
    seed: int
    feeder: Feeder = field(default=None, repr=False)  # type: ignore[assignment]
    """With the scenario's inverters. Its `own` has the source's time series and names."""

    def stream(self, name: str, width: int = 1) -> RandomStream:
        """A random stream of this profile's own. Index it by time, not by call."""
        return RandomStream(self.seed, f"profiles/{self.quantity}/{name}", width)


class Profile(Plugin[ProfileContext], ABC):
    """A function of time. Refuse in `setup` a run that it does not cover."""

    gives_power: ClassVar[bool] = False
    """Whether its sun and load are in kW, and its load_q in kvar. As the load profile it is then
    made a second time for load_q, unless the scenario has a profile for that."""
    fixed_loads: Sequence[str] | None = None
    """A profile that can drive fixed loads, such as storage, declares () here, and names in `setup`
    those that it does drive. Their columns follow those of `context.devices`."""
    vouches_for_unit: bool = False
    """Set in `setup` if the user has said that multiples of load are right, however large."""

    @abstractmethod
    def values(self, time_s: np.ndarray) -> np.ndarray:
        """Values at consecutive rows of the run: [time] for all devices, or [time, device].

        The value at a time must not depend on which other times are asked for, or in what order.
        NaN is allowed only for `head_setpoint`, where it means that there is no set-point.
        """
