"""The base of devices: batteries, cars, flexible loads and whatever else has a state."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from cosim.physics.connections import Storage
from cosim.plugin.base import Plugin
from cosim.plugin.diagnostics import Recorder
from cosim.streams import RandomStream


@dataclass(frozen=True)
class DeviceContext:
    """The devices of one `[devices]` table. A unit on several phases is one device on each."""

    label: str
    names: tuple[str, ...]
    """[device]: LABEL@NODE, as along `der`."""
    buses: tuple[str, ...]
    """[device]"""
    unit: np.ndarray
    """[device]: the number, from 0, of the battery, charger or other unit that it is a phase of."""
    part: np.ndarray
    """[device]: its share of that unit, by which to multiply the unit's energies."""
    rating_kva: np.ndarray
    """[device]: already its share."""
    storage: Storage | None
    """[device]: the feeder's own batteries, if the table took them over."""
    start_s: float
    last_s: float
    """The times of the run's first and last row."""
    step_s: float
    seed: int

    def stream(self, name: str, width: int = 1) -> RandomStream:
        """A random stream of this table's own. Index it by time or by day, not by call."""
        return RandomStream(self.seed, f"devices/{self.label}/{name}", width)


class Device(Plugin[DeviceContext], Recorder, ABC):
    """A fleet of like devices, with a state of its own in each run. P is positive when injected.

    At each row the kernel calls `offer`, then has the devices deliver, and then calls `advance`.
    What it records as NAME is stored as the diagnostic LABEL_NAME.
    """

    energy_kwh: ArrayLike = 0.0
    """[device]: what each holds now. Controllers see it, and the trace keeps it."""
    due_kwh: ArrayLike = 0.0
    """[device]: what each must hold by a deadline, as a car must by its departure."""
    due_in_s: ArrayLike = 0.0
    """[device]: the time left until then. Controllers see both; 0 means that nothing is due."""
    unserved_kwh: ArrayLike = 0.0
    """What their owners have had to go without since the start: a total, or one for each."""

    @abstractmethod
    def offer(self, time_s: float) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """The lowest P, the highest, and the P taken when left alone, for the step from `time_s`.

        Each is in kW, [device] or one number for all. The rating limits them further.
        """

    def advance(self, time_s: float, p_kw: np.ndarray) -> None:
        """Move the state on by one step, in which `p_kw` was delivered.

        That lies within the offer, except that a tripped device delivers 0 whatever it offered.
        """
