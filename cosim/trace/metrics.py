"""Metrics of each run, from the trace's full-rate series, in memory that does not grow."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

BLOCK_ROWS = 65_536
UNDERCUT_TOLERANCE = 1e-3
"""A cost counts as below the optimum's when it is lower by more than this share."""

HEADINGS = {
    "violation_pu_s": "Violation pu·s",
    "v_max_pu": "Highest pu",
    "v_min_pu": "Lowest pu",
    "time_outside_s": "Outside s",
    "curtailed_kwh": "Curtailed kWh",
    "reactive_kvarh": "Reactive kvarh",
    "mean_cost": "Mean cost",
    "head_rms_error_kw": "Head RMS error kW",
    "optimum_distance_kva": "Distance to optimum kVA",
    "optimum_cost_gap": "Cost gap (absolute)",
    "optimum_undercut_share": "Cheaper by violating (share)",
    "optimum_infeasible": "Infeasible instants",
    "messages_sent": "Messages sent",
    "messages_lost": "Messages lost",
    "tap_changes": "Tap changes",
}
"""Every metric, in the order of the tables. One that does not apply to a run is None."""


def metrics_of(file: h5py.File, step_s: float) -> list[dict[str, Any]]:
    rows = []
    for label, run in file["runs"].items():
        count = len(run["cost"]) if "cost" in run else 0
        row = {
            "controller": label,
            "plugin": run.attrs["plugin"],
            "status": run.attrs["status"],
            "simulated_s": count * step_s,
        } | dict.fromkeys(HEADINGS)
        if count:
            row |= _voltage_and_cost(run, step_s) | _head(file, run) | _counts(run)
            row |= _optimum(file, run)
        rows.append(row | ({"error": run.attrs["error"]} if "error" in run.attrs else {}))
    return rows


def _blocks(*datasets: h5py.Dataset) -> Iterator[np.ndarray]:
    rows = min(map(len, datasets))
    for first in range(0, rows, BLOCK_ROWS):
        window = slice(first, min(first + BLOCK_ROWS, rows))
        yield np.array([dataset[window] for dataset in datasets], dtype=float)


def _sum(dataset: h5py.Dataset) -> float:
    return float(sum(block.sum() for block in _blocks(dataset)))


def _voltage_and_cost(run: h5py.Group, step_s: float) -> dict[str, float]:
    outside = sum(np.count_nonzero(block) for block in _blocks(run["violation_pu"]))
    return {
        "violation_pu_s": _sum(run["violation_pu"]) * step_s,
        "v_max_pu": float(max(block.max() for block in _blocks(run["v_max_pu"]))),
        "v_min_pu": float(min(block.min() for block in _blocks(run["v_min_pu"]))),
        "time_outside_s": float(outside * step_s),
        "curtailed_kwh": _sum(run["curtailed_kw"]) * step_s / 3600,
        "reactive_kvarh": _sum(run["reactive_kvar"]) * step_s / 3600,
        "mean_cost": _sum(run["cost"]) / len(run["cost"]),
    }


def _head(file: h5py.File, run: h5py.Group) -> dict[str, float]:
    squares, count = 0.0, 0
    for power, setpoint in _blocks(run["head_p_kw"], file["inputs/head_setpoint_kw"]):
        error = (power - setpoint)[~np.isnan(setpoint)]
        squares, count = squares + float(np.sum(error**2)), count + len(error)
    return {"head_rms_error_kw": (squares / count) ** 0.5} if count else {}


def _counts(run: h5py.Group) -> dict[str, int]:
    counts = {
        name: int(_sum(run[name])) for name in ("messages_sent", "messages_lost") if name in run
    }
    taps = run.get("diagnostics/tap_changes")
    if taps is not None and taps.ndim == 1 and len(taps) and np.isfinite(taps[-1]):
        counts["tap_changes"] = int(taps[-1])
    return counts


def _optimum(file: h5py.File, run: h5py.Group) -> dict[str, float]:
    if "optimum_cost_gap" not in run:
        return {}
    # The gap is taken by its size. A run can undercut the optimum only by breaking a constraint,
    # and that must neither read as a win nor offset dearer instants.
    sums, feasible = np.zeros(3), 0
    datasets = (run["optimum_distance_kva"], run["optimum_cost_gap"], file["optimum/cost"])
    for block in _blocks(*datasets):
        distance, gap, cost = block[:, ~np.isnan(block[2])]
        sums += distance.sum(), abs(gap).sum(), np.sum(gap < -UNDERCUT_TOLERANCE * cost - 1e-9)
        feasible += len(gap)
    names = ("optimum_distance_kva", "optimum_cost_gap", "optimum_undercut_share")
    means = dict(zip(names, (sums / feasible).tolist(), strict=True)) if feasible else {}
    return means | {"optimum_infeasible": len(datasets[0]) - feasible}
