"""Means over seeds, and paired differences between controllers, with Student's t intervals."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr, stdtrit

from cosim.analysis.studies.rows import CONFIDENCE, METRICS, Row, grouped
from cosim.errors import InputError, counted, suggest
from cosim.scenario.checked import Scenario
from cosim.series import HEADINGS
from cosim.trace import layout


def interval(values: Sequence[float]) -> Row:
    """The mean, its interval, and the two-sided p-value of the hypothesis that it is zero.

    With fewer than two values, or all alike, there is no spread to make the last two from.
    """
    count = len(values)
    mean = float(np.mean(values)) if count else None
    if mean is None or count < 2 or np.ptp(values) <= 1e-12 * abs(mean):
        return {"mean": mean, "low": None, "high": None, "p_value": None}
    error = float(np.std(values, ddof=1)) / count**0.5
    half = float(stdtrit(count - 1, (1 + CONFIDENCE) / 2)) * error
    p_value = 2 * float(stdtr(count - 1, -abs(mean) / error))
    return {"mean": mean, "low": mean - half, "high": mean + half, "p_value": p_value}


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjustment, which bounds the chance of any false finding among them all."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    adjusted[order] = np.maximum.accumulate(scaled).clip(max=1)
    return adjusted.tolist()


def means(rows: Sequence[Row], keys: Sequence[str], metrics: Sequence[str] = METRICS) -> list[Row]:
    """For each combination and controller: METRIC, METRIC_low and METRIC_high of complete runs."""
    found = []
    for group, own in grouped(rows, [*keys, "controller"]):
        complete = sum(row["status"] == layout.COMPLETE for row in own)
        group |= {"seeds": complete, "failed": len(own) - complete}
        for metric in metrics:
            estimate = interval(list(_by_seed(own, metric).values()))
            group |= {metric: estimate["mean"]}
            group |= {f"{metric}_{end}": estimate[end] for end in ("low", "high")}
        found.append(group)
    return found


def differences(
    rows: Sequence[Row],
    keys: Sequence[str],
    metrics: Sequence[str] = METRICS,
    against: str | None = None,
) -> list[Row]:
    """For each combination, metric and pair: first minus second, on the seeds both completed.

    With `against`, the pairs are only those of each other controller with that one.
    """
    found: list[Row] = []
    for group, own in grouped(rows, keys):
        runs = {name["controller"]: runs for name, runs in grouped(own, ["controller"])}
        pairs = list(itertools.combinations(runs, 2))
        if against is not None:
            pairs = [(label, against) for label in runs if label != against]
        for metric in applying(own, metrics):
            values = {label: _by_seed(runs[label], metric) for label in runs}
            for first, second in pairs:
                one, other = values[first], values[second]
                paired = [one[seed] - other[seed] for seed in one if seed in other]
                found.append(
                    group
                    | {"metric": metric, "first": first, "second": second, "seeds": len(paired)}
                    | {"failed": len(runs[first]) - len(paired)}
                    | interval(paired)
                    | {"p_adjusted": None}
                )
    tested = [row for row in found if row["p_value"] is not None]
    for row, adjusted in zip(tested, holm([row["p_value"] for row in tested]), strict=True):
        row["p_adjusted"] = adjusted
    for row in found:
        row["significant"] = row["p_adjusted"] is not None and row["p_adjusted"] < 1 - CONFIDENCE
        row["verdict"] = _verdict(row)
        if row["failed"] and row["seeds"]:
            row["verdict"] += f" (without {counted(row['failed'], 'seed')} on which a run failed)"
    return found


def applying(rows: Sequence[Row], metrics: Sequence[str]) -> list[str]:
    """Those that every study has, and the others for which some run has a value."""
    return [m for m in metrics if m in METRICS or any(row.get(m) is not None for row in rows)]


def compared(scenarios: Sequence[Scenario], asked: Sequence[str] = ()) -> list[str]:
    """The metrics that a study of these scenarios compares, wherever they apply."""
    labels = [label for scenario in scenarios for label in scenario.metrics]
    for name in asked:
        if name not in (*HEADINGS, *labels):
            raise InputError(
                f"there is no metric {name!r}. {suggest(str(name), [*labels, *HEADINGS])} "
                "A metric plug-in needs a table [metrics.LABEL], and goes by that label"
            )
    has_limit = any(scenario.sections.limits.loading_pu for scenario in scenarios)
    optional = ["head_rms_error_kw", *["overload_pu_s"] * has_limit, "unserved_kwh", "energy_cost"]
    return list(dict.fromkeys([*METRICS, *optional, *labels, *asked]))


def _by_seed(rows: Sequence[Row], metric: str) -> dict[int, float]:
    return {
        row["seed"]: row[metric]
        for row in rows
        if row["status"] == layout.COMPLETE and row.get(metric) is not None
    }


def _verdict(row: Row) -> str:
    if not row["seeds"]:
        return "no seed on which both completed"
    if row["seeds"] == 1:
        return "one seed: not tested"
    if row["p_value"] is None:
        return f"{'the same gap' if row['mean'] else 'equal'} on every seed: not tested"
    if row["significant"]:
        return f"{row['first'] if row['mean'] < 0 else row['second']} is lower"
    if row["p_value"] < 1 - CONFIDENCE:
        return "not significant once adjusted"
    return "not significant"
