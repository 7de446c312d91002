"""`cosim report` on the folder of a sweep, a tuning or the bench."""

import math
from collections.abc import Sequence
from pathlib import Path

from cosim.analysis.metric_tables import heading
from cosim.analysis.page import Page, check_page
from cosim.analysis.studies.figures import (
    curves_figure,
    differences_figure,
    means_figure,
    task_figure,
)
from cosim.analysis.studies.ranking import legend, summary, task_table
from cosim.analysis.studies.results import Bench, Sweep, Tuning, load_study
from cosim.analysis.studies.rows import (
    CONFIDENCE,
    USUAL_GOAL,
    Row,
    averaged_in,
    grouped,
    seeds_are_alike,
)
from cosim.analysis.studies.tables import (
    Table,
    describe,
    differences_table,
    means_table,
    options_text,
)
from cosim.analysis.style import looks, styled
from cosim.errors import counted

MOST_FIGURES = 8
MOST_PAIRS = 21
MOST_ROWS = 500
MOST_ERRORS = 20
MOST_PANELS = 3
"""Metrics side by side in one figure."""
CLOSE = 10
_BARS = f"Bars are {CONFIDENCE:.0%} intervals over seeds."


def study_report(folder: Path, output: Path | None, force: bool) -> Path:
    """Write the page, by default as report.html in the folder."""
    study, path = load_study(folder), output or folder / "report.html"
    check_page(path, force)
    with styled():
        if isinstance(study, Bench):
            page = _bench_page(study)
        else:
            page = _sweep_page(study) if isinstance(study, Sweep) else _tuning_page(study)
    return page.write(path, force)


def _bench_page(study: Bench) -> Page:
    failed = sum(row["failed"] for row in study.means)
    caveats = study.caveats + [f"The means leave out {counted(failed, 'failed run')}."] * bool(
        failed
    )
    page = Page("The bench", study.name, caveats)
    if lines := summary(study):
        page.code("\n".join(lines))
    page.paragraph(legend(study))
    look = looks(row["controller"] for row in study.means)
    for group, rows in grouped(study.means, ["task"]):
        table = task_table(study, task := group["task"])
        page.heading(task)
        page.paragraph(table.caption)
        page.table(table.headings, table.rows, table.labels)
        figure = task_figure(rows, study.judged[task], look)
        caption = "Each point is a mean over the seeds. Lower and further left is better."
        page.figure(figure, f"Performance against cost in the task “{task}”", caption)
    return page


def _sweep_page(study: Sweep) -> Page:
    seeds = len({row["seed"] for row in study.runs})
    caveats = _caveats(study.runs, "runs", seeds)
    if seeds_are_alike(study.runs, study.varied, averaged_in(study.means)):
        caveats.append("The seeds vary but nothing is random: they all gave the same results.")
    of = f" of {', '.join(study.varied)}" if study.varied else ""
    page = Page(study.name, f"A sweep{of} on {seeds} seed(s)", caveats)
    # The key with the most values lies along the axis, and the others choose the figure.
    key = max(study.varied, key=lambda key: len({row[key] for row in study.means}), default=None)
    others = [other for other in study.varied if other != key]
    look = looks(row["controller"] for row in study.means)

    page.heading("Means")
    for values, rows in _first_groups(page, study.means, others):
        for metrics in _side_by_side(averaged_in(rows)):
            figure = means_figure(rows, key, metrics, look)
            page.figure(figure, describe(values) or "Each controller", _BARS)
    _table(page, means_table(study), "means.csv")
    _differences(page, study.differences, study.varied, key)
    _errors(page, study.runs, [*study.varied, "seed", "controller"])
    return page


def _tuning_page(study: Tuning) -> Page:
    seeds = max((row["seeds"] + row["failed"] for row in study.held_out), default=0)
    caveats = [f"{text[0].upper()}{text[1:]}." for text in study.caveats]
    page = Page(
        study.name, "A tuning", caveats + _caveats(study.held_out, "held-out points", seeds)
    )
    page.paragraph(study.method)
    look = looks(row["controller"] for row in study.trials)
    named = f"{heading(study.aim)} against {heading(study.ceiling_on)}"
    page.heading("Violation against cost" if study.goal[:2] == USUAL_GOAL[:2] else named)
    page.figure(
        curves_figure(study, list(look), look, held_out=True),
        "On the held-out data",
        f"Lines join points that were on the front when tuned. {_BARS} They include what all "
        "controllers share on a seed, such as the weather. The paired differences take that out.",
    )
    if 0 < len(leaders := _leaders(study)) < len(look):
        page.figure(
            curves_figure(study, leaders, look, held_out=True),
            "The same, closer",
            f"The controllers whose recommended point is within {CLOSE} times the best.",
        )
    _table(page, means_table(study), "held-out.csv")
    tried = [row for row in study.trials if row["options"]]
    lines = (f"{row['controller']} {row['trial']}: {describe(row['options'])}" for row in tried)
    page.code("\n".join(lines), summary="The options of each trial")
    tuned = list(dict.fromkeys(row["controller"] for row in tried))
    page.figure(
        curves_figure(study, tuned, look, held_out=False),
        "On the tuning data",
        "Every trial that completed. Lines join those that no other trial of the same controller "
        "beats in both metrics. Having been chosen here, they flatter.",
    )
    _differences(page, study.differences, [], None, "The recommended points, on held-out seeds")
    page.heading("Recommended options")
    page.code(options_text(study.options))
    _errors(page, [*study.trials, *study.held_out], ["controller", "trial"])
    return page


def _leaders(study: Tuning) -> list[str]:
    best = [row for row in study.held_out if row["recommended"] and study.goal.can_judge(row)]
    least = min((row[study.aim] for row in best), default=0)
    if least < 0 or study.aim in study.higher_is_better:
        return []
    return [row["controller"] for row in best if row[study.aim] <= CLOSE * least]


def _caveats(rows: Sequence[Row], what: str, seeds: int) -> list[str]:
    failed = sum(bool(row.get("error")) for row in rows)
    found = [f"{failed} of {len(rows)} {what} failed. Failed runs are in no mean."] * bool(failed)
    return found + ["With one seed there are no intervals, and nothing is tested."] * (seeds == 1)


def _side_by_side(metrics: list[str]) -> list[list[str]]:
    """The metrics in even groups, each few enough for one figure."""
    size = math.ceil(len(metrics) / math.ceil(len(metrics) / MOST_PANELS))
    return [metrics[first : first + size] for first in range(0, len(metrics), size)]


def _first_groups(
    page: Page, rows: Sequence[Row], keys: Sequence[str]
) -> list[tuple[Row, list[Row]]]:
    groups = grouped(rows, keys)
    if len(groups) > MOST_FIGURES:
        page.paragraph(f"The first {MOST_FIGURES} of {len(groups)} figures are drawn.")
    return groups[:MOST_FIGURES]


def _differences(
    page: Page,
    rows: Sequence[Row],
    varied: Sequence[str],
    key: str | None,
    title: str = "Each pair",
) -> None:
    if not rows:
        return
    page.heading("Paired differences")
    caption = f"Left of zero, the first is lower. A filled point is significant. {_BARS}"
    for values, own in _first_groups(page, rows, [other for other in varied if other != key]):
        pairs = grouped(own, ["first", "second"])
        drawn = [row for _, of_pair in pairs[:MOST_PAIRS] for row in of_pair]
        cut = f" The first {MOST_PAIRS} of {len(pairs)} pairs." * (len(pairs) > MOST_PAIRS)
        for metrics in _side_by_side([*dict.fromkeys(row["metric"] for row in drawn)]):
            figure = differences_figure([row for row in drawn if row["metric"] in metrics], key)
            page.figure(figure, describe(values) or title, caption + cut)
    _table(page, differences_table(rows, varied), "differences.csv")


def _table(page: Page, table: Table, file: str) -> None:
    cut = f" These are the first {MOST_ROWS} rows of {file}." * (len(table.rows) > MOST_ROWS)
    page.paragraph(table.caption + cut)
    page.table(table.headings, table.rows[:MOST_ROWS], table.labels)


def _errors(page: Page, rows: Sequence[Row], keys: Sequence[str]) -> None:
    if failed := [row for row in rows if row.get("error")]:
        page.heading("Failures" + f", the first {MOST_ERRORS}" * (len(failed) > MOST_ERRORS))
        for row in failed[:MOST_ERRORS]:
            page.code(row["error"], summary=describe({key: row[key] for key in keys}))
