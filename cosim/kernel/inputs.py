"""The inputs of a run, a block of rows at a time, in the float32 values that are stored."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Inputs:
    """Consecutive rows, from row `first`."""

    first: int
    p_available_kw: np.ndarray
    load_p_kw: np.ndarray
    load_q_kvar: np.ndarray
    head_setpoint_kw: np.ndarray
    """NaN where there is no set-point."""

    def __len__(self) -> int:
        return len(self.head_setpoint_kw)

    def load(self) -> np.ndarray:
        """[row, every P then every Q], as grids take it."""
        return np.concatenate((self.load_p_kw, self.load_q_kvar), axis=1, dtype=float)
