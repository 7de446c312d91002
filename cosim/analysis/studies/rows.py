"""The rows of a study's tables, and ways to group and order them."""

from collections.abc import Sequence
from typing import Any

from cosim.series import HEADINGS
from cosim.trace import layout

CONFIDENCE = 0.95
METRICS = ("violation_pu_s", "mean_cost", "head_rms_error_kw")
"""What is averaged and compared, wherever it applies. Lower is better in each."""
Row = dict[str, Any]


def grouped(rows: Sequence[Row], keys: Sequence[str]) -> list[tuple[Row, list[Row]]]:
    """Each combination of the keys' values with its rows, in order of appearance."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [(dict(zip(keys, values, strict=True)), own) for values, own in groups.items()]


def seeds_are_alike(rows: Sequence[Row], keys: Sequence[str]) -> bool:
    """Whether some runs differ only in their seed, and all such runs gave the same metrics."""
    complete = [row for row in rows if row["status"] == layout.COMPLETE]
    repeats = [own for _, own in grouped(complete, [*keys, "controller"]) if len(own) > 1]
    return bool(repeats) and all(
        row[metric] == own[0][metric] for own in repeats for row in own for metric in HEADINGS
    )


def front(rows: Sequence[Row]) -> list[Row]:
    """The trials that no other beats in both cost and violation, the cheapest first."""
    found: list[Row] = []
    whole = [row for row in rows if not row["failed"]]
    for row in sorted(whole, key=lambda row: (row["mean_cost"], row["violation_pu_s"])):
        if not found or row["violation_pu_s"] < found[-1]["violation_pu_s"]:
            found.append(row)
    return found
