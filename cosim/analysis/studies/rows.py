"""The rows of a study's tables, and ways to group and order them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from cosim.series import HEADINGS
from cosim.trace import layout

CONFIDENCE = 0.95
METRICS = ("violation_pu_s", "mean_cost")
"""What every study averages and compares."""
Row = dict[str, Any]


def grouped(rows: Sequence[Row], keys: Sequence[str]) -> list[tuple[Row, list[Row]]]:
    """Each combination of the keys' values with its rows, in order of appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [(dict(zip(keys, values, strict=True)), own) for values, own in groups.items()]


def seeds_are_alike(rows: Sequence[Row], keys: Sequence[str], metrics: Sequence[str] = ()) -> bool:
    """Whether some runs differ only in their seed, and all such runs gave the same metrics.

    `metrics` are those to look at beside the built-in ones.
    """
    complete = [row for row in rows if row["status"] == layout.COMPLETE]
    repeats = [own for _, own in grouped(complete, [*keys, "controller"]) if len(own) > 1]
    return bool(repeats) and all(
        row.get(metric) == own[0].get(metric)
        for own in repeats
        for row in own
        for metric in (*HEADINGS, *metrics)
    )


def averaged_in(means: Sequence[Row]) -> list[str]:
    """The metrics of a table of means."""
    keys = dict.fromkeys(key for row in means for key in row)
    return [key for key in keys if f"{key}_low" in keys and f"{key}_high" in keys]


class Goal(NamedTuple):
    """What a tuning seeks: the best of one metric, within a ceiling on another."""

    aim: str = "violation_pu_s"
    bounded: str = "mean_cost"
    higher_is_better: Sequence[str] = ()
    """Of those two. The ceiling on such a metric is a floor."""

    def sign(self, metric: str) -> int:
        """Times this, lower is better."""
        return -1 if metric in self.higher_is_better else 1

    def is_within(self, row: Row, ceiling: float | None) -> bool:
        return ceiling is None or self.sign(self.bounded) * (row[self.bounded] - ceiling) <= 0

    def can_judge(self, row: Row) -> bool:
        return not row["failed"] and None not in (row.get(self.aim), row.get(self.bounded))


USUAL_GOAL = Goal()


def front(rows: Sequence[Row], goal: Goal = USUAL_GOAL) -> list[Row]:
    """The trials that no other beats in both metrics, from the best in the bounded one."""

    def merit(row: Row) -> tuple[float, ...]:
        return tuple(goal.sign(metric) * row[metric] for metric in (goal.bounded, goal.aim))

    found: list[Row] = []
    for row in sorted(filter(goal.can_judge, rows), key=merit):
        if not found or merit(row)[1] < merit(found[-1])[1]:
            found.append(row)
    return found
