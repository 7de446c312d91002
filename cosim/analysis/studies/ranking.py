"""The table of `cosim bench`, the same for the terminal and the report."""

import math
from itertools import compress

from cosim.analysis.metric_tables import format_metric, heading
from cosim.analysis.studies.results import Bench
from cosim.analysis.studies.rows import CONFIDENCE, METRICS, Row
from cosim.analysis.studies.tables import Table

_MOST_DECIMALS = 5
_EITHER = "Overload pu·s, head error kW"
_MARKS = {
    "local": ("L", "is a local rule, which needs no network"),
    "in_areas": ("A", "runs in areas, whose own sensors and inverters need no network"),
    "leaves_devices_alone": ("D", "leaves the devices alone"),
}


def bench_table(study: Bench, task: str | None = None) -> Table:
    """A row for each task and controller, or one task's rows. Columns with no cell are left out."""
    found = {(row["task"], row["first"], row["metric"]): row for row in study.differences}
    rows = [row for row in study.means if task in (None, row["task"])]
    thirds = {row["task"]: study.judged[row["task"]][len(METRICS) :] for row in rows}
    names = {heading(metric) for own in thirds.values() for metric in own}
    third, minus = names.pop() if len(names) == 1 else _EITHER, f"minus {study.reference}"
    violation, cost = map(heading, METRICS)
    headings = ["Task", "Controller", violation, minus, cost, minus, "Over optimum", third, minus]

    def pair(row: Row, metric: str) -> list[str]:
        difference = found.get((row["task"], row["controller"], metric))
        return [format_metric(metric, row.get(metric)), _gap(difference)]

    cells = [
        [
            *("" if task else row["task"], _name(row)),
            *(cell for metric in METRICS for cell in pair(row, metric)),
            _over_optimum(row),
            *(pair(row, *thirds[row["task"]]) if thirds[row["task"]] else ["", ""]),
        ]
        for row in rows
    ]
    shown = [any(column) for column in zip(*cells, strict=True)]
    headings, *cells = (list(compress(line, shown)) for line in (headings, *cells))
    return Table(_caption(study), headings, cells, 1 if task else 2)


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


def _caption(study: Bench) -> str:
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
