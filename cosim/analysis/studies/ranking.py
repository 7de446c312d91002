"""The table of `cosim bench`, the same for the terminal and the report."""

import math

from cosim.analysis.metric_tables import format_metric, heading
from cosim.analysis.studies.results import Bench
from cosim.analysis.studies.rows import CONFIDENCE, Row
from cosim.analysis.studies.tables import Table

_MOST_DECIMALS = 5
_MARKS = {
    "local": ("L", "is a local rule, which needs no network"),
    "in_areas": ("A", "runs in areas, whose own sensors and inverters need no network"),
    "leaves_devices_alone": ("D", "leaves the devices alone"),
}


def task_table(study: Bench, task: str) -> Table:
    """A row for each controller. Columns with no cell are left out."""
    found = {(own["first"], own["metric"]): own for own in study.differences if own["task"] == task}
    rows = [row for row in study.means if row["task"] == task]
    columns = [["Controller", *map(_name, rows)]]
    for metric in study.judged[task]:
        gaps = (_gap(found.get((row["controller"], metric))) for row in rows)
        columns.append([heading(metric), *(format_metric(metric, row.get(metric)) for row in rows)])
        columns.append([f"minus {study.reference}", *gaps])
        if metric == "mean_cost":
            columns.append(["Over optimum", *map(_over_optimum, rows)])
    headings, *cells = map(list, zip(*(own for own in columns if any(own[1:])), strict=True))
    return Table(study.about[task], headings, cells, 1)


def _name(row: Row) -> str:
    marks = "".join(letter for key, (letter, _) in _MARKS.items() if row[key])
    failed = f" (failed on {row['failed']} of {row['failed'] + row['seeds']} seeds)"
    return row["controller"] + f" [{marks}]" * bool(marks) + failed * bool(row["failed"])


def _gap(difference: Row | None) -> str:
    """To the second digit of its interval."""
    if difference is None or difference["mean"] is None:
        return ""
    mean, star = difference["mean"], "*" if difference["significant"] else " "
    if difference["high"] is None:
        return f"{mean:+.3g} " if mean else "0 "
    half = difference["high"] - mean
    decimals = max(0, 1 - math.floor(math.log10(half)))
    if decimals > _MOST_DECIMALS:
        return f"{mean:+.1e} ± {half:.0e}{star}"
    return f"{mean:+.{decimals}f} ± {half:.{decimals}f}{star}"


def _over_optimum(row: Row) -> str:
    """The optimum's cost is that of all seeds, so a mean that lacks some is not held against it."""
    if not row["optimum_cost"] or row["failed"]:
        return ""
    return f"{row['mean_cost'] / row['optimum_cost'] - 1:+.1%}"


def legend(study: Bench) -> str:
    """How to read the tables."""
    sentences = ["Means over seeds. Lower is better, and cost can be saved by breaking a limit."]
    if study.differences:
        tests = sum(row["p_value"] is not None for row in study.differences)
        sentences.append(
            f"Each difference is that row minus {study.reference} on the same seeds, ± its "
            f"{CONFIDENCE:.0%} interval. * is significant, adjusted for {tests} comparisons (Holm)."
        )
    sentences.append(
        "Over optimum compares the cost with the least that meets every limit, which is not "
        "defined with devices."
    )
    for key, (letter, meaning) in _MARKS.items():
        if any(row[key] for row in study.means):
            sentences.append(f"[{letter}] {meaning}.")
    changed = {row["controller"]: row["options"] for row in study.means if row["options"]}
    sentences += [f"{label} has {options}." for label, options in changed.items()]
    if any(row["failed"] for row in study.means):
        sentences.append("Failed runs are in no mean, which flatters the controller that failed.")
    return " ".join(sentences)
