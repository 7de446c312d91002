"""The PettingZoo environment: each area has an agent, which sees and commands only that area."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pettingzoo
from gymnasium.spaces import Box

from cosim.errors import InputError, located
from cosim.experiment.area_stepping import AreaSimulation
from cosim.kernel.failures import NoSolution
from cosim.plugin.controller import Controller
from cosim.rl import spaces
from cosim.rl.policy import Policy, TrainedAgent, plugin_class, trained
from cosim.rl.scaling import Scaling, check_observed
from cosim.rl.task import NO_EPISODE, Task, as_number
from cosim.scenario.source import ScenarioSource

Each = dict[str, Any]
"""A value for each agent."""


class ParallelEnv(pettingzoo.ParallelEnv):
    """The agents are the areas that have an inverter or a device. It takes the arguments of `Env`.

    All get the whole feeder's reward, unless a `reward` function returns {agent: reward}.
    """

    metadata = {"name": "cosim_grid_v0", "render_modes": []}
    render_mode = None

    def __init__(self, scenario: ScenarioSource, **task: Any) -> None:
        self._task = Task(scenario, **task)
        self._sim = sim = self._task.survey(AreaSimulation)
        self._rng: np.random.Generator | None = None
        self._first = sim.observations
        self._scalings = {
            area: Scaling(context, self._first[area], self._task.observe)
            for area, context in sim.contexts.items()
            if context.ders
        }
        check_observed(self._task.observe, list(self._scalings.values()))
        self.possible_agents, self.agents = list(self._scalings), list[str]()
        layouts = {agent: scaling.layout for agent, scaling in self._scalings.items()}
        self.observation_names = {agent: own.observations for agent, own in layouts.items()}
        self.action_names = {agent: own.actions for agent, own in layouts.items()}
        self.observation_spaces = {a: spaces.observation_space(own) for a, own in layouts.items()}
        self.action_spaces = {agent: spaces.action_space(own) for agent, own in layouts.items()}
        size = sum(map(len, self.observation_names.values()))
        self.state_space = spaces.unbounded(size)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: Each | None = None) -> tuple[Each, Each]:
        """As `Env.reset`."""
        self.close()
        if seed is None and self._rng is None:
            seed = self._task.seed
        if seed is not None or self._rng is None:
            self._rng = np.random.default_rng(seed)
        self._sim, info = self._task.begin(AreaSimulation, seed, self._rng, options)
        self.agents = list(self.possible_agents)
        return self._observe(), {agent: dict(info) for agent in self.agents}

    def step(self, actions: Mapping[str, np.ndarray]) -> tuple[Each, Each, Each, Each, Each]:
        sim, agents, observations = self._sim, self.agents, self._sim.observations
        if sim.done:
            raise InputError(NO_EPISODE)
        self._check_agents(actions, "actions")
        commands, info = {}, {}
        for agent, scaling in self._scalings.items():
            with located(f"agent {agent!r}"):
                commands[agent] = scaling.setpoints(actions[agent], observations[agent])
        try:
            reward = self._task.reward(sim.step_areas(commands))
        except NoSolution as error:
            reward = self._task.reward_of_failure(sim._stepper)
            info = {"error": str(error)}
        has_failed = bool(info)
        if sim.done:
            self.agents, info = [], info | {"metrics": sim.metrics()}
        rewards = reward if isinstance(reward, Mapping) else dict.fromkeys(agents, reward)
        self._check_agents(rewards, "the reward function's result")
        return (
            self._observe(),
            {agent: as_number(rewards[agent]) for agent in agents},
            dict.fromkeys(agents, has_failed),
            dict.fromkeys(agents, sim.done and not has_failed),
            {agent: dict(info) for agent in agents},
        )

    def state(self) -> np.ndarray:
        """All agents' observations in a row, for a central critic."""
        return np.concatenate(list(self._observe().values()))

    def close(self) -> None:
        self._sim.close()
        self.agents = []

    def controller(self, policies: Mapping[str, Policy], name: str = "policy") -> type[Controller]:
        """A `cosim.Agent` plug-in, from a policy for each agent as in `Env.controller`."""
        self._check_agents(policies, "policies")
        by_area = {}
        for agent, scaling in self._scalings.items():
            with located(f"agent {agent!r}"):
                by_area[agent] = trained(policies[agent], scaling, self._first[agent])
        return plugin_class(TrainedAgent, name, by_area, self._task)

    def _observe(self) -> Each:
        observations = self._sim.observations
        return {a: scaling.observation(observations[a]) for a, scaling in self._scalings.items()}

    def _check_agents(self, given: object, what: str) -> None:
        if not isinstance(given, Mapping) or given.keys() != self._scalings.keys():
            found = list(given) if isinstance(given, Mapping) else f"a {type(given).__name__}"
            raise InputError(
                f"{what}: give a dict with the keys {self.possible_agents}, not {found}"
            )
