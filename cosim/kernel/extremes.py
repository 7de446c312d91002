"""The worst that each node and each branch has seen in a run."""

import numpy as np

from cosim.kernel.block import Block
from cosim.kernel.world import World
from cosim.names import listed
from cosim.series import Series


class Extremes:
    """Voltages count over the whole run, and loading once the warm-up is over. NaN until then."""

    def __init__(self, world: World) -> None:
        self._world = world
        self._highest = self._lowest = np.full(len(world.feeder.nodes), np.nan)
        self._loading = np.full(len(world.phases), np.nan)

    def update(self, block: Block, rows: int, with_voltages: bool) -> None:
        if rows and with_voltages:
            voltage = block.read("voltage_pu", slice(rows))
            self._highest = np.fmax(self._highest, voltage.max(axis=0))
            self._lowest = np.fmin(self._lowest, voltage.min(axis=0))
        first = max(0, self._world.scenario.warm_up_rows - block.first)
        if self._world.has_loading and first < rows:
            loading = block.read("loading_pu", slice(first, rows))
            self._loading = np.fmax(self._loading, loading.max(axis=0))

    def series(self) -> dict[str, Series]:
        found = {
            "node_v_max_pu": Series(self._highest, "pu", "node"),
            "node_v_min_pu": Series(self._lowest, "pu", "node"),
        }
        if self._world.has_loading:
            axis = self._world.sites["branch"].axis
            found["phase_loading_max_pu"] = Series(self._loading, "pu", axis)
        return found

    def unwatched_overload(self) -> str | None:
        """What to say if a branch was overloaded with no limit on it."""
        world, branches = self._world, self._world.feeder.branches
        limit_pu = world.sections.limits.loading_pu
        loading = np.nan_to_num(self._loading)
        loading[world.sites["branch"].sensed] = 0
        worst_first = np.argsort(-loading, kind="stable")
        if not len(over := worst_first[loading[worst_first] > (limit_pu or 1.0)]):
            return None
        worst, *others = dict.fromkeys(world.phases.branch[over].tolist())
        text = f"overloads the branch {branches.names[worst]!r}, to {loading[over[0]]:.0%} of its"
        text += " program's default rating" if branches.rating_is_default[worst] else " rating"
        if others:
            text += f", and also {listed(branches.names[branch] for branch in others)}"
        if limit_pu is None:
            return f"{text}. For controllers to hold the loading, set limits.loading_pu = 1.0"
        return f"{text}. It is not watched: for controllers to see it, add it to limits.branches"
