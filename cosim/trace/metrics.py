"""The reduction of a run's series to its metrics, in memory that does not grow."""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from cosim.clock import HOUR_S, Timeline, parse_clock, parse_duration
from cosim.series import HEADINGS

BLOCK_ROWS = 65_536
BEYOND_PU = 1e-3
"""A node counts towards time_beyond_s when it is more than this outside its limits."""
UNDERCUT_TOLERANCE = 1e-3
"""A cost counts as below the optimum's when it is lower by more than this share..."""
NO_COST = 1e-9
"""...and by more than this."""

_PLAIN = {
    "violation_pu_s": ("violation_pu", "integral"),
    "v_max_pu": ("v_max_pu", "max"),
    "v_min_pu": ("v_min_pu", "min"),
    "time_beyond_s": ("is_beyond", "integral"),
    "time_outside_s": ("is_outside", "integral"),
    "curtailed_kwh": ("curtailed_kw", "hours"),
    "reactive_kvarh": ("reactive_kvar", "hours"),
    "losses_kwh": ("losses_kw", "hours"),
    "mean_cost": ("cost", "mean"),
    "loading_max_pu": ("loading_max_pu", "max"),
    "overload_pu_s": ("overload_pu", "integral"),
    "unserved_kwh": ("unserved_kwh", "sum"),
    "energy_cost": ("cost_an_hour", "hours"),
    "head_rms_error_kw": ("head_error_squared", "rms"),
    "optimum_distance_kva": ("distance", "mean"),
    "optimum_cost_gap": ("gap", "mean"),
    "optimum_undercut_share": ("is_undercut", "mean"),
    "optimum_infeasible": ("is_infeasible", "count"),
    "messages_sent": ("messages_sent", "count"),
    "messages_lost": ("messages_lost", "count"),
}
"""Each metric's series, stored or derived, and what is made of it over time."""
_TAPS = "diagnostics/tap_changes"
_SOURCES = {"head_p_kw", "head_setpoint_kw", "price", "excess_pu", _TAPS}
_SOURCES |= {series for series, _ in _PLAIN.values()}


class _Tally:
    """Adds in the order of the rows, so that no result depends on how they were portioned."""

    def __init__(self, way: str) -> None:
        self._way, self._rows = way, 0
        self._value = {"max": -math.inf, "min": math.inf}.get(way, 0.0)

    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        self._rows += len(values)
        if self._way == "max":
            self._value = max(self._value, float(values.max()))
        elif self._way == "min":
            self._value = min(self._value, float(values.min()))
        else:
            self._value = np.add.accumulate(np.concatenate(([self._value], values))).item(-1)

    def over_time(self, step_s: float) -> float | None:
        if not self._rows:
            return None
        if self._way == "rms":
            return (self._value / self._rows) ** 0.5
        if self._way == "count":
            return int(self._value)
        return {
            **dict.fromkeys(("sum", "max", "min"), self._value),
            "integral": self._value * step_s,
            "hours": self._value * step_s / HOUR_S,
            "mean": self._value / self._rows,
        }[self._way]


class Scores:
    """One run's metrics so far. Rows of the warm-up are in none of them."""

    def __init__(self, scenario: Mapping[str, Any], own: Mapping[str, str]) -> None:
        """`scenario` is as a trace stores it. `own` has each metric plug-in's `over_time`."""
        time = scenario["time"]
        timeline = Timeline(parse_clock(time["start"]), parse_duration(time["step"]), 0)
        self._first_row = timeline.steps_up(parse_duration(time.get("warm_up", 0)))
        self._first_s = timeline.time_s(self._first_row, 1)[0]
        self._step_s, self._limits, self._rows = timeline.step_s, scenario["limits"], 0
        self._ways = _PLAIN | {label: (f"metrics/{label}", way) for label, way in own.items()}
        self._tallies = {series: _Tally(way) for series, way in self._ways.values()}
        self._taps_before, self._taps = 0.0, math.nan

    @staticmethod
    def reads(name: str, dimensions: int) -> bool:
        return dimensions == 1 and (name in _SOURCES or name.startswith("metrics/"))

    def add(self, first: int, series: Mapping[str, np.ndarray]) -> None:
        """Take in the rows from `first` of the run's series, and of the inputs."""
        count = len(series["cost"])
        self._rows, unscored = first + count, max(0, self._first_row - first)
        rows = {
            name: values[unscored:count].astype(float)
            for name, values in series.items()
            if self.reads(name, values.ndim)
        }
        if _TAPS in rows and count:  # It counts from the start, and is NaN until it is recorded.
            self._taps = series[_TAPS][-1]
            if unscored:
                self._taps_before = np.nan_to_num(series[_TAPS][:unscored][-1])
        for name, values in (rows | self._derived(rows)).items():
            if name in self._tallies:
                self._tallies[name].add(values)

    def add_samples(
        self, time_s: np.ndarray, distance: np.ndarray, gap: np.ndarray, optimum: np.ndarray
    ) -> None:
        """Take in instants at which the optimum was solved. Its cost is NaN if infeasible."""
        is_scored = time_s[: len(gap)] >= self._first_s
        distance, gap, optimum = (own[: len(gap)][is_scored] for own in (distance, gap, optimum))
        feasible = ~np.isnan(optimum)
        gap, optimum = gap[feasible].astype(float), optimum[feasible].astype(float)
        # The gap is taken by its size. A run can undercut the optimum only by breaking a
        # constraint, and that must neither read as a win nor offset dearer instants.
        self._tallies["gap"].add(abs(gap))
        self._tallies["is_undercut"].add(gap < -UNDERCUT_TOLERANCE * optimum - NO_COST)
        self._tallies["distance"].add(distance[feasible])
        self._tallies["is_infeasible"].add(~feasible)

    def row(self, label: str, plugin: str, status: str, error: str | None = None) -> dict[str, Any]:
        """A metric that does not apply to the run, or has no row yet, is None."""
        row = {"controller": label, "plugin": plugin, "status": status}
        metrics = dict.fromkeys(HEADINGS) | {
            metric: self._tallies[name].over_time(self._step_s)
            for metric, (name, _) in self._ways.items()
        }
        if np.isfinite(self._taps) and self._rows > self._first_row:
            metrics["tap_changes"] = int(self._taps - self._taps_before)
        failure = {"error": error} if error else {}
        return {**row, "simulated_s": self._rows * self._step_s, **metrics, **failure}

    def _derived(self, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        limits, error_kw = self._limits, rows["head_p_kw"] - rows["head_setpoint_kw"]
        over, under = rows["v_max_pu"] - limits["v_max_pu"], limits["v_min_pu"] - rows["v_min_pu"]
        derived = {
            "is_outside": rows["violation_pu"] > 0,
            "is_beyond": rows.get("excess_pu", np.maximum(over, under)) > BEYOND_PU,
            "head_error_squared": error_kw[~np.isnan(error_kw)] ** 2,
        }
        if "price" in rows:
            derived["cost_an_hour"] = rows["price"] * rows["head_p_kw"]
        return derived


def metrics_of(file: h5py.File, scenario: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each run of a trace."""
    rows = []
    for label, run in file["runs"].items():
        own = run.get("metrics", {})
        ways = {
            name: own[name].attrs["over_time"] if name in own else "mean"
            for name in scenario.get("metrics", ())
        }
        scores = Scores(scenario, ways)
        if "cost" in run:
            _add_series(scores, file, run)
        if "optimum_cost_gap" in run:
            sampled = (run["optimum_distance_kva"], run["optimum_cost_gap"], file["optimum/cost"])
            for first in range(0, len(sampled[1]), BLOCK_ROWS):
                window = slice(first, first + BLOCK_ROWS)
                scores.add_samples(*(own[window] for own in (file["optimum_time_s"], *sampled)))
        rows.append(scores.row(label, *map(run.attrs.get, ("plugin", "status", "error"))))
    return rows


def _add_series(scores: Scores, file: h5py.File, run: h5py.Group) -> None:
    datasets = dict(file["inputs"]) | {name: run[name] for name in _SOURCES if name in run}
    datasets |= {f"metrics/{name}": dataset for name, dataset in run.get("metrics", {}).items()}
    datasets = {name: own for name, own in datasets.items() if scores.reads(name, own.ndim)}
    for first in range(0, len(run["cost"]), BLOCK_ROWS):
        scores.add(first, {name: own[first : first + BLOCK_ROWS] for name, own in datasets.items()})
