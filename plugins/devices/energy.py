"""Between the energy in a store and the energy at its terminals, where some is lost each way."""

import numpy as np
from numpy.typing import ArrayLike


def drawn_from_store(injected: np.ndarray, efficiency: ArrayLike) -> np.ndarray:
    """What a store loses when its terminals inject this much. Both are negative in charging."""
    return np.where(injected > 0, injected / efficiency, injected * efficiency)


def injected_by_store(drawn: np.ndarray, efficiency: ArrayLike) -> np.ndarray:
    """The inverse."""
    return np.where(drawn > 0, drawn * efficiency, drawn / efficiency)


def share_a_step(step_s: float, time_constant_s: float) -> float:
    """The share of a gap that a first-order lag closes in one step."""
    return float(-np.expm1(-step_s / time_constant_s))
