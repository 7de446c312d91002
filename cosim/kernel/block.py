"""A block of one run's working rows: their true values, and what the sensors make of them."""

import numpy as np

from cosim.kernel import totals
from cosim.kernel.inputs import Inputs
from cosim.kernel.quantities import Columns
from cosim.kernel.world import World
from cosim.plugin.metric import Rows
from cosim.series import Series

_DELIVERED = ("der_p_kw", "der_q_kvar")
"""A run's distance from the optimum is made from these."""


class Block:
    """Making one fills in all that is known before its rows are simulated."""

    def __init__(self, world: World, columns: Columns, inputs: Inputs, table: np.ndarray) -> None:
        """`table` is [row, column]. Until a row is simulated, its measurements are only noise."""
        self._world, self._columns, self.inputs = world, columns, inputs
        self.first, self._table = inputs.first, table
        self._time_s = world.timeline.time_s(inputs.first, len(inputs))
        offered = ("p_available_kw", "p_max_kw", "p_preferred_kw")  # Devices write their own.
        for start in {columns.of[name].start for name in offered}:
            table[:, start : start + len(world.feeder.ders)] = inputs.p_available_kw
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
        return self._column(name, window)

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
                series[name] = Series(self._column(name, window), quantity.units, site.axis)
            if for_a_trace and len(site.sensed) and quantity.is_measurement_stored(world):
                measured = self._column(name, window, is_measured=True)
                if site.sensed_axis != site.axis:
                    measured = measured[:, site.sensed]
                series[f"measured_{name}"] = Series(measured, quantity.units, site.sensed_axis)
        return series

    def working(self, rows: int) -> dict[str, Series]:
        """The true quantities that a trace would keep, unrounded and not copied."""
        return {
            own.name: Series(self._column(own.name, slice(rows)), own.units)
            for own in self._columns.quantities
            if own.stored(self._world) and self._world.sites[own.site].names
        }

    def _column(self, name: str, window: slice, is_measured: bool = False) -> np.ndarray:
        where = (self._columns.of_measured if is_measured else self._columns.of)[name]
        return self._table[window, where.start if name in self._columns.single else where]

    def _totals(self, name: str, window: slice) -> dict[str, np.ndarray]:
        return totals.along_with(name, self._world, lambda own: self.read(own, window))
