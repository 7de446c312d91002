"""The trials of a tuning: which options are tried, and which of them is recommended."""

import math
import statistics
import typing
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cosim.analysis.studies.rows import USUAL_GOAL, Goal, Row
from cosim.errors import InputError, PluginError, suggest
from cosim.scenario.choices import Choice
from cosim.scenario.options import validate

CURVE_POINTS = 5
"""The most points of a controller's front that are run again on the held-out data."""
ALLOWANCE = 0.05
DRAWS_PER_TRIAL = 20
"""Draws that repeat a trial are passed over. A few switches soon leave no new ones."""


@dataclass(frozen=True)
class Trial:
    number: int
    """0 is the scenario's own options."""
    values: dict[str, Any]
    """Of the options that are tuned."""
    choice: Choice | None
    refusal: str | None = None
    """Why there is no choice."""


def trials_of(choice: Choice, budget: int) -> list[Trial]:
    """The scenario's own options, then a scrambled Halton sequence over the declared ranges.

    A larger budget begins with the same trials.
    """
    from scipy.stats import qmc

    ranges = _ranges(choice)
    trials = [Trial(0, _written(choice, {}, ranges), choice)]
    if not ranges:
        return trials
    for point in qmc.Halton(len(ranges), seed=0).random(DRAWS_PER_TRIAL * budget).tolist():
        if len(trials) == budget:
            break
        drawn = {
            name: _value(share, *span, _is_whole(choice, name))
            for share, (name, span) in zip(point, ranges.items(), strict=True)
        }
        values = _written(choice, drawn, ranges)
        if all(values != trial.values for trial in trials):
            try:
                trials.append(Trial(len(trials), values, _with(choice, values)))
            except InputError as error:
                trials.append(Trial(len(trials), values, None, str(error)))
    return trials


def table_of(choice: Choice) -> dict[str, Any]:
    """The controller's table, without the options that nobody set."""
    given = choice.options.model_dump(by_alias=True, exclude_unset=True).keys()
    return {k: v for k, v in choice.table().items() if k in given or k in ("plugin", "period")}


def spread(points: Sequence[Row]) -> list[Row]:
    """A few points of a front, evenly by rank, with both of its ends."""
    picks = np.linspace(0, len(points) - 1, min(CURVE_POINTS, len(points)))
    return [points[round(pick)] for pick in picks]


def recommend(points: Sequence[Row], ceiling: float | None, goal: Goal = USUAL_GOAL) -> Row:
    """Of a front, the best within the ceiling; if none is within it, the nearest to it."""
    return [points[0], *(row for row in points if goal.is_within(row, ceiling))][-1]


def default_ceiling(rows: Sequence[Row], goal: Goal = USUAL_GOAL) -> float | None:
    """A little worse than the tuned controllers are as the scenario has them."""
    whole = list(filter(goal.can_judge, rows))
    values = [row[goal.bounded] for row in [r for r in whole if r["trial"] == 0] or whole]
    if not values:
        return None
    median = statistics.median(values)
    return median + goal.sign(goal.bounded) * ALLOWANCE * abs(median)


def _ranges(choice: Choice) -> dict[str, tuple[Any, Any]]:
    ranges, fields = choice.entry.cls.tuning, choice.entry.cls.Options.model_fields
    place = f"plug-in {choice.entry.name!r}: tuning"
    if not isinstance(ranges, dict):
        raise PluginError(f"{place} must be a dict of option: (lowest, highest)")
    for name, span in ranges.items():
        if name not in fields:
            raise PluginError(f"{place} names no option {name!r}. {suggest(str(name), fields)}")
        ends = list(span) if isinstance(span, tuple | list) else []
        numbers = all(isinstance(end, int | float) and math.isfinite(end) for end in ends)
        if not (len(ends) == 2 and numbers and ends[0] < ends[1]):
            raise PluginError(f"{place}[{name!r}] is {span!r}. Write (lowest, highest)")
    return ranges


def _is_whole(choice: Choice, name: str) -> bool:
    declared = choice.entry.cls.Options.model_fields[name].annotation
    kinds = {declared, *typing.get_args(declared)}
    return int in kinds and float not in kinds


def _value(share: float, low: Any, high: Any, whole: bool) -> Any:
    """The point at `share` of a range. Three digits read well, and are what is run."""
    if isinstance(low, bool):
        return share >= 0.5
    if whole:
        low, high = math.ceil(low), math.floor(high) + 1
    value = low * (high / low) ** share if low > 0 else low + (high - low) * share
    if whole:
        return min(math.floor(value), high - 1)
    digits = 2 - math.floor(math.log10(min(abs(value) or 1, high - low)))
    return float(min(max(round(value, digits), low), high))


def _written(choice: Choice, drawn: dict[str, Any], names: dict[str, Any]) -> dict[str, Any]:
    """The tuned options as a scenario writes them: a duration as "30s"."""
    options = choice.options.model_copy(update=drawn)
    return options.model_dump(mode="json", by_alias=True, include=set(names), warnings=False)


def _with(choice: Choice, values: dict[str, Any]) -> Choice:
    table = {k: v for k, v in table_of(choice).items() if k not in ("plugin", "period")} | values
    return replace(choice, options=validate(choice.entry.cls.Options, table, choice.key, Path()))
