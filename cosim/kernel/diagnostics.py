"""Series that are set now and then: commands, and what plug-ins record."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.kernel.block import Block
from cosim.kernel.cursor import Cursor
from cosim.series import DIMENSIONS, Series

MAX_DIAGNOSTICS = 200
MAX_DIAGNOSTIC_SIZE = 1_000_000


class Held:
    """A series that is set now and then, and keeps its value in between and across blocks."""

    def __init__(self, initial: np.ndarray, rows: int) -> None:
        self.values = initial[None, ...]
        self.begin(rows)

    def begin(self, rows: int) -> None:
        # Entry 0 carries the last value in from the block before; row i is entry i + 1.
        last = self.filled()[-1] if len(self.values) > 1 else self.values[0]
        self.values = np.empty((rows + 1, *last.shape))
        self.values[:] = last  # So whatever a writer leaves alone keeps its value too.
        self.is_set = [False] * (rows + 1)

    def filled(self) -> np.ndarray:
        if all(self.is_set[1:]):
            return self.values[1:]
        return self.values[np.maximum.accumulate(np.arange(len(self.values)) * self.is_set)[1:]]


class Diagnostic(NamedTuple):
    held: Held
    shape: tuple[int, ...]
    units: str


class Diagnostics:
    """Of all the plug-ins of one run."""

    def __init__(self, now: Cursor, areas: int) -> None:
        self._now, self._areas = now, areas
        self._diagnostics: dict[tuple[str, int | None], Diagnostic] = {}

    def begin(self, block: Block) -> None:
        for diagnostic in self._diagnostics.values():
            diagnostic.held.begin(len(block))

    def record(self, area: int | None, name: str, value: ArrayLike, units: str) -> None:
        """Store a diagnostic of the grid, the controller, or the agent of one area."""
        shape = () if type(value) is float else np.shape(value)
        entry = self._diagnostics.get((name, area)) or self._declare(area, name, shape, units)
        if shape != entry.shape:
            raise ValueError(f"diagnostic {name!r} had the shape {entry.shape}, and now {shape}")
        if value is None:
            raise TypeError(f"diagnostic {name!r} must be a number or a vector, not None")
        entry.held.values[self._now.index + 1] = value
        entry.held.is_set[self._now.index + 1] = True

    def _declare(
        self, area: int | None, name: str, shape: tuple[int, ...], units: str
    ) -> Diagnostic:
        if not re.fullmatch(r"[^\W\d_](?!.*__)\w{0,79}", name) or name in DIMENSIONS:
            raise ValueError(
                f"{name!r} cannot name a diagnostic. Use letters, digits and single underscores, "
                f"and none of {', '.join(DIMENSIONS)}"
            )
        if len(shape) > 1 or np.prod(shape) > MAX_DIAGNOSTIC_SIZE:
            raise ValueError(
                f"diagnostic {name!r} has the shape {shape}. "
                f"Record a number or a vector of up to {MAX_DIAGNOSTIC_SIZE:,}"
            )
        if len({key[0] for key in self._diagnostics} | {name}) > MAX_DIAGNOSTICS:
            raise ValueError(f"more than {MAX_DIAGNOSTICS} diagnostics. Record vectors instead")
        held = Held(np.full(shape, np.nan), len(self._now.block))
        self._diagnostics[name, area] = Diagnostic(held, shape, str(units))
        return self._diagnostics[name, area]

    def series(self, rows: int) -> dict[str, Series]:
        series: dict[str, Series] = {}
        for (name, area), (held, shape, units) in self._diagnostics.items():
            values = held.filled()[:rows]
            if shape == (0,):  # An area with no inverters, say.
                continue
            if area is not None and not shape:
                empty = Series(np.full((rows, self._areas), np.nan), units, "area")
                series.setdefault(f"diagnostics/{name}", empty).values[:, area] = values
            else:
                own = name if area is None else f"{name}__area{area}"
                axis = f"{own}__index" if shape else None
                series[f"diagnostics/{own}"] = Series(values, units, axis)
        return series
