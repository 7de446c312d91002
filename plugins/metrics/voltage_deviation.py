"""The `voltage_deviation` metric."""

from typing import Literal

import numpy as np
from pydantic import Field

import cosim


class VoltageDeviation(cosim.Metric):
    """How far the voltages lie from a reference, averaged over time."""

    units = "pu"
    over_time = "mean"

    class Options(cosim.Options):
        reference_pu: float = Field(default=1.0, gt=0, le=2)
        """The voltage that counts as no deviation."""
        over_nodes: Literal["mean", "rms", "max"] = "mean"
        """How the nodes' |v − reference| become one number at each row."""

    def values(self, rows: cosim.Rows) -> np.ndarray:
        deviation = abs(rows.voltage_pu - self.options.reference_pu)
        if self.options.over_nodes == "rms":
            return np.sqrt(np.mean(deviation**2, axis=1))
        return deviation.max(axis=1) if self.options.over_nodes == "max" else deviation.mean(axis=1)
