"""The base of feeder readers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from cosim.physics.feeder import Feeder
from cosim.plugin.base import Plugin


@dataclass(frozen=True)
class ReaderContext:
    """What a reader is asked to read."""

    source: Any
    """An absolute `Path`, the reader's own name, or an object handed in from Python."""
    slack_pu: float | None
    """The slack voltage that the scenario asks for, or None for the source's own."""


class FeederReader(Plugin[ReaderContext], ABC):
    """Turns `[feeder] source` into a `Feeder`. Other keys of `[feeder]` are its options.

    Refuse with `cosim.InputError`, or name with `warnings.warn`, whatever is not modelled.
    """

    @classmethod
    def accepts(cls, source: Any) -> bool:
        """Whether this reader reads the path or object. One that accepts none is chosen by name."""
        return False

    @abstractmethod
    def read(self) -> Feeder: ...
