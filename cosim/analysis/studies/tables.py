"""A study's tables in words, the same for the terminal and the report."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import tomli_w

from cosim.analysis.metric_tables import format_metric, heading
from cosim.analysis.studies.results import Sweep, Tuning
from cosim.analysis.studies.rows import CONFIDENCE, Row, averaged_in


class Table(NamedTuple):
    caption: str
    headings: list[str]
    rows: list[list[str]]
    labels: int
    """How many columns, from the left, hold words and not numbers."""


def cell(value: Any) -> Any:
    """An option's value as a number or as text."""
    if isinstance(value, type):
        return value.__name__
    if isinstance(value, Mapping | list | tuple | bool):
        return json.dumps(value, default=str, ensure_ascii=False)
    return value if isinstance(value, int | float) else str(value)


def describe(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={cell(value)}" for key, value in values.items())


def role(row: Row) -> str:
    """Why a trial was run on the held-out data."""
    if not row["options"]:
        return "not tuned"
    roles = {"recommended": row["recommended"], "scenario's own": row["trial"] == 0}
    return ", ".join(name for name, holds in roles.items() if holds) or "front"


def means_table(study: Sweep | Tuning) -> Table:
    if isinstance(study, Sweep):
        rows, headings = study.means, [*study.varied, "Controller"]
        labels = [[str(row[key]) for key in (*study.varied, "controller")] for row in rows]
        caption = "Means over seeds"
    else:
        rows, headings = study.held_out, ["Controller", "Trial", "Point"]
        labels = [[row["controller"], str(row["trial"]), role(row)] for row in rows]
        caption = "Means over the held-out seeds"
    metrics = averaged_in(rows)
    counts = ["seeds"] + ["failed"] * any(row["failed"] for row in rows)
    cells = [
        [
            *own,
            *(str(row[count]) for count in counts),
            *(_estimate(name, row.get(name), row.get(f"{name}_high")) for name in metrics),
        ]
        for own, row in zip(labels, rows, strict=True)
    ]
    caption += f", ± the {CONFIDENCE:.0%} interval where seeds differ."
    caption += " Failed runs are in no mean." * ("failed" in counts)
    titles = [*headings, *map(str.capitalize, counts), *(heading(name) for name in metrics)]
    return Table(caption, titles, cells, len(headings))


def differences_table(rows: Sequence[Row], varied: Sequence[str]) -> Table:
    headings = [*varied, "Metric", "Pair", "Verdict"]
    cells = [
        [
            *(str(row[key]) for key in varied),
            heading(row["metric"]),
            f"{row['first']} - {row['second']}",
            row["verdict"],
            _estimate(row["metric"], row["mean"], row["high"]),
            "–" if row["p_adjusted"] is None else f"{row['p_adjusted']:.2g}",
        ]
        for row in rows
    ]
    caption = f"Differences on the same seeds, ± the {CONFIDENCE:.0%} interval of each alone."
    if tests := sum(row["p_value"] is not None for row in rows):
        caption += f" Verdicts and p are adjusted for all {tests} comparisons (Holm)."
    return Table(caption, [*headings, "Difference", "p"], cells, len(headings))


def _estimate(metric: str, mean: float | None, high: float | None) -> str:
    text = format_metric(metric, mean)
    if mean is None or high is None:
        return text
    half = high - mean
    return f"{text} ± {half:.0f}" if half >= 10 else f"{text} ± {half:.2g}"


def options_text(tables: dict[str, dict[str, Any]]) -> str:
    return tomli_w.dumps({"controllers": tables})
