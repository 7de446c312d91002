"""Values known at some times, read at others."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

import cosim

from ..time_units import HOUR_S

Interpolation = Literal["hold", "linear"]

_JITTER = 1.5
"""Rows up to this many usual spacings apart have no gap between them."""


def interpolate(
    known_s: np.ndarray, known: np.ndarray, time_s: np.ndarray, how: Interpolation
) -> np.ndarray:
    """[time, column] from `known` [row, column]. The first and last rows extend outwards."""
    row = np.maximum(np.searchsorted(known_s, time_s, side="right") - 1, 0)
    if how == "hold":
        return known[row]
    following = np.minimum(row + 1, len(known_s) - 1)
    span_s = np.where(following > row, known_s[following] - known_s[row], np.inf)
    share = np.maximum(time_s - known_s[row], 0) / span_s
    return known[row] + share[:, None] * (known[following] - known[row])


class Series:
    """Measured rows, resampled to a run's step.

    `time_s` rises strictly. `values` is [row, column], with NaN where a value is missing.
    `place(column, row)` begins a message, and `shift` ends one about a run that is not covered.
    """

    def __init__(
        self,
        time_s: np.ndarray,
        values: np.ndarray,
        run: Any,
        *,
        interpolation: Interpolation,
        max_gap_s: float | None,
        place: Callable[[int, int], str],
        shift: str,
    ) -> None:
        if len(time_s) < 2:
            raise cosim.InputError(
                f"{place(0, 0)}: one time is not a series. Add rows, or use the constant profile"
            )
        self._time_s, self._values, self._step_s = time_s, values, run.step_s
        self._interpolation = interpolation
        self._spacing_s = round(float(np.quantile(np.diff(time_s), 0.5, method="lower")), 3)
        self._end_s = round(time_s[-1] + self._spacing_s, 3)
        self._averaged = run.step_s > self._spacing_s
        missing = np.isnan(values)
        for column in sorted({0, *np.flatnonzero(missing.any(axis=0))}):
            rows = np.flatnonzero(~missing[:, column])
            where = partial(place, column)
            self._check_cover(run, rows, where, shift)
            self._check_gaps(run, rows, where, max(max_gap_s or 0, _JITTER * self._spacing_s))
            holes, known = missing[:, column], values[rows, column, None]
            values[holes, column] = interpolate(time_s[rows], known, time_s[holes], interpolation).T

    @property
    def nbytes(self) -> int:
        return self._time_s.nbytes + self._values.nbytes

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """[time, column]: the value at each time, or the mean over a step that spans rows."""
        values = interpolate(self._time_s, self._values, time_s, self._interpolation)
        if self._averaged:
            ends_s = np.minimum(np.round(time_s + self._step_s, 3), self._end_s)
            firsts, stops = np.searchsorted(self._time_s, (time_s, ends_s))
            _average(values, self._time_s, self._values, time_s, ends_s, firsts, stops)
        values[(time_s < self._time_s[0]) | (time_s >= self._end_s)] = np.nan
        return values

    def _check_cover(
        self, run: Any, rows: np.ndarray, place: Callable[[int], str], shift: str
    ) -> None:
        if not len(rows):
            raise cosim.InputError(f"{place(0)}: every value is missing. Fill them")
        first_s, last_s = self._time_s[rows[[0, -1]]]
        end_s = round(last_s + self._spacing_s, 3)
        if run.quantity == "head_setpoint":  # Outside the file there is simply no set-point.
            early = run.last_s < first_s or (run.start_s < first_s and rows[0] > 0)
            late = run.start_s >= end_s or (run.last_s >= end_s and end_s < self._end_s)
        else:
            early, late = run.start_s < first_s, run.last_s >= end_s
        if early or late:
            edge, outer = (rows[0], 0) if early else (rows[-1], len(self._time_s) - 1)
            fill = f"Fill in the values {'before' if early else 'after'} this row, or change"
            raise cosim.InputError(
                f"{place(edge)}: the values cover "
                f"{cosim.format_clock(first_s)} to {cosim.format_clock(last_s)}, but the run needs "
                f"{cosim.format_clock(run.start_s)} to {cosim.format_clock(run.last_s)}. "
                f"{'Change' if edge == outer else fill} time.start or time.duration, or {shift}"
            )

    def _check_gaps(
        self, run: Any, rows: np.ndarray, place: Callable[[int], str], limit_s: float
    ) -> None:
        before_s, after_s = self._time_s[rows[:-1]], self._time_s[rows[1:]]
        gap_s = np.round(after_s - before_s, 3)
        last_s = run.last_s + max(run.step_s - self._spacing_s, 0)
        wide = np.flatnonzero((gap_s > limit_s) & (after_s > run.start_s) & (before_s < last_s))
        for k in wide[:1]:
            mend = f'Set max_gap = "{math.ceil(gap_s[wide].max())}s" to bridge every such gap'
            if gap_s[k] == HOUR_S + self._spacing_s and rows[k + 1] == rows[k] + 1:
                mend += ', or timezone = "Europe/Berlin" or another if the clocks went forward here'
            raise cosim.InputError(
                f"{place(rows[k] + 1)}: there are no values between "
                f"{cosim.format_clock(before_s[k])} and {cosim.format_clock(after_s[k])}, though "
                f"rows are usually {self._spacing_s:g} s apart. {mend}"
            )


@cosim.compiled
def _average(
    means: np.ndarray,
    known_s: np.ndarray,
    known: np.ndarray,
    begins_s: np.ndarray,
    ends_s: np.ndarray,
    firsts: np.ndarray,
    stops: np.ndarray,
) -> None:
    """Overwrite each step that has rows with their mean, weighted by how long each lasts in it."""
    for step in range(len(means)):
        first, stop = firsts[step], stops[step]
        if first < stop:
            begin_s = max(begins_s[step], known_s[0])
            means[step] = known[first]  # Summing differences from it keeps a constant exact.
            for row in range(max(first - 1, 0), stop):
                until_s = known_s[row + 1] if row + 1 < stop else ends_s[step]
                share = (until_s - max(known_s[row], begin_s)) / (ends_s[step] - begin_s)
                for column in range(known.shape[1]):
                    means[step, column] += share * (known[row, column] - known[first, column])
