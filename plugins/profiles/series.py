"""Values known at some times, read at others."""

from typing import Literal

import numpy as np

Interpolation = Literal["hold", "linear"]


def interpolate(
    known_s: np.ndarray, known: np.ndarray, time_s: np.ndarray, how: Interpolation
) -> np.ndarray:
    """[time, column] from `known` [row, column]. The first and last rows extend outwards."""
    row = np.maximum(np.searchsorted(known_s, time_s, side="right") - 1, 0)
    if how == "hold":
        return known[row]
    following = np.minimum(row + 1, len(known_s) - 1)
    span_s = np.where(following > row, known_s[following] - known_s[row], np.inf)
    share = np.maximum(time_s - known_s[row], 0) / span_s
    return known[row] + share[:, None] * (known[following] - known[row])
