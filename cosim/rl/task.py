"""What the environments share: how an episode is chosen, and how a period is rewarded."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cosim.clock import format_clock, parse_clock
from cosim.errors import InputError, located
from cosim.experiment.stepper import Outside as SingleOutside
from cosim.experiment.stepper import Stepper
from cosim.experiment.stepping import Simulation, controllers_of, steppers
from cosim.plugin.metric import Rows
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import as_list, load_scenario
from cosim.scenario.source import ScenarioSource, read_draft
from cosim.streams import RandomStream

PENALTY = 100.0
"""For each pu beyond a limit. Breaking a limit does not pay while this exceeds its multiplier."""
DRAWN_SEEDS = (2**32, 2**63)
"""Episodes that are given no seed take one from this range, so smaller ones stay unseen."""

NO_EPISODE = "no episode is running. Call reset() first"

Reward = Callable[[Rows], Any]
S = TypeVar("S", bound=Simulation)


class Outside(SingleOutside):
    """Of a batch. It has the same name, which the metrics tell."""

    batched = True


class Task:
    """The arguments are those of `Env`."""

    def __init__(
        self,
        scenario: ScenarioSource,
        *,
        overrides: Mapping[str, Any] | None = None,
        plugins: Iterable[PluginSource] = (),
        period: str | None = None,
        start: Sequence[str] | None = None,
        observe: Sequence[str] | None = None,
        reward: Reward | None = None,
        penalty: float = PENALTY,
    ) -> None:
        if not (isinstance(penalty, int | float | np.number) and 0 <= penalty < math.inf):
            raise InputError(f"penalty is {penalty!r}. Give a finite number, 0 or more")
        if not (reward is None or callable(reward)):
            raise InputError(f"reward is {reward!r}. Give a function of the period's rows")
        self._scenario: Any = read_draft(scenario)  # Once, since training outlasts edits to a file.
        self._overrides = dict(overrides or {})
        self._plugins, self._period = as_list(plugins), period
        with located("start"):
            self._starts_s = None if start is None else _span_s(start)
        self.observe = None if observe is None else as_list(observe)
        self._penalty = float(penalty)
        self.own_reward = reward
        self._last: Stepper | None = None

    def survey(self, kind: type[S]) -> S:
        """A closed first episode, from which to learn the spaces. It fixes the placement."""
        start = {"time.start": format_clock(self._starts_s[0])} if self._starts_s else {}
        with self._simulation(kind, start) as sim:
            scenario, self._last = sim._experiment.scenario, sim._stepper
        self.seed: int = scenario.sections.seed
        self.period_s = sim.context.period_s
        self._timeline, self._limits_loading = scenario.timeline, sim.context.limits.loading_pu
        self._overrides["feeder.placement_seed"] = self.placement_seed = scenario.placement_seed
        if not len(sim._experiment.feeder.ders):
            raise InputError(
                f"{scenario.place}: the feeder has no inverter or device, so there is nothing to "
                "learn. Add some with feeder.ders, feeder.pv or [devices]"
            )
        return sim

    def begin(
        self, kind: type[S], seed: int | None, rng: np.random.Generator, options: Any
    ) -> tuple[S, dict[str, Any]]:
        """An episode, and the seed and start that repeat it."""
        seed = drawn_seed(rng) if seed is None else seed
        start = self._start(seed, options)
        sim = self._simulation(kind, {"seed": seed, "time.start": start})
        self._admit([sim._stepper])
        return sim, {"seed": seed, "start": start}

    def begin_many(
        self, seeds: Sequence[int], options: Any
    ) -> tuple[str, list[tuple[list[int], Stepper]]]:
        """The start, which the first seed draws, and the batches that the episodes make."""
        start, controllers = self._start(seeds[0], options), controllers_of(Outside, self._period)
        overrides = self._with({"seed": seeds[0], "time.start": start})
        found = steppers(
            load_scenario(self._scenario, overrides, controllers, self._plugins), seeds
        )
        self._admit([stepper for _, stepper in found])
        return start, found

    def reward(self, rows: Rows) -> Any:
        if self.own_reward:
            return self.own_reward(rows)
        return self.cost_and_penalty(lambda name: getattr(rows, name))

    def cost_and_penalty(self, read: Callable[[str], np.ndarray]) -> Any:
        """The default reward. `read` gives a series whose last axis is the period's rows."""
        beyond_pu = read("violation_pu")
        if self._limits_loading:
            beyond_pu = beyond_pu + read("overload_pu")
        by_row = read("cost") + self._penalty * beyond_pu
        rows = by_row.shape[-1]
        return -by_row[..., 0] if rows == 1 else -np.add.reduce(by_row, axis=-1) / rows

    def reward_of_failure(self, stepper: Stepper) -> float:
        """As if a limit were broken by 1 pu in every period left, so that giving up never pays."""
        return -max(self._penalty, PENALTY) * stepper.periods_left

    def _admit(self, begun: Sequence[Stepper]) -> None:
        """Episodes must have a first action. One warning is enough, in thousands of them."""
        is_told = bool(self._last and self._last.has_warned)
        for stepper in begun:
            stepper.hush(first=0 if is_told or stepper is not begun[0] else 1)
            for error in (run.error for run in stepper.loop.runs if run.error):
                raise error
            if stepper.done:
                raise InputError("time.duration: the run ends before the first action. Lengthen it")
        self._last = begun[0]

    def _start(self, seed: int, options: Any) -> str:
        return (options or {}).get("start") or format_clock(self._start_s(seed))

    def _start_s(self, seed: int) -> float:
        if not self._starts_s:
            return self._timeline.start_s
        (first_s, last_s), step_s = self._starts_s, self._timeline.step_s
        steps = int((last_s - first_s) / step_s) + 1
        return first_s + step_s * int(steps * RandomStream(seed, "rl/start").uniform(0, 1).item())

    def _simulation(self, kind: type[S], changes: dict[str, Any]) -> S:
        overrides = self._with(changes)
        return kind(self._scenario, overrides=overrides, plugins=self._plugins, period=self._period)

    def _with(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The overrides, with these last."""
        return {key: own for key, own in self._overrides.items() if key not in changes} | changes


def drawn_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(*DRAWN_SEEDS))


def _span_s(start: Sequence[str]) -> tuple[float, float]:
    if isinstance(start, str) or not isinstance(start, Sequence) or len(start) != 2:
        raise InputError(f'{start!r} is no pair. Give the earliest and latest, ("09:00", "15:00")')
    first_s, last_s = map(parse_clock, start)
    if last_s < first_s:
        raise InputError(f"{start[1]} is before {start[0]}. For the next day, add 24 hours")
    return first_s, last_s


def as_number(reward: Any) -> float:
    is_number = isinstance(reward, float | int) or getattr(reward, "shape", None) == ()
    if is_number and math.isfinite(reward):
        return float(reward)
    raise InputError(
        f"the reward function returned {reward!r}. Return one finite number, as with .mean()"
    )
