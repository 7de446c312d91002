"""The noise of one case's sensors."""

from itertools import groupby

import numpy as np

from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.streams import RandomStream


class SensorNoise:
    """Every site draws, with or without a sensor, so that sensors keep their noise."""

    def __init__(self, world: World, columns: Columns) -> None:
        self._timeline, self._sources = world.timeline, []
        for noise, sharing in groupby(columns.sensed, lambda quantity: quantity.noise):
            if noise and np.any(deviation := noise.deviation(world)):
                own = [columns.of_measured[quantity.name] for quantity in sharing]
                where = slice(own[0].start, own[-1].stop)
                name, width = f"sensors/{noise.stream}", where.stop - where.start
                stream = RandomStream(world.sections.seed, name, width)
                self._sources.append((where, deviation, stream))

    def draw(self, first: int, table: np.ndarray) -> None:
        """Into the measured columns of the working rows that begin with row `first`."""
        for where, deviation, stream in self._sources:
            normal = stream.normal(self._timeline.tick(first), len(table))
            np.multiply(deviation, normal, out=table[:, where])
