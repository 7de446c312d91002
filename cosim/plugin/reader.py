"""The base of feeder readers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin


@dataclass(frozen=True)
class ReaderContext:
    """What a reader is asked to read."""

    source: Any
    """An absolute `Path`, the reader's own name, or an object handed in from Python."""
    slack_pu: float | None
    """The slack voltage that the scenario asks for, or None for the source's own."""
    switching: tuple[tuple[str, ...], ...] = ()
    """The names in each `open` and each `close` of the events. A reader that merges buses across
    closed switches keeps these ones as branches."""


class FeederReader(Plugin[ReaderContext], ABC):
    """Turns `[feeder] source` into a `Feeder`. Other keys of `[feeder]` are its options.

    Refuse with `cosim.InputError`, or name with `warnings.warn`, whatever is not modelled.
    """

    files_read: list[Path] | None = None
    """Set in `read` to every file that was read. `cosim.Simulation` then reads the feeder again
    only when one of them has changed."""

    @classmethod
    def accepts(cls, source: Any) -> bool:
        """Whether this reader reads the path or object. One that accepts none is chosen by name."""
        return False

    @abstractmethod
    def read(self) -> Feeder: ...

    @classmethod
    def settle(
        cls, options: Any, feeder: Feeder, der: np.ndarray, load: np.ndarray, slack_pu: float | None
    ) -> Feeder:
        """The feeder with its own controls, such as taps, settled at the run's first row.

        `feeder` has the scenario's inverters and areas, and `der` and `load` are as a grid gets
        them, with no control. This may run on another machine, so it must open no file.
        """
        return feeder
