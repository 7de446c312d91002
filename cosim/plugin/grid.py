"""The base of grids: the plant that controllers act on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin
from cosim.plugin.diagnostics import Recorder


@dataclass(frozen=True)
class GridContext:
    """What a grid simulates."""

    feeder: Feeder
    step_s: float
    cases: int = 1
    """How many seeds this instance solves at once. It is 1 unless the grid is `batched`."""


class Grid(Plugin[GridContext], Recorder, ABC):
    """Solves the feeder once a step. Each run has its own instance; the kernel adds the noise."""

    batched: ClassVar[bool] = False
    """True if every array that it takes or gives, and the slack's voltage, has a leading axis of
    cases. It then gives NaN readings for a case that has no solution."""

    has_memory: bool = False
    """Whether `solve` depends on earlier calls. The optimum then uses the AC power flow instead."""

    @abstractmethod
    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        """The true readings, given the inverters' and the loads' power.

        `der` and `load` hold every P in kW, then every Q in kvar. The readings are one vector:
        each node's voltage in pu, the head's P and Q, each tie's P, and each tie's Q. It may be
        the same array on every call. Do not alter `der` or `load`: they are the run's own record.
        Raise `cosim.RunError` when there is no solution.
        """

    def conductor_voltages(self) -> np.ndarray:
        """Optional: each conductor's complex voltage in pu, at the last solution.

        Losses, loading and angles follow from them.
        """
        raise NotImplementedError

    def terminal_currents(self) -> np.ndarray | None:
        """The current into each of `feeder.terminals`, in kVA per pu.

        Only a grid whose admittances move away from the feeder's, as with taps, need give them.
        """
        return None

    def change_feeder(self, feeder: Feeder) -> None:
        """Optional: go on with this feeder, in which branches have been switched.

        Without this method the grid is made again, which is refused if it `has_memory`.
        """
        raise NotImplementedError

    def set_slack(self, voltage_pu: Any) -> None:
        """Optional: from now on, multiply the slack's voltages by `feeder.slack_factor` of this.

        Without this method the grid is given a changed feeder.
        """
        raise NotImplementedError


def offers(grid: type[Grid], method: str) -> bool:
    """Whether a grid has one of the optional methods."""
    return getattr(grid, method) is not getattr(Grid, method)
