"""The `csv` profile."""

from typing import Literal

import numpy as np

import cosim

from .series import Interpolation, interpolate


class Csv(cosim.Profile):
    """Measurements in a delimited text file."""

    class Options(cosim.Options):
        path: cosim.FilePath
        """The file."""
        start: cosim.ClockTime = 0.0
        """Time of the first row of a file with no time column."""
        step: cosim.Duration | None = None
        """Time between the rows of a file with no time column."""
        interpolation: Interpolation = "linear"
        """Between rows: "linear" or "hold"."""
        normalize: Literal["peak"] | None = None
        """With "peak", each column is divided by its largest value."""

    def setup(self) -> None:
        cells = (
            np.array([row.split(",") for row in cosim.read_text(self.options.path).split()])
            if self.options.step
            else np.array(
                [row.split(",") for row in cosim.read_text(self.options.path).splitlines()]
            )
        )
        if self.options.step:
            self._values = cells.astype(float)
            self._time_s = self.options.start + self.options.step * np.arange(len(cells))
        else:
            stamps = cells[1:, 0].astype("datetime64[s]")
            self._time_s = (stamps - stamps[0].astype("datetime64[D]")).astype(float)
            columns = [list(cells[0]).index(bus) for bus in self.context.buses]
            self._values = cells[1:, columns].astype(float)
        if self.options.normalize:
            self._values /= self._values.max(axis=0)

    def values(self, time_s: np.ndarray) -> np.ndarray:
        values = interpolate(self._time_s, self._values, time_s, self.options.interpolation)
        return values[:, 0] if values.shape[1] == 1 else values
