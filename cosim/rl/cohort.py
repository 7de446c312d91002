"""Episodes that begin together, and so are stepped as one batch."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cosim.experiment.stepper import Stepper, rows_of, totals_of
from cosim.kernel.failures import NoSolution
from cosim.rl.scaling import Scaling
from cosim.rl.task import Task, as_number


class Cohort:
    """`slots` says which of the vector's environments each case is. One that ends gives its up."""

    def __init__(
        self, stepper: Stepper, slots: Sequence[int], task: Task, scaling: Scaling
    ) -> None:
        self.stepper, self.slots = stepper, np.array(slots)
        self._task, self._scaling = task, scaling
        self.live = list(range(len(slots)))
        """The cases that have not failed."""
        self._of_stations = [
            _as_index(self.slots[list(own.cases)]) for own in stepper.loop.stations
        ]
        self._of_live = _as_index(self.slots)

    def show(self, observations: np.ndarray) -> None:
        """Write each live case's observation into its slot."""
        stepper = self.stepper
        shown = observations if len(self.live) == len(self.slots) else observations.copy()
        for slots, obs in zip(self._of_stations, stepper.observations, strict=True):
            assert obs
            shown[slots] = self._scaling.observation(obs)
        if shown is not observations:
            observations[self._of_live] = shown[self._of_live]

    def step(self, actions: np.ndarray, rewards: np.ndarray) -> list[int]:
        """Write the reward of each live case into its slot. Returns the cases that failed.

        The actions have been checked.
        """
        stepper, task, commands = self.stepper, self._task, []
        for slots, obs in zip(self._of_stations, stepper.observations, strict=True):
            assert obs
            commands.append(self._scaling.unscaled(actions[slots], obs))
        parts = stepper.step(commands)
        failed = [case for case in stepper.loop.runs.failed if case in self.live]
        for case in failed:
            if not isinstance(error := stepper.loop.runs[case].error, NoSolution):
                assert error
                raise error
            self.live.remove(case)
            self._of_live = self.slots[self.live]
            rewards[self.slots[case]] = task.reward_of_failure(stepper)
        if task.own_reward:
            for case in self.live:
                rewards[self.slots[case]] = as_number(task.own_reward(rows_of(parts, case)))
        elif self.live:
            by_case = task.cost_and_penalty(partial(totals_of, parts))
            rewards[self._of_live] = by_case[self.live] if stepper.loop.runs.failed else by_case
        return failed


def _as_index(slots: np.ndarray) -> np.ndarray | slice:
    """A slice if they are consecutive, which NumPy takes far more quickly."""
    is_consecutive = (np.diff(slots) == 1).all()
    return slice(slots.item(0), slots.item(-1) + 1) if is_consecutive else slots
