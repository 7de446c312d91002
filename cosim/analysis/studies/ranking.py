"""The ranking of `cosim bench` in words: as one table, task by task, and in summary."""

import math
from collections.abc import Sequence

from cosim.analysis.metric_tables import format_metric, heading
from cosim.analysis.studies.results import Bench
from cosim.analysis.studies.rows import CONFIDENCE, METRICS, Row, grouped
from cosim.analysis.studies.tables import Table

_MOST_DECIMALS = 4
_BELOW = "(below)"
_THIRD_METRICS = {"overload_pu_s": "overload", "head_rms_error_kw": "head error"}
"""A task judges at most one of these beside violation and cost, so they can share a column."""
_MARKS = {
    "local": ("L", "is a local rule, which needs no network"),
    "in_areas": ("A", "runs in areas, whose own sensors and inverters need no network"),
    "leaves_devices_alone": ("D", "leaves the devices alone"),
}


def ranking_table(study: Bench) -> Table:
    """All tasks under one set of headings. A task's own line has the unit of its third metric."""
    thirds = list(dict.fromkeys(filter(None, (_third(study, task) for task in study.about))))
    title = " or ".join(_THIRD_METRICS[metric] for metric in thirds).capitalize()
    headings, rows = _headings(study, "Task and rank", title), []
    for task in study.about:
        unit = heading(third).split()[-1] if (third := _third(study, task)) else ""
        rows += [[""], [task, *[""] * (len(headings) - 3), unit], *_ranked_cells(study, task)]
    return _table("", headings, rows[1:])


def task_table(study: Bench, task: str) -> Table:
    """One task's part of the ranking, with headings of its own."""
    third = _third(study, task)
    headings = _headings(study, "Rank", heading(third) if third else "")
    return _table(study.about[task], headings, _ranked_cells(study, task))


def _third(study: Bench, task: str) -> str | None:
    return next((metric for metric in study.judged[task] if metric in _THIRD_METRICS), None)


def _headings(study: Bench, first: str, third: str) -> list[str]:
    violation, cost = map(heading, METRICS)
    minus = f"minus {study.reference}"
    return [first, violation, minus, cost, minus, "Over optimum", third, minus]


def _table(caption: str, headings: list[str], rows: Sequence[list[str]]) -> Table:
    """Short rows are filled up, and columns with no cell are left out."""
    filled = [row + [""] * (len(headings) - len(row)) for row in rows]
    columns = (column for column in zip(headings, *filled, strict=True) if any(column[1:]))
    kept, *cells = map(list, zip(*columns, strict=True))
    return Table(caption, kept, cells, 1)


def _ranked_cells(study: Bench, task: str) -> list[list[str]]:
    found = {(own["first"], own["metric"]): own for own in study.differences if own["task"] == task}
    third = _third(study, task)
    ranked = sorted((r for r in study.means if r["task"] == task), key=lambda r: _merit(r, third))
    lines = []
    for rank, row in enumerate(ranked, start=1):
        cells = [f"{rank:2} {_name(row)}"]
        for metric in study.judged[task]:
            cells += [
                format_metric(metric, row[metric]),
                _gap(found.get((row["controller"], metric))),
            ]
            cells += [_over_optimum(row)] * (metric == "mean_cost")
        lines.append(cells)
        if row["failed"]:
            lines.append([f"   failed on {row['failed']} of {row['failed'] + row['seeds']} seeds"])
    return lines


def _merit(row: Row, third: str | None) -> tuple[float, ...]:
    """Lower is better: failures count first, then what the task is about, and then cost."""
    if not row["seeds"]:
        return (row["failed"],)
    if third == "head_rms_error_kw":
        return row["failed"], row[third], row["mean_cost"]
    return row["failed"], row["violation_pu_s"] + (row[third] if third else 0), row["mean_cost"]


def _name(row: Row) -> str:
    marks = "".join(letter for key, (letter, _) in _MARKS.items() if row[key])
    return row["controller"] + f" [{marks}]" * bool(marks)


def _gap(difference: Row | None) -> str:
    """To the second digit of its interval, or to the first where two would widen the table."""
    if difference is None or difference["mean"] is None:
        return ""
    mean, star = difference["mean"], "*" if difference["significant"] else " "
    if difference["high"] is None:
        return f"{mean:+.3g} " if mean else "0 "
    half = difference["high"] - mean
    first_digit = -math.floor(math.log10(half))
    if first_digit > _MOST_DECIMALS:
        return f"{mean:+.1e}±{half:.0e}{star}"
    decimals = min(max(0, first_digit + 1), _MOST_DECIMALS)
    return f"{mean:+.{decimals}f}±{half:.{decimals}f}{star}"


def _over_optimum(row: Row) -> str:
    """The optimum's cost is that of all seeds, so a mean that lacks some is not held against it."""
    if not row["optimum_cost"] or row["failed"]:
        return ""
    excess = row["mean_cost"] / row["optimum_cost"] - 1
    return _BELOW if excess < 0 else f"{excess:+.1%}"


def summary(study: Bench) -> list[str]:
    """A heading, and a line on the reference against each other controller. Empty if untested."""
    if all(row["p_value"] is None for row in study.differences):
        return []
    kinds = {"violation_pu_s": "violation", "mean_cost": "cost"} | _THIRD_METRICS
    width = max(len(row["first"]) for row in study.differences)
    lines = [
        f"On how many tasks {study.reference} is significantly better/worse "
        "(breaking a limit can save cost):"
    ]
    for other, rows in grouped(study.differences, ["first"]):
        counts = []
        for judged, own in grouped(rows, ["metric"]):
            gaps = [row["mean"] for row in own if row["significant"] and not row["failed"]]
            better, worse = sum(gap > 0 for gap in gaps), sum(gap < 0 for gap in gaps)
            counts.append(f"{kinds[judged['metric']]} {better}/{worse} of {len(own)}")
        lines.append(f"  than {other['first']:{width}}   {'   '.join(counts)}")
    return lines


def legend(study: Bench) -> str:
    """How to read the tables."""
    sentences = [
        "Means over seeds. Lower is better. Rows are ranked by violation plus any overload, or by "
        "head error where there is a set-point. Cost only breaks ties."
    ]
    if study.differences:
        tests = sum(row["p_value"] is not None for row in study.differences)
        sentences.append(
            f"Each difference is that row minus {study.reference} on the same seeds, ± its "
            f"{CONFIDENCE:.0%} interval. * is significant, adjusted for {tests} comparisons (Holm)."
        )
    sentences.append(
        "Over optimum compares the cost with the least that meets every limit, which is not "
        f"defined with devices. {_BELOW} is no win: a cost below the optimum's comes from breaking "
        "a limit."
    )
    for key, (letter, meaning) in _MARKS.items():
        if any(row[key] for row in study.means):
            sentences.append(f"[{letter}] {meaning}.")
    changed = {row["controller"]: row["options"] for row in study.means if row["options"]}
    sentences += [f"{label} has {options}." for label, options in changed.items()]
    if any(row["failed"] for row in study.means):
        sentences.append("Failed runs are in no mean, so a controller that failed is ranked last.")
    return " ".join(sentences)
