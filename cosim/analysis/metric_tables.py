"""Metrics as the cells of tables, the same for the terminal and the report."""

from typing import Any

from cosim.series import HEADINGS, RUN_KEYS


def heading(name: str) -> str:
    """That of a metric plug-in is its label."""
    return HEADINGS.get(name, name)


def format_metric(name: str, value: float | None) -> str:
    if value is None:
        return "–"
    if name in ("v_max_pu", "v_min_pu", "loading_max_pu"):
        return f"{value:.4f}"
    if isinstance(value, int) or value == 0 or abs(value) >= 10_000:
        return f"{value:.0f}"
    return f"{value:.1f}" if abs(value) >= 100 else f"{value:.4g}"


def tables_of(rows: list[dict[str, Any]]) -> list[tuple[list[str], list[list[str]], int]]:
    """The main metrics, and then those that apply only to some experiments.

    Each table is its headings, its cells, and the number of its columns that hold labels.
    """
    labels = ["file"] * (len({row.get("file") for row in rows}) > 1) + ["controller"]
    labels += ["status"] * any(row["status"] != "complete" for row in rows)
    own = [key for row in rows for key in row if key not in RUN_KEYS]
    names = [name for name in dict.fromkeys([*HEADINGS, *own]) if name != "time_outside_s"]
    split = names.index("mean_cost") + 1
    extra = [name for name in names[split:] if any(row.get(name) is not None for row in rows)]
    return [
        (
            [*map(str.capitalize, labels), *(heading(name) for name in shown)],
            [
                [*(row[key] for key in labels), *(format_metric(n, row.get(n)) for n in shown)]
                for row in rows
            ],
            len(labels),
        )
        for shown in filter(None, (names[:split], extra))
    ]
