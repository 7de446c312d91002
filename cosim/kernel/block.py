"""A block of one run's working rows: their true values, and what the sensors make of them."""

from itertools import groupby

import numpy as np

from cosim.kernel import totals
from cosim.kernel.inputs import Inputs
from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.plugin.metric import Rows
from cosim.series import Series
from cosim.streams import RandomStream

_DELIVERED = ("der_p_kw", "der_q_kvar")
"""A run's distance from the optimum is made from these."""


class Block:
    """Making one fills in all that is known before its rows are simulated."""

    def __init__(
        self, world: World, columns: Columns, inputs: Inputs, true: np.ndarray, measured: np.ndarray
    ) -> None:
        """`true` and `measured` are zeros, [row, column]."""
        self._world, self._columns, self.inputs = world, columns, inputs
        self.first, self.true = inputs.first, true
        self._time_s = world.timeline.time_s(inputs.first, len(inputs))
        offered = ("p_available_kw", "p_max_kw", "p_preferred_kw")  # Devices write their own.
        for start in {columns.of[name].start for name in offered}:
            true[:, start : start + len(world.feeder.ders)] = inputs.p_available_kw
        self.measured = measured
        """Holds only the noise until a row is simulated, and its true values are added."""
        self._draw_noise()
        totalled = (*totals.OF_VOLTAGE, *totals.OF_POWER, *totals.OF_LOADING * world.has_loading)
        self.names = dict.fromkeys(("time_s", *inputs.arrays(), *columns.of, *totalled))
        """Of the true series."""

    def __len__(self) -> int:
        return len(self._time_s)

    def rows(self, window: slice) -> Rows:
        return Rows(self.names, lambda name: self.read(name, window))

    def read(self, name: str, window: slice) -> np.ndarray:
        """One true series."""
        if name == "time_s":
            return self._time_s[window]
        if name in totals.UNITS:
            return self._totals(name, window)[name]
        if (given := getattr(self.inputs, name, None)) is not None:
            return given[window].astype(float)
        return self._column(self.true, name, window)

    def series(self, rows: int, for_a_trace: bool) -> dict[str, Series]:
        """What a trace keeps of the first `rows` rows, or only what the scores need."""
        world, window = self._world, slice(rows)
        found = self._totals("violation_pu", window) | self._totals("cost", window)
        if world.has_loading:
            found |= self._totals("overload_pu", window)
        if not world.sections.limits.at:  # It then follows from the highest and lowest voltage.
            del found["excess_pu"]
        series = {name: Series(values, totals.UNITS[name]) for name, values in found.items()}
        for quantity in self._columns.quantities:
            name, site = quantity.name, world.sites[quantity.site]
            is_scored = quantity.site == "head" or (
                world.scenario.optimum_steps and name in _DELIVERED
            )
            if not (for_a_trace or is_scored) or (quantity.site != "der" and not site.names):
                continue
            if quantity.stored(world):
                true = self._column(self.true, name, window)
                series[name] = Series(true, quantity.units, site.axis)
            if for_a_trace and len(site.sensed) and quantity.is_measurement_stored(world):
                measured = self._column(self.measured, name, window)
                if site.sensed_axis != site.axis:
                    measured = measured[:, site.sensed]
                series[f"measured_{name}"] = Series(measured, quantity.units, site.sensed_axis)
        return series

    def working(self, rows: int) -> dict[str, Series]:
        """The true quantities that a trace would keep, unrounded and not copied."""
        return {
            own.name: Series(self._column(self.true, own.name, slice(rows)), own.units)
            for own in self._columns.quantities
            if own.stored(self._world) and self._world.sites[own.site].names
        }

    def _column(self, table: np.ndarray, name: str, window: slice) -> np.ndarray:
        where = self._columns.of[name]
        return table[window, where.start if name in self._columns.single else where]

    def _totals(self, name: str, window: slice) -> dict[str, np.ndarray]:
        return totals.along_with(name, self._world, lambda own: self.read(own, window))

    def _draw_noise(self) -> None:
        """Every site draws, with or without a sensor, so that sensors keep their noise."""
        world, table = self._world, self.measured
        for noise, sharing in groupby(self._columns.sensed, lambda quantity: quantity.noise):
            if noise and np.any(deviation := noise.deviation(world)):
                where = self._columns.span(*(quantity.name for quantity in sharing))
                width, tick = where.stop - where.start, world.timeline.tick(self.first)
                stream = RandomStream(world.sections.seed, f"sensors/{noise.stream}", width)
                table[:, where] = deviation * stream.normal(tick, len(table))
