"""The Gymnasium vector environment: many episodes, stepped as one batch."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils.seeding import np_random
from gymnasium.vector.utils import batch_space

from cosim.errors import InputError
from cosim.plugin.controller import Controller
from cosim.rl.cohort import Cohort
from cosim.rl.env import Env
from cosim.rl.policy import Policy
from cosim.rl.task import NO_EPISODE, drawn_seed
from cosim.scenario.source import ScenarioSource

MAX_ENVS = 4096
Info = dict[str, Any]


class VectorEnv(gymnasium.vector.VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """`num_envs` episodes of `Env`, whose other arguments it takes, in this process.

    An episode that has ended starts again at the next step, which ignores its action.
    """

    metadata = {"render_modes": [], "autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}

    def __init__(self, scenario: ScenarioSource, num_envs: int, **task: Any) -> None:
        if not (isinstance(num_envs, int | np.integer) and 1 <= num_envs <= MAX_ENVS):
            raise InputError(f"num_envs is {num_envs!r}. Give a whole number from 1 to {MAX_ENVS}")
        self._single = single = Env(scenario, **task)
        self._task, self.num_envs = single._task, int(num_envs)
        self.observation_names, self.action_names = single.observation_names, single.action_names
        self.single_observation_space = single.observation_space
        self.single_action_space = single.action_space
        self.observation_space = batch_space(single.observation_space, self.num_envs)
        self.action_space = batch_space(single.action_space, self.num_envs)
        self._observations = np.zeros((num_envs, len(self.observation_names)), np.float32)
        self._cohorts: list[Cohort] = []
        self._ended: list[int] = []
        self._rngs: list[np.random.Generator] = []

    def reset(
        self, *, seed: int | Sequence[int] | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        """One seed gives the episodes that seed and those after it. A list gives each its own."""
        self.close_extras()
        if seed is None and self._rngs:
            seeds = [drawn_seed(rng) for rng in self._rngs]
        else:
            seeds = self._seeds(self._task.seed if seed is None else seed)
            super().reset(seed=seeds[0])
            self._rngs = [np_random(own)[0] for own in seeds]
        infos: Info = {}
        self._begin(range(self.num_envs), seeds, options, infos)
        return self._observations.copy(), infos

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if not (self._cohorts or self._ended):
            raise InputError(NO_EPISODE)
        actions = self._single._scaling.checked(actions, (self.num_envs,))
        rewards, infos = np.zeros(self.num_envs), dict[str, Any]()
        terminated, truncated = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool)
        try:
            for cohort in self._cohorts:
                for case in cohort.step(actions, rewards):
                    error = str(cohort.stepper.loop.runs[case].error)
                    self._end(cohort, case, terminated, infos, error=error)
                cohort.show(self._observations)
            self._cohorts = [cohort for cohort in self._cohorts if cohort.live]
            if any(cohort.stepper.done for cohort in self._cohorts):
                self._truncate(truncated, infos)
            if ended := self._ended:
                self._begin(ended, [drawn_seed(self._rngs[slot]) for slot in ended], None, infos)
        except BaseException:  # Some have stepped, and some have not.
            self.close_extras()
            raise
        self._ended = np.flatnonzero(terminated | truncated).tolist() if infos else []
        return self._observations.copy(), rewards, terminated, truncated, infos

    def close_extras(self, **_: Any) -> None:
        for cohort in self._cohorts:
            cohort.stepper.close()
        self._cohorts, self._ended = [], []

    def controller(self, policy: Policy, name: str = "policy") -> type[Controller]:
        """As `Env.controller`: the policy is given one observation at a time."""
        return self._single.controller(policy, name)

    def _seeds(self, seed: int | Sequence[int]) -> list[int]:
        seeds = np.asarray(seed)
        if seeds.dtype.kind not in "iu" or seeds.shape not in ((), (self.num_envs,)):
            raise InputError(f"seed is {seed!r}. Give a whole number, or {self.num_envs} of them")
        return seeds.tolist() if seeds.ndim else [seeds.item() + k for k in range(self.num_envs)]

    def _begin(self, slots: Sequence[int], seeds: list[int], options: Any, infos: Info) -> None:
        start, steppers = self._task.begin_many(seeds, options)
        for cases, stepper in steppers:
            cohort = Cohort(stepper, [slots[k] for k in cases], self._task, self._single._scaling)
            self._cohorts.append(cohort)
            cohort.show(self._observations)
        for slot, seed in zip(slots, seeds, strict=True):
            self._add_info(infos, {"seed": seed, "start": start}, slot)

    def _truncate(self, truncated: np.ndarray, infos: Info) -> None:
        """Those that began later end too, so that all are one batch again."""
        for cohort in self._cohorts:
            cohort.stepper.close()
            for case in cohort.live:
                self._end(cohort, case, truncated, infos)
        self._cohorts = []

    def _end(self, cohort: Cohort, case: int, flags: np.ndarray, infos: Info, **info: str) -> None:
        slot = cohort.slots[case]
        flags[slot] = True
        self._add_info(infos, {**info, "metrics": cohort.stepper.metrics(case)}, slot)
