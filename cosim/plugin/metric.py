"""The base of metrics: scores of a run, made from its true values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike

from cosim.errors import suggest
from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin
from cosim.scenario.schema import Cost, Limits


class Rows:
    """Consecutive rows of a run's true series, under the trace's names, as in `rows.voltage_pu`.

    Each is a read-only array, [time] or [time, column]. `dir(rows)` lists them.
    """

    def __init__(self, names: Collection[str], read: Callable[[str], np.ndarray]) -> None:
        self._names, self._read = names, read

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names:
            raise AttributeError(f"this run has no series {name!r}. {suggest(name, self._names)}")
        values = vars(self)[name] = self._read(name).view()
        values.flags.writeable = False
        return values

    def __dir__(self) -> list[str]:
        return list(self._names)

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True)
class MetricContext:
    """What the columns of the rows stand for. Unlike a controller, a metric sees every node."""

    nodes: tuple[str, ...]
    ders: tuple[str, ...]
    der_nodes: np.ndarray
    rating_kva: np.ndarray
    v_min_pu: np.ndarray
    """[node]"""
    v_max_pu: np.ndarray
    limits: Limits
    cost: Cost
    step_s: float
    feeder: Feeder


class Metric(Plugin[MetricContext], ABC):
    """A value for each row, and the way to make one number of them. Each run has its own."""

    units: ClassVar[str] = "1"
    """Of the values. An integral is in these times seconds."""
    over_time: ClassVar[Literal["mean", "integral", "max", "min"]] = "mean"
    higher_is_better: ClassVar[bool] = False
    """Which way `cosim tune` aims."""

    @abstractmethod
    def values(self, rows: Rows) -> ArrayLike:
        """[time]: a finite number for each row. Rows come once each, in order, in any portions."""
