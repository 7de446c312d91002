"""What the environments share: how an episode is chosen, and how a period is rewarded."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cosim.clock import format_clock, parse_clock
from cosim.errors import InputError, located
from cosim.experiment.stepping import Simulation
from cosim.plugin.metric import Rows
from cosim.plugin.registry import PluginSource
from cosim.scenario.checked import as_list
from cosim.scenario.source import ScenarioSource, read_draft
from cosim.streams import RandomStream

PENALTY = 100.0
"""For each pu beyond a limit. Breaking a limit does not pay while this exceeds its multiplier."""
DRAWN_SEEDS = (2**32, 2**63)
"""Episodes that are given no seed take one from this range, so smaller ones stay unseen."""

NO_EPISODE = "no episode is running. Call reset() first"

Reward = Callable[[Rows], Any]
S = TypeVar("S", bound=Simulation)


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
        self.reward: Reward = reward or self._cost_and_penalty
        self._last: Simulation | None = None

    def survey(self, kind: type[S]) -> S:
        """A closed first episode, from which to learn the spaces. It fixes the placement."""
        start = {"time.start": format_clock(self._starts_s[0])} if self._starts_s else {}
        with self._simulation(kind, start) as sim:
            scenario, self._last = sim._experiment.scenario, sim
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
        if seed is None:
            seed = int(rng.integers(*DRAWN_SEEDS))
        start = (options or {}).get("start") or format_clock(self._start_s(seed))
        sim = self._simulation(kind, {"seed": seed, "time.start": start})
        if self._last:  # Once is enough, in thousands of episodes.
            (run,), (last,) = sim._stepper.loop.runs, self._last._stepper.loop.runs
            run.has_warned_of_overload = last.has_warned_of_overload
        self._last = sim
        if sim.done:
            raise InputError("time.duration: the run ends before the first action. Lengthen it")
        self._end_s = parse_clock(start) + self._timeline.last_s - self._timeline.start_s
        return sim, {"seed": seed, "start": start}

    def reward_of_failure(self, time_s: float) -> float:
        """As if a limit were broken by 1 pu in every period left, so that giving up never pays."""
        return -max(self._penalty, PENALTY) * math.ceil((self._end_s - time_s) / self.period_s)

    def _cost_and_penalty(self, rows: Rows) -> float:
        costs, beyond_pu = rows.cost.tolist(), sum(rows.violation_pu.tolist())
        if self._limits_loading:
            beyond_pu += sum(rows.overload_pu.tolist())
        return -(sum(costs) + self._penalty * beyond_pu) / len(costs)

    def _start_s(self, seed: int) -> float:
        if not self._starts_s:
            return self._timeline.start_s
        (first_s, last_s), step_s = self._starts_s, self._timeline.step_s
        steps = int((last_s - first_s) / step_s) + 1
        return first_s + step_s * int(steps * RandomStream(seed, "rl/start").uniform(0, 1).item())

    def _simulation(self, kind: type[S], changes: dict[str, Any]) -> S:
        overrides = {key: value for key, value in self._overrides.items() if key not in changes}
        return kind(
            self._scenario,
            overrides=overrides | changes,
            plugins=self._plugins,
            period=self._period,
        )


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
