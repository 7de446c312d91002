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


class Block:
    """Making one fills in all that is known before its rows are simulated."""

    def __init__(self, world: World, columns: Columns, inputs: Inputs) -> None:
        self._world, self._columns, self.inputs = world, columns, inputs
        self.first = inputs.first
        self._time_s = world.timeline.time_s(inputs.first, len(inputs))
        self.time_s: list[float] = self._time_s.tolist()
        self.load = inputs.load()
        self.true = np.zeros((len(inputs), columns.size))
        for name in ("p_available_kw", "p_max_kw", "p_preferred_kw"):  # Devices write their own.
            self.true[:, columns.of[name]] = inputs.p_available_kw
        self.measured = self._noise()
        """Holds only the noise until a row is simulated, and its true values are added."""
        totalled = (*totals.OF_VOLTAGE, *totals.OF_POWER, *totals.OF_LOADING * world.has_loading)
        self.names = dict.fromkeys(("time_s", *inputs.arrays(), *columns.of, *totalled))
        """Of the true series."""

    def __len__(self) -> int:
        return len(self.time_s)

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

    def series(self, rows: int) -> dict[str, Series]:
        """What the trace keeps of the first `rows` rows."""
        world, window = self._world, slice(rows)
        found = self._totals("violation_pu", window) | self._totals("cost", window)
        if world.has_loading:
            found |= self._totals("overload_pu", window)
        if not world.sections.limits.at:  # It then follows from the highest and lowest voltage.
            del found["excess_pu"]
        series = {name: Series(values, totals.UNITS[name]) for name, values in found.items()}
        for quantity in self._columns.quantities:
            name, site = quantity.name, world.sites[quantity.site]
            if quantity.site != "der" and not site.names:
                continue
            if quantity.stored(world):
                true = self._column(self.true, name, window)
                series[name] = Series(true, quantity.units, site.axis)
            if len(site.sensed) and quantity.is_measurement_stored(world):
                measured = self._column(self.measured, name, window)
                if site.sensed_axis != site.axis:
                    measured = measured[:, site.sensed]
                series[f"measured_{name}"] = Series(measured, quantity.units, site.sensed_axis)
        return series

    def _column(self, table: np.ndarray, name: str, window: slice) -> np.ndarray:
        where = self._columns.of[name]
        return table[window, where.start if name in self._columns.single else where]

    def _totals(self, name: str, window: slice) -> dict[str, np.ndarray]:
        """This total, with those that are worked out together with it."""
        if name in totals.OF_VOLTAGE:
            return totals.of_voltage(self._world, self.read("voltage_pu", window))
        if name in totals.OF_LOADING:
            return totals.of_loading(self._world, self.read("loading_pu", window))
        powers = (self.read(own, window) for own in ("der_p_kw", "der_q_kvar", "p_preferred_kw"))
        return totals.of_power(self._world, *powers)

    def _noise(self) -> np.ndarray:
        """Every site draws, with or without a sensor, so that sensors keep their noise."""
        world, table = self._world, np.zeros_like(self.true)
        for noise, sharing in groupby(self._columns.sensed, lambda quantity: quantity.noise):
            if noise and np.any(deviation := noise.deviation(world)):
                where = self._columns.span(*(quantity.name for quantity in sharing))
                width, tick = where.stop - where.start, world.timeline.tick(self.first)
                stream = RandomStream(world.sections.seed, f"sensors/{noise.stream}", width)
                table[:, where] = deviation * stream.normal(tick, len(table))
        return table
