"""The inputs of a run, a block of rows at a time, in the float32 values that are stored."""

from dataclasses import dataclass

import numpy as np

from cosim.series import INPUTS


@dataclass(frozen=True)
class Inputs:
    """Consecutive rows, from row `first`."""

    first: int
    p_available_kw: np.ndarray
    """0 for a device."""
    load_p_kw: np.ndarray
    load_q_kvar: np.ndarray
    head_setpoint_kw: np.ndarray
    """NaN where there is no set-point."""
    slack_pu: np.ndarray | None = None
    price: np.ndarray | None = None
    ahead: "Inputs | None" = None
    """What the block's forecasts are of: a row for each `forecast.step`, as `first` counts."""

    def __len__(self) -> int:
        return len(self.head_setpoint_kw)

    def arrays(self, rows: slice | np.ndarray = slice(None)) -> dict[str, np.ndarray]:
        """Those that the scenario has, by name."""
        return {name: own[rows] for name in INPUTS if (own := getattr(self, name)) is not None}

    def load(self) -> np.ndarray:
        """[row, every P then every Q], as grids take it."""
        return np.concatenate((self.load_p_kw, self.load_q_kvar), axis=1, dtype=float)
