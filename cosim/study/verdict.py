"""A tuning's choice among its trials, and that choice in words."""

import math
from collections.abc import Iterator

from cosim.analysis.studies.rows import USUAL_GOAL, Goal, Row, front, grouped, seeds_are_alike
from cosim.errors import InputError
from cosim.scenario.checked import Scenario
from cosim.study.stage import Stage
from cosim.study.trials import ALLOWANCE, recommend, spread

_WORDS = {"violation_pu_s": "violation", "mean_cost": "mean cost"}


def goal_of(scenario: Scenario, aim: str, bounded: str, ceiling: float | None) -> Goal:
    if aim == bounded:
        raise InputError(f"the aim and the ceiling are both on {aim}. Change --ceiling-on")
    if ceiling is not None and not (
        math.isfinite(ceiling) and (ceiling >= 0 or bounded != "mean_cost")
    ):
        what = "a mean cost of 0 or more" if bounded == "mean_cost" else "a finite number"
        raise InputError(
            f"the {'cost ' * (bounded == 'mean_cost')}ceiling is {ceiling}. Give {what}"
        )
    own = [label for label, c in scenario.metrics.items() if c.entry.cls.higher_is_better]
    return Goal(aim, bounded, [name for name in (aim, bounded) if name in ("v_min_pu", *own)])


def choose(
    means: list[Row], ceiling: float | None, goal: Goal
) -> tuple[dict[str, int], dict[str, list[int]]]:
    """Mark each front. Returns the recommended trials, and those to run on the held-out data."""
    chosen, again = {}, {}
    for group, rows in grouped(means, ["controller"]):
        points, label = front(rows, goal), group["controller"]
        for row in rows:
            row["on_front"] = any(row is point for point in points)
        if points:
            chosen[label] = recommend(points, ceiling, goal)["trial"]
            shown = {chosen[label], *(row["trial"] for row in spread(points))}
            again[label] = [0, *(row["trial"] for row in points if row["trial"] in shown - {0})]
    return chosen, again


def method(
    budget: int, search: Stage, held_out: Stage, goal: Goal, ceiling: float | None, is_given: bool
) -> str:
    text = f"Each tuned controller had a budget of {budget} trials, on {search}."
    if ceiling is not None:
        aim, bounded = (_WORDS.get(name, name) for name in (goal.aim, goal.bounded))
        best = "least" if goal.sign(goal.aim) > 0 else "highest"
        bound, side = ("most", "over") if goal.sign(goal.bounded) > 0 else ("least", "under")
        origin = f" ({ALLOWANCE:.0%} {side} the median of the scenario's own options)"
        text += (
            f" Recommended for each is its {best} {aim} there at a {bounded} of at {bound} "
            f"{ceiling:.4g}{'' if is_given else origin}, "
            f"or failing that its {_nearest(goal)} trial."
        )
    return f"{text} Held out, and used for no choice: {held_out}."


def caveats(search: Stage, held_out: Stage, goal: Goal, ceiling: float | None) -> Iterator[str]:
    bound = "cost ceiling" if goal.bounded == USUAL_GOAL.bounded else f"bound on {goal.bounded}"
    taken = _nearest(goal)
    for group, rows in grouped(search.means, ["controller"]):
        label, failed = group["controller"], [row for row in rows if row["failed"]]
        if failed:
            reason = failed[0]["error"].partition("\n")[0]
            yield f"{len(failed)} of {len(rows)} trials of {label!r} failed, such as: {reason}"
        for row in rows:
            if row["recommended"] and row["options"] and not goal.is_within(row, ceiling):
                yield f"no trial of {label!r} is within the {bound}, so its {taken} is taken"
    if seeds_are_alike(search.runs + held_out.runs, ["trial"], search.metrics):
        yield (
            "nothing is random: every seed gave the same results, so the held-out data are the "
            "tuning data. Add noise or generated weather, or hold out hours"
        )
    elif any(seeds_are_alike(stage.runs, ["trial"], stage.metrics) for stage in (search, held_out)):
        yield "the seeds vary but nothing is random. One of each will do"


def check_that_it_applies(goal: Goal, search: Stage, tuned: list[str]) -> None:
    """Refuse a metric that a tuned controller's complete runs have no value of."""
    for row in search.means:
        for metric in (goal.aim, goal.bounded):
            if row["controller"] in tuned and not row["failed"] and row.get(metric) is None:
                raise InputError(
                    f"the runs of {row['controller']!r} have no {metric} in this scenario. Choose "
                    "a metric that `cosim run` shows for it. The trials are kept"
                )


def _nearest(goal: Goal) -> str:
    return "cheapest" if goal.bounded == USUAL_GOAL.bounded else "nearest"
