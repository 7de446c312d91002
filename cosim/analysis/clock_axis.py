"""A time axis whose values are seconds since the first midnight, and whose labels are a clock's."""

import math
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, MaxNLocator, MultipleLocator

from cosim.clock import DAY_S, format_clock

_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)


class _RoundTimes(Locator):
    def __init__(self, most: int) -> None:
        self._most = most

    def __call__(self) -> Sequence[float]:
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        least_s = (high - low) / (self._most + 0.5)
        if least_s < 0.5:
            return MaxNLocator(self._most - 2, steps=[1, 2, 5, 10]).tick_values(low, high)
        step_s = next((s for s in _STEPS_S if s >= least_s), DAY_S * math.ceil(least_s / DAY_S))
        return MultipleLocator(step_s).tick_values(low, high)


class _Clock(Formatter):
    def __call__(self, time_s: float, position: int | None = None) -> str:
        assert self.axis
        if max(self.axis.get_view_interval()) <= 1.02 * DAY_S:  # One day, with its margin.
            return format_clock(time_s)
        day, time_s = divmod(time_s, DAY_S)
        return f"{format_clock(time_s)}\nday {day + 1:.0f}"

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        labels = [self(value) for value in values]
        if any(value % 60 for value in values):
            return labels
        return [label[:5] + label[8:] for label in labels]


def show_clock(axes: Axes, start_s: float, end_s: float, most_ticks: int) -> None:
    margin_s = 0.01 * (end_s - start_s)  # A spike in the first row must not lie behind the axis.
    axes.set_xlim(start_s - margin_s, end_s + margin_s)
    axes.xaxis.set_major_locator(_RoundTimes(most_ticks))
    axes.xaxis.set_major_formatter(_Clock())
