"""Where a grid plug-in meets the plant."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cosim.errors import InputError, RunError
from cosim.kernel.failures import NoSolution
from cosim.kernel.world import World
from cosim.physics.feeder import Feeder
from cosim.plugin.base import close_plugin
from cosim.plugin.grid import Grid, GridContext, offers

_FLOAT = np.dtype(float)


def takes_all_cases(world: World) -> bool:
    """Whether one instance of the grid serves a whole batch."""
    cls = world.scenario.grid.entry.cls
    return cls.batched and (offers(cls, "set_slack") or "slack" not in world.sections.profiles)


class GridDriver:
    """A grid, kept up with the switches and the voltage at the head.

    One that has no method for such a change is made again, on the changed feeder. Its methods take
    and give arrays with a leading axis of cases, whether or not the grid does.
    """

    def __init__(
        self, world: World, cases: int = 1, sink: Callable[..., None] | None = None
    ) -> None:
        self._choice, self._step_s, self._sink = world.scenario.grid, world.timeline.step_s, sink
        self._feeder, self._cases = world.feeder, cases
        self._slack_pu: np.ndarray | None = None
        self.grid = self._make(world.feeder)
        self._is_batched = self.grid.batched
        self._shape = (*[cases] * self._is_batched, world.feeder.readings.size)
        changes = {"change_feeder": "switching"} if world.events.switches else {}
        if "slack" in world.sections.profiles:
            changes["set_slack"] = "profiles.slack"
        for method, change in changes.items():
            if not offers(type(self.grid), method):
                self._check_that_it_can_be_made_again(method, change)

    def solve(self, time_s: float, der: np.ndarray, load: np.ndarray) -> np.ndarray:
        try:
            if self._is_batched:
                readings = self.grid.solve(time_s, der, load)
            else:
                readings = self.grid.solve(time_s, der[0], load[0])
        except RunError as error:
            raise NoSolution(error) from None
        if readings.shape != self._shape:
            raise RunError(
                f"solve() must return {self._shape[-1]} finite readings, as {self._shape}"
            )
        if type(readings) is not np.ndarray or readings.dtype is not _FLOAT:
            readings = np.asarray(readings).astype(float, casting="same_kind")
        return readings if self._is_batched else readings[None]

    def voltages(self) -> np.ndarray:
        voltages = self.grid.conductor_voltages()
        return voltages if self._is_batched else voltages[None]

    def currents(self) -> np.ndarray | None:
        currents = self.grid.terminal_currents()
        return currents if currents is None or self._is_batched else currents[None]

    def follow(self, feeder: Feeder, slack_pu: np.ndarray | None) -> None:
        """`slack_pu` is [case], if there is such a profile."""
        is_switched = feeder is not self._feeder
        is_moved = is_switched or not np.array_equal(slack_pu, self._slack_pu)  # type: ignore[arg-type]
        self._feeder, self._slack_pu = feeder, slack_pu
        if slack_pu is not None and not offers(type(self.grid), "set_slack"):
            if is_moved:
                factor = feeder.slack_factor(slack_pu.item())
                self._change(replace(feeder, slack_pu=factor * feeder.slack_pu))
            return
        if is_switched:
            self._change(feeder)
        if slack_pu is not None and is_moved:
            own: Any = slack_pu if self._is_batched else slack_pu.item()
            self.grid.set_slack(own)

    def close(self) -> None:
        close_plugin(self.grid)

    def _change(self, feeder: Feeder) -> None:
        if offers(type(self.grid), "change_feeder"):
            self.grid.context = replace(self.grid.context, feeder=feeder)
            self.grid.change_feeder(feeder)
        else:
            earlier, self.grid = self.grid, self._make(feeder)
            close_plugin(earlier)

    def _make(self, feeder: Feeder) -> Grid:
        with self._choice.blamed():
            grid = self._choice.make(GridContext(feeder, self._step_s, self._cases))
        grid._sink = self._sink
        return grid

    def _check_that_it_can_be_made_again(self, method: str, change: str) -> None:
        if offers(type(self.grid), "change_feeder"):
            return
        problem = f"the grid {self._choice.entry.name!r} has no method {method}() for {change}"
        if self.grid.has_memory:
            self.close()
            raise InputError(f"{problem}. Give it one, or use the ac grid")
        warnings.warn(
            f"{problem}, so it is set up again at each change. That is right only if it takes "
            "the network and the slack from context.feeder",
            stacklevel=2,
        )
