"""Series that are set now and then: commands, and what plug-ins record."""

import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.kernel.block import Block
from cosim.kernel.cursor import Cursor
from cosim.kernel.spool import Spool
from cosim.series import DIMENSIONS, Series

MAX_DIAGNOSTICS = 200
MAX_DIAGNOSTIC_SIZE = 1_000_000
WINDOW_VALUES = 2_000_000
"""The most values of one run's diagnostics to keep in memory, or else one row of them."""


class Held:
    """A series that is set now and then, and keeps its value in between and across blocks."""

    def __init__(self, initial: np.ndarray, rows: int) -> None:
        self.values = initial[None, ...]
        self.begin(rows)

    def begin(self, rows: int) -> None:
        # Entry 0 carries the last value in from the block before; row i is entry i + 1.
        last = self.filled()[-1] if len(self.values) > 1 else self.values[0]
        self.values = np.empty((rows + 1, *last.shape))
        self.values[0] = last
        self.is_set = [False] * (rows + 1)

    def set(self, index: int, value: ArrayLike) -> None:
        self.values[index + 1] = value
        self.is_set[index + 1] = True

    def filled(self, part: int | None = None) -> np.ndarray:
        """At every row. `part` picks along the value's own first axis."""
        values = self.values if part is None else self.values[:, part]
        if all(self.is_set[1:]):
            return values[1:]
        return values[np.maximum.accumulate(np.arange(len(values)) * self.is_set)[1:]]


class Diagnostic(NamedTuple):
    held: Held
    shape: tuple[int, ...]
    units: str


class Diagnostics:
    """Of all the plug-ins of one run.

    Memory holds a window of rows, which is as a rule the whole block. Diagnostics may appear at any
    row, and if they make the window shorter than that, the block's rows go to a spool.
    """

    def __init__(self, now: Cursor, areas: int) -> None:
        self._now, self._areas = now, areas
        self._diagnostics: dict[tuple[str, int | None], Diagnostic] = {}
        self._names: set[str] = set()
        self._width = 0
        self._start = self._rows = 0
        """The window's first index in the block, and its length."""
        self._spool: Spool | None = None

    def begin(self, block: Block) -> None:
        self._start, self._rows, self._spool = 0, len(block), None
        if len(block) > self.rows_that_fit():
            self._rows = self.rows_that_fit()
            self._spool = Spool()
        for diagnostic in self._diagnostics.values():
            diagnostic.held.begin(self._rows)

    def record(self, area: int | None, name: str, value: ArrayLike, units: str) -> None:
        """Store a diagnostic of the grid, the controller, or the agent of one area."""
        shape = () if type(value) is float else np.shape(value)
        entry = self._diagnostics.get((name, area)) or self._declare(area, name, shape, units)
        if shape != entry.shape:
            raise ValueError(f"diagnostic {name!r} had the shape {entry.shape}, and now {shape}")
        if value is None:
            raise TypeError(f"diagnostic {name!r} must be a number or a vector, not None")
        if self._spool:
            self._move_window_to(self._now.index)
        entry.held.set(self._now.index - self._start, value)

    def series(self, rows: int) -> dict[str, Series]:
        """Of the block's first `rows` rows, unless they are spooled."""
        return {} if self._spool else self._window(rows)

    def spooled(self, rows: int) -> Spool | None:
        """The block's first `rows` rows, if they are spooled. That ends the block."""
        if self._spool:
            self._move_window_to(rows - 1)
            self._spill(rows - self._start)
        return self._spool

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
        self._names.add(name)
        if len(self._names) > MAX_DIAGNOSTICS:
            raise ValueError(f"more than {MAX_DIAGNOSTICS} diagnostics. Record vectors instead")
        self._width += math.prod(shape)
        if self._rows > self.rows_that_fit():
            self._shorten_window()
        held = Held(np.full(shape, np.nan), self._rows)
        self._diagnostics[name, area] = Diagnostic(held, shape, str(units))
        return self._diagnostics[name, area]

    def rows_that_fit(self) -> int:
        """A power of two, so that many declarations shorten the window only a few times."""
        return 1 << max(0, (WINDOW_VALUES // max(1, self._width)).bit_length() - 1)

    def _shorten_window(self) -> None:
        """It then starts at the present row."""
        self._spool = self._spool or Spool()
        self._move_window_to(self._now.index)
        past = self._now.index - self._start
        self._spill(past)
        self._start, self._rows = self._now.index, self.rows_that_fit()
        for key, own in self._diagnostics.items():
            self._diagnostics[key] = own._replace(held=Held(own.held.filled()[past], self._rows))

    def _move_window_to(self, index: int) -> None:
        while index >= self._start + self._rows:
            self._spill(self._rows)
            self._start += self._rows
            for diagnostic in self._diagnostics.values():
                diagnostic.held.begin(self._rows)

    def _spill(self, rows: int) -> None:
        if self._spool and rows > 0:
            self._spool.add(self._now.block.first + self._start, self._window(rows))

    def _window(self, rows: int) -> dict[str, Series]:
        series: dict[str, Series] = {}
        for (name, area), (held, shape, units) in self._diagnostics.items():
            values, path = held.filled()[:rows], f"diagnostics/{name}"
            if shape == (0,):  # An area with no inverters, say.
                continue
            if area is not None and not shape:
                if path not in series:
                    series[path] = Series(np.full((rows, self._areas), np.nan), units, "area")
                series[path].values[:, area] = values
            else:
                own = name if area is None else f"{name}__area{area}"
                axis = f"{own}__index" if shape else None
                series[f"diagnostics/{own}"] = Series(values, units, axis)
        return series
