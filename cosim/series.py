"""Rows of named series, as the kernel hands them to a trace."""

from typing import NamedTuple

import numpy as np

DIMENSIONS = ("time_s", "recorded_time_s", "optimum_time_s", "node", "der", "load", "tie", "area")
"""xarray refuses a file in which a group or a dataset below the root has one of these names."""


class Series(NamedTuple):
    """Consecutive rows of one dataset."""

    values: np.ndarray
    units: str
    axis: str | None = None
    """The dimension of the second axis, if there is one."""
