"""The base of grids: the plant that controllers act on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin
from cosim.plugin.diagnostics import Recording


@dataclass(frozen=True)
class GridContext:
    """What a grid simulates."""

    feeder: Feeder
    step_s: float


class Grid(Plugin[GridContext], Recording, ABC):
    """Solves the feeder once a step. Each run has its own instance; the kernel adds the noise."""

    has_memory: bool = False
    """Whether `solve` depends on earlier calls. The optimum then uses the AC power flow instead."""

    @abstractmethod
    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The true readings, given the inverters' and the loads' power.

        `der` and `load` hold every P in kW, then every Q in kvar. The readings are one vector:
        each node's voltage in pu, the head's P and Q, each tie's P, and each tie's Q. It may be
        the same array on every call. Raise `cosim.RunError` when there is no solution.
        """
