"""A trained policy as a controller plug-in."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cosim.clock import milliseconds
from cosim.errors import InputError, RunError
from cosim.plugin.controller import Agent, Controller, Observation, Setpoints
from cosim.rl.scaling import Layout, Scaling, action_names
from cosim.rl.task import Task

Policy = Callable[[np.ndarray], ArrayLike] | type


class Trained(NamedTuple):
    policy: Policy
    layout: Layout
    first_action: np.ndarray
    """By this a study that resumes notices new weights, even if they came from a file."""


def trained(policy: Policy, scaling: Scaling, first: Observation) -> Trained:
    """Tries the policy on an observation, so that an unfit one is refused at once."""
    if not callable(policy):
        raise InputError(
            f"a {type(policy).__name__} is no policy. Give a function from an observation to "
            "an action, such as lambda obs: model.predict(obs, deterministic=True)[0]"
        )
    action = _fresh(policy)(scaling.observation(first))
    scaling.setpoints(action, first)
    return Trained(policy, scaling.layout, np.array(action))


def _fresh(policy: Policy) -> Callable[[np.ndarray], ArrayLike]:
    return policy() if isinstance(policy, type) else policy


class TrainedController(Controller):
    """A policy from reinforcement learning, with the scaling of its environment."""

    controls_devices = True
    trained: ClassVar[Mapping[Any, Trained]]
    """By area. A central policy is under None."""
    trained_period_s: ClassVar[float]
    placement_seed: ClassVar[int]

    def setup(self) -> None:
        self._scaling: Scaling | None = None
        self._command, self._due_ms = Setpoints([], []), 0
        if not self.context.ders:
            return
        area = self.area.name if isinstance(self, Agent) else None
        if area not in self.trained:
            raise InputError(f"there is no policy for the area {area!r}. {self._mend()}")
        policy, self._layout, _ = self.trained[area]
        self._policy = _fresh(policy)
        expected = self._layout._replace(observations=())
        if difference := expected.difference(expected._replace(actions=action_names(self.context))):
            raise InputError(f"the policy does not fit: {difference}. {self._mend()}")

    def step(self, obs: Observation) -> Setpoints:
        """It acts no more often than in training, and repeats its command in between."""
        if self.context.ders and milliseconds(obs.time_s) >= self._due_ms:
            scaling = self._scaling = self._scaling or self._scaling_for(obs)
            try:
                self._command = scaling.setpoints(self._policy(scaling.observation(obs)), obs)
            except InputError as error:
                raise RunError(error) from None
            self._due_ms = milliseconds(obs.time_s + self.trained_period_s)
        return self._command

    def _scaling_for(self, obs: Observation) -> Scaling:
        scaling = Scaling(self.context, obs, self._layout.features)
        if difference := self._layout.difference(scaling.layout):
            raise RunError(f"the policy does not fit: {difference}. {self._mend()}")
        return scaling

    def _mend(self) -> str:
        return (
            "Keep the feeder, areas, devices and sensors of its environment. If a share of the "
            f"loads places them, set feeder.placement_seed = {self.placement_seed}"
        )


class TrainedAgent(TrainedController, Agent):
    """A policy for each area from reinforcement learning, with the scaling of its environment."""


def plugin_class(
    base: type[TrainedController], name: str, by_area: Mapping[Any, Trained], task: Task
) -> type[Controller]:
    members = {
        "__module__": __name__,
        "__qualname__": f"plugin_class.<locals>.{name}",  # So it is pickled and digested whole.
        "__doc__": base.__doc__,
        "trained": by_area,
        "trained_period_s": task.period_s,
        "placement_seed": task.placement_seed,
    }
    return type(name, (base,), members)
