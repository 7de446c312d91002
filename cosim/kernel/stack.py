"""One block of rows for all the cases of a loop, in arrays that compiled code takes whole."""

from collections.abc import Sequence

import numpy as np

from cosim.kernel import totals
from cosim.kernel.block import Block
from cosim.kernel.inputs import Inputs
from cosim.kernel.quantities import Columns
from cosim.kernel.world import World


class Stack:
    """The working rows in `table` are [case, row, column]. The inputs are [row, case, ...]."""

    def __init__(self, worlds: Sequence[World], columns: Columns, inputs: Sequence[Inputs]) -> None:
        self.first, rows = inputs[0].first, len(inputs[0])
        self._world, self._columns = worlds[0], columns
        self.table = np.zeros((len(worlds), rows, columns.size))
        self.blocks = [
            Block(world, columns, inputs[case], self.table[case])
            for case, world in enumerate(worlds)
        ]
        self.time_s: list[float] = self.blocks[0].read("time_s", slice(None)).tolist()

        def by_case(name: str) -> np.ndarray:
            return np.stack([getattr(own, name) for own in inputs], axis=1, dtype=float)

        loads = inputs[0].load_p_kw.shape[1]
        self.load = np.empty((rows, len(inputs), 2 * loads))
        """Every P and then every Q, as grids take them."""
        for case, own in enumerate(inputs):
            self.load[:, case, :loads], self.load[:, case, loads:] = own.load_p_kw, own.load_q_kvar
        self.head_setpoint_kw = by_case("head_setpoint_kw")
        self.has_setpoint: list[bool] = (~np.isnan(self.head_setpoint_kw)).any(axis=1).tolist()
        self.slack_pu = None if inputs[0].slack_pu is None else by_case("slack_pu")
        self.price = None if inputs[0].price is None else by_case("price")

    def __len__(self) -> int:
        return len(self.time_s)

    def total(self, name: str, window: slice) -> np.ndarray:
        """[case, row]: one of `totals`, for all cases at once."""
        rows = self.table[:, window].reshape(-1, self._columns.size)
        found = totals.along_with(name, self._world, lambda own: rows[:, self._columns.of[own]])
        return found[name].reshape(len(self.table), -1)
