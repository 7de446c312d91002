"""Episodes that begin together, and so are stepped as one batch."""

from collections.abc import Sequence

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
        self.is_live = np.ones(len(slots), bool)
        self._stations = [np.array(station.cases) for station in stepper.loop.stations]

    def show(self, observations: np.ndarray) -> None:
        """Write each live case's observation into its slot."""
        for cases, obs in zip(self._stations, self.stepper.observations, strict=True):
            assert obs
            scaled, is_live = self._scaling.observation(obs), self.is_live[cases]
            observations[self.slots[cases[is_live]]] = scaled[is_live]

    def step(self, actions: np.ndarray, rewards: np.ndarray) -> list[int]:
        """Write the reward of each live case into its slot. Returns the cases that failed."""
        stepper, task, commands = self.stepper, self._task, []
        for cases, obs in zip(self._stations, stepper.observations, strict=True):
            assert obs
            commands.append(self._scaling.setpoints(actions[self.slots[cases]], obs))
        parts = stepper.step(commands)
        failed = [case for case in stepper.loop.runs.failed if self.is_live[case]]
        for case in failed:
            if not isinstance(error := stepper.loop.runs[case].error, NoSolution):
                assert error
                raise error
            self.is_live[case], rewards[self.slots[case]] = False, task.reward_of_failure(stepper)
        if task.own_reward:
            for case in np.flatnonzero(self.is_live).tolist():
                rewards[self.slots[case]] = as_number(task.own_reward(rows_of(parts, case)))
        elif self.is_live.any():
            by_case = task.cost_and_penalty(lambda name: totals_of(parts, name))
            rewards[self.slots[self.is_live]] = by_case[self.is_live]
        return failed
