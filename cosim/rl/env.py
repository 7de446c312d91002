"""The Gymnasium environment: one policy commands the whole feeder."""

from typing import Any

import gymnasium
import numpy as np

from cosim.errors import InputError
from cosim.experiment.stepping import Simulation
from cosim.kernel.failures import NoSolution
from cosim.plugin.controller import Controller
from cosim.rl import spaces
from cosim.rl.policy import Policy, TrainedController, plugin_class, trained
from cosim.rl.scaling import Scaling, check_observed
from cosim.rl.task import NO_EPISODE, Task, as_number
from cosim.scenario.source import ScenarioSource


class Env(gymnasium.Env[np.ndarray, np.ndarray]):
    """An episode is one run of a scenario, whose own controllers take no part. It writes no file.

    Args:
        scenario, overrides, plugins: As in `cosim.run`.
        period: The time from one action to the next, such as "5s". By default, one step.
        start: The earliest and latest starting time, between which each episode's seed draws one.
        observe: The names of the features to show. By default, all that the scenario senses.
        reward: A function of the period's true `cosim.Rows`, in place of the default reward.
        penalty: The default reward's price on each pu beyond a limit.
    """

    metadata = {"render_modes": []}

    def __init__(self, scenario: ScenarioSource, *, render_mode: None = None, **task: Any) -> None:
        self._task = Task(scenario, **task)
        self._sim = sim = self._task.survey(Simulation)
        self._first = sim.observation
        self._scaling = Scaling(sim.context, self._first, self._task.observe)
        check_observed(self._task.observe, [self._scaling])
        layout = self._scaling.layout
        self.observation_names, self.action_names = layout.observations, layout.actions
        self.observation_space = spaces.observation_space(layout)
        self.action_space = spaces.action_space(layout)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """`seed` is the scenario's seed. `options` may hold a `start`, such as "12:00"."""
        self.close()
        if seed is None and self._np_random is None:
            seed = self._task.seed
        super().reset(seed=seed)
        self._sim, info = self._task.begin(Simulation, seed, self.np_random, options)
        return self._scaling.observation(self._sim.observation), info

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        sim, scaling = self._sim, self._scaling
        if sim.done:
            raise InputError(NO_EPISODE)
        obs = sim.observation
        try:
            rows = sim.step(scaling.setpoints(action, obs))
        except NoSolution as error:
            info = {"error": str(error), "metrics": sim.metrics()}
            reward = self._task.reward_of_failure(sim._stepper)
            return scaling.observation(obs), reward, True, False, info
        reward = as_number(self._task.reward(rows))
        info = {"metrics": sim.metrics()} if sim.done else {}
        return scaling.observation(sim.observation), reward, False, sim.done, info

    def close(self) -> None:
        self._sim.close()

    def controller(self, policy: Policy, name: str = "policy") -> type[Controller]:
        """A controller plug-in that shows `policy` what this environment would, and obeys it.

        `policy` is a function from an observation to an action. One with a memory is a class
        whose instances are such functions: each run makes its own.
        """
        central = trained(policy, self._scaling, self._first)
        return plugin_class(TrainedController, name, {None: central}, self._task)
