"""A study's figures: means and paired differences with their intervals, and tuning curves."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cosim.analysis.metric_tables import heading
from cosim.analysis.studies.results import Tuning
from cosim.analysis.studies.rows import Goal, Row, front, grouped
from cosim.analysis.style import GREY, INK, Look, legend, log_with_zero, new_figure, plain
from cosim.errors import counted

MOST_TICKS = 12
WIDE_SPAN = 30
"""Values further apart than this factor are drawn on a logarithmic scale."""


def means_figure(
    rows: Sequence[Row], key: str | None, metrics: Sequence[str], looks: Mapping[str, Look]
) -> Figure:
    """A panel for each metric, along the values of `key`, or else along the controllers."""
    along = key or "controller"
    values = list(dict.fromkeys(row[along] for row in rows))
    series = grouped(rows, ["controller"])
    figure = new_figure(2.9)
    for axes, metric in zip(
        figure.subplots(1, len(metrics), squeeze=False)[0], metrics, strict=True
    ):
        for number, (group, own) in enumerate(series):
            look, drawn = looks[group["controller"]], [r for r in own if r[metric] is not None]
            aside = 0.3 * ((number + 0.5) / len(series) - 0.5) if key else 0
            x = [values.index(row[along]) + aside for row in drawn]
            means = [row[metric] for row in drawn]
            axes.errorbar(x, means, _halves(drawn, metric), capsize=2, **look._asdict())
        ticks = range(0, len(values), -(-len(values) // MOST_TICKS))
        labels = [plain(values[tick], 24) for tick in ticks]
        is_crowded = len(labels) * max(map(len, labels)) > 70 / len(metrics)
        turned: dict[str, Any] = {"rotation": 35, "ha": "right"} if is_crowded else {}
        axes.set_xticks(ticks, labels, **turned)
        axes.set(xlim=(-0.5, len(values) - 0.5), xlabel=plain(key or ""), ylabel=_label(metric))
        _scale(axes, rows, metric)
    if key:
        legend(figure, _keys(looks, [group["controller"] for group, _ in series]))
    return figure


def differences_figure(rows: Sequence[Row], key: str | None) -> Figure:
    """A row of panels for each pair, each on a scale of its own that includes zero."""
    pairs, metrics = grouped(rows, ["first", "second"]), [*dict.fromkeys(r["metric"] for r in rows)]
    values = list(dict.fromkeys(row[key] for row in rows)) if key else [""]
    figure = new_figure(0.3 + len(pairs) * (0.55 + 0.15 * min(len(values), MOST_TICKS)))
    panels = figure.subplots(len(pairs), len(metrics), squeeze=False)
    for line, (pair, own) in zip(panels, pairs, strict=True):
        line[0].set_title(f"{plain(pair['first'], 22)} − {plain(pair['second'], 22)}")
        for axes, metric in zip(line, metrics, strict=True):
            axes.axvline(0, color=GREY, linewidth=1)
            for row in own:
                if row["metric"] == metric and row["mean"] is not None:
                    axes.errorbar(
                        row["mean"],
                        values.index(row[key]) if key else 0,
                        xerr=None if row["high"] is None else row["high"] - row["mean"],
                        marker="o",
                        color=INK,
                        markerfacecolor=INK if row["significant"] else "white",
                        capsize=2,
                    )
            ticks = range(0, len(values) if key else 0, -(-len(values) // MOST_TICKS))
            axes.set_yticks(ticks, [plain(values[t], 24) * (axes is line[0]) for t in ticks])
            axes.set_ylim(len(values) - 0.4, -0.6)
            axes.locator_params(axis="x", nbins=5)
            axes.ticklabel_format(axis="x", scilimits=(-5, 6))
    for axes, metric in zip(panels[-1], metrics, strict=True):
        axes.set_xlabel(f"Difference: {_label(metric)}")
    if key:
        figure.supylabel(plain(key))
    return figure


def curves_figure(
    study: Tuning, labels: Sequence[str], looks: Mapping[str, Look], held_out: bool
) -> Figure:
    """The aim against the bounded metric. A line joins the tuning data's front."""
    figure = new_figure(3.8)
    axes, goal = figure.subplots(), study.goal
    rows = study.held_out if held_out else study.trials
    rows = [row for row in rows if row["controller"] in labels and goal.can_judge(row)]
    for group, own in grouped(rows, ["controller"]):
        label, look = group["controller"], looks[group["controller"]]
        order = [
            row["trial"]
            for row in front([r for r in study.trials if r["controller"] == label], goal)
        ]
        line = [row for number in order for row in own if row["trial"] == number]
        dots: dict[str, Any] = {"color": look.color, "marker": look.marker, "linestyle": "none"}
        axes.plot(*_points(own, goal), **dots, alpha=1 if held_out else 0.3, markersize=4)
        axes.plot(*_points(line, goal), **look._asdict(), markersize=4)
        if held_out:
            bars = _halves(own, goal.aim), _halves(own, goal.bounded)
            axes.errorbar(*_points(own, goal), *bars, fmt="none", ecolor=look.color, alpha=0.3)
        for row in own:
            if row["options"] and row["trial"] == 0:
                axes.plot(*_points([row], goal), **_outline("s", look.color))
            if row["options"] and row["recommended"]:
                axes.plot(*_points([row], goal), **_outline("o", look.color))
    keys = _keys(looks, labels)
    keys["(recommended)"] = Line2D([], [], **_outline("o", INK))
    keys["(scenario's own)"] = Line2D([], [], **_outline("s", INK))
    ceiling = study.cost_ceiling if study.ceiling is None else study.ceiling
    if not held_out and ceiling is not None:
        name = "(floor)" if goal.sign(goal.bounded) < 0 else "(ceiling)"
        keys[name] = axes.axvline(ceiling, color=GREY, linestyle=":")
        if goal.bounded == "mean_cost":
            _leave_out_the_dearest(axes, rows)
    axes.set(xlabel=_label(goal.bounded), ylabel=_label(goal.aim))
    _scale(axes, rows, goal.aim)
    legend(figure, keys)
    return figure


def task_figure(rows: Sequence[Row], metrics: Sequence[str], looks: Mapping[str, Look]) -> Figure:
    """One task of the bench: a panel for each of its other metrics against the mean cost.

    It has no bars, since a mean's own interval is mostly the weather, which all controllers share.
    A metric that is zero for all has no panel, unless no other has one.
    """
    figure = new_figure(2.4)
    rows = [row for row in rows if row["seeds"]]
    keys: dict[str, Artist] = {}
    goals = [Goal(aim=metric) for metric in metrics if metric != "mean_cost"]
    goals = [goal for goal in goals if any(row[goal.aim] for row in rows)] or goals[:1]
    for axes, goal in zip(figure.subplots(1, len(goals), squeeze=False)[0], goals, strict=True):
        for row in rows:
            look = looks[row["controller"]]
            dots: dict[str, Any] = {"color": look.color, "marker": look.marker, "ls": ""}
            (keys[row["controller"]],) = axes.plot(*_points([row], goal), **dots)
        if rows and (cost := rows[0]["optimum_cost"]) is not None:
            keys["(the optimum's cost)"] = axes.axvline(cost, color=GREY, linestyle=":")
        axes.set(xlabel=_label(goal.bounded), ylabel=_label(goal.aim))
        axes.update_datalim([(0, 0)])  # Or the least bad would look perfect.
        axes.autoscale_view()
        _scale(axes, rows, goal.aim)
    legend(figure, keys)
    return figure


def _leave_out_the_dearest(axes: Axes, rows: Sequence[Row]) -> None:
    """A trial that oscillates can cost so much that it would squeeze the fronts into a line."""
    kept = [row["mean_cost"] for row in rows if row["on_front"] or row["trial"] == 0] or [0]
    limit = 1.25 * max(kept)
    if limit and (beyond := sum(row["mean_cost"] > limit for row in rows)):
        lowest = min(row["mean_cost"] for row in rows)
        axes.set_xlim(lowest - 0.04 * (limit - lowest), limit)
        axes.set_title(
            f"Beyond this edge: {counted(beyond, 'dearer trial')}", loc="right", color=GREY
        )


def _label(metric: str) -> str:
    return plain(heading(metric), 28)


def _points(rows: Sequence[Row], goal: Goal) -> tuple[list[float], list[float]]:
    return [row[goal.bounded] for row in rows], [row[goal.aim] for row in rows]


def _halves(rows: Sequence[Row], metric: str) -> list[float]:
    high = f"{metric}_high"
    return [float("nan") if row[high] is None else row[high] - row[metric] for row in rows]


def _outline(marker: str, color: str) -> dict[str, Any]:
    size = 12 if marker == "o" else 9
    return {"marker": marker, "markersize": size, "fillstyle": "none", "color": color, "ls": ""}


def _keys(looks: Mapping[str, Look], labels: Sequence[str]) -> dict[str, Artist]:
    return {label: Line2D([], [], **looks[label]._asdict()) for label in labels}


def _scale(axes: Axes, rows: Sequence[Row], metric: str) -> None:
    nonzero = [row[metric] for row in rows if row[metric]]
    if any(value < 0 for value in nonzero):
        return
    if nonzero and max(nonzero) > WIDE_SPAN * min(nonzero):
        top = max(row[f"{metric}_high"] or row[metric] or 0 for row in rows)
        log_with_zero(axes, max(min(nonzero), 1e-6 * top), top)
    elif axes.get_ylim()[0] < 0:  # No value is negative, though an interval may reach there.
        axes.set_ylim(bottom=-0.04 * axes.get_ylim()[1])
