"""The `schedule` profile."""

from itertools import pairwise
from typing import Any

import numpy as np
import pydantic

import cosim

from .series import Interpolation, interpolate


class Schedule(cosim.Profile):
    """Values at times of day, written in the scenario."""

    class Options(cosim.Options):
        points: tuple[tuple[cosim.ClockTime, pydantic.StrictFloat], ...]
        """Pairs of time and value, in order: [["12:00", 0.5], ["13:00", 0.9]]."""
        interpolation: Interpolation = "hold"
        """Between points: "hold" keeps the last value, "linear" ramps to the next."""

        @pydantic.field_validator("points", mode="before")
        @classmethod
        def _pairs(cls, points: Any) -> Any:
            pairs = isinstance(points, list | tuple) and all(
                isinstance(point, list | tuple) and len(point) == 2 for point in points
            )
            if not pairs or not points:
                raise ValueError('write pairs of time and value: [["12:00", 0.5], ["13:00", 0.9]]')
            return points

        @pydantic.field_validator("points")
        @classmethod
        def _in_order(cls, points: Any) -> Any:
            for (earlier_s, _), (later_s, _) in pairwise(points):
                if later_s <= earlier_s:
                    raise ValueError(
                        f"{cosim.format_clock(later_s)} follows {cosim.format_clock(earlier_s)}. "
                        'Give each time once, in order; "25:00" is 01:00 of the second day'
                    )
            return points

    def setup(self) -> None:
        points = np.array(self.options.points)
        self._time_s, self._values = points[:, 0], points[:, 1:]
        run, first_s, last_s = self.context, self._time_s[0], self._time_s[-1]
        if run.quantity == "head_setpoint" and len(points) == 1:
            mend = "Add a second point, where the set-point ends"
        elif run.quantity == "head_setpoint":
            mend = "Move them into the run" if run.last_s < first_s or run.start_s > last_s else ""
        elif run.start_s < first_s:
            mend = f'Add a point at "{cosim.format_clock(run.start_s)}"'
        elif run.last_s > last_s:
            mend = f'Add a point at "{cosim.format_clock(run.last_s + run.step_s)}"'
        else:
            mend = ""
        if mend:
            raise cosim.InputError(
                f"the points cover {cosim.format_clock(first_s)} to {cosim.format_clock(last_s)}, "
                f"but the run needs {cosim.format_clock(run.start_s)} to "
                f"{cosim.format_clock(run.last_s)}. {mend}, or change time.start and time.duration"
            )

    def values(self, time_s: np.ndarray) -> np.ndarray:
        values = interpolate(self._time_s, self._values, time_s, self.options.interpolation)[:, 0]
        return np.where((time_s < self._time_s[0]) | (time_s > self._time_s[-1]), np.nan, values)
