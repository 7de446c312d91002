"""Forecasts: the true inputs at later times, with an error that grows with the lead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cosim.kernel.inputs import Inputs
from cosim.kernel.wiring import Wiring
from cosim.kernel.world import World
from cosim.plugin.controller import Forecast
from cosim.streams import RandomStream


class Forecaster:
    """A forecast is issued every `forecast.step` from the start, for the times that follow.

    Each value is the true one times 1 + e. Along the lead e is a random walk, whose standard
    deviation at the horizon is `forecast.error`. Sun, load and price have one e each.
    """

    def __init__(self, world: World, wiring: Wiring) -> None:
        section, self._timeline = world.sections.forecast, world.timeline
        assert section
        self._every, self._count = section.steps(world.timeline)
        self._ders, self._loads = wiring.entries["der"], wiring.entries["load"]
        self._rating_kva = world.feeder.ders.rating_kva[self._ders]
        self._stream = RandomStream(world.sections.seed, "forecast", 3 * self._count)
        self._stride = section.error / self._count**0.5
        self._issued_row = -1
        self._forecast: Forecast | None = None

    def at(self, inputs: Inputs, row: int) -> Forecast | None:
        """The newest forecast at a row of this block of inputs."""
        if (issued_row := row - row % self._every) != self._issued_row:
            self._issued_row, self._forecast = issued_row, self._issue(inputs, issued_row)
        return self._forecast

    def _issue(self, inputs: Inputs, row: int) -> Forecast:
        ahead, timeline = inputs.ahead, self._timeline
        assert ahead
        first = row // self._every + 1 - ahead.first
        window = slice(first, first + self._count)
        strides = self._stream.normal(timeline.tick(row), 1).reshape(3, self._count, 1)
        sun, load, price = np.maximum(1 + self._stride * strides.cumsum(axis=1), 0)
        available_kw = sun * ahead.p_available_kw[window][:, self._ders]
        forecast = Forecast(
            time_s=timeline.time_s(row + self._every, self._count, self._every),
            p_available_kw=np.minimum(available_kw, self._rating_kva),
            load_p_kw=load * ahead.load_p_kw[window][:, self._loads],
            price=None if ahead.price is None else price[:, 0] * ahead.price[window],
        )
        for array in forecast:
            if array is not None:
                array.flags.writeable = False
        return forecast


def stacked(forecasts: Sequence[Any]) -> Forecast:
    """Those of several cases as one, with a leading axis on all but the times."""
    _, available_kw, load_kw, prices = zip(*forecasts, strict=True)
    price = None if prices[0] is None else np.array(prices)
    return Forecast(forecasts[0].time_s, np.array(available_kw), np.array(load_kw), price)
