"""Reading ahead of a run, for its forecasts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosim.errors import InputError
from cosim.kernel.inputs import Inputs
from cosim.kernel.world import World

MAX_FORECAST_VALUES = 20_000_000
Read = Callable[[int, int], Inputs]
"""The inputs from a first row, for a number of rows."""


class Lookahead:
    """Reads blocks in order, and gives each the later inputs that its forecasts are of."""

    def __init__(self, world: World, read: Read, block_rows: int) -> None:
        assert world.sections.forecast
        self._read, self._block_rows, self._rows = read, block_rows, world.timeline.rows
        self._every, self._leads = world.sections.forecast.steps(world.timeline)
        self._kept: dict[int, dict[str, np.ndarray]] = {}
        """Single rows of the inputs, by their number."""
        values = self._leads * (len(world.feeder.ders) + 2 * len(world.feeder.loads))
        if values > MAX_FORECAST_VALUES:
            raise InputError(
                f"forecast.horizon: on this feeder a forecast holds {values:,} values, and the "
                f"limit is {MAX_FORECAST_VALUES:,}. Lengthen forecast.step"
            )

    def __call__(self, first: int, count: int) -> Inputs:
        earliest, latest = (
            first // self._every + 1,
            (first + count - 1) // self._every + self._leads,
        )
        wanted = np.minimum(np.arange(earliest, latest + 1) * self._every, self._rows - 1)
        self._kept = {row: own for row, own in self._kept.items() if row >= wanted[0]}
        missing = np.setdiff1d(wanted, list(self._kept))
        while len(missing):
            near, missing = np.split(
                missing, [np.searchsorted(missing, missing[0] + self._block_rows)]
            )
            block = self._read(int(near[0]), int(near[-1] - near[0] + 1)).arrays(near - near[0])
            for number, row in enumerate(near.tolist()):
                self._kept[row] = {name: array[number] for name, array in block.items()}
        rows = [self._kept[row] for row in wanted.tolist()]
        ahead = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        return replace(self._read(first, count), ahead=Inputs(earliest, **ahead))  # type: ignore[arg-type]
