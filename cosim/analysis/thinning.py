"""Thinning a long series for drawing, without losing a spike."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cosim.trace.reader import Selection

BINS = 1000
"""Across a page, a bin is narrower than the line that is drawn through it."""


class Thinned(NamedTuple):
    """Both are [point, column]. A bin with nothing but NaN gives NaN, which breaks the line."""

    time_s: np.ndarray
    values: np.ndarray


def thin(blocks: Iterable[Selection], start_s: float, end_s: float, bins: int = BINS) -> Thinned:
    """The lowest and the highest value of each column in each bin of time, at their own times."""
    seen = np.zeros(bins, dtype=bool)
    # Along the first axis: the highest of minus the values, and the highest of the values.
    peak = when = np.empty((2, bins, 1))
    for block in blocks:
        if not len(block.time_s):
            continue
        values = block.values.reshape(len(block.time_s), -1)
        if not seen.any():
            peak, when = np.full((2, 2, bins, values.shape[1]), np.nan)
        bin_of = ((block.time_s - start_s) * (bins / (end_s - start_s))).astype(int)
        own, firsts, counts = np.unique(
            bin_of.clip(0, bins - 1), return_index=True, return_counts=True
        )
        seen[own] = True
        for side, signed in enumerate((-values, values)):
            highest = np.fmax.reduceat(signed, firsts)
            is_highest = signed == np.repeat(highest, counts, axis=0)
            at = np.fmin.reduceat(np.where(is_highest, block.time_s[:, None], np.nan), firsts)
            beats = (highest > peak[side, own]) | np.isnan(peak[side, own])
            peak[side, own] = np.where(beats, highest, peak[side, own])
            when[side, own] = np.where(beats, at, when[side, own])
    peak[0, seen] *= -1
    order = np.argsort(when[:, seen], axis=0)
    pairs = (np.take_along_axis(array[:, seen], order, axis=0) for array in (when, peak))
    return Thinned(*(pair.swapaxes(0, 1).reshape(-1, pair.shape[2]) for pair in pairs))
